"""What one transaction holds when many markets, or large ones, are open."""

import json
from collections import defaultdict

import pytest

from stream_alloc.codec.headers import HeaderFilter, decode_headers, encode_headers
from stream_alloc.engine.limits import Limits
from stream_alloc.kafka.protocol.fetch import FetchResult
from stream_alloc.kafka.protocol.transaction import Transaction
from stream_alloc.kafka.topics import Topics, partition_of
from stream_alloc.worker.batch_size import PREDICTIONS, BatchSize
from stream_alloc.worker.checkpoint import Checkpoint
from stream_alloc.worker.processor import BatchInput, BatchProcessor
from tests.support.records import line

TOPICS = Topics("sized")
MIB = 2**20


def processor(output_partitions=1):
    outputs = defaultdict(lambda: output_partitions)
    return BatchProcessor(TOPICS, 0, 1, outputs, Limits(), Checkpoint({}), HeaderFilter())


def fetched(values, headers=None):
    transaction = Transaction(5)
    transaction.add("input", 0, [None], values, headers)
    (batch,) = transaction.batches["input", 0]
    return FetchResult.parse(0, batch.build(0, 0, 0), [], len(values))


def rosters(count):
    return fetched([line(market=f"m{n}", agents=["ana"], algorithm="rota") for n in range(count)])


def test_predictions_are_opened_in_parts_and_their_goods_are_not_saved_as_waiting():
    partition, last = processor(), f"m{PREDICTIONS}"
    inputs = {"predictions": rosters(PREDICTIONS + 1), "goods": fetched([line(market=last, id=1)])}
    first, second = (partition.process(BatchInput(inputs)) for _ in range(2))
    assert (first.offsets, first.census.waiting_goods) == ({"predictions": PREDICTIONS}, 0)
    assert (second.offsets, second.assigned) == ({"predictions": PREDICTIONS + 1, "goods": 1}, 1)


def test_expired_goods_are_reported_once_while_predictions_are_opened_in_parts():
    partition, gone = processor(), FetchResult(0, 7, behind=True, expired=range(7))
    inputs = {"predictions": rosters(PREDICTIONS + 1), "goods": gone}
    first, second = (partition.process(BatchInput(inputs)) for _ in range(2))
    assert first.rejected + second.rejected == {"expired": 1}
    assert second.offsets["goods"] == 7


@pytest.mark.parametrize(("agents", "mib"), [(10, 3), (800, 7.3), (2000, 24)])
def test_a_fetch_grows_with_the_state_and_is_divided_between_tasks(agents, mib):
    partition, names = processor(), list(map(str, range(agents)))
    partition.process(BatchInput({"predictions": fetched([line(market="m", agents=names)])}))
    size = BatchSize.of(partition.engine)
    assert size.fetch_bytes(1) == size.fetch_bytes(4) == pytest.approx(mib * MIB, rel=0.01)
    assert 32 * size.fetch_bytes(32) == pytest.approx(4 * mib * MIB, rel=0.01)


@pytest.mark.parametrize("count", [1, 3])
def test_many_short_runs_keep_their_keys_headers_and_partitions(count):
    partition, trace = processor(count), [("traceparent", b"00-1")]
    partition.process(BatchInput({"predictions": rosters(7)}))
    goods = [line(market=f"m{n % 7}", id=n) for n in range(40)]
    headers = [encode_headers([*trace, ("other", b"x")]) if n % 3 else None for n in range(40)]
    inputs = {"goods": fetched(goods, headers), "forwarded-goods": fetched([goods[0][:-2] + b"9}"])}
    found = {}
    for (topic, number), queue in partition.process(BatchInput(inputs)).transaction.batches.items():
        if topic == TOPICS.assignments:
            queue[0].build(0, 0, 0)
            for _, key, value, block in zip(*queue[0].records(), strict=True):
                event = json.loads(value)
                assert (key.decode(), number) == (
                    event["market"],
                    partition_of(key.decode(), count),
                )
                found[event["market"], event["good"]] = decode_headers(block)
    expected = {(f"m{n % 7}", str(n)): trace if n % 3 else [] for n in range(40)}
    assert found == expected | {("m0", "9"): []}
