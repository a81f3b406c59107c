"""Finding what each column is: by flag, then by its name, then by what its first rows hold."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from stream_alloc.errors import CannotRun
from stream_alloc.sources.options import ReadingOptions
from stream_alloc.sources.tables.layout import header as usual
from stream_alloc.sources.tables.layout.agent_choice import choose_agents, recipients_column
from stream_alloc.sources.tables.layout.columns import Layout
from stream_alloc.sources.tables.layout.header import value_test
from stream_alloc.sources.tables.layout.header_rows import Header
from stream_alloc.sources.tables.layout.labels import is_measure
from stream_alloc.sources.tables.layout.side_tables import side_columns
from stream_alloc.sources.tables.numbers import looks_like_number, split_unit, stands_for_no_value
from stream_alloc.sources.tables.rows import Row, filled_cells_in, folded, spelling
from stream_alloc.sources.times import looks_like_time
from stream_alloc.text import listed


class Evidence(NamedTuple):
    """What is known of a table besides its first rows."""

    # The agents that a roster, a prediction or an earlier file gives, as `spelling` spells them.
    team: Collection[str] = ()
    # Of columns that are empty in the first rows, those that are known to have no value later.
    stay_empty: Callable[[list[int]], Collection[int]] = lambda places: ()


def _all_plain(cells: list[str]) -> bool:
    return "".join(cells).isdecimal() or all(map(looks_like_number, cells))


def find_layout(
    name: str, header: Header | None, rows: list[Row], known: Evidence, options: ReadingOptions
) -> Layout:
    finder = LayoutFinder(name, header, rows, known, options)
    layout = finder.layout
    finder.find_roles()
    if layout.agent is None:
        finder.find_agents()
    finder.find_least_cells()
    return layout


class LayoutFinder:
    def __init__(
        self,
        name: str,
        header: Header | None,
        rows: list[Row],
        known: Evidence,
        options: ReadingOptions,
    ) -> None:
        self._known = known
        self._other_figures = header.other_figures if header else frozenset()
        self._name = name
        self._options = options
        self._has_header = header is not None
        self._is_text = any(row.text is not None for row in rows[:1])
        self._rows = [row for row in rows if not row.fault][:1000]
        names = (
            [" ".join(n.split()) for n in header.names] if header else [""] * self._usual_width()
        )
        while names and not names[-1] and self._mostly_empty(len(names) - 1):
            names.pop()
        self.layout = Layout(names, max(self._usual_width(), len(names)))
        if header is not None:
            wanted = {*known.team, *map(folded, options.named_columns())}
            self.layout.aside = side_columns(names, self._rows, wanted)
        if self.layout.aside:
            own = self.layout.unused()
            self._rows = [row for row in self._rows if any(map(row.cell, own))]

    def _usual_width(self) -> int:
        widths = [len(row.cells) for row in self._rows] or [0]
        ragged = bool(self._rows) and self._rows[0].text is None
        return max(widths) if ragged else Counter(widths).most_common(1)[0][0]

    def _mostly_empty(self, place: int) -> bool:
        """A few cells under no heading come from rows with too many cells, and are not a column."""
        filled = len(self._cells(place))
        return 2 * filled <= len(self._rows) if self._has_header else filled == 0

    def _cells(self, place: int) -> list[str]:
        return filled_cells_in(self._rows, place)

    def _free(self) -> list[int]:
        return self.layout.unused()

    def _named(self, wanted: str, flag: str) -> int:
        names = self.layout.names
        places = [place for place, name in enumerate(names) if name == wanted]
        places = places or [p for p, name in enumerate(names) if folded(name) == folded(wanted)]
        if len(places) > 1:
            raise CannotRun(f"{self._name} has {len(places)} columns named {wanted!r} ({flag})")
        if places:
            return places[0]
        if wanted.isascii() and wanted.isdigit() and 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        has = listed(names) if self._has_header else f"no header, so they are 1 to {len(names)}"
        raise CannotRun(f"{self._name} has no column {wanted!r} ({flag}); its columns: {has}")

    def _usual(self, wanted: Iterable[str]) -> int | None:
        free = {folded(self.layout.names[place]): place for place in reversed(self._free())}
        return next((free[name] for name in wanted if name in free), None)

    def find_least_cells(self) -> None:
        if self._is_text:
            self.layout.least_cells = max(self.layout.used(), default=0) + 1

    def find_flagged(self) -> None:
        layout, options = self.layout, self._options

        def given(wanted: str | None, flag: str) -> int | None:
            return None if wanted is None else self._named(wanted, flag)

        layout.id = given(options.id_column, "--id")
        layout.market = given(options.market_column, "--market-column")
        layout.actual = given(options.actual, "--actual")
        if options.time_column is not None:
            layout.time = [self._named(options.time_column, "--time")]
        for column, wanted in options.filter_columns().items():
            layout.filters[column] = self._named(wanted, f"--{column}")

    def find_roles(self) -> None:
        layout, options = self.layout, self._options
        self.find_flagged()
        if options.long:
            layout.id, layout.agent, value = (self._named(n, "--long") for n in options.long)
            layout.values = [value]
        elif self._is_long():
            layout.agent = self._usual(usual.AGENT)
            layout.values = [place for place in [self._usual(usual.VALUE)] if place is not None]
        elif options.agents and (self._has_header or "".join(options.agents).isdigit()):
            layout.values = [self._named(agent, "--agents") for agent in options.agents]
        if layout.market is None:
            layout.market = self._usual(usual.MARKET)
        if layout.id is None:
            layout.id = self._find_id()
        layout.time = layout.time or self._find_time()
        if layout.agent is not None and layout.id is None:
            raise CannotRun(
                f"{self._name} is a long table with no column of goods; "
                "name its columns with --long GOOD,AGENT,VALUE"
            )

    def _is_long(self) -> bool:
        return None not in (self._usual(usual.AGENT), self._usual(usual.VALUE))

    def _find_id(self) -> int | None:
        if (place := self._usual(usual.ID)) is not None:
            return place
        place = self._usual(usual.PERHAPS_ID)
        if place is None or self.layout.agent is not None:
            return place
        return place if self._distinct_ids(place) == len(self._rows) else None

    def _distinct_ids(self, place: int) -> int:
        """An id may come again in another market."""
        market = self.layout.market
        rows = (row for row in self._rows if row.cell(place))
        return len({(row.cell(place), "" if market is None else row.cell(market)) for row in rows})

    def _find_time(self) -> list[int]:
        day, hour = self._usual(["date"]), self._usual(["time"])
        if day is not None and hour is not None and not any(":" in c for c in self._cells(day)):
            return [day, hour]
        if (named := self._usual(usual.TIME)) is not None:
            return [named]
        for place in self._free():
            cells = self._cells(place)
            if 2 * sum(map(looks_like_time, cells)) > len(cells):
                return [place]
        return []

    def find_agents(self) -> None:
        layout, given = self.layout, self._options.agents
        if not layout.values:
            layout.values = self._agents_columns()
            self._refuse_too_few()
            numbered = tuple(str(number + 1) for number in range(len(layout.values)))
            if given and len(given) != len(numbered):
                raise CannotRun(
                    f"{self._name} has no header and {len(numbered)} columns of values, "
                    f"but --agents names {len(given)}"
                )
            layout.agents = () if self._has_header else given or numbered
        named = (layout.names[place] or str(place + 1) for place in layout.values)
        layout.agents = layout.agents or tuple(named)
        for agent, count in Counter(layout.agents).items():
            if count > 1:
                raise CannotRun(
                    f"{self._name} has two columns for the agent {agent!r}; rename one, "
                    "or choose columns by their numbers with --agents"
                )

    def _agents_columns(self) -> list[int]:
        names, team = self.layout.names, self._known.team
        free = [place for place in self._free() if place not in self._other_figures]
        if not self._has_header:
            places = list(filter(self._holds_values, free))
            return places if self._options.agents else self._without_empty(places, ())
        # An agent may be called Day or Weight, if something else names her.
        numeric = [at for at in free if names[at] and _all_plain(self._cells(at))]
        recipients = recipients_column(names, numeric, self._rows)
        named = {*team, *(recipients[1] if recipients else ())}
        places = [
            place
            for place in free
            if spelling(names[place]) in named
            or (names[place] and not usual.is_never_an_agent(names[place]))
            if self._holds_values(place)
        ]
        places = self._without_empty(places, named)
        return choose_agents(names, places, self._rows, team, self._note) if places[1:] else places

    def _without_empty(self, places: list[int], named: Collection[str]) -> list[int]:
        layout = self.layout
        empty = [
            place
            for place in places
            if all(stands_for_no_value(cell) and cell[0] not in "=#" for cell in self._cells(place))
            if spelling(layout.names[place]) not in named
        ]
        may_go = bool(empty) and len(self._rows) > 1 and len(places) - len(empty) > 1
        gone = set(self._known.stay_empty(empty) if may_go else ())
        if gone:
            labels = listed(map(layout.label, sorted(gone)))
            self._note(f"no agent, as it has no values: {labels} (--agents chooses the agents)")
        if kept := [layout.label(place) for place in empty if place not in gone]:
            self._note(
                f"read as an agent, although it is empty in the first rows: {listed(kept)} "
                "(--agents chooses the agents)"
            )
        return [place for place in places if place not in gone]

    def _note(self, text: str) -> None:
        self._options.note(f"{self._name}: {text}")

    def _value_test(self, cells: list[str]) -> Callable[[str], bool]:
        """Numbers with a unit are values only where most of the column has that one."""
        is_value = value_test(self._options)
        units = Counter(split_unit(cell)[1] for cell in cells if is_value(cell))
        plain = units.pop("", 0)
        if 4 * (plain + max(units.values(), default=0)) >= 3 * len(cells):
            return is_value
        return lambda cell: is_value(cell) and not split_unit(cell)[1]

    def _holds_values(self, place: int) -> bool:
        cells = self._cells(place)
        if _all_plain(cells):
            return True
        is_value = self._value_test(cells)
        values = sum(map(is_value, cells))
        words = [cell for cell in cells if not is_value(cell) and not stands_for_no_value(cell)]
        if values >= len(words):
            return True
        if 10 * values > len(words) and not is_measure(self.layout.names[place]):
            line = next(row.line for row in self._rows if row.cell(place) == words[0])
            raise CannotRun(
                f"{self._name}: {self.layout.label(place)} has both numbers and words, such as "
                f"{words[0][:40]!r} on line {line}; name the agents' columns with --agents, "
                "or give the words values with --value-map"
            )
        return False

    def _refuse_too_few(self) -> None:
        """One column of numbers beside columns of words is most likely a long table."""
        layout = self.layout
        others = [layout.label(place) for place in self._free()]
        if len(layout.values) > 1:
            return
        found = f"only {layout.label(layout.values[0])}" if layout.values else "no column"
        raise CannotRun(
            f"{self._name}: {found} holds values (the others: {listed(others) or 'none'}); "
            "name the agents' columns with --agents, a long table's with --long GOOD,AGENT,VALUE, "
            "what words are worth with --value-map, or the separator with --delimiter; "
            "for leads or tickets, name who got them with --owner or the team with --roster"
        )
