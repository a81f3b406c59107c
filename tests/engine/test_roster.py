"""What teams ask of a roster, one small log each. The twin's tests cover the mixtures."""

import json

import pytest

from stream_alloc.engine.state.rows import StateError
from stream_alloc.events import limits
from tests.support.driver import Driver, close, prediction

TEAM = ["ana", "bo", "cy"]


def event(kind, **fields):
    return {"type": kind, "market": "m", **fields}


def lead(number, **fields):
    return event("good", id=f"L{number}", **fields)


def leads(first, last):
    return [lead(number) for number in range(first, last + 1)]


def change(agent, **fields):
    return event("agent", agent=agent, **fields)


def done(number):
    return event("done", id=f"L{number}")


def give_back(number, agent, **fields):
    return event("return", id=f"L{number}", agent=agent, **fields)


def run(agents, *log, algorithm="rota", **options):
    driver = Driver()
    driver.send(prediction(agents=agents, algorithm=algorithm, options=options), *log)
    return driver


def recipients(driver):
    return " ".join(each["agent"] for each in driver.of_type("assignment"))


CAPPED = {"ana": {"capacity": 1}, "bo": {"capacity": 1}}
NEEDS = {
    "turns": (TEAM, leads(1, 6), "ana bo cy ana bo cy"),
    "part-timer": (
        {"ana": {}, "bo": {}, "cy": {"weight": 0.5}},
        leads(1, 10),
        "ana bo cy ana bo ana bo cy ana bo",
    ),
    "holiday": (
        TEAM,
        [change("cy", status="away"), *leads(1, 4), change("cy", status="active"), *leads(5, 10)],
        "ana bo ana bo cy ana bo cy ana bo",
    ),
    "new hire": (
        TEAM[:2],
        [*leads(1, 4), change("cy"), *leads(5, 8)],
        "ana bo ana bo cy ana bo cy",
    ),
    "never the author": (
        TEAM,
        [lead(n, exclude=[name]) for n, name in enumerate(["ana", "ana", "bo", "ana", "cy", "x"])],
        "bo cy ana cy bo ana",
    ),
    "capacity": (CAPPED, [*leads(1, 4), done(2), done(1)], "ana bo bo ana"),
    "decline": (TEAM, [*leads(1, 3), give_back(1, "ana"), *leads(4, 6)], "ana bo cy bo cy ana bo"),
    "no-show": (
        TEAM,
        [*leads(1, 3), give_back(1, "ana", credit=True), *leads(4, 6)],
        "ana bo cy bo ana cy ana",
    ),
    "owner": (
        TEAM,
        [lead(1, assign_to="cy"), lead(2, assign_to="cy"), *leads(3, 7)],
        "cy cy ana bo ana bo cy",
    ),
    "backup": (
        {"ana": {}, "bo": {"tier": 2}},
        [*leads(1, 2), change("ana", status="away"), *leads(3, 4)],
        "ana ana bo bo",
    ),
    "periods": (
        TEAM,
        [*leads(1, 4), event("period", period="tue"), *leads(5, 8)],
        "ana bo cy ana bo cy ana bo",
    ),
    "limit": (
        {"ana": {"limit": 1}, "bo": {"limit": 1}},
        [*leads(1, 3), event("period", period=2)],
        "ana bo bo",
    ),
    "nobody yet": ({}, [*leads(1, 3), change("ana"), change("bo"), lead(4)], "ana ana ana bo"),
}


@pytest.mark.parametrize("need", NEEDS)
def test_who_gets_what(need):
    agents, log, expected = NEEDS[need]
    driver = run(agents, *log, close(), track=100)
    assert (recipients(driver), driver.refused) == (expected, [])
    assert [each["status"] for each in driver.events[-1]["guarantees"]] == ["met"]
    assert list(driver.rows) == [b"c0/m", b"c1/m"]


def test_the_history_stands_among_the_assignments_in_order():
    driver = run(TEAM[:2], lead(1), lead(2), done(1), lead(3), lead(4), lead(5), track=2)
    told = [(e["type"], e["good"], e["seq"], e.get("reason")) for e in driver.events[1:]]
    assert told == [
        ("assignment", "L1", 1, None),
        ("assignment", "L2", 2, None),
        ("done", "L1", 2, None),
        ("assignment", "L3", 3, None),
        ("assignment", "L4", 4, None),
        ("done", "L2", 4, "track"),
        ("assignment", "L5", 5, None),
        ("done", "L3", 5, "track"),
    ]


BAD_EVENTS = [
    (change("ana", weight=0), "invalid_value", "weight is 0"),
    (change("ana", weight=None), "invalid_value", "weight is null; it must be a number"),
    (change("di", capacity=-1), "invalid_value", "capacity is -1"),
    (change("ana", status="ill"), "invalid_value", "status is"),
    (change("ana", capcity=3), "malformed", "capcity is not a known field (was capacity meant?)"),
    (done(9), "not_held", 'id "L9"'),
    (give_back(1, "bo"), "not_held", 'agent is "bo", but ana holds'),
    (give_back(1, "ana", credt=True), "malformed", "was credit meant?"),
    (give_back(1, "ana", assign_to="ana"), "malformed", "assign_to"),
    (give_back(1, "ana", assign_to="di"), "unknown_agent", "assign_to names di"),
    (lead(1), "duplicate_good", "is open"),
    (lead(2, eligible=["di"]), "unknown_agent", "eligible names di"),
    (lead(2, eligible="bo"), "malformed", 'eligible is "bo"; it must be a list'),
    (lead(2, values={"ana": 1, "bo": 2}), "invalid_value", "steady"),
    (lead(2, values=None), "invalid_value", "values is null"),
    (event("close", id="L1"), "malformed", '"done"'),
    (event("period", period="May"), "duplicate_period", 'period "May"'),
]


@pytest.mark.parametrize(("record", "reason", "words"), BAD_EVENTS)
def test_a_bad_event_is_one_rejection_that_names_the_field_and_changes_nothing(
    record, reason, words
):
    driver = run(TEAM, event("period", period="May"), lead(1), track=5)
    before = len(driver.events)
    driver.send(record)
    (rejected,) = driver.events[before:]
    assert (rejected["reason"], driver.written) == (reason, {})
    assert words in rejected["detail"]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"agents": {"ana": {"weight": 0}}}, "agents.ana.weight is 0"),
        ({"agents": {"ana": {"limit": -2}}}, "agents.ana.limit is -2"),
        ({"agents": {"ana": {"wieght": 2}}}, "was weight meant?"),
        ({"agents": {"ana": 2}}, "agents.ana is 2; it must be an object"),
        ({"agents": CAPPED, "options": {"track": 0}}, "options.track is 0"),
        ({"agents": CAPPED, "algorithm": "nash"}, "agents.ana.capacity needs a roster"),
        ({"agents": TEAM, "options": {"track": 9}}, "only rota and steady"),
        ({"agents": ["ana"]}, "2 or more"),
    ],
)
def test_a_bad_prediction_names_the_field(fields, words):
    driver = Driver()
    driver.send(prediction(**fields))
    (rejected,) = driver.events
    assert rejected["reason"] == "invalid_prediction"
    assert words in rejected["detail"]


@pytest.mark.parametrize(
    ("agents", "advice", "rule"),
    [
        ({"a": {}, "b": {}}, {"identical": True, "totals": {"a": 1, "b": 1}}, "rota"),
        ({"a": {"weight": 2}, "b": {}}, {"totals": {"a": 1, "b": 1}}, "paced"),
        ({"a": {"limit": 2}, "b": {}}, {"totals": {"a": 1, "b": 1}}, "steady"),
        ({"a": {}, "b": {}}, {}, "steady"),
        ({}, {"frequencies": {}}, "steady"),
    ],
)
def test_auto_with_an_object(agents, advice, rule):
    driver = Driver()
    driver.send(prediction(agents=agents, advice=advice))
    assert driver.events[0]["algorithm"] == rule


def test_a_market_that_has_not_opted_in_ignores_filters_and_says_so_once():
    filtered = [lead(n, values=1, eligible=["bo"], exclude=5, meta=n) for n in (1, 2)]
    driver = run(TEAM, *filtered, done(1), lead(3), close(), lead(4), algorithm="round-robin")
    assert recipients(driver) == "ana bo"
    assert "meta" not in driver.of_type("assignment")[0]
    assert driver.refused == [("L1", "malformed"), ("L3", "malformed"), ("L4", "malformed")]
    assert len(driver.notes) == 1


def test_a_repeat_names_who_was_last_given_the_id():
    driver = run(TEAM, lead(1), give_back(1, "ana"), done(1), track=5)
    driver.restart()
    driver.send(lead(1))
    assert driver.events[-1]["agent"] == "bo"


def test_a_good_that_all_have_returned_is_given_up_with_its_own_record():
    driver = run(TEAM[:2], lead(1, meta=[1]), give_back(1, "ana"), give_back(1, "bo"), track=5)
    assert [each["meta"] for each in driver.of_type("assignment")] == [[1], [1]]
    returned, rejected = driver.events[-2:]
    assert (returned["type"], rejected["reason"]) == ("returned", "nobody_eligible")
    assert json.loads(rejected["raw"]) == lead(1, meta=[1])


@pytest.mark.parametrize("explain", [False, True])
def test_meta_is_unchanged_in_value_or_left_off_with_the_reason(explain):
    long_numbers = b'{"market":"m","id":1,"meta":{"n":\n[123456789012345678901234567890, 0.10]}}'
    too_large = lead(2, meta="x" * limits.META_BYTES)
    driver = run(TEAM, long_numbers, too_large, lead(3, meta=float("nan")), explain=explain)
    first, second, third = driver.of_type("assignment")
    assert first["meta"] == {"n": [123456789012345678901234567890, 0.1]}
    assert ("100,000" in second["meta_left_off"], "meta" in second) == (True, False)
    assert "NaN" in third["meta_left_off"]


def test_why_names_the_candidates_the_runner_up_and_each_other_agents_reason():
    agents = {name: {} for name in ["ana", "bo", "author", "unskilled"]}
    agents |= {"ill": {"status": "away"}, "full": {"capacity": 0}, "spent": {"limit": 0}}
    agents["backup"] = {"tier": 2}
    eligible = [name for name in agents if name != "unskilled"]
    log = [lead(1, eligible=eligible, exclude=["author"]), give_back(1, "ana")]
    first, second, third = run(agents, *log, lead(2, assign_to="ill"), explain=True).of_type(
        "assignment"
    )
    assert first["why"] == {
        "reason": "furthest_behind",
        "text": first["why"]["text"],
        "candidates": ["ana", "bo"],
        "runner_up": "bo",
        "skipped": {
            "author": "excluded",
            "unskilled": "not_eligible",
            "ill": "away",
            "full": "at_capacity",
            "spent": "at_limit",
            "backup": "higher_tier",
        },
    }
    assert first["why"]["text"].startswith("ana was furthest behind")
    assert second["why"]["reason"] == "only_candidate"
    assert second["why"]["skipped"]["ana"] == "returned_it"
    assert (third["agent"], third["why"]["reason"]) == ("ill", "assign_to")


def test_every_queue_has_its_limit(monkeypatch):
    driver = run({}, *leads(1, 3), max_waiting=2)
    assert driver.refused == [("L3", "nobody_eligible")]
    monkeypatch.setattr(limits, "ROSTER_GOODS_BYTES", 2 * len(json.dumps(lead(1))))
    assert run({}, *leads(1, 3)).refused == [("L3", "nobody_eligible")]
    assert [each["good"] for each in run(TEAM, *leads(1, 4), track=9).of_type("done")] == [
        "L1",
        "L2",
    ]
    monkeypatch.setattr(limits, "ROSTER_NAMES", 3)
    periods = [event("period", period=number) for number in range(4)]
    assert run(TEAM, change("di"), *periods).refused == [(None, "too_large")] * 2


def test_the_events_of_the_largest_roster_fit_in_a_kafka_message():
    agents = {f"{n:0196}": {"weight": 1 / 3 + n / 7} for n in range(limits.AGENTS)}
    good = lead("x" * 1000, values=1e100 / 3, meta="x" * (limits.META_BYTES - 2))
    driver = Driver()
    driver.feed(prediction(agents=agents, algorithm="rota", options={"explain": True}), good)
    driver.feed(
        lead(2, values=1e100 / 7, eligible=list(agents)[:1]), event("period", period="x" * 1024)
    )
    while driver.engine.busy:
        driver.engine.work()
    output = driver.engine.drain()
    assert (output.assigned, output.rejections) == (2, [])
    sizes = [len(each) for run in output.runs for each in run.events]
    assert max(*sizes, *map(len, driver.engine.changed_rows().values())) < 1_040_000


@pytest.mark.parametrize("algorithm", ["rota", "steady"])
def test_what_a_good_writes_does_not_follow_the_goods_that_wait_or_are_open(algorithm):
    backlog = [lead(n, eligible=["cy"] if n % 2 else TEAM[:2]) for n in range(4000)]
    driver = run(TEAM, change("cy", status="away"), *backlog, algorithm=algorithm, track=5000)
    driver.send(lead("new"), done(0))
    assert sum(len(row or b"") for row in driver.written.values()) < 4000


@pytest.mark.parametrize("letter", "oueb")
def test_a_missing_row_of_a_roster_is_never_ignored(letter):
    rows = run(CAPPED, *leads(1, 3), algorithm="steady").rows
    del rows[next(key for key in rows if key.startswith(letter.encode()))]
    with pytest.raises(StateError, match="market 'm'"):
        Driver(rows).send(lead(4))


def test_a_roster_on_the_slow_route_takes_turns_with_the_other_markets():
    driver = run({}, lead("first"))
    driver.feed(*leads(1, 3000))
    driver.engine.work()
    assert 0 < len(driver.engine.drain().lines().splitlines()) < 3000


@pytest.mark.parametrize("algorithm", ["rota", "steady"])
def test_a_good_that_waits_does_not_free_a_place_for_a_later_one(algorithm):
    agents = {"ana": {}, "bo": {}, "cy": {"status": "away"}}
    opening = prediction(agents=agents, algorithm=algorithm, options={"track": 20})
    log = [opening, lead(0), lead("w", eligible=["cy"]), *leads(1, 40), close()]
    at_once, singly = Driver(), Driver()
    at_once.send(*log)
    for record in log:
        singly.send(record)
    assert at_once.events == singly.events
    assert sum(row["open"] for row in at_once.events[-1]["agents"].values()) == 20
