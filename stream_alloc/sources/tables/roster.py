"""The table that --roster names: a row for each agent, with her weight, status and caps."""

import difflib
import itertools
import re
from typing import Any

from stream_alloc.errors import CannotRun
from stream_alloc.events import limits
from stream_alloc.events.outputs import amount
from stream_alloc.events.refusal import Refusal
from stream_alloc.sources.options import ReadingOptions
from stream_alloc.sources.tables.layout.labels import is_totals_label
from stream_alloc.sources.tables.numbers import NumberParser, is_dash, looks_like_number
from stream_alloc.sources.tables.rows import TITLE_ROWS, Row, Table, folded, spelling
from stream_alloc.text import listed

# By name, each agent's fields as a prediction has them.
Roster = dict[str, dict[str, Any]]

# Usual column names, as `folded` spells them, in order of preference.
_COLUMNS = {
    "agent": (
        *("agent", "name", "agent name", "full name", "rep", "sales rep", "owner", "assignee"),
        *("reviewer", "person", "member", "team member", "employee", "user", "who", "agents"),
        *("names", "email", "id", "team"),
    ),
    "weight": ("weight", "weights", "weighting", "fte", "share", "hours", "weekly hours"),
    "status": ("status", "state", "availability", "active", "available"),
    "capacity": ("capacity", "cap", "caps", "max open", "open cap", "max"),
    "limit": ("limit", "quota", "period limit"),
    "tier": ("tier", "level"),
}
_PERIODIC = r"(dai|week|month|quarter|year)ly (cap|limit|max|quota)|.* per (day|week|month|period)"
_STATUSES = {
    "active": ("active", "available", "working", "in", "on", "yes", "y", "true", "1"),
    "away": (
        *("away", "inactive", "unavailable", "absent", "holiday", "on holiday", "vacation"),
        *("on vacation", "leave", "on leave", "pto", "ooo", "out of office", "sick", "paused"),
        *("out", "off", "no", "n", "false", "0"),
    ),
    "left": ("left", "gone", "former", "departed"),
}
_TIERS = {"primary": 1, "main": 1, "backup": 2, "secondary": 2}
_NO_CAP = ("none", "no cap", "no limit", "unlimited", "null", "n/a", "∞", "-", "–", "—")
_LIKELY_MISSPELLING = 0.8


def roster_in(name: str, table: Table, options: ReadingOptions) -> Roster:
    rows = [*table.head, *itertools.chain.from_iterable(chunk.rows() for chunk in table.rest)]
    header = table.names
    if header is None:
        header, rows = _split_header(name, rows, options)
    reader = _RosterReader(name, header, table, rows, options)
    roster: Roster = {}
    lines: dict[str, int] = {}
    for row in rows:
        try:
            agent, fields = reader.read(row)
            if is_totals_label(agent):
                options.note(f"{name}: line {row.line}, headed {agent!r}, is no agent")
            elif (first := lines.setdefault(spelling(agent), row.line)) != row.line:
                raise Refusal("malformed", f"{agent!r} is on line {first} already")
            else:
                roster[agent] = fields
        except Refusal as refusal:
            raise CannotRun(f"{name}, line {row.line}: {refusal}") from None
    if not roster:
        raise CannotRun(f"{name} has no agents")
    options.note(f"{name}: {reader.description()}; agents: {listed(list(roster))}")
    return roster


def _field_of(heading: str) -> tuple[str, int] | None:
    """The field that a column holds, and how far down the usual names its heading is."""
    words = folded(re.sub(r"\(.*\)|%", " ", heading))
    if re.fullmatch(_PERIODIC, words) and "hours" not in words:
        return "limit", 0
    words = words.removesuffix(" per week")
    return next(((f, names.index(words)) for f, names in _COLUMNS.items() if words in names), None)


def _split_header(
    name: str, rows: list[Row], options: ReadingOptions
) -> tuple[list[str], list[Row]]:
    widths = [len(list(filter(None, row.cells))) for row in rows[:TITLE_ROWS]]
    usual = max(widths, key=widths.count, default=0)
    headers = (
        row
        for row, width in zip(rows, widths, strict=False)
        if width >= min(usual, 2) and any(map(_field_of, row.cells))
    )
    first = next(headers, None)
    if first is not None and not any(map(looks_like_number, first.cells)):
        if first is not rows[0]:
            options.note(f"{name}: the header is on line {first.line}; lines above are ignored")
        return first.cells, [row for row in rows if row.line > first.line]
    if max(widths, default=0) > 1:
        raise CannotRun(f"{name} needs a header, with these or fewer: {', '.join(_COLUMNS)}")
    return [], rows


class _RosterReader:
    def __init__(
        self, name: str, header: list[str], table: Table, rows: list[Row], options: ReadingOptions
    ) -> None:
        self._header = header
        self._places: dict[str, int] = {}
        found = [(usual, at) for at, heading in enumerate(header) if (usual := _field_of(heading))]
        for (field, rank), at in sorted(found):
            first = self._places.setdefault(field, at)
            if first != at and _field_of(header[first]) == (field, rank):
                raise CannotRun(
                    f"{name} has two columns for {field}: {header[first]}, {header[at]}"
                )
        for heading in self._ignored():
            close = difflib.get_close_matches(folded(heading), _COLUMNS, 1, _LIKELY_MISSPELLING)
            if close and close[0] not in self._places and close[0] != "agent":
                raise CannotRun(
                    f"{name} has a column {heading!r}; head it {close[0]} to have it read, or "
                    "give it a name less like that"
                )
        if "agent" not in self._places:
            filled = (at for row in rows[:1] for at, cell in enumerate(row.cells) if cell)
            self._places["agent"] = next(filled, 0)
            if list(self._places.values()).count(self._places["agent"]) > 1:
                raise CannotRun(f"{name} has no column of names; head it agent")
        self._numbers = NumberParser(name, table.delimiter, options)
        numeric = [at for field, at in self._places.items() if field not in ("agent", "status")]
        bare = [row._replace(cells=list(map(_without_percent, row.cells))) for row in rows]
        self._numbers.learn(bare, numeric)

    def _ignored(self) -> list[str]:
        return [h for at, h in enumerate(self._header) if h and at not in self._places.values()]

    def description(self) -> str:
        header = self._header
        parts = [
            f"{field} from {header[at]}"
            for field, at in sorted(self._places.items(), key=lambda pair: pair[1])
            if any(header[at : at + 1])
        ]
        ignored = [f"ignored: {listed(self._ignored())}"] if self._ignored() else []
        return "; ".join([", ".join(parts) or "a list of names, with no header", *ignored])

    def read(self, row: Row) -> tuple[str, dict[str, Any]]:
        if row.fault:
            raise Refusal("malformed", row.fault)
        if self._header and any(row.cells[len(self._header) :]):
            detail = f"the row has {len(row.cells)} cells; the header has {len(self._header)}"
            raise Refusal("malformed", detail)
        cells = {f: row.cells[at] for f, at in self._places.items() if row.cell(at)}
        agent = cells.pop("agent", "")
        if not 0 < len(agent) <= limits.ID_CHARACTERS:
            raise Refusal("malformed", f"the agent's name is {'too long' if agent else 'empty'}")
        fields = {field: self._value(field, cell) for field, cell in cells.items()}
        return str(agent), {field: value for field, value in fields.items() if value is not None}

    def _value(self, field: str, cell: str) -> object:
        word, label = spelling(cell), self._header[self._places[field]]
        label = field if folded(label) == field else f"{field} ({label})"

        def bad(expected: str) -> Refusal:
            return Refusal("invalid_value", f"{label} is {cell[:60]!r}; it must be {expected}")

        if field == "status":
            status = next((status for status, words in _STATUSES.items() if word in words), None)
            if status is None:
                raise bad("active, away or left")
            return status
        if field == "weight":
            number = self._number(_without_percent(cell))
            weight = number if number is None or "%" not in cell else number / 100
            if weight is None or not limits.SMALLEST_WEIGHT <= weight <= limits.LARGEST_WEIGHT:
                raise bad("a number from 0.000001 to 1,000,000; one who takes nothing is away")
            return amount(weight)
        if field == "tier" and word in _TIERS:
            return _TIERS[word]
        if field != "tier" and word in _NO_CAP:
            return None
        number = self._number(word.removeprefix("tier ") if word.startswith("tier") else cell)
        if number is None or not number.is_integer() or number > limits.EXACT_BELOW:
            raise bad("a whole number from 0" + ("" if field == "tier" else ", or empty for none"))
        return int(number)

    def _number(self, cell: str) -> float | None:
        try:
            return float(self._numbers.read(cell, "")) if cell and not is_dash(cell) else None
        except Refusal:
            return None


def _without_percent(cell: str) -> str:
    return cell.removesuffix("%").rstrip() if cell.endswith("%") else cell
