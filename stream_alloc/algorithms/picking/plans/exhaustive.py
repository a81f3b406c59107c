"""An exhaustive search for turns that give every agent what she needs, or a proof that none do."""

from enum import IntEnum

import numpy as np

from stream_alloc.jit import Ints, kernel


class Outcome(IntEnum):
    FOUND = 0
    IMPOSSIBLE = 1
    OUT_OF_WORK = 2


def search(rows: Ints, kinds: Ints, needs: Ints, work: int) -> tuple[Outcome, Ints, int]:
    """Agent i values the goods by `rows[kinds[i]]`. Returns the outcome, turns and work left.

    Goods that nobody needs go to the agents in turn.
    """
    best_left = np.append(np.cumsum(rows.max(axis=0)[::-1])[::-1], 0)
    repeats = np.append(False, (rows[:, 1:] == rows[:, :-1]).all(axis=0))
    turns = np.full(rows.shape[1] + 1, -1)
    outcome, left = _descend(rows, kinds, needs.copy(), best_left, repeats, turns, work)
    turns = turns[:-1]
    spare = turns < 0
    turns[spare] = np.arange(spare.sum()) % len(needs)
    return Outcome(outcome), turns, left


@kernel
def _descend(
    rows: Ints, kinds: Ints, lacking: Ints, best_left: Ints, repeats: Ints, turns: Ints, work: int
) -> tuple[int, int]:
    # Goods go largest first, each to an agent who still lacks something: everyone ranks them
    # alike, so she can always trade a later good for this one.
    agents, goods = len(lacking), rows.shape[1]
    good = 0
    while good >= 0:
        work -= agents
        if work < 0:
            return 2, 0
        agent = turns[good] + 1
        if agent > 0:
            lacking[agent - 1] += rows[kinds[agent - 1], good]
        else:
            value_needed = 0
            goods_needed = 0
            for i in range(agents):
                if lacking[i] > 0:
                    value_needed += lacking[i]
                    rest, taken = lacking[i], good
                    while rest > 0 and taken < goods:
                        rest -= rows[kinds[i], taken]
                        taken += 1
                    work -= taken - good
                    goods_needed += taken - good + (rest > 0)
            if value_needed == 0:
                return 0, work
            if value_needed > best_left[good] or goods_needed > goods - good:
                agent = agents
            elif repeats[good]:
                agent = turns[good - 1]  # Equal goods need only be tried in one order.
        while agent < agents:
            new = lacking[agent] > 0
            twin = 0
            while new and twin < agent:
                new = kinds[twin] != kinds[agent] or lacking[twin] != lacking[agent]
                twin += 1
            work -= twin
            if new:
                break
            agent += 1
        if agent < agents:
            lacking[agent] -= rows[kinds[agent], good]
            turns[good] = agent
            good += 1
        else:
            turns[good] = -1
            good -= 1
    return 1, work
