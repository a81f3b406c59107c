"""Record batches in and out, against kafka-python's codec, which shares no code with them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from kafka.record import MemoryRecords
from kafka.record.default_records import DefaultRecordBatchBuilder

from stream_alloc.codec.headers import decode_headers, encode_headers
from stream_alloc.errors import CannotRun
from stream_alloc.events.refusal import Refusal
from stream_alloc.kafka.protocol.fetch import FetchResult
from stream_alloc.kafka.protocol.records import records_in, split_batches
from stream_alloc.kafka.protocol.transaction import Transaction
from stream_alloc.kafka.topics import MESSAGE_BYTES

SIZES = st.sampled_from([None, 0, 55, 63, 64, 8191, 8192, 40_000, 300_000, 1_000_500])
KEYS = st.sampled_from([None, b"k", b"K" * 4096, "one each"])
RUNS = st.lists(st.tuples(KEYS, st.lists(SIZES, max_size=8)), max_size=4)


def read(data):
    return records_in([batch.decompressed() for batch in split_batches(data)])


@given(RUNS)
def test_batches_keep_their_records_in_order_and_fit_a_topic(runs):
    transaction, sent = Transaction(5), []
    for key, sizes in runs:
        values = [size if size is None else bytes([n]) * size for n, size in enumerate(sizes)]
        if key == "one each":
            rows = {b"%d" % number: value for number, value in enumerate(values)}
            sent += rows.items()
            transaction.add_rows("topic", 0, rows)
        else:
            transaction.add("topic", 0, [key], values)
            sent += [(key, value) for value in values]
    found = []
    for builder in transaction.batches.get(("topic", 0), []):
        data = builder.build(7, 1, len(found))
        assert len(data) <= MESSAGE_BYTES
        batch = MemoryRecords(data).next_batch()
        # kafka-python's checksum is a loop in Python, too slow for every megabyte.
        assert len(data) > 50_000 or batch.validate_crc()
        assert (batch.producer_id, batch.base_sequence) == (7, len(found))
        records = list(batch)
        assert [record.offset for record in records] == list(range(builder.count)) != []
        found += (contents := [(record.key, record.value) for record in records])
        assert list(zip(*builder.records()[1:3], strict=True)) == contents
    assert found == sent


def test_a_long_run_fills_its_batches():
    transaction = Transaction(5)
    transaction.add("topic", 0, [b"market"], [bytes(100)] * 38_000)
    transaction.add(
        "state", 0, [b"%06d" % number for number in range(38_000)], [bytes(100)] * 38_000
    )
    assert len(transaction.batches["topic", 0]) == len(transaction.batches["state", 0]) == 5


def compacted_batch(offsets, codec):
    builder = DefaultRecordBatchBuilder(2, codec, False, -1, -1, -1, 2**30)
    for offset in offsets:
        builder.append(offset - offsets[0], 0, None, b"%d" % offset, [])
    return offsets[0].to_bytes(8) + bytes(builder.build())[8:]


@given(
    st.sets(st.integers(0, 60), min_size=1), st.integers(0, 60), st.integers(1, 9), st.booleans()
)
def test_a_fetch_with_gaps_gives_each_record_once_with_its_offset(kept, position, size, gzipped):
    kept = sorted(kept)
    batches = [kept[start : start + size] for start in range(0, len(kept), size)]
    data = b"".join(compacted_batch(b, int(gzipped)) for b in batches if b[-1] >= position)
    fetched = FetchResult.parse(position, data + data[:30], [], kept[-1] + 1)
    found = []
    while not fetched.exhausted:
        offsets, _, values, _ = fetched.take(10)
        found += zip(offsets, values, strict=True)
        assert all(offset < fetched.position for offset, _ in found)
    assert found == [(offset, b"%d" % offset) for offset in kept if offset >= position]


FIELD = st.none() | st.binary(max_size=200)
HEADERS = st.lists(st.tuples(st.text(max_size=3), FIELD), max_size=2)


@given(st.lists(st.tuples(st.integers(0, 2**60), FIELD, FIELD, HEADERS), min_size=1))
def test_records_are_read_as_another_client_wrote_them(records):
    builder = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, 2**30)
    for offset, record in enumerate(records):
        builder.append(offset, *record)
    found = zip(*read(bytes(builder.build())), strict=True)
    assert [(*record, decode_headers(headers)) for *record, headers in found] == [
        (at, *record) for at, (_, *record) in enumerate(records)
    ]


@given(st.lists(HEADERS, min_size=1))
def test_another_client_reads_the_headers_that_are_written(headers):
    transaction = Transaction(5)
    transaction.add("topic", 0, [None], [b"v"] * len(headers), list(map(encode_headers, headers)))
    batch = MemoryRecords(transaction.batches["topic", 0][0].build(7, 1, 0)).next_batch()
    assert [record.headers for record in batch] == headers


def test_a_damaged_batch_is_never_read():
    data = compacted_batch([0, 1], 0)
    with pytest.raises(Refusal, match="checksum"):
        read(data[:-2] + b"9" + data[-1:])
    with pytest.raises(CannotRun, match="older than Kafka"):
        read(data[:16] + b"\x01" + data[17:])
    [batch] = split_batches(data)
    for size in range(len(batch.body)):
        with pytest.raises(Refusal, match="past the end"):
            records_in([batch._replace(body=batch.body[:size])])
