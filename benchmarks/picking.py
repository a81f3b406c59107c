"""What `picking` costs on a long forecast: `python -m benchmarks.picking`.

Made-up values, all distinct and log-normal, so that the forecast is as large as it can be. Times
are this process's processor time, the least of a few runs, with the kernels already compiled.
The status is 1 if a target is missed.
"""

import dataclasses
import time
import tracemalloc
from collections.abc import Callable
from typing import Annotated

import numpy as np
import typer
from msgspec.json import encode

from stream_alloc.algorithms.picking.rule import Picking
from stream_alloc.codec.batch import Batch
from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.config import MarketConfig
from stream_alloc.engine.engine import Engine
from stream_alloc.engine.state.markets import StoredMarket
from stream_alloc.events.inputs import Prediction
from stream_alloc.events.terms import Histogram, Terms
from stream_alloc.jit import Floats

BATCH = 1000
SINGLES = 5000
STREAMS = ("independent", "near-identical", "noisy")


def made_up(stream: str, agents: int, goods: int) -> tuple[Terms, Floats]:
    """The terms and the goods. Under `noisy`, the forecast is another sample of the same law."""
    rng = np.random.default_rng(goods)
    forecast = values = rng.lognormal(0, 1.5, (goods, agents))
    if stream == "near-identical":
        forecast = values = values[:, :1] * rng.uniform(0.99, 1.01, (goods, agents))
    elif stream == "noisy":
        forecast = rng.lognormal(0, 1.5, (goods, agents))
    frequencies = tuple(Histogram(*np.unique(row, return_counts=True)) for row in forecast.T)
    terms = Terms.of(Prediction(market="bench", agents=[f"a{i}" for i in range(agents)]))
    return dataclasses.replace(terms, frequencies=frequencies, share="mms"), values


def seconds(job: Callable[[], object], runs: int) -> float:
    times = []
    for _ in range(runs):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


def engine_seconds(terms: Terms, plan: bytes, batches: list[Batch]) -> float:
    """All that a worker computes: JSON goods in, events and changed state rows out."""
    # No message could carry this forecast, so the market is restored rather than predicted.
    market, rows, engine = StoredMarket("bench", MarketConfig(terms, Picking, "")), {}, Engine()
    market.start(plan)
    market.save(rows)
    engine.restore(rows)
    start, assigned = time.process_time(), 0
    for batch in batches:
        engine.feed(batch)
        while engine.busy:
            engine.work()
        assigned += engine.drain().assigned
        engine.changed_rows()
    assert assigned == sum(len(batch.raws) for batch in batches)
    return time.process_time() - start


def as_records(values: Floats) -> list[Batch]:
    batches = []
    for start in range(0, len(values), BATCH):
        goods = enumerate(values[start : start + BATCH].tolist(), start)
        raws = [encode({"market": "bench", "id": at, "values": good}) for at, good in goods]
        batches.append(Batch.at("goods", "bench", 0, range(start, start + len(raws)), raws))
    return batches


def measure(stream: str, agents: int, goods: int, runs: int) -> dict[str, float]:
    terms, values = made_up(stream, agents, goods)
    plan = Picking.make_plan(terms)

    def run(rows: Floats, batch: int) -> tuple[Allocator, list[bytes]]:
        allocator, journal = Allocator("bench", terms, Picking, "", plan), []
        for start in range(0, len(rows), batch):
            allocator.allocate(rows[start : start + batch])
            journal.append(allocator.rule.journal())
        return allocator, journal

    tracemalloc.start()
    allocator, pieces = run(values, BATCH)
    journal_bytes = sum(map(len, pieces))
    peak_bytes = tracemalloc.get_traced_memory()[1] - journal_bytes
    tracemalloc.stop()
    share, floor = allocator.fairness(final=True).guarantees
    assert floor.status == "met"
    assert share.status == ("void" if stream == "noisy" else "met")

    batches = as_records(values)
    half = b"".join(pieces[: len(pieces) // 2])

    def restore() -> None:
        rule = Allocator("bench", terms, Picking, "", plan).rule
        rule.resume(half)
        rule.allocate(values[:1])

    def one_by_one() -> float:
        allocator, _ = run(values[:1], 1)
        rows = values[1:SINGLES]
        return seconds(lambda: [allocator.allocate(row[None]) for row in rows], 1) / len(rows)

    return {
        "plan s": seconds(lambda: Picking.make_plan(terms), runs),
        "factor": share.factor,
        "rule µs": seconds(lambda: run(values, BATCH), runs) / goods * 1e6,
        "engine µs": min(engine_seconds(terms, plan, batches) for _ in range(runs)) / goods * 1e6,
        "lone good µs": min(one_by_one() for _ in range(runs)) * 1e6,
        "restore ms": seconds(restore, runs) * 1e3,
        "B/value": peak_bytes / values.size,
        "plan B": len(plan),
        "journal B/good": journal_bytes / goods,
    }


def main(
    agents: Annotated[int, typer.Option(min=2)] = 10,
    goods: Annotated[int, typer.Option(min=100)] = 1_000_000,
    runs: Annotated[int, typer.Option(min=1)] = 3,
) -> None:
    columns = measure("near-identical", agents, 1000, 1)
    print(f"{'stream':15}{'goods':>10}", *(f"{name:>14}" for name in columns))
    missed = []
    for stream in STREAMS:
        sizes = (goods // 10, goods)
        small, large = results = [measure(stream, agents, size, runs) for size in sizes]
        for size, result in zip(sizes, results, strict=True):
            print(f"{stream:15}{size:10}", *(f"{figure:14.6g}" for figure in result.values()))
        # No target: a longer forecast outgrows the processor's caches, so each good costs more.
        rule, engine = (10 * large[part] / small[part] for part in ("rule µs", "engine µs"))
        print(f"  ten times the goods: rule {rule:.1f} times as long, engine {engine:.1f}")
        targets = {
            "a plan in under 15 s": large["plan s"] < 15,
            "a factor of 0.99": large["factor"] >= 0.99,
            "under 10 µs a good": large["rule µs"] < 10,
            "memory in proportion": large["B/value"] <= 1.1 * small["B/value"],
        }
        missed += [f"{stream}: missed {target}" for target, met in targets.items() if not met]
    print("\n".join(missed) or "Every target was met.")
    raise typer.Exit(bool(missed))


if __name__ == "__main__":
    typer.run(main)
