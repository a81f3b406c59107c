"""What is left of a forecast and of its picking sequence, and how one good uses them up.

An agent's *levels* are her distinct predicted values, ascending, and each predicted value has a
*slot* in that order. Of the 2n + 1 sets, set i holds agent i's unused slots, set n + i her
remaining turns, and set 2n all remaining turns.

The journal has one record for each good within the forecast: the level that each agent matched,
in 1, 2 or 4 bytes as the agent with the most levels requires, then the turn used, in 4 bytes, all
little-endian.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from stream_alloc.algorithms.picking import trees
from stream_alloc.algorithms.picking.plans.ordered import padded
from stream_alloc.algorithms.picking.prefetch import prefetch
from stream_alloc.algorithms.picking.trees import (
    Counts,
    Words,
    approach,
    count_below,
    first_from,
    last_before,
    nth,
    remove,
)
from stream_alloc.events.terms import Histogram
from stream_alloc.fairness.table import add
from stream_alloc.jit import Floats, Ints, kernel, step

Turns = NDArray[np.uint16]

SIDE_BY_SIDE = 64
# How many goods ahead of its use memory is asked for.
AHEAD = 4


class Remainder:
    def __init__(self, frequencies: Sequence[Histogram], turns: Turns, journal: bytes) -> None:
        histograms = padded(frequencies)
        agents, goods = len(histograms), len(turns)
        sizes = [len(values) for values, _ in histograms]
        level_type = np.min_scalar_type(max(1, max(sizes) - 1)).newbyteorder("<")
        self._record = np.dtype([("levels", level_type, (agents,)), ("turn", "<u4")])
        self._turns = turns
        # All agents' levels end to end, each run closed by a level that starts past the last slot.
        self._offsets = np.cumsum([0, *sizes]) + np.arange(agents + 1)
        self._values = np.zeros(self._offsets[-1])
        self._starts = np.zeros(self._offsets[-1], np.int32)
        for first, (values, counts) in zip(self._offsets.tolist(), histograms, strict=False):
            self._values[first : first + len(values)] = values
            self._starts[first + 1 : first + 1 + len(values)] = np.cumsum(counts)

        past = np.frombuffer(journal, self._record)
        self._used = self._saved = len(past)
        self._words, self._trees = trees.build(self._unused(past), 2 * agents + 1, goods)
        # Pages of these take memory only once a good has come for them.
        self._matched = np.empty((goods, agents), np.int32)
        self._taken = np.empty(goods, np.int32)

    def _levels(self, agent: int) -> tuple[Floats, Counts]:
        first, end = self._offsets[agent : agent + 2]
        return self._values[first : end - 1], self._starts[first:end]

    def _unused(self, past: NDArray[np.void]) -> Iterator[NDArray[np.bool]]:
        agents, goods = len(self._offsets) - 1, len(self._turns)
        for agent in range(agents):
            slots = np.ones(goods, np.bool)
            if len(past):
                # Equal values are interchangeable, so the first slots of a level count as used.
                _, starts = self._levels(agent)
                used = np.bincount(past["levels"][:, agent], minlength=len(starts) - 1)
                slots = np.arange(goods) >= np.repeat(starts[:-1] + used, np.diff(starts))
            yield slots
        turns = np.ones(goods, np.bool)
        turns[past["turn"]] = False
        for agent in range(agents):
            yield turns & (self._turns == agent)
        yield turns

    def pick(self, values: Floats, errors: Floats) -> Ints:
        """The recipients of as many of these goods as the forecast has room for.

        The two rows of `errors` are each agent's sum, and what rounding has left out of it.
        """
        left = len(self._turns) - self._used
        values = values[:left]
        span = slice(self._used, self._used + len(values))
        self._used = span.stop
        better, recipients = np.empty(values.shape, np.int32), np.empty(len(values), np.int64)
        words, trees, matched = self._words, self._trees, self._matched[span]
        _locate(values, self._values, self._offsets, matched)
        levels = self._values, self._starts, self._offsets
        _match(values, *levels, words, trees, left, matched, better, errors)
        _take_turns(better, self._turns, words, trees, left, self._taken[span], recipients)
        return recipients

    def unused_value(self) -> Floats:
        """For each agent, the sum of the predicted values that no good has matched."""
        sums = np.zeros(len(self._offsets) - 1)
        if self._used < len(self._turns):
            for agent in range(len(sums)):
                values, starts = self._levels(agent)
                slots = trees.members(self._words[agent], len(self._turns))
                counts = np.add.reduceat(slots, starts[:-1], dtype=np.int64)
                # A running sum has one order on every machine; `sum` and `dot` need not.
                sums[agent] = np.cumsum(values * counts)[-1]
        return sums

    def journal(self) -> bytes:
        span = slice(self._saved, self._used)
        records = np.empty(self._used - self._saved, self._record)
        records["levels"], records["turn"] = self._matched[span], self._taken[span]
        self._saved = self._used
        return records.tobytes()


@kernel
def _locate(values: Floats, levels: Floats, offsets: Ints, found: Counts) -> None:
    # Each value's first level at or above it. Many binary searches advance together, one step at
    # a time, so that their reads of a long forecast wait for memory side by side. Unsigned
    # indexes and a mask keep branches out of the step, which makes it three times as fast.
    goods, agents = values.shape
    places = np.empty(SIDE_BY_SIDE, np.uint64)
    for agent in range(agents):
        first = offsets[agent]
        for block in range(0, goods, SIDE_BY_SIDE):
            searches = min(SIDE_BY_SIDE, goods - block)
            for search in range(searches):
                places[search] = first
            size = offsets[agent + 1] - first
            while size > 1:
                half = size >> 1
                for search in range(searches):
                    value = values[np.uint64(block + search), np.uint64(agent)]
                    below = levels[places[search] + np.uint64(half - 1)] < value
                    places[search] += np.uint64(half & -np.int64(below))
                size -= half
            for search in range(searches):
                found[block + search, agent] = np.int64(places[search]) - first


@step
def _level_of(starts: Counts, first: int, levels: int, slot: int, near: int) -> int:
    # Every level has a slot or more, which narrows the search to a few levels in most forecasts.
    distance = abs(slot - starts[first + near])
    low = max(0, near - distance, slot - (starts[first + levels] - levels))
    high = min(levels - 1, near + distance, slot)
    while low < high:
        middle = (low + high + 1) >> 1
        if starts[first + middle] <= slot:
            low = middle
        else:
            high = middle - 1
    return low


@kernel
def _match(
    values: Floats,
    levels: Floats,
    starts: Counts,
    offsets: Ints,
    words: Words,
    trees: Counts,
    left: int,
    matched: Counts,
    better: Counts,
    errors: Floats,
) -> None:
    # Use up the closest predicted value, the lower on a tie, and count those left that are greater.
    goods, agents = values.shape
    for agent in range(agents):
        first = offsets[agent]
        size = offsets[agent + 1] - first - 1
        for good in range(goods):
            if good + 2 * AHEAD < goods:
                soon = first + matched[good + 2 * AHEAD, agent]
                prefetch(starts, soon)
                prefetch(levels, soon)
                approach(words, trees, agent, starts[first + matched[good + AHEAD, agent]])
            value, near = values[good, agent], int(np.int64(matched[good, agent]))
            start = int(np.int64(starts[first + near]))
            level, slot, error = near, first_from(words, trees, agent, start), np.inf
            if slot < starts[first + size]:
                level = _level_of(starts, first, size, slot, near)
                error = levels[first + level] - value
            lower_slot = last_before(words, trees, agent, start) if error > 0 else -1
            if lower_slot >= 0:
                lower_level = _level_of(starts, first, size, lower_slot, near)
                if value - levels[first + lower_level] <= error:
                    level, slot = lower_level, lower_slot
                    error = value - levels[first + level]
            add(errors, 0, 1, agent, error)
            matched[good, agent] = level
            end = int(np.int64(starts[first + level + 1]))
            better[good, agent] = left - good - count_below(words, trees, agent, end)
            remove(words, trees, agent, slot)


@kernel
def _take_turns(
    better: Counts,
    turns: Turns,
    words: Words,
    trees: Counts,
    left: int,
    taken: Counts,
    recipients: Ints,
) -> None:
    # The good goes at the first remaining turn k whose owner has k better goods or fewer.
    goods, agents = better.shape
    everyone = 2 * agents
    for good in range(goods):
        likeliest = 0
        for agent in range(agents):
            if better[good, agent] < better[good, likeliest]:
                likeliest = agent
        best, best_rank = len(turns), left - good
        # Starting with her who has the fewest better goods usually rules out all the others.
        for offset in range(agents):
            agent = likeliest + offset - (agents if likeliest + offset >= agents else 0)
            rank = int(np.int64(better[good, agent]))
            if rank < best_rank:
                turn = first_from(words, trees, agents + agent, nth(words, trees, everyone, rank))
                if turn < best:
                    best, best_rank = turn, count_below(words, trees, everyone, turn)
        taken[good], recipients[good] = best, turns[best]
        remove(words, trees, agents + recipients[good], best)
        remove(words, trees, everyone, best)
