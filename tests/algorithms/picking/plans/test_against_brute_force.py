import random
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

from stream_alloc.algorithms.picking.plans import efx, mxs
from tests.support import brute_force


def assert_claims_are_true(rows, share):
    plan, factors, floors = brute_force.planned(rows, share)
    for floor, stated in zip(floors, plan.floors.tolist(), strict=True):
        assert floor * (1 - Fraction(1, 2**52)) <= stated <= floor, rows
    for name, factor in factors.items():
        if name == "efx":
            assert brute_force.is_efx(brute_force.ordered(rows), plan.turns.tolist()), rows
        else:
            for row, floor in zip(rows, floors, strict=True):
                assert floor >= factor * brute_force.SHARES[name](row, len(rows)), (rows, name)
    return plan, factors, floors


def test_mms_certifies_seven_ninths_and_no_more_than_is_true():
    for rows in brute_force.instances(1000, seed=1, most_goods=8):
        _, factors, _ = assert_claims_are_true(rows, "mms")
        assert factors["mms"] >= Fraction(7, 9), rows


def test_the_factor_is_true_with_too_many_goods_for_the_exhaustive_search():
    rng = random.Random(12)
    for _ in range(25):
        rows = [
            rng.choices(rng.choice([(3, 5), (4, 7, 9), (6, 7)]), k=rng.randint(2, 7))
            + [rng.choice([20, 35, 50])] * rng.randint(1, 5)
            + [2] * 41
            for _ in range(3)
        ]
        rows = [row + [0] * (53 - len(row)) for row in rows]
        for share in "mms", "round-robin":
            _, factors, floors = brute_force.planned(rows, share)
            for row, floor in zip(rows, floors, strict=True):
                assert floor >= factors["mms"] * share_of_three(row), rows
            assert share != "mms" or factors["mms"] >= 0.95, rows


def share_of_three(row):
    """The maximin share of whole values, from a table of the sums that two bundles can have."""
    total = sum(row)
    possible = np.zeros((total + 1, total + 1), bool)
    possible[0, 0] = True
    for value in row:
        possible |= np.roll(possible, value, 0) | np.roll(possible, value, 1)
    first, second = np.nonzero(possible)
    return int(np.minimum(np.minimum(first, second), total - first - second).max())


def test_mms_finds_the_best_plan_when_goods_are_few():
    rng = random.Random(2)
    for _ in range(40):
        rows = [
            [max(0, v + rng.choice([-1, 0, 0, 0, 1])) for v in row] for row in brute_force.NO_MMS
        ]
        _, factors, _ = brute_force.planned(rows, "mms")
        # Once a plan meets every share, no other can do better.
        if factors["mms"] < 1:
            assert factors["mms"] == pytest.approx(
                brute_force.best_ratio(brute_force.ordered(rows))
            )
        else:
            assert_claims_are_true(rows, "mms")


def test_round_robin_gives_the_round_robin_share():
    for rows in brute_force.instances(300, seed=3):
        plan, factors, _ = assert_claims_are_true(rows, "round-robin")
        assert plan.turns.tolist() == [k % len(rows) for k in range(len(rows[0]))]
        assert factors["rrs"] == 1


def test_mxs_gives_the_minimum_efx_share_and_two_thirds_of_mms():
    for rows in brute_force.instances(700, seed=4):
        plan, factors, _ = assert_claims_are_true(rows, "mxs")
        assert brute_force.is_efx(brute_force.ordered(rows), plan.turns.tolist()), rows
        assert factors["mxs"] == 1
        assert factors["mms"] >= Fraction(2, 3) - Fraction(1, 10**15)


@pytest.mark.parametrize("budget", ["WORK", "EXACT_WORK"])
def test_mxs_out_of_work_states_only_what_it_proved(monkeypatch, budget):
    monkeypatch.setattr(mxs, budget, 0)
    for rows in [*brute_force.instances(150, seed=5), brute_force.NO_MMS]:
        assert_claims_are_true(rows, "mxs")


def test_mxs_out_of_work_says_so(monkeypatch):
    monkeypatch.setattr(mxs, "WORK", 0)
    plan, factors, _ = brute_force.planned([[2, 2, 2, 3, 3]] * 2, "mxs")
    assert factors["mxs"] == 1
    monkeypatch.setattr("stream_alloc.algorithms.picking.plans.mms.EFFORTS", ())
    plan, factors, _ = brute_force.planned([[2, 2, 2, 3, 3]] * 2, "mxs")
    assert factors["mxs"] == pytest.approx(5 / 6)
    assert "budget ran out" in plan.claims[0].detail


def test_efx_for_two_gives_efx_and_both_maximin_shares():
    for rows in brute_force.instances(500, seed=6, agents=[2], most_goods=10):
        _, factors, floors = assert_claims_are_true(rows, "efx")
        assert factors["efx"] == 1
        assert brute_force.mms_ratio(rows, floors) == 1


def test_efx_for_two_is_still_efx_when_the_exact_cut_is_out_of_reach(monkeypatch):
    monkeypatch.setattr(efx, "CUT_WORK", 0)
    for rows in brute_force.instances(300, seed=7, agents=[2], most_goods=10):
        assert assert_claims_are_true(rows, "efx")[1]["efx"] == 1


def test_efx_for_identical_values():
    for rows in brute_force.instances(300, seed=8, agents=[3, 4, 5]):
        assert assert_claims_are_true([rows[0]] * len(rows), "efx")[1]["efx"] == 1


def test_the_cut_is_leximin_plus_plus():
    for rows in brute_force.instances(200, seed=9, agents=[2], most_goods=8):
        row = brute_force.ordered(rows)[0]
        if not row:
            continue
        lighter = (brute_force.bundle(row, sides, 1) for sides in product((0, 1), repeat=len(row)))
        best = max((sum(side), len(side)) for side in lighter if 2 * sum(side) <= sum(row))
        whole = efx.OrderedInstance(brute_force.histograms(rows)).whole_row(0)
        found = brute_force.bundle(row, efx.leximin_cut(whole).tolist(), 1)
        assert (sum(found), len(found)) == best


def test_a_sequence_is_cut_or_repeated_and_gets_the_factor_that_it_earns():
    rng = random.Random(10)
    for rows in brute_force.instances(300, seed=10):
        sequence = rng.choices(range(len(rows)), k=rng.randint(1, 9))
        plan, factors, floors = assert_claims_are_true(rows, sequence)
        assert plan.turns.tolist() == (sequence * 9)[: len(rows[0])]
        assert factors.get("mms", 0) == pytest.approx(brute_force.mms_ratio(rows, floors), abs=1e-9)


@pytest.mark.parametrize("share", ["mms", "mxs", "efx", "round-robin"])
def test_values_across_the_whole_range_of_doubles(share):
    rng = random.Random(11)
    for _ in range(60):
        agents = 2 if share == "efx" else 3
        rows = [rng.choices([5e-324, 2e-323, 1e-300, 1, 1e100], k=6) for _ in range(agents)]
        assert assert_claims_are_true(rows, share)[1]["mms"] > 0.3
