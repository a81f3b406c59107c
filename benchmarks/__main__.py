"""The worker's benchmarks: `python -m benchmarks --help`, from the top of the checkout."""

import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from benchmarks.harness.bench import Bench, note, print_targets
from benchmarks.parts import growth, lifecycle, rosters, serving, versus
from stream_alloc.commands.loadtest.report import describe_setting
from stream_alloc.errors import CannotRun
from stream_alloc.kafka.settings import Connection
from stream_alloc.local.broker import kafka
from stream_alloc.local.children import tidy_signals

PARTS = {
    part.__name__.replace("_", "-"): part
    for part in (
        versus.throughput,
        versus.latency,
        growth.agents,
        growth.markets,
        growth.many_rosters,
        growth.inputs,
        growth.rules,
        growth.long_market,
        rosters.rosters,
        rosters.queues,
        lifecycle.restore,
        lifecycle.idle,
        lifecycle.two_workers,
        lifecycle.against_replay,
        serving.http,
    )
}


def main(
    parts: Annotated[list[str] | None, typer.Argument(help="Default: all of them.")] = None,
    goods: Annotated[
        int, typer.Option(min=10_000, help="The standard load. Other loads are parts of it.")
    ] = 4_000_000,
    repeats: Annotated[int, typer.Option(min=1, help="Runs of the parts that repeat.")] = 3,
    seconds: Annotated[float, typer.Option(min=2, help="Of a latency or idle run.")] = 10,
    only: Annotated[
        list[str] | None,
        typer.Option(help="Only rows whose name holds this; $ marks its end. May be repeated."),
    ] = None,
    commit_ms: Annotated[int, typer.Option(min=1, help="The peers' commit interval.")] = 100,
    stream_threads: Annotated[int, typer.Option(min=1, help="Of Kafka Streams.")] = 1,
    baseline: Annotated[
        Path | None,
        typer.Option(
            exists=True,
            dir_okay=False,
            metavar="PYTHON",
            help="Another installation's interpreter. Its worker joins throughput and latency.",
        ),
    ] = None,
):
    for name in parts or ():
        if name not in PARTS:
            raise typer.BadParameter(f"there is no part {name!r}; choose from {', '.join(PARTS)}")
    failed = False
    with tidy_signals(), kafka() as address:
        cluster = Connection(bootstrap=address)
        bench = Bench(
            cluster, goods, repeats, seconds, only or [], commit_ms, stream_threads, baseline
        )
        print(describe_setting())
        for name in parts or PARTS:
            started = time.monotonic()
            try:
                PARTS[name](bench)
            except CannotRun as error:
                note(f"{name} FAILED: {error}")
                failed = True
            note(f"{name} took {time.monotonic() - started:.0f} s")
    print_targets(bench.results)
    sys.exit(failed)


main.__doc__ = "Print the tables of docs/performance.md. The parts:\n\n" + "\n\n".join(
    f"{name}: {part.__doc__}" for name, part in PARTS.items()
)

if __name__ == "__main__":
    typer.run(main)
