"""Finding a table's header below any titles, and the names that its columns usually have."""

import itertools
import re
from collections import Counter
from collections.abc import Callable

from stream_alloc.errors import CannotRun
from stream_alloc.sources.options import ReadingOptions
from stream_alloc.sources.tables.layout.header_rows import Header, whole_header
from stream_alloc.sources.tables.layout.labels import may_be_totals_label
from stream_alloc.sources.tables.numbers import (
    amount_in,
    looks_like_number,
    split_unit,
    stands_for_no_value,
)
from stream_alloc.sources.tables.rows import TITLE_ROWS, Row, folded

# Usual column names, as `folded` spells them, in order of preference.
ID = ("id", "good id", "goodid", "good")
# These may hold a kind of good instead, so they are ids only if no value is repeated.
PERHAPS_ID = ("item id", "itemid", "item", "name", "sku", "key")
MARKET = ("market", "market id", "marketid")
TIME = (
    *("time", "timestamp", "time stamp", "datetime", "date time", "ts", "date"),
    *("event time", "created at", "arrived at", "arrived", "arrival", "arrival time", "when"),
    *("created", "datum", "fecha"),
)
AGENT = ("agent", "agent id", "agentid")
VALUE = ("value", "valuation", "utility")

_NEVER_AN_AGENT = re.compile(
    r".* (id|no\.?|nr\.?|number|code)|.*#|zip|postcode|index|index level \d+|unnamed: \d+"
    r"|no\.|nr\.?|row|seq|(grand |row )?total|sum"
    r"|notes?|comments?|remarks?|description|actual|recipient|winner|owner|assignee"
    r"|(assigned|went|given|gave|sent|goes|allocated|awarded|routed) to|(won|taken|received) by"
    r"|.* (at|time|date|timestamp)|year|month|week|day|hour|quantity|qty|weight"
)


def is_usual_name(cell: str) -> bool:
    return folded(cell) in (*ID, *MARKET, *TIME, *AGENT)


def is_never_an_agent(name: str) -> bool:
    if folded(name) in (*ID, *PERHAPS_ID, *MARKET, *TIME) or re.search("[a-z]I[dD]$", name):
        return True
    return _NEVER_AN_AGENT.fullmatch(folded(name)) is not None


def value_test(options: ReadingOptions) -> Callable[[str], bool]:
    words = {word.casefold() for word in options.value_map}
    return lambda cell: looks_like_number(split_unit(cell)[0]) or cell.casefold() in words


def split_header(
    name: str, rows: list[Row], options: ReadingOptions
) -> tuple[Header | None, list[Row]]:
    """The header, if there is one, and the rows of data."""
    if options.header_line == 0:
        return None, rows
    if options.header_line is not None:
        header = next((row for row in rows if row.line == options.header_line), None)
        if header is None or header.fault:
            raise CannotRun(f"{name} has no header on line {options.header_line} (--header-line)")
    else:
        valid = [row for row in rows if not row.fault]
        finder = _HeaderFinder(name, valid, options)
        header = _by_given_names(valid, options) or finder.header()
        if header is None:
            titles = len(list(itertools.takewhile(finder.is_title, rows[:TITLE_ROWS])))
            if 0 < titles < len(rows):
                options.note(
                    f"{name}: the values begin on line {rows[titles].line}; the lines above "
                    "them are ignored (--header-line 0 changes that)"
                )
                return None, rows[titles:]
            return None, rows
    return split_at(name, header, rows, options)


def split_at(
    name: str, found: Row, rows: list[Row], options: ReadingOptions
) -> tuple[Header, list[Row]]:
    """The header that `found` is all or part of, and the rows below it."""
    header = whole_header(name, found, rows, is_usual_name, options)
    assert header.first_line is not None
    assert header.last_line is not None
    if above := [row for row in rows if row.line < header.first_line]:
        first = next((cell for cell in above[0].cells if cell), "")
        options.note(
            f"{name}: the header is on line {header.first_line}; the lines above it are ignored, "
            f"from {first[:40]!r} on (--header-line changes that)"
        )
    return header, [row for row in rows if row.line > header.last_line]


def _by_given_names(rows: list[Row], options: ReadingOptions) -> Row | None:
    """The first row with every column that the flags name, unless they are all column numbers."""
    given = {folded(name) for name in (*(options.agents or ()), *(options.long or ()))}
    if all(name.isdigit() for name in given):
        return None
    return next((row for row in rows[:TITLE_ROWS] if given <= set(map(folded, row.cells))), None)


class _HeaderFinder:
    """A header is the row that has words where the rows below have values."""

    def __init__(self, name: str, rows: list[Row], options: ReadingOptions) -> None:
        self._name = name
        self._rows = rows
        self._is_value = value_test(options)
        self._body = rows[min(len(rows) // 2, TITLE_ROWS) :][:200]
        values: Counter[int] = Counter()
        words: Counter[int] = Counter()
        for row in self._body:
            values.update(place for place, cell in enumerate(row.cells) if self._is_value(cell))
            words.update(place for place, cell in enumerate(row.cells) if self._is_word(cell))
        self._value_columns = {place for place in values if values[place] >= words[place]}

    def header(self) -> Row | None:
        candidates = []
        for place, row in enumerate(self._rows[:TITLE_ROWS]):
            if self._is_data(row) and not self._is_above_the_header(place):
                break
            candidates.append(row)
        best = max(candidates, key=self._merit, default=None)
        if best is not None and not self._is_label_and_value(best) and self._names_columns(best):
            return best
        if len(candidates) < len(self._rows):
            first = self._rows[len(candidates)]
            if self._heads_numbered_agents(first):
                return first
        return None

    def _is_above_the_header(self, place: int) -> bool:
        """Whether a row of numbers is totals or the like, with the header still to come."""

        def is_header(row: Row) -> bool:
            cells = self._over_values(row)
            return len(cells) == len(self._value_columns) > 1 and all(map(self._is_word, cells))

        row = self._rows[place]
        header = next(filter(is_header, self._rows[: place + 5]), None)
        if header is None or header.line < row.line or header is self._rows[-1]:
            return False
        if any(map(may_be_totals_label, row.cells)) or any(map(is_usual_name, header.cells)):
            return True
        sizes = (
            sum(amount_in(cell) or 0 for cell in self._over_values(each))
            for each in (row, *(other for other in self._body if other.line > header.line))
        )
        return next(sizes) > max(sizes, default=0)

    def is_title(self, row: Row) -> bool:
        """Whether the row is one cell of words, or starts with a word and has too few cells."""
        filled = [cell for cell in row.cells if cell]
        if not filled or not (self._is_word(row.cells[0]) or row.cells[0].startswith("# ")):
            return False
        if 0 in self._value_columns:
            return len(filled) < len(self._value_columns)
        return len(row.cells) == 1

    def _is_label_and_value(self, row: Row) -> bool:
        """Such as `Rows,2`, above a wider table."""
        return self.is_title(row) and any(map(self._is_value, row.cells))

    def _is_word(self, cell: str) -> bool:
        return bool(cell) and not self._is_value(cell) and not stands_for_no_value(cell)

    def _over_values(self, row: Row) -> list[str]:
        return [cell for place, cell in enumerate(row.cells) if place in self._value_columns]

    def _is_data(self, row: Row) -> bool:
        cells = self._over_values(row)
        if not cells or any(map(self._is_word, cells)) or any(map(is_usual_name, row.cells[:1])):
            return False
        full = sum(map(self._is_value, cells)) == len(self._value_columns)
        # `Rows,3` above a table of one column of values is shorter than the table's rows.
        as_wide = len(row.cells) >= min(len(other.cells) for other in self._body)
        return as_wide and (full or self._is_value(row.cells[0]))

    def _merit(self, row: Row) -> tuple[int, int]:
        usual = sum(map(is_usual_name, row.cells)) if len(set(row.cells) - {""}) > 1 else 0
        words = set(filter(self._is_word, self._over_values(row)))
        filled = len(set(row.cells) - {""})
        return len(words) + usual, filled

    def _names_columns(self, row: Row) -> bool:
        cells = self._over_values(row)
        words, values = sum(map(self._is_word, cells)), sum(map(self._is_value, cells))
        if any(map(is_usual_name, row.cells)) and len(set(row.cells) - {""}) > 1:
            return True
        if words and words <= values:
            raise CannotRun(
                f"{self._name}, line {row.line} may be a header or a row of values; "
                f"give --header-line {row.line}, or --header-line 0 for no header"
            )
        return 2 * words >= len(self._value_columns)

    def _heads_numbered_agents(self, row: Row) -> bool:
        """`pallet,101,102` above `p1,3,5`: a plain word where every later row has digits."""
        below = [other.cells for other in self._rows if other.line > row.line][:200]
        for place, cell in enumerate(row.cells):
            column = [cells[place] for cells in below if place < len(cells)]
            unlike = column and all(re.search(r"\d", other) for other in column)
            if place not in self._value_columns and unlike and not re.search(r"\d", cell):
                return True
        return False
