"""A hunt for a forecast on which the `mms` plan falls short: `python -m benchmarks.hard_plans`.

For each number of agents it starts from shapes that are known to be awkward, and keeps every
random change that lowers the certified factor or leaves it at the same figure below 1. The status
is 1 if a plan ends below 7/9.
"""

import random
import time
from typing import Annotated

import numpy as np
import typer

from stream_alloc.algorithms.picking.plans.mms import TARGET
from stream_alloc.algorithms.picking.plans.planner import make_plan
from stream_alloc.events.terms import Histogram

# A kind of agent is a list of [value, count]. The agents are dealt out among the kinds.
Kind = list[list[int]]


def starts(n: int, rng: random.Random) -> list[list[Kind]]:
    def lumpy() -> Kind:
        return [[rng.randint(100, 900), rng.randint(1, n + 1)] for _ in range(rng.randint(2, 5))]

    # Bag filling and largest first do their worst on this ramp.
    ramp = [*([(2 * n - 1 - k) * 1000 // (4 * n), 2] for k in range(n)), [250, n - 1]]
    return [
        [ramp],
        [[[700, n], [280, 2 * n - 1]]],
        [[[700, n], [280, 2 * n - 1]], [[500, 2 * n - 1], [1, 500]], [[330, 3 * n]]],
        [[[1000, n - 1], [10, 100]], [[500, 2 * n]], [[750, n], [250, n]]],
        # A handful of trades cannot move so many grains.
        [[[3000, n // 2], [1, 10_000]]],
        [lumpy()],
        [lumpy() for _ in range(3)],
    ]


def changed(kinds: list[Kind], n: int, rng: random.Random) -> list[Kind]:
    kinds = [[pair.copy() for pair in kind] for kind in kinds]
    for _ in range(rng.randint(1, 3)):
        kind, move = rng.choice(kinds), rng.random()
        pair = rng.choice(kind)
        if move < 0.5:
            pair[0] = max(1, round(pair[0] * (1 + rng.gauss(0, rng.choice([0.01, 0.1])))))
        elif move < 0.85:
            pair[1] = max(1, pair[1] + rng.choice([-1, 1]) * rng.choice([1, 1, n // 4 + 1]))
        elif move < 0.95:
            kind.append([rng.randint(1, 1000), rng.randint(1, n)])
        elif len(kinds) < min(n, 5):
            kinds.append([pair.copy() for pair in kind])
    return kinds


def certified(kinds: list[Kind], n: int, distinct: bool) -> float:
    """With `distinct`, no two agents are quite alike, so none can share the work on a bound."""
    rng, frequencies = np.random.default_rng(0), []
    for agent in range(n):
        values, counts = np.array(kinds[agent % len(kinds)]).T
        row = np.repeat(values + distinct * rng.random(len(values)), counts)
        frequencies.append(Histogram(*np.unique(row, return_counts=True)))
    return make_plan(frequencies, "mms").claims[0].factor


def main(
    agents: Annotated[str, typer.Option(help="Numbers of agents, by commas.")] = "3,6,12,30",
    steps: Annotated[int, typer.Option(help="Changes tried from each start.")] = 150,
    distinct: bool = False,
    seed: int = 1,
) -> None:
    rng, short = random.Random(seed), False
    for n in map(int, agents.split(",")):
        results, slowest = [], 0.0
        for kinds in starts(n, rng):
            least, trial = 1.0, kinds
            for _ in range(steps + 1):
                start = time.process_time()
                factor = certified(trial, n, distinct)
                slowest = max(slowest, time.process_time() - start)
                # Nearly every forecast gets 1, so wandering among those leads only to easier ones.
                if factor <= least and factor < 1:
                    least, kinds = factor, trial
                trial = changed(kinds, n, rng)
            results.append((least, kinds))
        least, kinds = min(results)
        short |= least < float(TARGET) - 1e-15
        print(f"{n} agents: least factor {least:.4f}, slowest plan {slowest:.1f} s", flush=True)
        print(f"  {kinds}"[:600], flush=True)
    raise typer.Exit(short)


if __name__ == "__main__":
    typer.run(main)
