"""A long table: a row for each good, agent and value.

A good's rows may stand anywhere, and the agents are known only at the end, so the whole table is
held in memory, packed. Goods arrive in the order of their first rows.
"""

import contextlib
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from stream_alloc.events import limits
from stream_alloc.events.outputs import Rejected
from stream_alloc.events.refusal import Reason, Refusal
from stream_alloc.sources.options import ReadingOptions
from stream_alloc.sources.records import Records, rejected_at
from stream_alloc.sources.tables.goods import TableGoods, quoted
from stream_alloc.sources.tables.numbers import NumberParser
from stream_alloc.sources.tables.packed import NumberedCells, PackedList, only
from stream_alloc.sources.tables.rows import Row, spelling
from stream_alloc.text import listed

_GOODS_AT_ONCE = 5000
# With more agents, a good that few of them value names those, and has no list of zeros.
_ALWAYS_LISTED_AGENTS = 50
_NO_ROW = -1


class _GoodRow(NamedTuple):
    earlier: int  # the number of its good's row before it
    line: int
    raw: bytes
    cells: list[str]  # those that give the good's time, recipient and filters
    agent: str | None = None
    value: str = ""
    fault: tuple[Reason, str] | None = None


class LongTable:
    def __init__(self, goods: TableGoods, numbers: NumberParser, options: ReadingOptions) -> None:
        self._goods = goods
        self._numbers = numbers
        self._options = options
        self._chosen = {spelling(agent): agent for agent in options.agents or ()}
        layout = goods.layout
        self._kept = layout.used() - {layout.id, layout.market, layout.agent, *layout.values}
        self._rows = PackedList[_GoodRow](_GoodRow._make)
        # Goods are numbered in order. For each: its market and name, its last row, and a bit for
        # each agent who has a value for it.
        self._numbers_of: defaultdict[str, dict[str, int]] = defaultdict(dict)
        self._names = PackedList[tuple[str, str]]()
        self._last_rows = array("q")
        self._valued: list[int] = []
        self._agents: defaultdict[str, dict[str, int]] = defaultdict(dict)
        self._spelt: dict[str, dict[str, str]] = {}
        self._ignored: dict[str, None] = {}

    def read(self, parts: Iterable[list[Row]]) -> Iterator[Records | Rejected]:
        goods = self._goods
        for rows in self._filled_down(parts):
            for row in rows:
                try:
                    self._add(row)
                except Refusal as refusal:
                    yield rejected_at(goods.name, row.line, refusal, row.raw())
        self._note_agents()
        agents_of = {m: self._options.agents or tuple(self._agents[m]) for m in self._numbers_of}
        for market, numbered in self._numbers_of.items():
            self._options.market_size(market, len(numbered), len(agents_of[market]))
        self._numbers_of.clear()
        self._valued.clear()
        if goods.timed:
            times = PackedList[NumberedCells]()
            for found in map(self._rows_of, self._last_rows):
                times.append((found[0].line, _filled_cells(found)))
            goods.learn_times(times)
        for count, (market, name) in enumerate(self._names, 1):
            yield from self._good(market, name, agents_of[market], self._last_rows[count - 1])
            if count % _GOODS_AT_ONCE == 0:
                yield from goods.take()
        yield from goods.take()

    def _rows_of(self, last: int) -> list[_GoodRow]:
        rows = [self._rows[last]]
        while rows[-1].earlier != _NO_ROW:
            rows.append(self._rows[rows[-1].earlier])
        return rows[::-1]

    def _good(
        self, market: str, name: str, agents: tuple[str, ...], last_row: int
    ) -> Iterator[Records | Rejected]:
        goods, rows = self._goods, self._rows_of(last_row)
        if agents:
            goods.open(market, agents, rows[0].line)
        for row in rows:
            if row.fault:
                # Reject the whole good. Otherwise its unreadable value would count as 0.
                raw = b"\n".join(each.raw for each in rows)
                yield from goods.take()
                yield rejected_at(goods.name, row.line, Refusal(*row.fault, market, name), raw)
                return
        values = {row.agent: row.value for row in rows if row.agent is not None}
        line, cells = rows[0].line, _filled_cells(rows)
        if len(agents) > max(_ALWAYS_LISTED_AGENTS, 10 * len(values)):
            # One of its zeros is written out, or rota would take its one value as that of all.
            values[next(agent for agent in agents if agent not in values)] = "0"
            names = self._market_names(market, agents)
            pairs = (f"{names[agent]}:{value}" for agent, value in values.items())
            goods.add_event(line, market, name, "{" + ",".join(pairs) + "}", cells)
        else:
            goods.add(line, market, name, [values.get(agent, "0") for agent in agents], cells)

    def _market_names(self, market: str, agents: tuple[str, ...]) -> dict[str, str]:
        """Each agent of the table as the market spells her, in JSON."""
        if market not in self._spelt:
            pairs = zip(
                self._goods.orders[market], self._goods.resolver.agents_of(market), strict=True
            )
            self._spelt[market] = {agents[at]: quoted(name) for at, name in pairs if at is not None}
        return self._spelt[market]

    def _filled_down(self, parts: Iterable[list[Row]]) -> Iterator[list[Row]]:
        """A pivot table, or merged cells, name each good on its first row only."""
        place, above, fills = self._goods.layout.id, "", None
        assert place is not None
        for rows in parts:
            if fills is None:
                names = [row.cells[place] for row in rows if len(row.cells) > place]
                named = list(filter(None, names))
                fills = len(set(named)) == len(named) < len(names) - 1
                if fills:
                    self._options.note(
                        f"{self._goods.name}: a row that names no good belongs to the good above"
                    )
            for row in rows if fills else ():
                if len(row.cells) > place and not row.cells[place]:
                    with contextlib.suppress(Refusal):
                        self._goods.layout.cells_of(row)
                        row.cells[place] = above
                above = row.cell(place)
            yield rows

    def _add(self, row: Row) -> None:
        goods, layout = self._goods, self._goods.layout
        assert layout.id is not None
        # A row of the wrong length still spoils the good that it names.
        cells = row.cells + [""] * (len(layout.names) - len(row.cells))
        try:
            layout.cells_of(row)
            fault = None
        except Refusal as refusal:
            fault = refusal
            if not all(cells[at] for at in (layout.id, layout.market) if at is not None):
                raise
        market, name = goods.market_of(cells), goods.name_in(cells, layout.id)
        number = self._numbers_of[market].setdefault(name, len(self._valued))
        if number == len(self._valued):
            self._names.append((market, name))
            self._last_rows.append(_NO_ROW)
            self._valued.append(0)
        known = self._last_rows[number], row.line, row.raw(), only(cells, self._kept)
        try:
            if fault:
                raise fault
            kept = _GoodRow(*known, *self._value(number, self._agents[market], cells))
        except Refusal as refusal:
            if refusal.reason == "duplicate_good":
                raise Refusal(refusal.reason, refusal.detail, market, name) from None
            kept = _GoodRow(*known, fault=(refusal.reason, refusal.detail))
        self._last_rows[number] = len(self._rows)
        self._rows.append(kept)

    def _value(self, good: int, agents: dict[str, int], cells: list[str]) -> tuple[str | None, str]:
        """The row's agent, unless she is ignored, and her value."""
        layout = self._goods.layout
        assert layout.agent is not None
        agent = self._goods.name_in(cells, layout.agent)
        if self._options.agents and agent not in self._options.agents:
            if spelling(agent) not in self._chosen:
                self._ignored[agent] = None
                return None, ""
            agent = self._chosen[spelling(agent)]
        # Past the limit the market cannot open, and a bit for each agent would fill the memory.
        place = agents.setdefault(agent, len(agents))
        bit = 1 << place if place < limits.AGENTS else 0
        if self._valued[good] & bit:
            raise Refusal("duplicate_good", f"an earlier row gives this good's value to {agent}")
        value = self._numbers.read(cells[layout.values[0]], f"the value to {agent}")
        self._valued[good] |= bit
        return agent, value

    def _note_agents(self) -> None:
        note, name = self._options.note, self._goods.name
        agents = list(dict.fromkeys(agent for found in self._agents.values() for agent in found))
        note(f"{name}: agents: {listed(agents)}")
        if self._ignored:
            note(f"{name}: not in --agents, so ignored: {listed(list(self._ignored))}")
        if absent := [agent for agent in self._chosen.values() if agent not in agents]:
            note(f"{name}: in --agents but in no row, so their values are 0: {listed(absent)}")
        spellings: dict[str, str] = {}
        for agent in agents:
            if (first := spellings.setdefault(spelling(agent), agent)) != agent:
                note(
                    f"{name}: {first!r} and {agent!r} are read as two agents (--agents joins them)"
                )


def _filled_cells(rows: list[_GoodRow]) -> list[str]:
    """The first row's cells, with their gaps filled from later rows that gave a value."""
    cells = rows[0].cells
    for row in rows[1:]:
        if row.agent is not None and any(row.cells):
            cells = [first or later for first, later in zip(cells, row.cells, strict=False)]
    return cells
