import random
from fractions import Fraction
from itertools import permutations

import pytest

from stream_alloc import Refusal
from tests.support import brute_force, literal_picking
from tests.support.picking_markets import assert_met_is_true, offered, opened, statuses


def by_good(rows):
    return list(zip(*rows, strict=True))


def test_exact_frequencies_give_the_recipients_of_the_literal_algorithm():
    rng = random.Random(1)
    for rows in brute_force.instances(2000, seed=1, most_goods=9):
        sequence = rng.choices(range(len(rows)), k=len(rows[0]))
        expected, _ = literal_picking.picks(rows, sequence, by_good(rows))
        assert offered(opened(rows, sequence or [0]), by_good(rows)) == expected, rows


@pytest.mark.parametrize(
    ("count", "longest", "values"), [(1000, 8, 8), (12, 140, 9), (6, 140, 400)]
)
def test_noisy_frequencies_of_any_length_match_it_too_and_keep_the_floor(count, longest, values):
    rng = random.Random(2)
    for _ in range(count):
        agents = rng.randint(2, 4)
        lengths = rng.choices(range(longest + 1), k=agents)
        forecasts = [rng.choices(range(values), k=length) for length in lengths]
        predicted = max(lengths)
        sequence = [rng.randrange(rng.randint(1, agents)) for _ in range(predicted)]
        arriving = max(0, predicted + rng.choice([-3, -1, 0, 0, 2]))
        rows = [rng.choices(range(values + 2), k=arriving) for _ in range(agents)]

        market = opened(forecasts, sequence or [0])
        owners, verdict = offered(market, by_good(rows)), market.close()
        expected, errors = literal_picking.picks(forecasts, sequence, by_good(rows))
        assert owners[:predicted] == expected
        padded = [row + [0] * (predicted - len(row)) for row in forecasts]
        floors = brute_force.held(brute_force.ordered(padded), sequence)
        for row, floor, error in zip(verdict.agents.values(), floors, errors, strict=True):
            assert (row.floor, row.error) == (floor, error)
            assert row.epsilon == (float(min(1, error / floor)) if floor else 0)
            assert row.value >= floor - error
        *shares, floor_promise = verdict.guarantees
        assert (floor_promise.status, floor_promise.slack) == ("met", max(errors))
        status = "met" if arriving == predicted and not any(errors) else "void"
        assert all(share.status == status for share in shares)


@pytest.mark.parametrize("share", [None, "round-robin", "mxs", "mms"])
def test_every_share_is_met_online_and_is_true(share):
    for rows in brute_force.instances(300, seed=3):
        market = opened(rows, share, identical=rows[1:] == rows[:-1])
        promise = market.fairness()
        owners, verdict = offered(market, by_good(rows)), market.close()
        assert set(statuses(promise).values()) == {"pending"}
        assert set(statuses(verdict).values()) == {"met"}, rows
        assert [g.factor for g in verdict.guarantees] == [g.factor for g in promise.guarantees]
        assert_met_is_true(verdict, rows, owners)


def test_a_noisy_forecast_of_any_values_never_breaks_the_floor():
    rng = random.Random(4)
    for forecasts in brute_force.instances(400, seed=4):
        palette, goods = rng.choice(brute_force.PALETTES), rng.randint(0, 8)
        rows = [rng.choices(palette, k=goods) for _ in forecasts]
        market = opened(forecasts)
        owners, verdict = offered(market, by_good(rows)), market.close()
        assert statuses(verdict)["floor"] == "met"
        assert_met_is_true(verdict, rows, owners)
        for row, value in zip(verdict.agents.values(), brute_force.held(rows, owners), strict=True):
            assert value + Fraction(row.error) >= Fraction(row.floor) * (1 - Fraction(1, 10**12))


def test_any_efx_plan_for_two_stays_efx_online():
    rng, tried = random.Random(5), 0
    for rows in brute_force.instances(3000, seed=5, agents=[2]):
        sequence = rng.choices((0, 1), k=len(rows[0]))
        if sequence and brute_force.is_efx(brute_force.ordered(rows), sequence):
            tried += 1
            assert brute_force.is_efx(rows, offered(opened(rows, sequence), by_good(rows))), rows
    assert tried > 500


def test_the_papers_three_good_example_under_every_pairing_and_order():
    for first in permutations([7, 4, 1]):
        for second in permutations([6, 5, 1]):
            market = opened([[7, 4, 1], [6, 5, 1]], [0, 1, 0])
            offered(market, by_good([first, second]))
            one, two = market.close().agents.values()
            assert (one.floor, one.goods, two.floor, two.goods) == (8, 2, 5, 1)
            assert one.value >= 8
            assert two.value >= 5


def test_the_papers_two_good_example_with_its_small_good_unforeseen():
    # The paper poses it for totals, with ε = 1/4 here; the same mistake in a forecast costs ε.
    market = opened([[1, 0], [0.75, 0]], [0, 1])
    assert offered(market, [[1, 0.75], [0, 0.25]]) == [0, 1]
    verdict = market.close()
    assert [(row.floor, row.error) for row in verdict.agents.values()] == [(1, 0), (0, 0.25)]
    assert statuses(verdict) == {"mms": "void", "floor": "met"}


def test_goods_past_the_forecast_go_by_nash_and_add_no_error():
    market = opened([[5, 1], [5, 1]], [0, 1])
    assert offered(market, [[5, 5], [1, 1], [4, 1], [9, 1]]) == [0, 1, 1, 0]
    share, floor = market.fairness().guarantees
    assert share.status == "void"
    assert share.detail == "the number of goods was 4; the frequencies said 2"
    assert (floor.status, floor.slack) == ("pending", 0)


def test_unused_predictions_count_as_error_only_at_the_close():
    market = opened([[5, 3], [5, 1]], [0, 1])
    offered(market, [[4, 5]])  # 4 is as near to 3 as to 5, and takes the lower.
    assert [row.error for row in market.fairness().agents.values()] == [1, 0]
    assert market.fairness().guarantees[0].detail.startswith("a0's values differed")
    assert [row.error for row in market.close().agents.values()] == [6, 1]


@pytest.mark.parametrize(
    ("forecasts", "identical", "expected"),
    [
        ([[3, 2, 1], [1, 1]], False, ["efx", "mms", "floor"]),
        ([[3, 2, 0], [2, 3], [[3, 1], [2, 1]]], True, ["efx", "mms", "floor"]),
        ([[3, 2, 1]] * 3, False, ["mms", "floor"]),
        ([[3, 2, 1], [3, 2, 1], [3, 2, 2]], True, ["mms", "floor"]),
    ],
)
def test_efx_is_the_default_where_it_applies_and_refused_elsewhere(forecasts, identical, expected):
    assert list(statuses(opened(forecasts, identical=identical).fairness())) == expected
    if "efx" not in expected:
        with pytest.raises(Refusal, match=r"options\.share is efx.*mms, mxs and round-robin"):
            opened(forecasts, "efx", identical=identical)


def test_values_that_prove_not_identical_void_efx_and_leave_the_shares():
    market = opened([[3, 2, 1]] * 3, identical=True)
    offered(market, [[3, 2, 1], [2, 1, 3], [1, 3, 2]])
    assert statuses(market.close()) == {"efx": "void", "mms": "met", "floor": "met"}


@pytest.mark.parametrize("share", ["round-robin", "mxs", "mms", "efx", [1]])
@pytest.mark.parametrize(
    "forecast",
    [[], [0, 0], [[7, 0]], [5], [5e-324, 1e-300, 1e100], [[1e100, 300], [1e-300, 300]]],
    ids=str,
)
@pytest.mark.parametrize("agents", [2, 40])
def test_odd_forecasts_get_a_plan(agents, forecast, share):
    market = opened([forecast] * agents, share, identical=True)
    values = [e for e in forecast if not isinstance(e, list)]
    values += [e[0] for e in forecast if isinstance(e, list) for _ in range(e[1])]
    offered(market, values)
    assert set(statuses(market.close()).values()) == {"met"}
