"""One worker on a real broker, and the ways in which other clients write to it."""

import contextlib
import json
import re
import uuid

import pytest
from confluent_kafka import TopicPartition

from stream_alloc.kafka.topics import partition_of
from tests.support.kafka_tools import CONSUMER_GROUPS, run_tool
from tests.support.pipeline import Pipeline, wait_until
from tests.support.records import Stream, line, made_up

PARTITIONS = 3


@pytest.fixture(scope="module")
def running(bootstrap, tmp_path_factory):
    prefix, folder = f"test-{uuid.uuid4().hex[:12]}", tmp_path_factory.mktemp("worker")
    with Pipeline(bootstrap, prefix, folder, PARTITIONS, create=False) as pipeline:
        # Faust would let these overrule its settings.
        strays = {"BROKER_URL": "memory://", "APP_DATADIR": "faust-data"}
        pipeline.start_worker("--partitions", PARTITIONS, env=strays).wait_ready()
        yield pipeline
        assert pipeline.workers[0].terminate() == 0
        assert [path.name for path in folder.iterdir()] == ["worker-0.log"]
        # The early markets' goods come before their prediction, and on a busy machine wait long.
        usual = re.compile(r" INFO | WARNING Market 'early-[a-z-]+' has no prediction yet")
        entries = pipeline.workers[0].said().splitlines()
        assert [entry for entry in entries if not usual.search(entry)] == []


def several(name, count=200):
    rules = ["paced", "threshold", "nash", "round-robin", "highest-value"]
    return [made_up(f"{name}-{rule}", count, algorithm=rule) for rule in rules]


@pytest.mark.parametrize(
    ("partitioner", "misplaced"), [("murmur2_random", False), ("consistent_random", True)]
)
def test_keys_hashed_by_murmur2_or_crc32(running, partitioner, misplaced):
    streams = several(partitioner)
    before = running.workers[0].metric("forwarded_total")
    running.send_streams(streams, partitioner=partitioner)
    assert not running.differences_from_replay(streams)
    assert (running.workers[0].metric("forwarded_total") > before) == misplaced


def test_records_with_no_key(running):
    streams = several("keyless")
    running.send("predictions", None, [stream.prediction for stream in streams])
    mixed = [good for goods in zip(*(s.goods for s in streams), strict=True) for good in goods]
    running.send("goods", None, mixed, partition=1)
    assert not running.differences_from_replay(streams)


def test_goods_before_their_prediction(running):
    streams = [*several("early"), made_up("early-picking", 200, algorithm="picking")]
    for stream in streams:
        running.send("goods", stream.market, stream.goods)
    wait_until(lambda: running.workers[0].metric("waiting_goods") >= 1200, "the goods to wait")
    for stream in streams:
        running.send("predictions", stream.market, [stream.prediction])
    assert not running.differences_from_replay(streams)


def test_compressed_input(running):
    streams = []
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        streams.append(made_up(codec, 500))
        running.send_streams(streams[-1:], **{"compression.type": codec})
    assert not running.differences_from_replay(streams)


def test_aborted_input_is_not_assigned_and_markers_leave_gaps(running):
    stream = made_up("transactional", 90)
    producer = running.producer(**{"transactional.id": f"{running.prefix}.sender"})
    producer.init_transactions()
    running.send("predictions", stream.market, [stream.prediction])
    for start in range(0, 91, 31):
        producer.begin_transaction()
        aborted = line(market=stream.market, id=f"aborted-{start}", values=1)
        running.send("goods", stream.market, [aborted], producer=producer)
        producer.abort_transaction()
        producer.begin_transaction()
        running.send("goods", stream.market, stream.goods[start : start + 31], producer=producer)
        producer.commit_transaction()
    assert not running.differences_from_replay([stream])


def test_a_tombstone_or_a_huge_record_is_one_rejection(running):
    stream = made_up("neighbours", 20)
    home = partition_of(stream.market, PARTITIONS)
    start = running.ends(running.topics.goods)[home][1]
    bad = [None, b"", b"\xff" * 990_000, b"\x01" * 990_000]
    running.send("predictions", stream.market, [stream.prediction])
    running.send("goods", stream.market, [*stream.goods[:10], *bad, *stream.goods[10:]])
    assert not running.differences_from_replay([stream])
    rejected = running.wait_for(4, "rejected", [None]).of("rejected", None)
    assert [event["source"] for event in rejected] == [
        {"topic": running.topics.goods, "partition": home, "offset": start + 10 + index}
        for index in range(4)
    ]
    assert [bool(event.get("truncated")) for event in rejected] == [False, False, True, True]


def test_the_largest_market_and_record_pass_through_another_partition(running):
    names = [f"{index:04}".ljust(190, "n") for index in range(2000)]
    goods = [line(market="largest", id=f"{n}".ljust(1000, "g"), values=n) for n in range(3)]
    goods.append(line(market="largest", id="padded", values=1, padding="x" * 999_900))
    prediction = line(type="prediction", market="largest", agents=names, algorithm="nash")
    elsewhere = (partition_of("largest", PARTITIONS) + 1) % PARTITIONS
    options = {"partition": elsewhere, "message.max.bytes": 1_048_000}
    running.send("predictions", None, [prediction], **options)
    running.send("goods", None, goods, **options)
    assert not running.differences_from_replay([Stream("largest", prediction, goods)])


def test_outputs_are_keyed_and_placed_by_market(running):
    streams = several("placed", 5)
    running.send_streams(streams, partitioner="consistent_random")
    assert not running.differences_from_replay(streams)
    consumer = running.consumer([running.topics.assignments])
    places = set()
    while len(places) < len(streams):
        for message in consumer.consume(10_000, 0.1):
            if (market := json.loads(message.value())["market"]).startswith("placed"):
                places.add((market, message.key().decode(), message.partition()))
    consumer.close()
    assert places == {(s.market, s.market, partition_of(s.market, PARTITIONS)) for s in streams}


def transactions_have_ended(running, topics):
    """Whether the last stable offsets are the end offsets, so that no marker is still to come."""
    with contextlib.closing(running.consumer([], "read_committed")) as consumer:
        return all(
            consumer.get_watermark_offsets(TopicPartition(topic, partition), timeout=30)[1] == end
            for topic in topics
            for partition, (_, end) in enumerate(running.ends(topic))
        )


def test_kafkas_own_tool_shows_no_lag_and_an_idle_worker_writes_nothing(running):
    streams = several("lag", 10)
    running.send_streams(streams, partitioner="consistent_random")
    assert not running.differences_from_replay(streams)
    # Kafka writes a commit's markers after it answers, and each marker takes an offset.
    wait_until(lambda: transactions_have_ended(running, running.topics.forwarding), "the markers")
    wait_until(lambda: running.lag() == 0, "the worker to pass the markers")
    wait_until(lambda: transactions_have_ended(running, [running.topics.state]), "the last marker")
    state = running.ends(running.topics.state)
    group = ["--bootstrap-server", running.bootstrap, "--group", running.topics.group]
    table = run_tool(CONSUMER_GROUPS, *group, "--describe").stdout.decode()
    rows = [row.split() for row in table.splitlines() if row.startswith(running.topics.group)]
    assert [(row[5], row[-1]) for row in rows] == [("0", "stream-alloc")] * 4 * PARTITIONS
    assert running.ends(running.topics.state) == state
