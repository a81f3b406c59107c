"""The checks that every rule in the catalogue passes. A new rule gets them with no change here."""

import json
import random
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest

from stream_alloc import Market, Refusal
from stream_alloc.algorithms.catalogue import RULES
from stream_alloc.codec.batch import Batch
from stream_alloc.engine.allocator import Allocator
from stream_alloc.engine.engine import Engine
from tests.support.exact import Allocation
from tests.support.instances import (
    ROUNDED_WEIGHTS,
    WHOLE_WEIGHTS,
    Instance,
    exactly_advised,
    names,
    truly_advised,
    wrongly_advised,
)

pytestmark = pytest.mark.parametrize("rule", RULES)


def instances(advised, rule, count, seed):
    """`count` of them, and a third as many with weights and filters if the rule takes those."""
    yield from advised(rule, count, seed)
    if RULES[rule].filters:
        yield from advised(rule, count // 3, seed, weights=WHOLE_WEIGHTS + ROUNDED_WEIGHTS)


def records(instance):
    goods = [
        {"type": "good", "market": "m", "id": number, **instance.offered(number)}
        for number in range(len(instance.goods))
    ]
    events = [instance.prediction, *goods, {"type": "close", "market": "m"}]
    return [json.dumps(event).encode() for event in events]


def events_of(batches, restore):
    """All that the engine emits. With `restore`, each batch gets a new engine on the saved rows."""
    engine, saved, emitted = Engine(), {}, []
    for batch in batches:
        engine.feed(Batch.of_lines("log", range(len(batch)), batch))
        for request in engine.take_plan_requests():
            engine.accept_plan(request.market, request.compute())
        while engine.busy:
            engine.work()
        emitted += [event for run in engine.drain().runs for event in run.events]
        saved.update(engine.changed_rows())
        if restore:
            engine = Engine()
            engine.restore({key: row for key, row in saved.items() if row is not None})
    return emitted


def assert_keeps_a_rosters_shares(instance, event, truth):
    """A roster shares each good among its candidates alone."""
    shares, weights = [0] * len(instance.agents), truth.weights
    for number, good in enumerate(instance.goods[: event.seq]):
        among = instance.candidates[number] if instance.candidates else truth.agents
        for agent in among:
            shares[agent] += Fraction(good[agent]) * weights[agent] / sum(weights[j] for j in among)
    expected = pytest.approx(list(map(float, shares)), rel=1e-9, abs=1e-300)
    assert [row.share for row in event.agents.values()] == expected, instance
    assert {stated.status for stated in event.guarantees} == {"met"}, instance
    slack = next(stated.slack for stated in event.guarantees if stated.property == "share")
    assert truth.satisfies(zip(truth.own, shares, strict=True), slack=slack), instance


def assert_states_no_more_than_is_true(instance, event, recipients):
    goods, roster = instance.goods[: event.seq], RULES[instance.rule].roster
    truth = Allocation(len(instance.agents), goods, recipients[: event.seq], instance.weights)
    if roster and instance.weights:
        assert_keeps_a_rosters_shares(instance, event, truth)
        return
    # A roster's shares are fractions even where values are whole, so its ratios are rounded.
    truth.exact &= not roster
    for name in ("ef1", "efx", "prop1", "mms"):
        if (ratio := getattr(event, name)) is None:
            assert roster, name
        else:
            assert truth.satisfies(truth.conditions(name), ratio), (name, instance)
    if instance.weights:
        shares = [float(truth.share(agent)) for agent in truth.agents]
        assert [row.share for row in event.agents.values()] == pytest.approx(
            shares, rel=1e-9, abs=1e-300
        )
        assert [row.weight for row in event.agents.values()] == instance.weights
    for stated in event.guarantees:
        assert stated.status != "violated", instance
        assert stated.status != ("pending" if event.final or roster else "met"), instance
        if stated.status == "void":
            assert stated.detail, instance
        elif stated.status == "met":
            if stated.property == "floor":
                rows = zip(truth.own, event.agents.values(), strict=True)
                conditions = [(own + Fraction(row.error), Fraction(row.floor)) for own, row in rows]
                assert truth.satisfies(conditions), instance
            else:
                conditions = truth.conditions(stated.property)
                assert truth.satisfies(conditions, stated.factor, stated.slack), (stated, instance)


def checked_events(instance, rng):
    """The promise, a report at some good, and the verdict, each checked against brute force."""
    market, pause = instance.market(), rng.randint(0, len(instance.goods))
    events, given = [market.fairness()], instance.offer(market, 0, pause)
    events.append(market.fairness())
    given += instance.offer(market, pause)
    events.append(market.close())
    for event in events[1:]:
        assert_states_no_more_than_is_true(instance, event, given)
    for recipient, among in zip(given, instance.candidates or (), strict=False):
        assert recipient in among, instance
    return events


def totals_can_be_stated(instance):
    """No double is the total of 1e100 and 1e-90, so advice on such goods is only nearly true."""
    columns = zip(*instance.goods, strict=True)
    return not any(0 < value < sum(column) / 2**52 for column in columns for value in column)


def test_true_advice_ends_with_every_promise_met_as_it_was_made(rule):
    rng, met = random.Random(1), 0
    for instance in instances(truly_advised, rule, 250, seed=1):
        promise, report, verdict = (event.guarantees for event in checked_events(instance, rng))
        assert bool(promise) == (RULES[rule].promises != "nothing")
        before = "met" if RULES[rule].roster else "pending"
        assert all(stated.status == before for stated in promise + report), instance
        if totals_can_be_stated(instance):
            assert {stated.status for stated in verdict} <= {"met"}, instance
            if not RULES[rule].roster and not instance.weights:
                assert verdict == [p.model_copy(update={"status": "met"}) for p in promise]
            assert [(v.property, v.factor) for v in verdict[:1]] == [
                (p.property, p.factor) for p in promise[:1]
            ]
            met += 1
    assert met >= 200


def test_wrong_advice_is_never_violated_and_once_void_stays_void(rule):
    rng, voided = random.Random(2), 0
    for instance in instances(wrongly_advised, rule, 150, seed=2):
        _, report, verdict = (event.guarantees for event in checked_events(instance, rng))
        for before, after in zip(report, verdict, strict=not instance.candidates):
            assert before.status != "void" or after.status == "void", instance
        voided += any(stated.status == "void" for stated in verdict)
    assert voided >= 20 or RULES[rule].promises == "nothing" or RULES[rule].roster


def test_the_quick_check_of_the_advice_agrees_with_the_guarantees_after_every_good(rule):
    for instance in wrongly_advised(rule, 30, seed=9):
        allocator = Allocator.open("m", instance.terms)
        for good in instance.goods:
            allocator.allocate(np.array([good], float))
            void = any(stated.status == "void" for stated in allocator.fairness().guarantees)
            assert allocator.rule.advice_failed() is void, instance


def test_every_good_goes_to_one_agent_and_the_rows_say_so(rule):
    for instance in instances(wrongly_advised, rule, 20, seed=3):
        events = list(map(json.loads, events_of([records(instance)], restore=False)))
        assigned = [event for event in events if event["type"] == "assignment"]
        assert [(event["seq"], event["good"]) for event in assigned] == [
            (number + 1, str(number)) for number in range(len(instance.goods))
        ]
        recipients = [instance.agents.index(event["agent"]) for event in assigned]
        assert recipients == instance.play()[0]
        for index, row in enumerate(events[-1]["agents"].values()):
            hers = [g[index] for g, r in zip(instance.goods, recipients, strict=True) if r == index]
            worth = pytest.approx(sum(hers), rel=1e-15, abs=0)
            assert (row["goods"], row["value"]) == (len(hers), worth)


def test_events_are_the_same_under_any_split_and_a_restore_at_any_good(rule):
    rng = random.Random(4)
    longer = truly_advised(rule, 8, seed=4, most_goods=14)
    for instance in [*longer, *instances(wrongly_advised, rule, 8, seed=4)]:
        log = records(instance)
        cuts = [0, *sorted(rng.choices(range(len(log)), k=3)), len(log)]
        split = [log[start:end] for start, end in pairwise(cuts)]
        whole = events_of([log], restore=False)
        assert events_of([[record] for record in log], restore=True) == whole, instance
        assert events_of(split, restore=True) == whole, instance
        assert events_of(split, restore=False) == whole, instance


@pytest.mark.parametrize("agents", [2, 1000])
def test_promises_are_met_on_a_long_stream_and_among_many_agents(rule, agents):
    values = np.random.default_rng(5).integers(1, 9, 20_000 if agents == 2 else 60).tolist()
    instance = exactly_advised(rule, [[value] * agents for value in values])
    forecast = [[value, values.count(value)] for value in set(values)]
    advice = instance.advice | {"frequencies": dict.fromkeys(names(agents), forecast)}
    instance = Instance(rule, instance.agents, np.array(instance.goods), advice, {})
    if (rule, agents) in {("golden", 1000), ("two-thirds", 1000), ("reserve", 2)}:
        pytest.skip(f"{rule} does not run with {agents} agents")
    _, verdict = instance.play()
    assert verdict.welfare == sum(values)
    assert all(stated.status == "met" for stated in verdict.guarantees)


def test_equal_weights_change_no_recipient_and_no_measure(rule):
    for instance in truly_advised(rule, 25, seed=10):
        recipients, verdict = instance.play()
        same, weighted = replace(instance, weights=[0.3] * len(instance.agents)).play()
        assert same == recipients, instance
        if not RULES[rule].roster:
            assert weighted.model_dump(exclude={"agents"}) == verdict.model_dump(exclude={"agents"})


def test_weights_and_filters_are_honoured_if_declared_and_else_refused(rule):
    agents = names(3 if rule == "reserve" else 2)
    advice = {"identical": True, "frequencies": {agent: [[1, 40]] for agent in agents}}
    equal = {agent: {} for agent in agents}
    market = Market(equal, rule, advice)
    if RULES[rule].filters:
        assert [market.offer(1, eligible=["a1"]) for _ in range(5)] == ["a1"] * 5
        assert [market.offer(1, exclude=["a1"]) for _ in range(9)] == ["a0"] * 9
        given = Market(equal | {"a1": {"weight": 3}}, rule, advice).offer_many([1] * 40)
        assert given.count("a1") > 20
    else:
        with pytest.raises(Refusal, match="paced") as refused:
            market.offer(1, eligible=["a1"])
        assert (refused.value.reason, market.fairness().seq) == ("unsupported", 0)
        with pytest.raises(Refusal, match=r"weight.*paced"):
            Market(equal | {"a1": {"weight": 3}}, rule, advice)


def test_peek_names_the_next_recipient_and_changes_nothing(rule):
    for instance in instances(truly_advised, rule, 9, seed=11):
        market, peeked = instance.market(), []
        for number in range(len(instance.goods)):
            peeked.append(instance.agents.index(market.peek(**instance.offered(number))))
            instance.offer(market, number, number + 1)
        assert (peeked, market.close()) == instance.play(), instance


def test_the_rule_is_documented_with_an_example(rule):
    assert f'"{rule}"' in RULES[rule].__doc__.partition(">>>")[2]
