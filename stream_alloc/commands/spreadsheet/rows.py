"""The rows to write: a table's own, read a second time, or the fields of a log's events."""

import contextlib
import dataclasses
import itertools
import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from stream_alloc.commands.spreadsheet.cells import Cell, CellReader, json_cell, number
from stream_alloc.commands.spreadsheet.outcomes import Outcome, Outcomes
from stream_alloc.events.outputs import amount
from stream_alloc.sources.files import LogFile
from stream_alloc.sources.options import ReadingOptions
from stream_alloc.sources.reading import opened_log
from stream_alloc.sources.records import without_prefix
from stream_alloc.sources.tables.layout.columns import Layout
from stream_alloc.sources.tables.rows import Row, Table, folded

_EMPTY = Cell("")


class _TableRead(NamedTuple):
    layout: Layout
    header_line: int
    left_out: dict[int, str]


class _OwnRow(NamedTuple):
    cells: Sequence[Cell]
    agent: str | None
    reason: str


class _Part(NamedTuple):
    """What one file gives. A row may have more cells than there are names."""

    file: str
    names: list[str]
    rows: Iterator[_OwnRow]


class AnswerRows:
    """Watches how the log is read, and afterwards joins its rows to their outcomes."""

    def __init__(self) -> None:
        self.outcomes = Outcomes()
        self.delimiter: str | None = None
        self._tables: dict[str, _TableRead] = {}
        self._left_out: defaultdict[str, dict[int, str]] = defaultdict(dict)

    def watching(self, options: ReadingOptions) -> ReadingOptions:
        def table_read(name: str, layout: Layout, header_line: int | None) -> None:
            self._tables[name] = _TableRead(layout, header_line or 0, self._left_out[name])
            self.outcomes.tables.add(name)

        def left_out(name: str, line: int, why: str) -> None:
            self._left_out[name][line] = why

        return dataclasses.replace(options, table_read=table_read, left_out=left_out)

    def rows(self, files: Sequence[LogFile], options: ReadingOptions) -> Iterator[list[Cell]]:
        """The header, then every row. Files share the columns that have the same name."""
        by_file: defaultdict[str, list[Outcome]] = defaultdict(list)
        for outcome in self.outcomes.records:
            by_file[outcome.file].append(outcome)
        with contextlib.ExitStack() as reading:
            parts = []
            for file in {file.name: file for file in files}.values():
                if (read := self._tables.get(file.name)) is not None:
                    table = reading.enter_context(opened_log(file, options, file.name, ""))
                    assert isinstance(table, Table)
                    self.delimiter = self.delimiter or table.delimiter
                    cells = CellReader(file.name, table, read.layout, options)
                    rows = _table_rows(table, read, cells, by_file[file.name])
                    parts.append(_Part(file.name, _header(read.layout), rows))
                elif by_file[file.name]:
                    parts.append(_event_rows(file.name, by_file[file.name]))
            yield from _joined(parts)

    def holdings(self) -> Iterator[list[Cell]]:
        """The header, then a row for each agent of each market."""
        held: dict[str | None, dict[str, list[Outcome]]] = {
            market: {agent: [] for agent in report.agents}
            for market, report in self.outcomes.last_reports.items()
        }
        for outcome in self.outcomes.records:
            if outcome.agent is not None:
                held[outcome.market].setdefault(outcome.agent, []).append(outcome)
        yield list(map(Cell, ["market", "agent", "goods", "value", "fair share", "ids"]))
        for market, report in self.outcomes.last_reports.items():
            equal = [total / len(report.agents) for total in report.columns["total"]]
            shares = dict(zip(report.agents, report.columns.get("share", equal), strict=True))
            for agent, goods in held[market].items():
                # An open market's last event is older than its last goods.
                known = report.summary.final and agent in shares
                yield [
                    Cell(market),
                    Cell(agent),
                    number(len(goods)),
                    number(amount(sum(good.value for good in goods))),
                    Cell("", shares[agent], "#,##0.00") if known else _EMPTY,
                    Cell(_ids(goods)),
                ]


_LISTED_IDS = 100


def _ids(goods: list[Outcome]) -> str:
    more = f" and {len(goods) - _LISTED_IDS:,} more" if len(goods) > _LISTED_IDS else ""
    return ", ".join(good.good or "" for good in goods[:_LISTED_IDS]) + more


def _joined(parts: list[_Part]) -> Iterator[list[Cell]]:
    columns: dict[tuple[str, int], int] = {}
    header: list[str] = []
    places: list[list[int]] = []
    for part in parts:
        seen: Counter[str] = Counter()
        places.append([])
        for name in part.names:
            seen[folded(name)] += 1
            if (key := (folded(name), seen[folded(name)])) not in columns:
                columns[key] = len(header)
                header.append(name)
            places[-1].append(columns[key])
    several = len(parts) > 1
    added = [_unused(name, header) for name in ["file"] * several + ["recipient", "reason"]]
    yield list(map(Cell, header + added))
    for part, its_places in zip(parts, places, strict=True):
        for own in part.rows:
            row = [_EMPTY] * len(header)
            for place, cell in zip(its_places, own.cells, strict=False):
                row[place] = cell
            row += [Cell(part.file)] * several + [Cell(own.agent or ""), Cell(own.reason)]
            # Cells past the header come last, so that they push no answer out of its column.
            beyond = own.cells[len(its_places) :]
            yield [*row, *beyond] if any(cell.text for cell in beyond) else row


def _unused(name: str, header: list[str]) -> str:
    taken = set(map(folded, header))
    numbered = (f"{name} {number}" for number in itertools.count(2))
    return next(each for each in itertools.chain([name], numbered) if each not in taken)


def _header(layout: Layout) -> list[str]:
    """An agent's column with no heading gets the name that she is given."""
    agents = dict(zip(layout.values, layout.agents, strict=False))
    return [name or agents.get(place, "") for place, name in enumerate(layout.names)]


def _table_rows(
    table: Table, read: _TableRead, cells: CellReader, outcomes: list[Outcome]
) -> Iterator[_OwnRow]:
    by_line = {outcome.line: outcome for outcome in reversed(outcomes)}
    rows: Iterable[Row] = itertools.chain(table.head, _rest(table))
    rows = (row for row in rows if row.line > read.header_line)
    long = _LongGoods(read.layout, outcomes) if read.layout.agent is not None else None
    for row in rows:
        outcome = by_line.get(row.line)
        if row.line in read.left_out:
            yield _OwnRow(cells.of(row), None, f"Left out: {read.left_out[row.line]}")
            continue
        if long is not None:
            outcome = long.outcome_of(row, outcome)
        if outcome is None:
            yield _OwnRow(cells.of(row), None, "Not read as a good.")
        else:
            yield _OwnRow(cells.of(row), outcome.agent, outcome.full_reason)


def _rest(table: Table) -> Iterator[Row]:
    for chunk in table.rest:
        yield from chunk.rows()


class _LongGoods:
    """In a long table, one row has the good's outcome, and its other rows share it."""

    def __init__(self, layout: Layout, outcomes: list[Outcome]) -> None:
        self._layout = layout
        # A pair that came before is rejected first, and the good's own outcome comes after it.
        self._goods = {self._key(each.market, each.good): each for each in outcomes}
        self._above = ""

    def _key(self, market: str | None, good: str | None) -> tuple[str | None, str | None]:
        return None if self._layout.market is None else market, good

    def outcome_of(self, row: Row, own: Outcome | None) -> Outcome | None:
        market, good = (
            "" if place is None else row.cell(place)
            for place in (self._layout.market, self._layout.id)
        )
        self._above = good or self._above
        return own or self._goods.get(self._key(market, self._above))


def _event_rows(file: str, outcomes: list[Outcome]) -> _Part:
    outcomes = sorted(outcomes, key=lambda outcome: outcome.line)
    names = list({name: None for outcome in outcomes for name in _fields(outcome)})

    def rows() -> Iterator[_OwnRow]:
        for outcome in outcomes:
            fields = _fields(outcome)
            cells = [json_cell(fields.get(name)) for name in names]
            yield _OwnRow(cells, outcome.agent, outcome.full_reason)

    return _Part(file, names, rows())


_SPREAD = ("values", "meta")


def _fields(outcome: Outcome) -> dict[str, Any]:
    """A record's fields, with a column for each of its `values` and of its `meta`."""
    fields: dict[str, Any] = {"market": outcome.market, "id": outcome.good}
    raw = without_prefix(outcome.raw)
    try:
        record = json.loads(raw)
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict):
        return fields | {"record": raw.decode(errors="replace")}
    for name, value in record.items():
        if name in _SPREAD and isinstance(value, dict):
            fields |= {f"{name}.{inner}": held for inner, held in value.items()}
        elif name == "values" and isinstance(value, list):
            fields |= {f"{name}.{place}": held for place, held in enumerate(value, 1)}
        elif fields.get(name) is None:
            fields[name] = value
    return fields
