"""Proven upper bounds on the maximin shares: quick ones first, tighter ones on demand.

Each agent's values are cut down to her first bound, which leaves her share as it is, and rounded
up to whole numbers of a unit of her own, which cannot lower it. All that follows is in integers.
"""

import hashlib
import math
from fractions import Fraction
from functools import cached_property

import numpy as np

from stream_alloc.algorithms.picking.plans.covering import CoveringProver
from stream_alloc.algorithms.picking.plans.exact import exact_sum, round_up
from stream_alloc.algorithms.picking.plans.exhaustive import Outcome, search
from stream_alloc.algorithms.picking.plans.ordered import OrderedInstance, largest_first
from stream_alloc.jit import Floats, Ints

# A bound within one part in this many of the share is left alone, unless goods are few.
CLOSE_ENOUGH = 100
FEW_GOODS = 40

# Work is counted in steps of the exhaustive search, and other jobs in steps that take as long.
ROUND_WORK = 400_000_000
SEARCH_WORK = 4_000_000
PROGRAMME_WORK = 1_000_000
GREEDY_WORK_A_GOOD = 200


class MaximinBounds:
    """`limits[i]` is at least agent i's maximin share of `rows[i]`."""

    def __init__(self, instance: OrderedInstance) -> None:
        self.agents = agents = instance.agents
        self.rows = np.zeros((agents, instance.goods), np.int64)
        self.limits = np.zeros(agents, np.int64)
        self._first: list[Fraction] = []
        self._units: list[Fraction] = []
        self._tried = np.zeros(agents, np.int64)
        for agent in range(agents):
            row = instance.row(agent)
            first = _proportional_bound(row, agents)
            unit = Fraction(1)
            if first:
                whole, unit = _on_grid(row, round_up(first), agents)
                self.limits[agent] = _counting_bound(whole, agents)
                np.minimum(whole, self.limits[agent], out=self.rows[agent])
            self._first.append(first)
            self._units.append(unit)

    def factor(self, agent: int, floor: Fraction) -> Fraction:
        """The part of her maximin share that `floor` is proven to be, up to 1."""
        bound = min(self._first[agent], int(self.limits[agent]) * self._units[agent])
        return floor / bound if floor < bound else Fraction(1)

    def least_factor(self, floors: list[Fraction]) -> Fraction:
        return min(self.factor(agent, floor) for agent, floor in enumerate(floors))

    def ratios(self, turns: Ints) -> Floats:
        """Roughly each agent's floor over her bound: a guide for searches, never a claim."""
        held = np.zeros(self.agents, np.int64)
        np.add.at(held, turns, self.rows[turns, np.arange(len(turns))])
        return np.where(held < self.limits, held / np.maximum(self.limits, 1), 1.0)

    @cached_property
    def kinds(self) -> Ints:
        """For each agent, the first who has the same row."""
        first: dict[bytes, int] = {}
        digests = (hashlib.sha256(row.data).digest() for row in self.rows)
        return np.array([first.setdefault(digest, i) for i, digest in enumerate(digests)])

    @cached_property
    def _prover(self) -> CoveringProver:
        return CoveringProver()

    def tighten(self, turns: Ints, effort: int = 1) -> bool:
        """Lower what bounds the work allows, worst-served agent first. True if any fell."""
        ratios = self.ratios(turns)
        if ratios.min() == 1:
            return False
        before = self.limits.copy()
        work = ROUND_WORK * effort
        for agent in np.argsort(ratios, kind="stable").tolist():
            if work > 0 and self._tried[agent] < effort and self._may_be_loose(agent):
                twins = self.kinds == self.kinds[agent]
                self._tried[twins] = effort
                work -= self._tighten_one(agent, effort)
                self.limits[twins] = np.minimum(self.limits[twins], self.limits[agent])
        return bool((self.limits < before).any())

    def _may_be_loose(self, agent: int) -> bool:
        row, limit = self.rows[agent], int(self.limits[agent])
        if not limit:
            return False
        # A greedy split leaves its poorest bundle within one good of the mean.
        whole_bundles = int((row >= limit).sum())
        return whole_bundles < self.agents and bool(
            np.count_nonzero(row) <= FEW_GOODS or row[whole_bundles] > limit // CLOSE_ENOUGH
        )

    def _tighten_one(self, agent: int, effort: int) -> int:
        """Returns the work spent."""
        row = self.rows[agent]
        row = row[row > 0]
        high = int(self.limits[agent])
        low = min(high, largest_first(row, self.agents)[1])
        spent = GREEDY_WORK_A_GOOD * len(row)
        if len(row) <= FEW_GOODS * effort:
            low, high = _close_in(row, self.agents, low, high, SEARCH_WORK * effort)
            spent += SEARCH_WORK * effort
        while high - low > high // CLOSE_ENOUGH:
            middle = (low + high + 1) // 2
            spent += PROGRAMME_WORK + len(row)
            if self._prover.refutes(row, self.agents, middle):
                high = middle - 1
            else:
                low = middle
        self.limits[agent] = high
        return spent


def _proportional_bound(row: Floats, agents: int) -> Fraction:
    """The k largest goods spoil at most k bundles, and the others share the rest."""
    if len(row) < agents:
        return Fraction(0)
    rests = np.cumsum(row[::-1])[::-1][:agents]
    k = int(np.argmin(rests / np.arange(agents, 0, -1)))
    return exact_sum(row[k:]) / (agents - k)


def _on_grid(row: Floats, cap: float, agents: int) -> tuple[Ints, Fraction]:
    """The values, cut to about `cap` and rounded up, and the unit that they are counted in."""
    # So fine a grid that the sum of every agent's row only just fits in an int64.
    shift = 60 - 2 * agents.bit_length() - math.frexp(cap)[1]
    whole = np.ceil(np.ldexp(np.minimum(row, cap), shift)).astype(np.int64)
    whole = np.maximum(whole, row > 0)  # A tiny value can underflow to 0.
    # In the largest common unit, rounding a bound down to a whole number gains the most.
    step = int(np.gcd.reduce(whole[row < cap])) or int(whole[0])
    return -(-whole // step), step / Fraction(2) ** shift


def _counting_bound(row: Ints, agents: int) -> int:
    """The least mean of the bundles that must go short of the largest goods.

    Of the qn + j largest, the n − j bundles that have the fewest have at most (n − j)q. At best
    those are the very largest, and the same bundles get every smaller good too.
    """
    sums = np.concatenate(([0], np.cumsum(row)))
    rests = (sums[-1] - sums[:agents]) // np.arange(agents, 0, -1)
    # Goods that fill a bundle alone leave with one.
    alone = min(agents - 1, int((row >= rests.min()).sum()))
    bundles = agents - alone
    largest = np.arange(min(len(row) - alone, 100 * bundles) + 1)
    each, richer = np.divmod(largest, bundles)
    short = bundles - richer
    most = sums[alone + short * each] - sums[alone] + sums[-1] - sums[alone + largest]
    return int(min(rests.min(), (most // short).min()))


def _close_in(row: Ints, bundles: int, low: int, high: int, work: int) -> tuple[int, int]:
    """Narrow low ≤ share ≤ high by exhaustive search, until they meet or the work is spent."""
    kinds = np.zeros(bundles, np.int64)
    halve = True
    while low < high:
        # Halving alone would take fifty refutations to pin a share of fifty bits.
        target = (low + high + 1) // 2 if halve else low + 1
        halve = not halve
        outcome, turns, work = search(row[None], kinds, np.full(bundles, target), work)
        if outcome is Outcome.OUT_OF_WORK:
            break
        if outcome is Outcome.IMPOSSIBLE:
            high = target - 1
        else:
            low = min(high, *(int(row[turns == bundle].sum()) for bundle in range(bundles)))
    return low, high
