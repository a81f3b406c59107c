"""Small instances, and their shares by trying everything in exact fractions."""

import random
from fractions import Fraction
from functools import cache
from itertools import product

import numpy as np

from stream_alloc.algorithms.picking.plans.planner import make_plan
from stream_alloc.events.terms import Histogram

PALETTES = (
    (0, 1),
    (0, 0, 1, 2, 3),
    (2, 3),
    (0, 3, 4, 5, 7, 9),
    tuple(range(40)),
    (0, 0.1, 0.2, 0.3, 0.7),
    (0, 1e-99, 3e-99, 1, 1e100),
    (2**53 - 1, 2**53 - 2, 2**52, 1),
)

# Feige, Sapir and Tauber: every maximin share is 40, and someone must get 39 or less.
NO_MMS = [
    [1, 16, 23, 26, 4, 10, 12, 19, 9],
    [1, 16, 22, 26, 4, 9, 13, 20, 9],
    [1, 15, 23, 25, 4, 10, 13, 20, 9],
]


def instances(count, seed, agents=(2, 3, 4), most_goods=7):
    """Each agent's values for the same goods: rich in ties and zeros, at times alike for all."""
    rng = random.Random(seed)
    for _ in range(count):
        palette, goods = rng.choice(PALETTES), rng.randint(0, most_goods)
        rows = [rng.choices(palette, k=goods) for _ in range(rng.choice(agents))]
        yield [rows[0]] * len(rows) if rng.random() < 0.25 else rows


def histograms(rows):
    return [Histogram(*np.unique(np.array(row, float), return_counts=True)) for row in rows]


def planned(rows, share):
    """The plan, its factors by share, and each agent's exact value for her turns."""
    plan = make_plan(histograms(rows), share)
    factors = {claim.share: Fraction(claim.factor) for claim in plan.claims}
    return plan, factors, held(ordered(rows), plan.turns.tolist())


def ordered(rows):
    return [sorted(map(Fraction, row), reverse=True) for row in rows]


def bundle(row, owners, agent):
    return [Fraction(value) for value, owner in zip(row, owners, strict=True) if owner == agent]


def held(rows, owners):
    return [sum(bundle(row, owners, agent)) for agent, row in enumerate(rows)]


def is_efx(rows, owners):
    return all(
        sum(bundle(row, owners, agent)) >= sum(theirs) - min(theirs)
        for agent, row in enumerate(rows)
        for theirs in (bundle(row, owners, other) for other in set(owners))
    )


@cache
def _shares(row, agents):
    # Scaled to integers only because Python adds those faster.
    scale = max((value.denominator for value in row), default=1)
    splits = {((0, 0),) * agents}
    for value in (int(value * scale) for value in row):
        # A bundle is its sum, and its sum without its smallest good, which is the latest.
        splits = {
            tuple(sorted((*split[:i], (total + value, total), *split[i + 1 :])))
            for split in splits
            for i, (total, _) in enumerate(split)
        }
    maximin = max(split[0][0] for split in splits)
    least_efx = min(
        total for split in splits for total, _ in split if all(total >= rest for _, rest in split)
    )
    return Fraction(maximin, scale), Fraction(least_efx, scale)


def mms(row, agents):
    return _shares(tuple(*ordered([row])), agents)[0]


def mxs(row, agents):
    return _shares(tuple(*ordered([row])), agents)[1]


def rrs(row, agents):
    return sum(ordered([row])[0][agents - 1 :: agents])


SHARES = {"mms": mms, "mxs": mxs, "rrs": rrs}


def mms_ratio(rows, values):
    shares = [mms(row, len(rows)) for row in rows]
    pairs = zip(values, shares, strict=True)
    return min((value / share for value, share in pairs if value < share), default=Fraction(1))


def best_ratio(rows):
    """The best MMS ratio, up to 1, of any allocation of these very goods."""
    shares = [mms(row, len(rows)) for row in rows]
    reachable = {(0,) * len(rows)}
    for good in zip(*rows, strict=True):
        reachable = {
            (*values[:i], min(shares[i], values[i] + Fraction(good[i])), *values[i + 1 :])
            for values, i in product(reachable, range(len(rows)))
        }
    return max(mms_ratio(rows, values) for values in reachable)
