"""The flags of `replay`, `compare`, `forecast` and `audit`."""

import dataclasses
import os
import sys
from collections import Counter
from pathlib import Path
from typing import Annotated, Literal

import typer

from stream_alloc.cli.reading_flags import Files, ReadingFlags, RuleFlags
from stream_alloc.errors import CannotRun
from stream_alloc.sources.options import AdviceKind, ReadingOptions
from stream_alloc.terminal import abandon_standard_output, console
from stream_alloc.text import printable


def _keeping_notes(options: ReadingOptions) -> tuple[ReadingOptions, dict[str, None]]:
    """Notes are printed as before, and also kept for the report, each once."""
    notes: dict[str, None] = {}

    def note(text: str) -> None:
        notes[text] = None
        options.note(text)

    return dataclasses.replace(options, note=note), notes


def replay(
    files: Files,
    rule_flags: RuleFlags,
    reading: ReadingFlags,
    out: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="With .csv, .tsv or .xlsx, write your rows with their recipients. "
            "Otherwise write every event as JSON Lines; - is standard output.",
        ),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a report as one HTML page.")
    ] = None,
    close: Annotated[
        bool, typer.Option("--close/--no-close", help="Close the markets left open at the end.")
    ] = True,
) -> None:
    """Run recorded logs through the worker's engine, with no broker.

    Example: stream-alloc replay week.csv --advice totals --out answer.xlsx
    """
    from stream_alloc.commands.replay import STANDARD_OUTPUT, replay_log
    from stream_alloc.sources.files import check_writable, log_files, refuse_overwrite

    options, notes = _keeping_notes(reading.options(rule_flags))
    logs = log_files(files)
    inputs = log_files([*logs, *options.other_files()])
    if out is not None and out != STANDARD_OUTPUT:
        refuse_overwrite(out, inputs, "--out")
    recorder = None
    if report is not None:
        from stream_alloc.analysis.report.page import write_report
        from stream_alloc.analysis.report.recorder import Recorder

        refuse_overwrite(report, inputs, "--report")
        if out and os.path.realpath(out) == os.path.realpath(report):
            raise CannotRun(f"--out and --report both name {out}")
        check_writable(report, "--report", "report.html")
        recorder = Recorder(", ".join(Path(log.name).name for log in logs), options.hindsight)
    try:
        summary = replay_log(logs, options, out, close, recorder)
    except BrokenPipeError:
        # The program that reads our output, such as `head`, has exited.
        abandon_standard_output()
        if report is not None:
            raise CannotRun("the events' reader stopped early, so there is no report") from None
        return
    if report is not None and recorder is not None:
        comparison = recorder.comparison()
        comparison.notes[:0] = notes
        write_report(report, comparison)
    summary.show(console(stderr=out == STANDARD_OUTPUT), options.hindsight)
    if summary.rejections.counts or summary.violations:
        raise typer.Exit(1)


MANY_MARKETS = 50


def compare(
    files: Files,
    reading: ReadingFlags,
    actual: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Who really got each good. It becomes the first row."),
    ] = None,
    prediction: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Advise the rules with this, such as forecast writes."),
    ] = None,
    advice: Annotated[
        AdviceKind | None,
        typer.Option(
            help="Take this advice from the log itself, in hindsight. Without it a market "
            "keeps its own advice, and one that has none gets frequencies."
        ),
    ] = None,
    checkpoints: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            show_default=f"100, or 10 with over {MANY_MARKETS} markets",
            help="Look for the worst ratios at N evenly spaced moments.",
        ),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write one HTML page for people.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not tables.")] = False,
) -> None:
    """Run every rule that applies on a recorded log, and set them side by side.

    Example: stream-alloc compare leads.csv --roster team.csv --report report.html
    """
    import msgspec
    from rich.progress import track

    from stream_alloc.analysis.compare.display import market_document, tables
    from stream_alloc.analysis.compare.trials import compare_rules
    from stream_alloc.analysis.comparison import Comparison
    from stream_alloc.sources.files import LogFile, check_writable, refuse_overwrite
    from stream_alloc.sources.markets import markets_with_goods

    if advice and prediction:
        raise CannotRun("--advice and --prediction each give the advice; choose one")
    options, notes = _keeping_notes(reading.options(actual=actual, prediction=prediction))
    if report:
        from stream_alloc.analysis.report.page import write_report

        check_writable(report, "--report", "report.html")
        refuse_overwrite(report, [*files, *options.other_files()], "--report")
    markets, rejections = markets_with_goods(files, options)
    if actual and not any(m.actual is not None and (m.actual >= 0).any() for m in markets):
        raise CannotRun(f"--actual {actual} names an agent for none of the goods")
    checkpoints = checkpoints or (10 if len(markets) > MANY_MARKETS else 100)

    comparison = Comparison(
        ", ".join(Path(LogFile.of(file).name).name for file in files), checkpoints
    )
    comparison.rejected = Counter(rejection.reason for rejection in rejections)
    documents = []
    errors = console(stderr=True)
    for market in track(
        markets, "Comparing", console=errors, transient=True, disable=not errors.is_terminal
    ):
        compared = compare_rules(market, advice, checkpoints)
        comparison.add(compared)
        if as_json:
            documents.append(market_document(compared))

    # Written before anything is printed, since a pipe into `head` may end this process early.
    if report:
        comparison.notes[:0] = notes
        write_report(report, comparison)
        options.note(f"wrote {report}")
    if as_json:
        document = {"checkpoints": checkpoints, "rejected": len(rejections), "markets": documents}
        sys.stdout.buffer.write(msgspec.json.encode(document) + b"\n")
    else:
        out = console()
        for part in tables(comparison):
            out.print(part, soft_wrap=isinstance(part, str))
    if rejections or any(rule.verdicts["violated"] for rule in comparison.rules.values()):
        raise typer.Exit(1)


DEFAULT_MARKET = "next"


def forecast(
    files: Files,
    reading: ReadingFlags,
    window: Annotated[
        str | None,
        typer.Option(
            metavar="LENGTH",
            show_default="each market is a window",
            help="Cut the logs into windows of so many goods (500) or so long (15min, 1w, 1mo).",
        ),
    ] = None,
    kind: Annotated[
        Literal["totals", "frequencies"],
        typer.Option(help="An interval for each agent's total, or the values that she will see."),
    ] = "totals",
    coverage: Annotated[
        float,
        typer.Option(metavar="PART", help="How often all the intervals should hold at once."),
    ] = 0.8,
    out: Annotated[
        str, typer.Option(metavar="FILE", help="Where the prediction goes; - is standard output.")
    ] = "-",
) -> None:
    """Write a prediction for the next market from past logs, oldest first, and backtest it.

    Here --market names the market that the prediction opens; the default is "next".

    Example: stream-alloc forecast autumn.csv --window 1w --market week-51 --out week-51.jsonl
    """
    from stream_alloc.analysis.forecast.prediction import make_forecast
    from stream_alloc.analysis.forecast.windows import WindowLength, history_of
    from stream_alloc.sources.files import refuse_overwrite
    from stream_alloc.sources.markets import markets_with_goods

    if not 0 < coverage < 1:
        raise CannotRun(f"--coverage {coverage:g} must lie between 0 and 1, as 0.9 does")
    length = None if window is None else WindowLength.parse(window)
    options = reading.options(market=None, times=length is not None and not length.goods)
    refuse_overwrite(out, [*files, *options.other_files()], "--out")
    if options.period:
        raise CannotRun("--period is for a roster, which needs no forecast; see --window")
    markets, rejections = markets_with_goods(files, options)
    history = history_of(markets, length, options.note)
    market = DEFAULT_MARKET if reading.market is None else reading.market
    made = make_forecast(history, market, kind, coverage)
    if out == "-":
        sys.stdout.buffer.write(made.event + b"\n")
    else:
        Path(out).write_bytes(made.event + b"\n")
    for finding in made.findings:
        options.note(finding)
    if rejections:
        raise typer.Exit(1)


def audit(
    logs: Annotated[
        list[str],
        typer.Argument(metavar="LOG", help="The inputs, with the flags that replay or send had."),
    ],
    events: Annotated[
        str,
        typer.Argument(
            metavar="EVENTS", help="What replay --out or tail wrote; - is standard input."
        ),
    ],
    rule_flags: RuleFlags,
    reading: ReadingFlags,
    any_order: Annotated[
        bool,
        typer.Option(
            "--any-order", help="The goods were spread over partitions, so any order will do."
        ),
    ] = False,
    closed: Annotated[
        bool,
        typer.Option(
            "--closed", help="Every market must have closed, even with no close in the log."
        ),
    ] = False,
    choices: Annotated[
        bool, typer.Option(help="Check that each recipient is the rule's choice, or a near tie.")
    ] = True,
) -> None:
    """Check outputs against inputs in exact arithmetic, and name the first thing that is wrong.

    Example: stream-alloc audit week.csv events.jsonl --advice totals
    """
    from stream_alloc.analysis.audit import auditor
    from stream_alloc.analysis.audit.evidence import AuditFailure
    from stream_alloc.analysis.audit.storage import temporary_storage
    from stream_alloc.commands.audit import gather, summary
    from stream_alloc.sources.files import log_files

    options = reading.options(rule_flags)
    *inputs, outputs = log_files([*logs, events])
    try:
        with temporary_storage() as storage:
            evidence = gather(inputs, outputs, options, storage)
            findings = auditor.audit(evidence, any_order, closed, choices)
    except AuditFailure as fault:
        print(printable(f"Failed: {fault}"))
        raise typer.Exit(1) from None
    for line in summary(findings, evidence.rejections):
        print(printable(line))
