"""Telling a table from what stands beside it, past an empty column."""

import itertools
from collections.abc import Collection

from stream_alloc.sources.tables.layout.labels import measure_marker
from stream_alloc.sources.tables.numbers import amount_in
from stream_alloc.sources.tables.rows import Row, filled_cells_in, folded

_FEWEST_ROWS = 3


def side_columns(names: list[str], rows: list[Row], wanted: Collection[str]) -> set[int]:
    """The places of other tables. `wanted` are names that are known to be the table's own.

    An empty column alone may just space out groups of agents. So the columns past it must also
    have another number of rows, or begin with labels of their own.
    """
    filled = (bool(name) or any(row.cell(at) for row in rows) for at, name in enumerate(names))
    runs = itertools.groupby(enumerate(filled), key=lambda pair: pair[1])
    blocks = [[place for place, _ in run] for is_filled, run in runs if is_filled]
    if len(blocks) < 2 or len(rows) < _FEWEST_ROWS:
        return set()

    def heights(block: list[int]) -> list[int]:
        return [at for at, row in enumerate(rows) if any(row.cell(place) for place in block)]

    def holds_numbers(place: int) -> bool:
        cells = filled_cells_in(rows, place)
        return 2 * sum(amount_in(cell) is not None for cell in cells) > len(cells)

    def may_be_agents(block: list[int]) -> int:
        return sum(holds_numbers(place) and not measure_marker(names[place]) for place in block)

    def size(block: list[int]) -> int:
        return len(heights(block)) * len(block)

    main = max(blocks, key=size)
    if may_be_agents(blocks[0]) > 1 and 2 * size(blocks[0]) > size(main):
        main = blocks[0]
    own = heights(main)
    aside: set[int] = set()
    for block in blocks:
        if block is main or any(folded(names[place]) in wanted for place in block):
            continue
        its = heights(block)
        is_shorter = bool(its) and its[-1] - its[0] == len(its) - 1 and len(its) < 0.7 * len(own)
        has_labels = len(block) > 1 and not holds_numbers(block[0])
        stands_alone = may_be_agents(main) > 1 and any(map(holds_numbers, block))
        if is_shorter or (has_labels and stands_alone and (block[0] > main[0] or its != own)):
            aside.update(block)
    return aside
