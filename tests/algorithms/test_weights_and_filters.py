"""The promises by weight and under filters, against streams and choices that try to break them."""

import random
from fractions import Fraction

import pytest

from stream_alloc import Market, Refusal
from tests.support import literal_rules
from tests.support.exact import Allocation
from tests.support.instances import WHOLE, WHOLE_WEIGHTS, Instance, names, truly_advised


def room(instance, recipients):
    """The least by which any agent passes what the rule's proof gives her, in her best goods."""
    truth = Allocation(len(instance.agents), instance.goods, recipients, instance.weights)
    rooms = []
    for agent, (with_one_more, share) in enumerate(truth.conditions("prop1")):
        part, own = truth.weights[agent] / sum(truth.weights), truth.own[agent]
        if instance.rule == "half-share":
            spare = with_one_more - share / 2
        else:
            due = part * Fraction(instance.terms.low[agent])
            spare = own + (1 - part) * (with_one_more - own) - due
        if share:
            rooms.append(spare / max(truth.columns[agent]))
    return min(rooms, default=1)


def test_any_safe_choices_at_all_give_every_agent_her_certificate():
    rng = random.Random(1)

    def shuffled(goods, parts, among, bundles, t):
        return rng.sample(among[t], len(among[t]))

    def least_wanted_first(goods, parts, among, bundles, t):
        return sorted(among[t], key=lambda j: (-len(bundles[j]), goods[t][j]))

    for each in truly_advised("paced", 200, 1, WHOLE, most_goods=12, weights=WHOLE_WEIGHTS):
        order, lows = rng.choice([shuffled, least_wanted_first]), each.terms.low.tolist()
        recipients = literal_rules.paced(each.goods, lows, each.weights, each.candidates, order)
        assert room(each, recipients) >= 0, each


def advised(rule, weights, goods, candidates):
    agents = names(len(weights))
    goods = [
        [value * (at in among) for at, value in enumerate(good)]
        for good, among in zip(goods, candidates, strict=True)
    ]
    columns = dict(zip(agents, zip(*goods, strict=True), strict=True))
    advice = {
        "totals": {agent: sum(column) for agent, column in columns.items()},
        "max_values": {agent: max(column) for agent, column in columns.items()},
    }
    return Instance(rule, agents, goods, advice, {}, weights, candidates)


@pytest.mark.parametrize("rule", ["threshold", "paced", "half-share"])
@pytest.mark.parametrize("weights", [[1, 2], [1, 1, 5], [2, 3, 5, 7]])
def test_a_search_for_the_worst_stream_finds_the_promise_kept(rule, weights):
    """Each round changes two goods, and is kept unless it leaves the agents more room."""
    rng, everyone, count = random.Random(2), range(len(weights)), 14
    worst = advised(rule, weights, [[3] * len(weights)] * count, [list(everyone)] * count)
    least = room(worst, worst.play()[0])
    for _ in range(120):
        goods, candidates = list(worst.goods), list(worst.candidates)
        for number in rng.sample(range(count), 2):
            goods[number] = rng.choices((0, 1, 2, 3, 4, 4), k=len(weights))
            candidates[number] = sorted(rng.sample(everyone, rng.choice(everyone) + 1))
        tried = advised(rule, weights, goods, candidates)
        recipients, verdict = tried.play()
        assert verdict.guarantees[0].status == "met", tried
        if (left := room(tried, recipients)) <= least:
            worst, least = tried, left
    assert least >= 0, worst


def test_a_tie_of_fractional_weights_goes_to_the_larger_value():
    market = Market({"a": {"weight": 0.2}, "b": {"weight": 0.3}, "c": {"weight": 0.2}}, "nash")
    assert market.offer_many([[7, 7.9, 2.2], [0.8, 4.9, 7.5]]) == ["b", "c"]


def properties(market):
    return [stated.property for stated in market.fairness().guarantees]


def test_the_claims_for_two_agents_need_equal_weights_and_end_at_the_first_filter():
    advice = {"totals": {"a": 2, "b": 3}}
    assert properties(Market({"a": {"weight": 2}, "b": {}}, "paced", advice)) == ["prop1"]
    market = Market({"a": {"weight": 2}, "b": {"weight": 2}}, "paced", advice)
    assert "while both agents are candidates" in market.fairness().guarantees[1].detail
    market.offer(1, eligible=["a", "b"])
    market.offer(1, exclude=["nobody we know"])
    assert properties(market) == ["prop1", "ef1", "mms"]
    market.offer(1, exclude=["a"])
    (stated,) = Market.load(market.save()).close().guarantees
    assert (stated.property, stated.status) == ("prop1", "met")
    assert "ef1 and mms are no longer stated" in stated.detail


def test_a_total_that_counts_goods_closed_to_her_is_wrong_advice():
    market = Market({"a": {}, "b": {}}, "paced", {"totals": {"a": 2, "b": 2}})
    market.offer(1)
    market.offer(1, eligible=["b"])
    assert market.close().guarantees[0].detail == "a's total was 1; the advice said 2"


@pytest.mark.parametrize("rule", ["threshold", "paced"])
def test_candidates_with_no_total_take_a_good_that_is_closed_to_the_others(rule):
    agents = {"a": {"weight": 5}, "b": {}, "c": {}}
    market = Market(agents, rule, {"totals": {"a": 8, "b": 0, "c": 0}}, {"explain": True})
    assert market.offer([9, 0, 0], eligible=["c"]) == "c"
    assert market.offer([9, 0, 0], exclude=["a"]) == "b"
    with pytest.raises(Refusal) as refused:
        market.offer([9, 0, 0], eligible=[])
    assert refused.value.reason == "nobody_eligible"
    # Only she is active, and no other choice is safe, but there is a runner-up all the same.
    assert market.offer([1, 0, 0]) == "a"
    assert market.assignments[0].why.runner_up in ("b", "c")
    market.offer_many([[1, 0, 0]] * 7)
    verdict = market.close()
    assert (verdict.agents["a"].total, verdict.guarantees[0].status) == (8, "met")


def test_the_measures_of_a_weighted_market():
    market = Market({"a": {"weight": 3}, "b": {}}, "highest-value")
    assert market.offer_many([[2, 0], [1, 9], [3, 10], [6, 21]]) == ["a", "b", "b", "b"]
    event = market.close()
    assert [(row.weight, row.share) for row in event.agents.values()] == [(3, 9), (1, 10)]
    # She holds 2, and sees 1, 3 and 6 in a bundle that has a third of her weight.
    assert (event.prop1, event.ef1, event.efx, event.mms) == (8 / 9, 2 / 12, 2 / 27, 2 / 9)
    assert event.max_envy == 28
