"""Rosters against their literal twin, on seeded logs. STREAM_ALLOC_ROSTER_LOGS sets how many."""

import json
import os
import random
from collections import Counter

import pytest

from stream_alloc import Market, Refusal
from stream_alloc.events.outputs import encode
from tests.support.driver import Driver
from tests.support.roster_checks import Lockstep, assert_matches, by_topic, failing_log, played
from tests.support.roster_logs import long_stretches, written

LOGS = int(os.environ.get("STREAM_ALLOC_ROSTER_LOGS", 100))
LOGS_A_TEST = 50
RULES = ["rota", "steady"]
OUTCOMES = {
    *("assignment", "fairness", "waiting", "done", "track", "returned", "agent", "period"),
    *("malformed", "invalid_value", "unknown_agent", "duplicate_good", "duplicate_period"),
    *("unsupported", "not_held", "nobody_eligible", "market_closed"),
}


def events_of(records, batch_sizes, restores=lambda: False):
    driver, lines = Driver(), list(map(written, records))
    while lines:
        size = batch_sizes()
        driver.send(*lines[:size])
        del lines[:size]
        if restores():
            driver.restart()
    return driver.events


def check_batches(run, seed):
    chance = random.Random(seed)
    longest = chance.choice([3, 12, 1000])
    found = events_of(
        run.records, lambda: chance.randint(1, longest), lambda: chance.random() < 0.7
    )
    found, due = by_topic(found), by_topic(run.driver.events)
    # A record that cannot be read is rejected when it is seen, which may be before its turn.
    for events in (found, due):
        events["rejected"].sort(key=lambda event: json.dumps(event, sort_keys=True))
    assert_matches(found, due, "batched")
    assert found == due


def call(market, record):
    fields = {name: value for name, value in record.items() if name not in ("type", "market")}
    kind = record.get("type", "good")
    if kind == "close":
        return market.close()
    if kind == "good":
        fields.pop("meta", None)
        recipient = market.offer(**fields)
        assert recipient == next((each.agent for each in market.assignments), None)
        return recipient
    methods = {"agent": "set_agent", "return": "give_back", "period": "start_period"}
    assert getattr(market, methods.get(kind, kind))(**fields) == market.assignments
    return None


def peeked(market, record):
    fields = ("values", "id", "eligible", "exclude", "assign_to")
    try:
        return market.peek(**{name: record[name] for name in fields if name in record})
    except Refusal as refusal:
        return refusal.reason


def check_market(run, seed):
    """The Python API gives the engine's answers, and the twin's rows after every event."""
    chance, (prediction, *records) = random.Random(seed), run.records
    market = Market(prediction["agents"], prediction["algorithm"], None, prediction["options"])
    for record, answer, standing in zip(records, run.answers[1:], run.standings, strict=True):
        kind = record.get("type", "good") if isinstance(record, dict) else None
        if kind is None or (kind == "close" and "id" in record):
            continue
        if chance.random() < 0.2:
            market = Market.load(market.save())
        peeks = kind == "good" and chance.random() < 0.5
        expected = peeks and peeked(market, record)
        try:
            recipient = call(market, record)
            given = [json.loads(encode(each)) for each in market.assignments]
            reasons = [each.reason for each in market.rejections]
        except Refusal as refusal:
            given, reasons = [], [refusal.reason]
            recipient = None if refusal.reason == "nobody_eligible" else refusal.reason
        assert not peeks or expected == recipient, f"peek gave {expected}, not {recipient}"
        answer = by_topic(answer)
        due = [each | {"market": "market", "meta": None} for each in answer["assignments"]]
        assert_matches(given, due, "assignments")
        assert reasons == [each["reason"] for each in answer["rejected"]]
        assert_matches(json.loads(encode(market.fairness())), standing, "fairness")


@pytest.mark.parametrize("first_seed", range(0, LOGS // len(RULES), LOGS_A_TEST))
@pytest.mark.parametrize("rule", RULES)
def test_the_engine_its_batches_and_the_python_api_agree_with_the_twin(rule, first_seed):
    outcomes = Counter()
    for seed in range(first_seed, first_seed + LOGS_A_TEST):
        run = played(seed, rule)
        outcomes += run.counts()
        for check in (check_batches, check_market):
            try:
                check(run, seed)
            except Exception as error:
                shown = failing_log(run.records, lambda run, c=check, s=seed: c(run, s))
                raise AssertionError(f"seed {seed}: {shown}") from error
    assert len(OUTCOMES - outcomes.keys()) <= 1, "the logs no longer try everything"


@pytest.mark.parametrize("seed", range(max(LOGS // 100, 2)))
def test_markets_that_share_batches_give_what_each_gives_alone(seed):
    chance = random.Random(seed)
    runs = {
        f"{rule}-{n}": played(f"{seed}/{n}", rule, f"{rule}-{n}") for rule in RULES for n in "ab"
    }
    turns = [market for market, run in runs.items() for _ in run.records]
    chance.shuffle(turns)
    records = {market: iter(run.records) for market, run in runs.items()}
    mixed = [next(records[market]) for market in turns]
    events = events_of(mixed, lambda: chance.randint(1, 60), lambda: chance.random() < 0.5)
    for market, run in runs.items():
        found, due = (
            by_topic(e | {"source": None} for e in each if e["market"] == market)
            for each in (events, run.driver.events)
        )
        for topics in (found, due):
            topics["rejected"].sort(key=json.dumps)
        assert found == due


@pytest.mark.parametrize("rule", RULES)
def test_long_stretches_give_what_their_records_give_one_by_one(rule):
    for seed in range(LOGS // 5):
        records, chance = long_stretches(seed, rule), random.Random(seed)
        singly = events_of(records, lambda: 1)
        batched = events_of(records, lambda c=chance: c.randint(20, 300))
        assert by_topic(batched) == by_topic(singly), f"seed {seed}"


def hostile_moves(chance, rule, names, number):
    for _ in range(8):
        eligible = chance.sample(names, chance.randint(2, len(names)))
        by_name = {name: chance.choice([0, 0.1, 0.5, 1, 1]) for name in names}
        values = by_name if rule == "steady" else chance.choice([0.5, 0.99, 1, 1])
        yield {"market": "m", "id": number, "values": values, "eligible": eligible}
    agent = {"type": "agent", "market": "m", "agent": chance.choice(names)}
    yield agent | {"weight": chance.choice([0.01, 1, 100])}


def strain(market, move):
    """How unfair a move would leave the market, by what its rule promises."""
    trial = Market.load(market.save())
    call(trial, move)
    event = trial.fairness()
    assert {guarantee.status for guarantee in event.guarantees} == {"met"}
    behind = [row.share - row.value for row in event.agents.values()]
    return (
        sum(each**2 for each in behind) if event.max_envy is None else event.max_envy + max(behind)
    )


@pytest.mark.parametrize("agents", range(2, 5 if LOGS < 1000 else 9))
@pytest.mark.parametrize("rule", RULES)
def test_the_promises_hold_against_a_search_that_sees_every_choice(rule, agents):
    chance, names = random.Random(agents), [f"agent-{number}" for number in range(agents)]
    terms = {"agents": names, "algorithm": rule, "options": {"report_every": 1}}
    run, market = Lockstep({"type": "prediction", "market": "m", **terms}), Market(**terms)
    furthest_behind = 0
    for number in range(40 if LOGS < 1000 else 400):
        moves = hostile_moves(chance, rule, names, number)
        move = max(moves, key=lambda move: strain(market, move))
        call(market, move)
        run.step(move)
        furthest_behind = max(furthest_behind, *(a.behind for a in run.twin.agents.values()))
    assert furthest_behind >= 0.45, "the search has become too weak to test anything"


def test_a_small_envy_is_reported_beside_a_huge_good():
    market = Market(["ana", "bo"], "steady")
    for values, agent in [([1e18, 1], "ana"), ([1e18, 1], "bo"), ([7, 0], "bo")]:
        market.offer(values, assign_to=agent)
    assert market.fairness().max_envy == 7
