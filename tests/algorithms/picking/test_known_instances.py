import random
from fractions import Fraction

import numpy as np
import pytest

from tests.support import brute_force
from tests.support.pages import ROOT
from tests.support.picking_markets import assert_met_is_true, offered, opened, statuses


def least_ratios(rows, values):
    """For each row of `values`, the least part of a maximin share that an agent has, uncapped."""
    shares = np.array([int(brute_force.mms(row, len(rows))) for row in rows])
    return (np.array(values, float)[:, shares > 0] / shares[shares > 0]).min(axis=1)


def best_ratio(rows):
    """Over every allocation of these very goods."""
    values = np.zeros((1, len(rows)), np.int16)
    for good in np.array(rows, np.int16).T:
        values = np.concatenate([values + gain for gain in np.diag(good)])
    return least_ratios(rows, values).max()


def figures(rows, orders=150):
    """A row of the table in docs/picking.md: certified, reached, best sequence, best allocation."""
    rng, goods, held = random.Random(1), list(zip(*rows, strict=True)), []
    for _ in range(orders):
        rng.shuffle(goods)
        arrived = list(zip(*goods, strict=True))
        market = opened(rows, "mms")
        owners, verdict = offered(market, goods), market.close()
        assert statuses(verdict) == {"mms": "met", "floor": "met"}
        assert_met_is_true(verdict, arrived, owners)
        held.append(brute_force.held(arrived, owners))
    certified, reached = verdict.guarantees[0].factor, least_ratios(rows, held).min()
    ratios = certified, reached, best_ratio(brute_force.ordered(rows)), best_ratio(rows)
    return [round(float(ratio), 3) for ratio in ratios]


def documented(name):
    page = (ROOT / "docs/picking.md").read_text()
    (row,) = (line for line in page.splitlines() if line.startswith(f"| {name} |"))
    return [float(cell) for cell in row.split("|")[-5:-1]]


def test_the_instance_with_no_mms_allocation_gets_the_best_ratio_there_is():
    assert [brute_force.mms(row, 3) for row in brute_force.NO_MMS] == [40, 40, 40]
    assert brute_force.best_ratio(brute_force.NO_MMS) == Fraction(39, 40)
    assert figures(brute_force.NO_MMS) == [0.975] * 4 == documented("No MMS allocation")


@pytest.mark.parametrize("name", ["4_7_103052", "4_9_15831", "4_10_103693", "5_8_94090"])
def test_spliddit_instances_get_their_whole_maximin_shares(data_folder, name):
    text = (data_folder / "spliddit_goods" / f"{name}.instance").read_text()
    agents, goods, *values = map(int, text.split())
    measured = figures([values[agent * goods : (agent + 1) * goods] for agent in range(agents)])
    assert measured[0] == 1 <= measured[1]
    assert measured == documented(f"Spliddit {name}")
