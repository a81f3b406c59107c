"""`stream-alloc loadtest`."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stream_alloc.cli.kafka_flags import KafkaFlags, TopicFlags
from stream_alloc.cli.reading_flags import ReadingFlags, RuleFlags
from stream_alloc.errors import CannotRun

if TYPE_CHECKING:
    from stream_alloc.commands.loadtest.workload import WorkloadFactory


def _synthetic(metavar: str | None, default: str | bool, text: str, *name: str, **more: Any) -> Any:
    panel = "A made-up load"
    return typer.Option(
        *name, metavar=metavar, show_default=default, help=text, rich_help_panel=panel, **more
    )


@dataclass(frozen=True)
class SyntheticLoadFlags:
    markets: Annotated[int | None, _synthetic("N", "8", "Markets.", min=1, max=10**6)] = None
    skew: Annotated[
        float | None,
        _synthetic("S", "0", "The k-th market gets goods in proportion to 1/k^S.", min=0, max=100),
    ] = None
    seed: Annotated[int | None, _synthetic("N", "0", "Of the values and their order.", min=0)] = (
        None
    )
    by_name: Annotated[
        bool, _synthetic(None, False, "Send values as objects, not as lists.", "--by-name")
    ] = False


@dataclass(frozen=True)
class _LoadReadingFlags(ReadingFlags):
    agents: Annotated[
        str | None, _synthetic("N", "10", "Agents in a market. With a log, their columns: A,B.")
    ] = None


@dataclass(frozen=True)
class _LoadRuleFlags(RuleFlags):
    algorithm: Annotated[
        str | None,
        _synthetic("NAME", "paced", "The rule. A log keeps its own unless this is given."),
    ] = None


def loadtest(
    synthetic: SyntheticLoadFlags,
    rule_flags: _LoadRuleFlags,
    reading: _LoadReadingFlags,
    kafka: KafkaFlags,
    topics: TopicFlags,
    files: Annotated[
        list[str] | None,
        typer.Argument(metavar="FILE", help="A recorded log, in place of a made-up load."),
    ] = None,
    rate: Annotated[
        list[float] | None,
        typer.Option(
            metavar="N", show_default="1000", help="Goods a second. Repeat it for several trials."
        ),
    ] = None,
    duration: Annotated[
        float, typer.Option(metavar="SECONDS", help="The measured part of a trial.")
    ] = 10,
    warm_up: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="Load before it: checked, not timed.")
    ] = 2,
    search_p99: Annotated[
        float | None,
        typer.Option(metavar="MS", help="Search for the highest rate with this 99th percentile."),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(
            min=0, max=64, metavar="N", show_default="1; with --prefix, 0", help="Workers to start."
        ),
    ] = None,
    timeout: Annotated[
        float, typer.Option(min=1, metavar="SECONDS", help="Give up after this long with no event.")
    ] = 60,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw latency against rate: png, svg, pdf.")
    ] = None,
) -> None:
    """Offer load to a pipeline, and measure its rate, its latency and whether goods are lost.

    Alone, it starts a local Kafka and a worker. With --bootstrap it starts a worker there, on
    topics of its own, which it deletes. Only with --prefix or a topic's name does it load a running
    pipeline, in markets of its own, which it closes. A missing or doubled good is status 1.

    Example: stream-alloc loadtest --rate 20000 --search-p99 250 --plot latency.png
    """
    rates = rate or [1000.0]
    above_0 = [("rate", each) for each in rates]
    for flag, number in [*above_0, ("duration", duration), ("search-p99", search_p99)]:
        if number is not None and not 0 < number < math.inf:
            raise CannotRun(f"--{flag} must be a number above 0")
    for flag, number in [("warm-up", warm_up), ("timeout", timeout), ("skew", synthetic.skew)]:
        if not math.isfinite(number or 0):
            raise CannotRun(f"--{flag} must be a finite number")
    if search_p99 and len(rates) > 1:
        raise CannotRun("--search-p99 starts from one --rate")
    is_running = kafka.names_a_pipeline
    if workers == 0 and not is_running:
        raise CannotRun("--workers 0 needs the --prefix of a running pipeline")
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise CannotRun(f"--plot {plot} must end in .png, .svg or .pdf")
    if plot and not plot.parent.is_dir():
        raise CannotRun(f"--plot {plot}: there is no folder {plot.parent}")

    from stream_alloc.commands.loadtest import report
    from stream_alloc.commands.loadtest.session import TargetPipeline, run_trials
    from stream_alloc.commands.loadtest.trial import Schedule

    schedules = [Schedule(each, duration, warm_up, timeout) for each in rates]
    load = _load(files, synthetic, reading, rule_flags)
    target = TargetPipeline(
        cluster=kafka.connection() if kafka.bootstrap or is_running else None,
        is_running=is_running,
        workers=int(not is_running) if workers is None else workers,
        partitions=topics.partitions,
        replication=topics.replication,
    )
    settings, results = run_trials(target, load, schedules, search_p99)
    if as_json:
        print(json.dumps(report.as_json(settings, results, search_p99), indent=2))
    else:
        report.show(results, search_p99)
    if plot:
        report.plot(results, search_p99, plot)
    if not all(result.sound for result in results):
        raise typer.Exit(1)


def _load(
    files: list[str] | None,
    synthetic: SyntheticLoadFlags,
    reading: _LoadReadingFlags,
    rule_flags: _LoadRuleFlags,
) -> "WorkloadFactory":
    from stream_alloc.commands.loadtest.workload import SyntheticLoad
    from stream_alloc.events.limits import AGENTS

    if files:
        from stream_alloc.commands.loadtest.recorded import RecordedLoad

        if synthetic != SyntheticLoadFlags():
            raise CannotRun("--markets, --skew, --seed and --by-name do not apply to a log")
        return RecordedLoad(files, reading.options(rule_flags))
    if (
        reading != _LoadReadingFlags(agents=reading.agents)
        or rule_flags.advice
        or rule_flags.prediction
    ):
        raise CannotRun("--advice, --prediction and the flags for reading a table need a log")
    given: dict[str, Any] = vars(synthetic) | {"algorithm": rule_flags.algorithm}
    if (agents := reading.agents) is not None:
        if not (agents.isdecimal() and len(agents) < 10 and 2 <= int(agents) <= AGENTS):
            raise CannotRun(f"--agents must be a number from 2 to {AGENTS}, unless a log is given")
        given["agents"] = int(agents)
    return SyntheticLoad(**{name: value for name, value in given.items() if value is not None})
