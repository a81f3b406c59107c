"""`low-envy` and `max-value`: their bounds under attack, and advice that is far off."""

import math
import random
from dataclasses import replace

import numpy as np
import pytest

from stream_alloc import Market, Refusal
from stream_alloc.algorithms.arithmetic import exp, expm1
from stream_alloc.algorithms.low_envy import steepness_and_bound
from stream_alloc.engine.allocator import Allocator
from tests.support.instances import exactly_advised, names


def unit_market(rule, agents, goods):
    advice = {"goods": goods, "max_values": dict.fromkeys(names(agents), 1)}
    return Market(names(agents), rule, advice)


def test_the_exponential_agrees_with_the_library():
    rng = random.Random(9)
    for x in [0.0, *(rng.uniform(-1, 1) * 700 ** rng.uniform(-4, 1) for _ in range(2000))]:
        assert exp(x) == pytest.approx(math.exp(x), rel=1e-13, abs=0)
        assert expm1(x) == pytest.approx(math.expm1(x), rel=1e-13, abs=0)


@pytest.mark.parametrize("agents", [2, 3, 10, 2000])
@pytest.mark.parametrize("goods", [1, 5, 100, 10**4, 10**7, 2**53])
def test_the_envy_bound_is_the_formula_and_has_the_order_that_the_proof_gives(agents, goods):
    log = math.log(agents)
    s = math.sqrt(2 * math.log1p(agents * log / goods))
    log_c = math.log1p(4 * math.sinh(s / 2) ** 2 / agents)
    formula = (math.log(agents * (agents - 1)) + goods * log_c) / s
    assert steepness_and_bound(agents, goods) == pytest.approx((s, min(formula, goods)))
    assert formula <= (3.5 * math.sqrt(goods * log / agents) if goods >= agents * log else 6 * log)


def envy_under_attack(rule, agents, goods):
    """The worst envy when each good is worth most to whoever took the last one."""
    market, worth, worst = unit_market(rule, agents, goods), [1.0] * agents, 0
    for _ in range(goods):
        taker = names(agents).index(market.offer(worth))
        worth = [1.0 if agent == taker else 0.6 for agent in range(agents)]
        worst = max(worst, market.fairness().max_envy)
    return worst


@pytest.mark.parametrize("agents", [2, 4])
def test_low_envy_keeps_its_bound_after_every_good_of_an_adaptive_stream(agents):
    bound = steepness_and_bound(agents, 300)[1]
    assert envy_under_attack("low-envy", agents, 300) <= bound
    assert envy_under_attack("highest-value", agents, 300) > bound


@pytest.mark.parametrize("agents", [2, 3, 6])
def test_max_value_keeps_its_factor_where_the_others_always_value_a_good_more(agents):
    goods = [[1] * agents] + [[0.01] + [1] * (agents - 1)] * 20_000
    _, verdict = exactly_advised("max-value", np.array(goods)).play()
    assert verdict.prop1 >= verdict.guarantees[0].factor == 1 / agents
    assert verdict.guarantees[0].status == "met"
    assert exactly_advised("highest-value", np.array(goods)).play()[1].prop1 < 1 / agents


@pytest.mark.parametrize("rule", ["low-envy", "max-value"])
@pytest.mark.parametrize("largest", [0, 5e-324, 1])
def test_values_far_above_the_advice_overflow_nothing_and_void_at_once(rule, largest):
    goods = np.random.default_rng(10).choice([0, 1, 1e50, 1e100], (3000, 3))
    instance = exactly_advised(rule, goods)
    advice = {"goods": len(goods), "max_values": dict.fromkeys(instance.agents, largest)}
    allocator = Allocator.open("m", replace(instance, advice=advice).terms)
    takers = set(allocator.allocate(goods).tolist())
    assert takers == ({0, 1, 2} if largest else {0})
    assert np.isfinite(allocator.table.per_agent).all()
    assert np.isfinite(getattr(allocator.rule, "weights", 0)).all()
    (stated,) = allocator.fairness().guarantees
    assert stated.status == "void"
    assert stated.detail.startswith("a0's largest value was 1e+100")


def test_low_envy_stays_sensible_long_past_the_advised_count():
    # Each agent prefers her own bundle by so much that an unlimited exponent would underflow.
    market = unit_market("low-envy", 2, goods=1)
    assert market.offer_many(np.tile([[1, 0], [0, 1]], (3000, 1))) == ["a0", "a1"] * 3000
    (stated,) = market.fairness().guarantees
    assert stated.status == "void"
    assert stated.detail == "the number of goods was 6000; the advice said 1"


def test_low_envy_says_that_its_bound_outlives_advice_that_was_too_high():
    market = unit_market("low-envy", 2, goods=10)
    market.offer_many([[1, 0.5]] * 4)
    (stated,) = market.close().guarantees
    assert stated.status == "void"
    assert stated.detail.endswith("the bound holds all the same")


def test_max_value_promises_nothing_if_the_largest_value_never_comes():
    market = unit_market("max-value", 2, goods=3)
    market.offer_many([[1, 0.5]] * 3)
    assert market.fairness().guarantees[0].status == "pending"
    assert market.close().guarantees[0].detail == "a1's largest value was 0.5; the advice said 1"


@pytest.mark.parametrize(
    ("rule", "advice", "missing"),
    [
        ("low-envy", {}, "advice.goods and advice.max_values;"),
        ("low-envy", {"max_values": {"a": 1, "b": 1}}, "advice.goods;"),
        ("max-value", {"goods": 3}, "advice.max_values;"),
    ],
)
def test_missing_advice_is_named(rule, advice, missing):
    with pytest.raises(Refusal, match=f"it needs {missing} these would work: auto"):
        Market(["a", "b"], rule, advice)
