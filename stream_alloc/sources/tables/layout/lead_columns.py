"""Recognising an export of leads or tickets, and which of its columns is what."""

import re
from collections.abc import Sequence

from stream_alloc.errors import CannotRun
from stream_alloc.sources.options import ReadingOptions
from stream_alloc.sources.tables.layout import header as usual
from stream_alloc.sources.tables.layout.columns import Layout
from stream_alloc.sources.tables.layout.finder import Evidence, LayoutFinder
from stream_alloc.sources.tables.layout.header_rows import Header
from stream_alloc.sources.tables.layout.labels import is_measure, words_of
from stream_alloc.sources.tables.numbers import has_currency, looks_like_number, stands_for_no_value
from stream_alloc.sources.tables.rows import TITLE_ROWS, Row, filled_cells_in, folded, spelling

NO_VALUE_COLUMN = "none"

_GOOD = (
    "lead|ticket|case|deal|issue|opportunity|request|record|order|task|job|incident|contact"
    "|conversation|pr|pull request|review|call|enquiry|inquiry"
)
_PERSON = (
    "owner|assignee|assigned to|assigned|rep|sales rep|salesperson|agent|reviewer|handler|"
    "handled by|technician|went to|routed to|recipient|responsible|sdr|user|actual"
)
# Column names as `words_of` spells them, in order of preference.
_OWNER = (
    re.compile(rf"(({_GOOD}|account|assigned) )?(owner|assignee)( (full )?name)?"),
    re.compile(rf"(({_GOOD}|assigned|support) )?({_PERSON})( (full )?name)?"),
    re.compile(rf"(({_GOOD}) )?({_PERSON}) (e ?mail|id|login)"),
    re.compile("besitzer|inhaber|bearbeiter|zuständig|propietario|propriétaire|responsable"),
)
_ID = (
    re.compile(rf"id|good( id)?|({_GOOD}|item) ?(id|no\.?|nr\.?|number|#|key|ref)"),
    re.compile(rf"{_GOOD}|item|key|number|no\.?|nr\.?|#|ref|reference"),
)
_VALUE = (
    re.compile(r"(.* )?(amount|value|betrag|wert|montant|importe|valor)( .*)?"),
    re.compile(
        r"(.* )?(revenue|price|points|effort|estimate|hours|minutes|budget|worth|mrr|arr|acv)"
        r"|(deal )?size"
    ),
)
_OTHER_FIGURE = re.compile(
    r"(.* )?(score|priority|severity|rating|probability|age|employees|phone|days|count)"
)
_CREATED = re.compile(r"(.* )?(created?|opened|received|submitted|assigned) (at|on|date|time)")
# With fewer distinct ids than this part of the rows, it is more likely a long table.
_DISTINCT_IDS = 0.75


def _matching(names: Sequence[str], patterns: Sequence[re.Pattern[str]]) -> list[int]:
    words = list(map(words_of, names))
    return [at for pattern in patterns for at, word in enumerate(words) if pattern.fullmatch(word)]


def asks_for_leads(options: ReadingOptions) -> bool:
    return options.owner_column is not None or options.value_column is not None


def names_an_owner(names: Sequence[str]) -> bool:
    return bool(_matching(names, _OWNER))


def lead_header(rows: list[Row], options: ReadingOptions) -> Row | None:
    """The header, by its names: such a table may have no numbers to tell it by."""
    flags = (options.owner_column, options.value_column, options.id_column, options.actual)
    given = {folded(name) for name in flags if name and not name.isdigit()} - {NO_VALUE_COLUMN}

    def merit(row: Row) -> int:
        roles = (_matching(row.cells, patterns) for patterns in (_OWNER, _ID, _VALUE))
        named = len(given.intersection(map(folded, row.cells)))
        is_time = any(folded(cell) in usual.TIME for cell in row.cells)
        return sum(map(bool, roles)) + named + is_time

    valid = [row for row in rows[:TITLE_ROWS] if not row.fault]
    widths = [len(list(filter(None, row.cells))) for row in valid]
    usual_width = max(widths, key=widths.count, default=0)
    # A title such as `Owner,Ana` is narrower than the table, and a row of data is below the header.
    wide = (row for row, width in zip(valid, widths, strict=True) if width >= usual_width)
    first = next(wide, None)
    return first if first is not None and merit(first) else None


def owner_column(layout: Layout, rows: list[Row]) -> int | None:
    """A column headed like an owner's, if none of the names in it heads a column of its own."""
    columns = set(map(spelling, layout.names)) - {""}
    for place in _matching(layout.names, _OWNER):
        names = set(map(spelling, filled_cells_in(rows, place)))
        if names and not names & columns and place not in layout.aside:
            return place
    return None


def has_no_agents(layout: Layout, rows: list[Row]) -> bool:
    """Whether a table that reads as wide is one of leads, with numbers for ids or scores."""
    known = _matching(layout.agents, (*_ID, *_VALUE, _OTHER_FIGURE, *_OWNER))
    known += [place for place, agent in enumerate(layout.agents) if is_measure(agent)]
    owner = owner_column(layout, rows)
    return owner is not None and len(layout.agents) - len(set(known)) <= 1 and bool(known)


def find_lead_layout(
    name: str, header: Header | None, rows: list[Row], options: ReadingOptions, has_team: bool
) -> Layout | None:
    """None if nothing shows that these are leads. `has_team` says that the agents are known."""
    return _LeadLayoutFinder(name, header, rows, Evidence(), options).find(has_team)


class _LeadLayoutFinder(LayoutFinder):
    def find(self, has_team: bool) -> Layout | None:
        layout, options = self.layout, self._options
        asked = asks_for_leads(options)
        layout.one_value = True
        self.find_flagged()
        if options.owner_column is not None:
            layout.actual = self._named(options.owner_column, "--owner")
        elif layout.actual is None:
            layout.actual = owner_column(layout, self._rows)
        if layout.actual is None and not has_team:
            if asked:
                raise CannotRun(
                    f"{self._name} does not say who the agents are; name the column of owners "
                    "with --owner, or give the agents with --roster or --agents"
                )
            return None
        if options.value_column and folded(options.value_column) != NO_VALUE_COLUMN:
            layout.values = [self._named(options.value_column, "--value")]
        if layout.market is None:
            layout.market = self._usual(usual.MARKET)
        named_ids = self._free_matching(_ID)
        if layout.id is None:
            layout.id = next(filter(self._is_distinct, named_ids), None)
        layout.time = layout.time or self._free_matching([_CREATED])[:1] or self._find_time()
        if options.value_column is None:
            layout.values = self._find_value()
        if layout.id is None and 0 in self._free() and self._is_distinct(0):
            layout.id = 0 if len(self._cells(0)) == len(self._rows) else None
        if not asked and layout.id is None and self._may_be_long(named_ids):
            return None
        self.find_least_cells()
        return layout

    def _free_matching(self, patterns: Sequence[re.Pattern[str]]) -> list[int]:
        free = self._free()
        return [place for place in _matching(self.layout.names, patterns) if place in free]

    def _is_distinct(self, place: int) -> bool:
        return self._distinct_ids(place) >= _DISTINCT_IDS * len(self._rows)

    def _may_be_long(self, named_ids: list[int]) -> bool:
        """Whether goods seem to come again, with a number for each person."""
        columns = range(1, len(self.layout.names))
        return (bool(named_ids) or 0 in self._free()) and any(map(self._holds_numbers, columns))

    def _find_value(self) -> list[int]:
        money = [place for place in self._free() if any(map(has_currency, self._cells(place)))]
        return list(filter(self._holds_numbers, [*self._free_matching(_VALUE), *money]))[:1]

    def _holds_numbers(self, place: int) -> bool:
        cells = [cell for cell in self._cells(place) if not stands_for_no_value(cell)]
        return 2 * sum(map(self._value_test(cells), cells)) > len(cells)


def ignored_figures(layout: Layout, rows: list[Row]) -> list[str]:
    """Unused columns that hold figures, and may have been meant as the goods' value."""
    return [
        layout.label(place)
        for place in layout.unused()
        if any(re.search(r"\d", row.cell(place)) for row in rows)
        if place in _matching(layout.names, _VALUE)
        or all(map(looks_like_number, filled_cells_in(rows, place)))
    ]
