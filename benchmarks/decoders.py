"""The scanner against msgspec, on the real and plain loads: `python -m benchmarks.decoders`.

msgspec has the lighter job. It makes objects, and does not go on to fill the columns.
"""

import time

import msgspec

from benchmarks.harness.real_load import RealLoad
from stream_alloc import jit
from stream_alloc.codec.batch import Batch
from stream_alloc.codec.byte_column import ByteColumn
from stream_alloc.codec.decode import decode
from stream_alloc.commands.loadtest.workload import SyntheticLoad

GOODS, RUNS = 4000, 30


class Good(msgspec.Struct, gc=False):
    market: str
    id: str
    values: list[float] | dict[str, float]
    meta: msgspec.Raw = msgspec.Raw()


def with_scanner(raws):
    batch = Batch.at("goods", "goods", 0, range(GOODS), raws)
    return sum(len(records.event.ids) for records in decode(batch))


def with_msgspec(raws):
    return len(list(map(msgspec.json.Decoder(Good).decode, raws)))


def microseconds(decoder, raws):
    times = []
    for _ in range(RUNS):
        start = time.thread_time()
        decoded = decoder(raws)
        times.append(time.thread_time() - start)
        assert decoded == GOODS
    return f"{min(times) / GOODS * 1e6:.2f}"


def main():
    jit.never_defer()
    print("| Load | Scanner, µs a good | msgspec, µs a good |\n|---|---:|---:|")
    for name, load in (("Real", RealLoad()), ("Plain", SyntheticLoad())):
        raws = ByteColumn.of([raw for _, raw in load.workload(GOODS, 1).goods(0, GOODS)])
        print(
            f"| {name} | {microseconds(with_scanner, raws)} | {microseconds(with_msgspec, raws)} |"
        )


if __name__ == "__main__":
    main()
