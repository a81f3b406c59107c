"""Each source of an upper bound on its own: a later, tighter one must not hide a wrong one."""

import random
from fractions import Fraction
from itertools import product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stream_alloc.algorithms.picking.plans.bounds import MaximinBounds
from stream_alloc.algorithms.picking.plans.covering import CoveringProver
from stream_alloc.algorithms.picking.plans.exact import (
    exact_sum,
    round_down,
    round_up,
    whole_numbers,
)
from stream_alloc.algorithms.picking.plans.exhaustive import Outcome, search
from stream_alloc.algorithms.picking.plans.ordered import OrderedInstance
from tests.support import brute_force

doubles = st.lists(st.floats(0, 1e100), max_size=30)


@given(doubles)
def test_sums_are_exact_and_round_the_way_asked(values):
    total = exact_sum(np.array(values))
    assert total == sum(map(Fraction, values))
    assert round_down(total) <= total <= round_up(total)
    assert round_up(total) <= np.nextafter(round_down(total), np.inf)


@given(doubles)
def test_whole_numbers_keep_every_ratio(values):
    wholes = whole_numbers(np.array(values))
    total, whole_total = sum(map(Fraction, values)), int(wholes.sum())
    assert (total > 0) == (whole_total > 0)
    assert [int(whole) * total for whole in wholes] == [Fraction(v) * whole_total for v in values]


def test_the_first_bounds_are_never_below_the_share():
    for rows in brute_force.instances(600, seed=1, most_goods=8):
        bounds = MaximinBounds(OrderedInstance(brute_force.histograms(rows)))
        for agent, row in enumerate(rows):
            if share := brute_force.mms(row, len(rows)):
                assert bounds.factor(agent, share / 2) <= Fraction(1, 2), rows


def test_counting_sees_that_someone_must_go_short():
    bounds = MaximinBounds(
        OrderedInstance(brute_force.histograms([[101] * 99 + [100] * 100] * 100))
    )
    assert bounds.factor(0, Fraction(101)) == 1


def test_weights_refute_no_target_that_can_be_met_and_most_that_cannot():
    rng, prover, refuted = random.Random(2), CoveringProver(), 0
    for _ in range(200):
        bundles = rng.randint(2, 4)
        row = sorted(rng.choices(range(1, rng.choice([9, 1000])), k=9), reverse=True)
        share = int(brute_force.mms(row, bundles))
        assert not prover.refutes(np.array(row), bundles, share), row
        refuted += prover.refutes(np.array(row), bundles, share + share // 10 + 1)
    assert refuted >= 190


def test_weights_refute_what_neither_the_mean_nor_counting_can():
    # One bundle must do with 70 + 28 or less, though the mean is above 125.
    row = np.array([70] * 100 + [28] * 199)
    assert CoveringProver().refutes(row, 100, 104)
    assert not CoveringProver().refutes(row, 100, 98)


def test_the_exhaustive_search_agrees_with_trying_everything():
    rng = random.Random(3)
    for _ in range(400):
        rows = -np.sort([rng.choices([0, -1, -2, -3, -5], k=6) for _ in range(2)])
        kinds, needs = np.array(rng.choices([0, 1], k=3)), np.array(rng.choices(range(8), k=3))

        def enough(turns, rows=rows[kinds].tolist(), needs=needs):  # noqa: B008
            return all(
                sum(v for v, owner in zip(row, turns, strict=True) if owner == i) >= needs[i]
                for i, row in enumerate(rows)
            )

        outcome, turns, _ = search(rows, kinds, needs, 10**6)
        if outcome is Outcome.FOUND:
            assert enough(turns.tolist())
        else:
            assert outcome is Outcome.IMPOSSIBLE
            assert not any(map(enough, product(range(3), repeat=6)))


def test_a_search_out_of_work_proves_nothing():
    row = np.array([[3, 3, 2, 2, 2]])
    assert search(row, np.zeros(2, np.int64), np.array([6, 6]), 5)[0] is Outcome.OUT_OF_WORK
