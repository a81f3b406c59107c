"""Which of a wide table's columns of numbers are agents.

A column that a roster, a prediction or a column of recipients names is an agent. Any other is left
out on one certain sign, or on two hints. On one hint it stays an agent, with a warning.
"""

import itertools
import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

from stream_alloc.sources.tables.layout.labels import (
    VALUE_WORDS,
    Marker,
    is_measure,
    measure_marker,
)
from stream_alloc.sources.tables.numbers import amounts_in, has_currency, split_unit
from stream_alloc.sources.tables.rows import Row, filled_cells_in, spelling
from stream_alloc.text import listed, shortened

_OTHER_SCALE = 10
_FEWEST_ROWS = 3
_YEARS = frozenset(range(1950, 2050))
_WEIGHED_ROWS, _WEIGHED_CELLS = 20, 10_000


@dataclass
class _Column:
    place: int
    name: str
    cells: list[str]
    marker: Marker | None
    is_known: bool = False
    sign: str = ""
    hints: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.amounts = [amount or 0.0 for amount in amounts_in(self.cells)]
        self.filled = [
            cell for cell, amount in zip(self.cells, self.amounts, strict=True) if amount
        ]
        sizes = [abs(amount) for amount in self.amounts if amount]
        self.scale = statistics.median(sizes) if len(sizes) >= _FEWEST_ROWS else 0
        units = [split_unit(cell)[1] for cell in self.filled[:20]]
        self.unit = max(units, key=units.count, default="")
        self.is_money = bool(self.filled) and all(map(has_currency, self.filled[:20]))
        self.spellings = {spelling(self.name), spelling(self.marker.stem if self.marker else "")}
        self.spellings.discard("")

    @property
    def is_out(self) -> bool:
        return not self.is_known and (bool(self.sign) or len(self.hints) > 1)


def recipients_column(
    names: list[str], places: Collection[int], rows: list[Row]
) -> tuple[int, set[str]] | None:
    """A column whose cells are mostly the headings of `places`, and the headings that it names."""
    headings = {spelling(names[place]) for place in places}
    headings |= {spelling(m.stem) for place in places if (m := measure_marker(names[place]))}
    headings.discard("")
    numbered = any(map(str.isdecimal, headings))
    numeric = set(places)
    for place, name in enumerate(names):
        if place in numeric and (not numbered or name.isdecimal()):
            continue
        cells = filled_cells_in(rows, place)
        spelled = {cell: spelling(cell) for cell in set(cells)}
        naming = [spelled[cell] for cell in cells if spelled[cell] in headings]
        if len(set(naming)) > 1 and len(naming) > (0.99 if place in numeric else 0.6) * len(cells):
            return place, set(naming)
    return None


def choose_agents(
    names: list[str],
    places: list[int],
    rows: list[Row],
    team: Collection[str],
    note: Callable[[str], None],
) -> list[int]:
    """`team` has the agents that are known from elsewhere, as `spelling` spells them."""
    weighed = rows[: max(_WEIGHED_ROWS, _WEIGHED_CELLS // len(places))]
    columns = [
        _Column(at, names[at], [row.cell(at) for row in weighed], measure_marker(names[at]))
        for at in places
    ]
    _weigh_names(columns)
    _weigh_team(columns, team)
    if (recipients := recipients_column(names, places, rows)) is not None:
        _weigh_recipients(columns, names[recipients[0]], *recipients)
    _weigh_units(columns)
    if len(rows) >= _FEWEST_ROWS:
        _weigh_numbers([column for column in columns if not column.is_out])
    _weigh_places(columns, names)
    agents = [column for column in columns if not column.is_out]
    if len(agents) < 2:
        # Something must be shared out, so these may be agents with odd names after all.
        agents = [column for column in columns if not column.unit]
        agents = agents if len(agents) > 1 else columns
        if doubted := [column.name for column in agents if column.is_out]:
            note(f"read as agents, but may be measures: {listed(doubted)} (--agents chooses)")
        return [column.place for column in agents]
    for told in _told(columns):
        note(told)
    return [column.place for column in agents]


def _told(columns: list[_Column]) -> Iterator[str]:
    out: defaultdict[str, list[str]] = defaultdict(list)
    doubted: defaultdict[str, list[str]] = defaultdict(list)
    for column in columns:
        if column.is_out:
            out[column.sign or " and ".join(column.hints)].append(column.name)
        elif column.hints and not column.is_known:
            doubted[column.hints[0]].append(column.name)
        elif not column.is_known and set(column.cells) == {"0"}:
            doubted["its first values are all 0"].append(column.name)
    for why, found in out.items():
        yield f"no agent, as {why}: {listed(found)} (--agents chooses the agents)"
    for why, found in doubted.items():
        yield f"read as an agent, although {why}: {listed(found)} (--agents chooses the agents)"


def _weigh_names(columns: list[_Column]) -> None:
    """A word that the agents share, as in `Ana score` and `Ben score`, is no evidence."""
    families: defaultdict[str, list[_Column]] = defaultdict(list)
    for column in columns:
        if column.marker and column.marker.stem and not is_measure(column.marker.stem):
            families[column.marker.word].append(column)
    plain = [column for column in columns if column.marker is None]
    word = max(families, key=lambda w: (len(families[w]), w in VALUE_WORDS.split("|")), default="")
    shared = {column.place for column in families[word]}
    if len(shared) <= max(1, len(plain)):
        shared = set()
    for column in columns:
        if column.place in shared:
            continue
        if column.marker and column.marker.is_certain:
            column.sign = "the heading names a measure"
        elif column.marker:
            column.hints.append("the heading may name a measure")
        elif shared:
            column.hints.append("the heading is unlike the agents'")


def _weigh_team(columns: list[_Column], team: Collection[str]) -> None:
    """A stranger among or just after the team's columns may be an agent whom the team left out.

    On that hint alone she stays, and so the market refuses the table.
    """
    for column in columns:
        column.is_known = spelling(column.name) in team
    members = [column.place for column in columns if column.is_known]
    for column in columns if len(members) > 1 else ():
        if column.place < members[0]:
            column.sign = "the market has no such agent"
        column.hints.append("the market has no such agent")


def _weigh_recipients(columns: list[_Column], heading: str, place: int, named: set[str]) -> None:
    for column in columns:
        if column.place == place:
            column.sign = "the cells name the agents"
        elif spelling(column.name) in named:
            column.is_known = True
        elif not column.spellings & named:
            column.hints.append(f"{shortened(heading) or 'the last column'} never names it")


def _weigh_units(columns: list[_Column]) -> None:
    """Agents write their values alike. Plain numbers win, unless nearly all have one unit."""
    staying = [column for column in columns if not column.is_out]
    units = Counter(column.unit for column in staying)
    usual = "" if units[""] > 1 else max(units, key=units.__getitem__, default="")
    with_sign = [column for column in staying if column.is_money]
    for column in staying:
        if column.unit != usual and column.filled:
            column.sign = f"{column.filled[0][:40]!r} is not in the agents' unit"
    for column in with_sign if 2 * len(with_sign) < len(staying) else ():
        column.hints.append("it alone is in a currency")


def _weigh_numbers(columns: list[_Column]) -> None:
    if len(columns) < 3:
        return
    known = [column for column in columns if column.is_known]
    usual = statistics.median_low([c.scale for c in known or columns if c.scale] or [0])
    padded = [column for column in columns if any(map(_is_padded, column.filled))]
    for column in columns:
        digits = {len(cell) if cell.isdecimal() else 0 for cell in column.cells}
        code_length = digits.pop() if len(digits) == 1 else 0
        if 2 * sum(amount < 0 for amount in column.amounts) > len(column.amounts):
            column.sign = "most of its numbers are negative"
        elif code_length and 2 * len(padded) < len(columns) and column in padded:
            column.sign = f"{column.filled[0][:40]} looks like a code"
        elif column.scale and not usual / _OTHER_SCALE < column.scale < usual * _OTHER_SCALE:
            column.hints.append(f"{column.filled[0][:40]} is on another scale")
            is_round = all(cell.endswith("0") for cell in column.cells)
            if set(column.amounts) == {0, 1} or all(a in _YEARS for a in column.amounts):
                column.hints.append("it looks like years" if column.scale > 1 else "it is 0 or 1")
            elif code_length >= max(5, math.log10(usual or 1) + 3) and not is_round:
                column.hints.append("all its numbers have one length, like codes")
        elif column.place == 0 and all(b == a + 1 for a, b in itertools.pairwise(column.amounts)):
            column.hints.append(f"it counts {column.cells[0]}, {column.cells[1]}, ...")
    _weigh_derived([column for column in columns if not column.is_out])


def _is_padded(cell: str) -> bool:
    return len(cell) > 3 and cell.isdecimal() and cell.startswith("0")


def _weigh_derived(columns: list[_Column]) -> None:
    """A first or last column may be worked out from the others."""
    ends = (columns[0], columns[-1]) if len(columns) > 2 else ()
    for column in (end for end in ends if max(end.amounts) > 2 or len(end.amounts) > _WEIGHED_ROWS):
        others = [other for other in columns if other is not column]
        rows = list(zip(*(other.amounts for other in others), strict=True))
        # Rows in one proportion fit such a formula by chance, and so does a copy of a column.
        shapes = {tuple(round(a / sum(row), 6) for a in row) for row in rows if sum(row)}
        if len(shapes) < _FEWEST_ROWS or any(other.amounts == column.amounts for other in others):
            continue
        formulas: dict[str, Callable[[tuple[float, ...]], float]] = {
            "sum": sum,
            "mean": statistics.fmean,
            "largest": max,
        }
        for word, formula in formulas.items():
            pairs = zip(column.amounts, map(formula, rows), strict=True)
            if all(
                math.isclose(a, b, rel_tol=0.002, abs_tol=0.006 * bool(b % 1)) for a, b in pairs
            ):
                if len(others) > 2 or len(shapes) > 2 * _FEWEST_ROWS:
                    column.sign = f"it is the {word} of the others"
                column.hints.append(f"it is the {word} of the others")


def _weigh_places(columns: list[_Column], names: list[str]) -> None:
    """Agents stand side by side. This only adds to a hint, as notes may stand between them."""
    staying = {column.place for column in columns if not column.is_out}
    named = [place for place, name in enumerate(names) if name]
    runs = (list(run) for stays, run in itertools.groupby(named, staying.__contains__) if stays)
    blocks: list[set[int]] = [set(), *map(set, runs)]
    block = max(blocks, key=len)
    for column in columns if 2 * len(block) > len(staying) else ():
        if column.hints and not column.is_out and column.place not in block:
            column.hints.append("it stands apart from the agents")
