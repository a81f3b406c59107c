"""A local search for turns that give every agent what she needs.

An agent who is short pools a few goods with another, and the two take the split of the pool that
leaves them least short. Each failure makes her shortfall count for more, until she can pass it to
someone who may have better luck. The random numbers are our own, so that a search repeats.
"""

import numpy as np

from stream_alloc.jit import Floats, Ints, inline, kernel

POOLED_EACH = 4
# Between splits that leave nobody short, prefer the one that has more to spare.
SURPLUS_WORTH = 1e-4


def trade(rows: Ints, needs: Ints, turns: Ints, reach: int, steps: int, seed: int) -> bool:
    """Rearrange the first `reach` turns in place. True if every need is met within `steps`."""
    agents = len(needs)
    lacking = needs.copy()
    np.subtract.at(lacking, turns, rows[turns, np.arange(len(turns))])
    return _trade(
        rows,
        1 / np.maximum(needs, 1),
        lacking,
        np.ones(agents),
        turns[:reach],
        np.empty((agents, reach), np.int32),
        np.zeros(agents, np.int64),
        np.zeros(2 * POOLED_EACH, np.int64),
        steps,
        seed,
    )


@inline
def _next_draw(draw: int) -> int:
    return draw * 48271 % 2147483647


@kernel
def _trade(
    rows: Ints,
    scales: Floats,
    lacking: Ints,
    weights: Floats,
    turns: Ints,
    bundles: Ints,
    sizes: Ints,
    pool: Ints,
    steps: int,
    draw: int,
) -> bool:
    agents = len(lacking)
    for good in range(len(turns)):
        bundles[turns[good], sizes[turns[good]]] = good
        sizes[turns[good]] += 1
    short = 0
    for step in range(steps):
        looked = 0
        while lacking[short] <= 0:
            short = short + 1 if short + 1 < agents else 0
            looked += 1
            if looked == agents:
                return True
        # Every other trade is between any two, which moves the surplus about.
        draw = _next_draw(draw)
        a = short if step % 2 else draw % agents
        draw = _next_draw(draw)
        b = (a + 1 + draw % (agents - 1)) % agents

        pooled = 0
        for agent in (a, b):
            for _ in range(min(POOLED_EACH, sizes[agent])):
                draw = _next_draw(draw)
                place = draw % sizes[agent]
                pool[pooled] = bundles[agent, place]
                lacking[agent] += rows[agent, pool[pooled]]
                sizes[agent] -= 1
                bundles[agent, place] = bundles[agent, sizes[agent]]
                pooled += 1

        # Walk all splits in Gray-code order, from the one in which b has the whole pool.
        lack_a, lack_b = lacking[a], lacking[b]
        for item in range(pooled):
            lack_b -= rows[b, pool[item]]
        split, best, least = 0, 0, np.inf
        for count in range(1, (1 << pooled) + 1):
            x, y = lack_a * scales[a], lack_b * scales[b]
            cost = weights[a] * x * (x + 0.05) if x > 0 else SURPLUS_WORTH * max(x, -0.5)
            cost += weights[b] * y * (y + 0.05) if y > 0 else SURPLUS_WORTH * max(y, -0.5)
            if cost < least or (cost == least and draw >> (count & 15) & 1):
                best, least = split, cost
            item = 0
            while not count >> item & 1:
                item += 1
            if item < pooled:
                split ^= 1 << item
                sign = 1 if split >> item & 1 else -1
                lack_a -= sign * rows[a, pool[item]]
                lack_b += sign * rows[b, pool[item]]

        for item in range(pooled):
            agent = a if best >> item & 1 else b
            turns[pool[item]] = agent
            lacking[agent] -= rows[agent, pool[item]]
            bundles[agent, sizes[agent]] = pool[item]
            sizes[agent] += 1
        if lacking[short] > 0:
            weights[short] += 1 / agents
    return False
