"""The flags that the commands on recorded logs share."""

import codecs
import math
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import typer

from stream_alloc.cli.foreign_flags import ForeignFlags
from stream_alloc.errors import CannotRun
from stream_alloc.sources.options import (
    AdviceKind,
    DecimalMark,
    PeriodLength,
    ReadingOptions,
    TimeFormat,
)
from stream_alloc.text import printable

Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE",
        show_default=False,
        help="JSON, Kafka dumps, CSV, TSV, xlsx, HTML or Parquet, in turn; - is standard input.",
    ),
]


def _flag(name: str, metavar: str | None, text: str, panel: str, **more: Any) -> Any:
    return typer.Option(
        name, metavar=metavar, help=text, show_default=False, rich_help_panel=panel, **more
    )


def _column(name: str, metavar: str, text: str) -> Any:
    return _flag(name, metavar, text, "Columns of a table (by name, or by number from 1)")


def _saving(name: str, metavar: str | None, text: str, **more: Any) -> Any:
    return _flag(name, metavar, text, "How the file was saved (worked out where it can be)", **more)


def _team(name: str, metavar: str | None, text: str) -> Any:
    return _flag(name, metavar, text, "Leads, tickets and teams")


def _rule(name: str, metavar: str | None, text: str) -> Any:
    return _flag(name, metavar, text, "Rule and advice")


@dataclass(frozen=True)
class RuleFlags:
    algorithm: Annotated[
        str | None, _rule("--algorithm", "NAME", "Use this rule, whatever the log asks for.")
    ] = None
    advice: Annotated[
        AdviceKind | None,
        _rule(
            "--advice",
            None,
            "Take exact advice from the log itself, in hindsight, or use none. "
            "Without this a log keeps its predictions, and a table has none.",
        ),
    ] = None
    prediction: Annotated[
        Path | None,
        _rule(
            "--prediction",
            "FILE",
            "Use these predictions, such as forecast writes. A single one serves every market.",
        ),
    ] = None


@dataclass(frozen=True)
class ReadingFlags:
    agents: Annotated[
        str | None, _column("--agents", "A,B", "The agents. Without a header, names for them.")
    ] = None
    id_column: Annotated[str | None, _column("--id", "COLUMN", "The goods' ids.")] = None
    time_column: Annotated[
        str | None, _column("--time", "COLUMN", "When each good came; in JSON, a field.")
    ] = None
    market_column: Annotated[
        str | None, _column("--market-column", "COLUMN", "Each good's market.")
    ] = None
    market: Annotated[
        str | None,
        _column("--market", "NAME", "The market, where no column gives it; else the file's name."),
    ] = None
    long: Annotated[
        str | None, _column("--long", "GOOD,AGENT,VALUE", "The three columns of a long table.")
    ] = None
    value_map: Annotated[
        str | None, _column("--value-map", "WORD=N,...", "What words are worth: yes=2,maybe=1.")
    ] = None
    owner_column: Annotated[
        str | None, _team("--owner", "COLUMN", "Who got each lead. The owners are the agents.")
    ] = None
    value_column: Annotated[
        str | None,
        _team("--value", "COLUMN", "What each lead is worth to all; none counts each as 1."),
    ] = None
    eligible_column: Annotated[
        str | None, _team("--eligible", "COLUMN", "Who may get each good, as a list of names.")
    ] = None
    exclude_column: Annotated[
        str | None, _team("--exclude", "COLUMN", "Who may not get it, as a list of names.")
    ] = None
    roster: Annotated[
        Path | None,
        _team("--roster", "FILE", "A table of agents: weight, status, capacity, limit and tier."),
    ] = None
    period: Annotated[
        PeriodLength | None,
        _team("--period", None, "Cut the log by its times. Limits start again in each period."),
    ] = None
    encoding: Annotated[
        str | None, _saving("--encoding", "NAME", "The code page, such as cp1250 or gbk.")
    ] = None
    delimiter: Annotated[
        str | None, _saving("--delimiter", "CHARACTER", "What separates the cells; tab for a tab.")
    ] = None
    decimal: Annotated[DecimalMark | None, _saving("--decimal", None, "The decimal mark.")] = None
    header_line: Annotated[
        int | None, _saving("--header-line", "N", "The header's line; 0 for no header.", min=0)
    ] = None
    sheet: Annotated[str | None, _saving("--sheet", "NAME", "The sheet of a workbook.")] = None
    time_format: Annotated[
        TimeFormat | None,
        _saving(
            "--time-format", None, "The order in a date, or the unit of times that are numbers."
        ),
    ] = None
    transpose: Annotated[
        bool, _saving("--transpose", None, "The table has a row for each agent: turn it.")
    ] = False
    sort_by_time: Annotated[
        bool, _saving("--sort-by-time", None, "Take a table's rows oldest first.")
    ] = False
    all_rows: Annotated[
        bool, _saving("--all-rows", None, "Every row is a good, even if it looks like totals.")
    ] = False
    skip_hidden: Annotated[
        bool, _saving("--skip-hidden", None, "Leave out a workbook's hidden rows and columns.")
    ] = False
    foreign: ForeignFlags = field(default_factory=ForeignFlags)

    def options(self, rule_flags: RuleFlags | None = None, **more: Any) -> ReadingOptions:
        """The flags, checked. `more` sets other fields. Notes go to standard error, each once."""
        checked: dict[str, Any] = {
            "agents": _names("--agents", self.agents),
            "long": _names("--long", self.long),
            "value_map": _value_map(self.value_map),
            "encoding": _encoding(self.encoding),
            "delimiter": _delimiter(self.delimiter),
            "note": _NotePrinter(),
            "converter": self.foreign.converter(),
        }
        own = {name: value for name, value in vars(self).items() if name != "foreign"}
        options = ReadingOptions(**own | vars(rule_flags or RuleFlags()) | checked | more)
        if options.long is not None and len(options.long) != 3:
            raise CannotRun("--long takes three columns: GOOD,AGENT,VALUE")
        if options.long and (options.owner_column or options.value_column):
            raise CannotRun("--long is for a value for each agent, --owner and --value for leads")
        if options.advice and options.prediction:
            raise CannotRun("--advice and --prediction each give the advice; choose one")
        if options.market is not None and not options.market.strip():
            raise CannotRun("--market is empty")
        return options


class _NotePrinter:
    """Prints each note once, although a log may be read several times."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def __call__(self, note: str) -> None:
        if note not in self._said:
            self._said.add(note)
            print(printable(note), file=sys.stderr)


def _names(flag: str, given: str | None) -> tuple[str, ...] | None:
    """A list as one CSV row, so that a name with a comma can be quoted."""
    import csv

    if given is None:
        return None
    cells = next(csv.reader([" ".join(given.splitlines())], skipinitialspace=True), [])
    names = tuple(cell.strip() for cell in cells)
    if not names or not all(names) or len(set(names)) < len(names):
        raise CannotRun(f"{flag} {given!r} has an empty or a repeated name")
    return names


def _value_map(given: str | None) -> dict[str, float]:
    values = {}
    for pair in _names("--value-map", given) or ():
        word, _, number = pair.rpartition("=")
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if not word.strip() or not 0 <= value < math.inf:
            raise CannotRun(f"--value-map takes WORD=NUMBER, with a number from 0 up; not {pair!r}")
        values[word.strip()] = abs(value)
    return values


def _encoding(given: str | None) -> str | None:
    if given is not None:
        try:
            codecs.getincrementaldecoder(given)
            "a".encode(given)
        except (LookupError, ValueError):
            raise CannotRun(f"--encoding {given} is unknown; try cp1252 or utf-16") from None
    return given


def _delimiter(given: str | None) -> str | None:
    delimiter = "\t" if given in ("tab", "\\t") else given
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise CannotRun(f"--delimiter takes one character or the word tab; not {given!r}")
    return delimiter
