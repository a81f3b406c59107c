"""Damaged input for the kernels that read bytes, with bounds checks on: `make fuzz`.

Kernels check no index unless told to, so a fault would read or write other memory in silence.
Each round has its own seed, which a failure prints.
"""

import argparse
import io
import itertools
import json
import random
import time
from collections import Counter

import fastavro
import numba
import numpy as np
from kafka.record import MemoryRecords
from kafka.record.default_records import DefaultRecordBatchBuilder
from kafka.record.util import decode_varint

from stream_alloc import jit
from stream_alloc.codec.byte_column import ByteColumn, copy
from stream_alloc.codec.headers import HeaderFilter, decode_headers
from stream_alloc.events.refusal import Refusal
from stream_alloc.foreign.avro import avro_readers
from stream_alloc.kafka.protocol.records import records_in, split_batches
from tests.foreign.test_avro_scanner import made_up
from tests.support.batches import rewritten
from tests.support.decoders import ORDINARY, checked_and_scanned

COMPILE_SECONDS = 300
PIECES = [
    *(bytes([byte]) for byte in b'\x00\x01\t "\\,:[]{}-+.019eE\x7f\x80\xc3\xed\xf4\xff'),
    *rb'\u \ud83d \ude00 null true "meta": "values": "eligible":[ "id": 1e308 1e-320'.split(),
    b"9" * 20,
    b"\xfe\xff\xff\xff\x0f",  # The largest and smallest varints of 32 and 64 bits.
    b"\xfe" + b"\xff" * 8 + b"\x01",
    b"\xff" * 9 + b"\x01",
]


def damaged(chance, data):
    for _ in range(chance.choice([0, 1, 1, 1, 2, 3, 8])):
        at, other = chance.randint(0, len(data)), chance.randint(0, len(data))
        new = chance.choice([b"", chance.randbytes(1), chance.choice(PIECES), data[other:][:20]])
        cut = chance.choices([0, 1, len(new), 20, len(data)], [5, 5, 5, 1, 1])[0]
        data = data[:at] + new * chance.choices([1, 2, 70], [20, 1, 1])[0] + data[at + cut :]
    return data


def goods(chance):
    """The scanner, against pydantic. Small batches, so that a record often ends its buffer."""
    raws = [damaged(chance, chance.choice(ORDINARY)) for _ in range(chance.choice([1, 1, 2, 9]))]
    keys = [damaged(chance, "é€".encode()) for _ in raws] if chance.random() < 0.2 else None
    return checked_and_scanned(raws, keys) > 0


def has_high_attribute(body):
    """A record's attributes are one byte, which kafka-python misreads as a varint from 128."""
    at = 0
    while at < len(body):
        size, start = decode_varint(body, at)
        if body[start] >= 128:
            return True
        at = start + size
    return False


def batches(chance):
    """The record batch reader, against kafka-python, and then the filter of headers."""
    builder = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, 2**30)

    def field():
        return chance.choice([None, b"", b"k", chance.randbytes(70)])

    for offset in range(chance.randint(1, 3)):
        headers = [(name, field()) for name in chance.sample(["traceparent", "", "é"], offset)]
        builder.append(offset, 0, field(), field(), headers)
    data = rewritten(bytes(builder.build()), lambda body: damaged(chance, body))
    try:
        _, keys, values, headers = records_in(list(split_batches(data)))
    except Refusal:
        return False
    wanted = [
        [h for h in decode_headers(block) if h[0] in ("traceparent", "é")] for block in headers
    ]
    assert list(map(decode_headers, HeaderFilter(["é"])(headers))) == wanted
    if has_high_attribute(next(split_batches(data)).body):
        return False
    try:
        theirs = [(record.key, record.value) for record in MemoryRecords(data).next_batch()]
    except Exception:
        # It has its own mind on a damaged header's name, which is only copied here.
        return False
    assert list(zip(keys, values, strict=True)) == theirs
    return True


def avro(chance):
    """The Avro scanner, against fastavro."""
    schema, value = made_up(chance, 3, "record")
    read, scan = avro_readers(json.dumps(schema), [])
    fastavro.schemaless_writer(stream := io.BytesIO(), schema, value())
    body = damaged(chance, stream.getvalue())
    (found,) = scan(ByteColumn.of([body]))
    assert found is None or repr(found) == repr(read(body))
    return found is not None


def checks_bounds():
    """The control: a step that is told to read past its bytes must be stopped."""
    try:
        numba.njit(lambda data, target: copy(data, 0, 2, target, 0))(b"x", np.empty(2, np.uint8))
    except IndexError:
        return True
    return False


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="for each reader")
    parser.add_argument("--seed", type=int, default=0, help="of the first round")
    arguments = parser.parse_args()
    if not checks_bounds():
        raise SystemExit("Bounds checks are off: run this as `make fuzz`.")
    jit.never_defer()
    for reader in (goods, batches, avro):
        taken, deadline = Counter(), time.monotonic() + arguments.seconds + COMPILE_SECONDS
        for seed in itertools.count(arguments.seed):
            try:
                taken[reader(random.Random(seed))] += 1
            except Exception as error:
                error.add_note(f"{reader.__name__} failed at --seed {seed}")
                raise
            # The first rounds compile.
            if taken[True] == 1:
                deadline = min(deadline, time.monotonic() + arguments.seconds)
            if time.monotonic() > deadline:
                break
        print(f"{reader.__name__}: {taken.total():,} rounds, {taken[True]:,} read", flush=True)
        if not taken[True]:
            raise SystemExit(f"The reader of {reader.__name__} took no input, so none was tested.")


if __name__ == "__main__":
    main()
