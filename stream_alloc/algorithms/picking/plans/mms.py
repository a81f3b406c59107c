"""The `mms` plan: search for better turns and tighter bounds until 7/9 is certified.

Such turns always exist (Huang and Zhou, 2025). The first round of work nearly always ends far
above 7/9; each later round has four times the work, and runs only while the plan is below it.
"""

from fractions import Fraction

import numpy as np

from stream_alloc.algorithms.picking.plans.bounds import MaximinBounds
from stream_alloc.algorithms.picking.plans.exhaustive import Outcome, search
from stream_alloc.algorithms.picking.plans.mxs import to_the_unenvied
from stream_alloc.algorithms.picking.plans.ordered import OrderedInstance
from stream_alloc.algorithms.picking.plans.trading import trade
from stream_alloc.jit import Ints

TARGET = Fraction(7, 9)
EFFORTS = (1, 4, 16, 64)

RESOLUTION = 0.002
FEW_GOODS = 24
SEARCH_WORK = 10_000_000
START_WORK = 1_000_000_000


def plan_mms(instance: OrderedInstance, bounds: MaximinBounds) -> Ints:
    turns = _first_turns(instance, bounds)
    for effort in EFFORTS:
        turns = _improve(bounds, turns, effort)
        if bounds.tighten(turns, effort):
            turns = _improve(bounds, turns, effort)
        if bounds.least_factor(instance.floors(turns)) >= TARGET:
            break
    return turns


def _first_turns(instance: OrderedInstance, bounds: MaximinBounds) -> Ints:
    """Round robin, unless the turns of the `mxs` plan do better.

    Where a few large goods lie among very many small ones, round robin leaves those who miss the
    large ones far behind, and trading a handful of goods at a time would take minutes to mend it.
    """
    turns = instance.repeating(range(instance.agents))
    reached = bounds.ratios(turns).min()
    if instance.goods <= FEW_GOODS or reached >= 1 - RESOLUTION:
        return turns
    other = to_the_unenvied(np.ascontiguousarray(bounds.rows.T, np.float64), START_WORK)
    return other if other is not None and bounds.ratios(other).min() > reached else turns


def _improve(bounds: MaximinBounds, turns: Ints, effort: int) -> Ints:
    if bounds.rows.any(axis=0).sum() <= FEW_GOODS * effort:
        turns, best = _by_search(bounds, turns, SEARCH_WORK * effort)
        if best:
            return turns
    return _by_trading(bounds, turns, effort)


def _by_search(bounds: MaximinBounds, turns: Ints, work: int) -> tuple[Ints, bool]:
    """Better turns, and whether none are better still."""
    low, high = float(bounds.ratios(turns).min()), 1.0
    goal = high
    while high - low > 1e-9:
        outcome, found, work = search(bounds.rows, bounds.kinds, _needs(bounds, goal), work)
        if outcome is Outcome.OUT_OF_WORK:
            return turns, False
        if outcome is Outcome.FOUND:
            turns, low = found, max(goal, float(bounds.ratios(found).min()))
            # Turns that beat their goal may be the best, which one more search would prove.
            goal = min(high, low + 2e-9) if low - goal > 1e-9 else (low + high) / 2
        else:
            high = goal
            goal = (low + high) / 2
    return turns, True


def _by_trading(bounds: MaximinBounds, turns: Ints, effort: int) -> Ints:
    """Ask for everyone's whole bound, then halve the gap between what is met and what is not."""
    agents, goods = bounds.rows.shape
    # The largest goods get rounds of their own: a pool drawn from a million would never hold two.
    reaches = sorted({min(goods, 8 * agents), min(goods, 128 * agents), goods})
    low, high = float(bounds.ratios(turns).min()), 1.0
    goal, attempt = high, 0
    while high - low > RESOLUTION or (attempt == 0 and low < 1):
        attempt += 1
        needs, trial = _needs(bounds, goal), turns.copy()
        for reach in reaches:
            steps = effort * (2000 + 200 * agents + min(reach, 400_000) // 4)
            met = trade(bounds.rows, needs, trial, reach, steps, seed=1000 * effort + attempt)
            reached = float(bounds.ratios(trial).min())
            if reached > low:
                turns, low = trial.copy(), reached
            if met:
                break
        else:
            high = goal
        goal = (low + high) / 2
    return turns


def _needs(bounds: MaximinBounds, goal: float) -> Ints:
    if goal == 1:
        return bounds.limits
    needs: Ints = np.minimum(bounds.limits, np.ceil(bounds.limits * goal).astype(np.int64))
    return needs
