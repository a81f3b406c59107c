"""Every step of claim and commit fails in every way, and the events are still those of replay."""

import asyncio
import functools
import json
import random

import pytest

from stream_alloc.engine.limits import Limits
from stream_alloc.errors import CannotRun
from stream_alloc.kafka.protocol.transaction import TransactionalProducer
from stream_alloc.kafka.topics import partition_of
from tests.chaos.broken_worker import commit_in_two
from tests.support.records import differences, line, made_up, replayed
from tests.worker.simulation.clock import run_virtually
from tests.worker.simulation.world import FAULTS, World

WRITES = {"InitProducerId", "AddPartitionsToTxn", "Produce", "EndTxn"}


@functools.cache
def scenario():
    streams = [
        made_up("home", 24, report_every=10),
        made_up("astray", 12, algorithm="threshold"),
        made_up("late", 12, algorithm="picking"),
    ]
    streams[0].goods[9:9] = [streams[0].goods[3], line(market="home", id="bad", values=-1)]
    return streams, replayed(streams)


async def play(world):
    """Three rounds of input; gives the differences from replay."""
    streams, expected = scenario()
    home, astray, late = streams
    partitions = {s.market: partition_of(s.market, 2) ^ (s is astray) for s in streams}
    world.start()
    for round_, predicted in enumerate([[home, astray], [late], []]):
        for stream in predicted:
            world.put("predictions", partitions[stream.market], [stream.prediction])
        for stream in streams:
            size = -(-len(stream.goods) // 3)
            world.put("goods", partitions[stream.market], stream.goods[round_ * size :][:size])
        await asyncio.sleep(0.15)
    world.choose_fault, chosen = (lambda *_: None), world.choose_fault
    await world.settle()
    world.choose_fault = chosen
    return differences(world.events(), expected, partitions)


def simulate(**options):
    async def run():
        world = World(**options)
        return world, await play(world)

    return run_virtually(run())


def at_random(seed, rate):
    chance = random.Random(seed)
    return lambda *_: chance.choice(FAULTS) if chance.random() < rate else None


@pytest.mark.parametrize("fault", FAULTS)
def test_each_step_of_claim_and_commit_can_fail(fault):
    clean, problems = simulate()
    assert not problems
    # Both claims whole, then every write of the transactions that follow.
    claimed = clean.requests.index("Fetch")
    steps = [n for n, name in enumerate(clean.requests) if n <= claimed or name in WRITES][:75]
    failed = set()
    for step in steps:
        world, problems = simulate(choose_fault=lambda n, _, at=step: fault if n == at else None)
        assert not problems, f"{fault} at request {step}, {clean.requests[step]}"
        failed |= {name for name, _ in world.faults}
    assert failed >= {*WRITES, "FindCoordinator", "Fetch"}


@pytest.mark.parametrize("seed", range(40))
def test_faults_upon_faults(seed):
    world, problems = simulate(seed=seed, choose_fault=at_random(seed, 0.1))
    assert world.faults
    assert not problems


def aborted(world):
    return [e for log in world.broker.logs.values() for e in log if e.fate == "aborted"]


@pytest.mark.parametrize("fault", ["request lost", "answer lost", "request late"])
def test_a_commit_that_was_asked_for_is_never_aborted(fault):
    clean, _ = simulate()
    for step in [n for n, name in enumerate(clean.requests) if name == "EndTxn"]:
        world, problems = simulate(choose_fault=lambda n, _, at=step: fault if n == at else None)
        assert world.faults == [("EndTxn", fault)]
        assert (problems, aborted(world)) == ([], [])
        assert world.metrics.faults._value.get() == 1


def test_a_commit_is_seen_through_when_the_next_batch_fails():
    stream, outage = made_up("m", 400), {"EndTxn", "TopicIds"}

    async def run(seed):
        def from_the_fourth_commit(_, name):
            begun = world.requests.count("AddPartitionsToTxn") >= 4
            return "request lost" if begun and name in outage else None

        world = World(partitions=1, seed=seed, choose_fault=from_the_fourth_commit)
        world.put("predictions", 0, [stream.prediction])
        for good in stream.goods:
            world.put("goods", 0, [good])
        world.start()
        await world.settle(45)
        world.choose_fault = lambda *_: None
        await world.settle()
        return world

    worlds = [run_virtually(run(seed)) for seed in range(5)]
    # Only with some timings is the next batch confirmed during that commit.
    assert outage in [{name for name, _ in world.faults} for world in worlds]
    for world in worlds:
        assert not aborted(world)
        assert not differences(world.events(), replayed([stream]), ["m"])


def test_an_outage_that_outlasts_a_commit_is_reported_as_one(caplog):
    async def run():
        world = World(choose_fault=lambda _, name: "request lost" if name == "EndTxn" else None)
        world.start()
        await world.settle(70)

    run_virtually(run())
    assert "must be claimed again: unconfirmed write" in caplog.text
    assert "takes over 60 s" not in caplog.text


def test_a_broken_transaction_is_caught(monkeypatch):
    async def run():
        world = World(partitions=1)
        stream = made_up("m", 10, close=False)
        world.put("predictions", 0, [stream.prediction])
        world.put("goods", 0, stream.goods)
        world.start()
        while not world.events().count("assignments"):
            await asyncio.sleep(0.01)
        world.kill(0)
        await world.settle()
        return differences(world.events(), replayed([stream]), ["m"])

    assert run_virtually(run()) == []
    monkeypatch.setattr(TransactionalProducer, "commit", commit_in_two)
    assert "m, assignments: 0 lost, 10 twice" in run_virtually(run())


def test_an_idle_task_writes_nothing():
    async def run():
        world = World()
        await play(world)
        before = len(world.requests)
        await world.settle(60)
        return set(world.requests[before:])

    assert run_virtually(run()) == {"Fetch", "TopicIds"}


def test_no_good_is_refused_while_its_prediction_waits_to_be_forwarded():
    stream, orphan = made_up("m", 60), made_up("orphan", 30, close=False)
    home = partition_of("m", 2)

    async def run():
        world = World(limits=Limits(waiting_per_market=10))
        world.put("predictions", 1 - home, [stream.prediction])
        for good in stream.goods:
            world.put("goods", home, [good])
        world.put("goods", home, orphan.goods)
        world.start(home)
        await world.settle()
        assert world.events().count() == 0
        world.start(1 - home)
        await world.settle()
        return world.events()

    events = run_virtually(run())
    assert not differences(events, replayed([stream]), ["m"])
    assert [event["reason"] for event in events.of("rejected", "orphan")] == ["no_prediction"] * 20


def test_a_cancel_reaches_goods_that_are_still_to_be_forwarded():
    home = partition_of("typo", 2)

    async def run():
        world = World()
        world.put("goods", 1 - home, made_up("typo", 5, close=False).goods)
        world.put("predictions", home, [line(type="cancel", market="typo")])
        world.start(home)
        await world.settle()
        world.start(1 - home)
        await world.settle()
        return world.events().of("rejected", "typo")

    assert [event["reason"] for event in run_virtually(run())] == ["no_prediction"] * 5


def test_a_plan_holds_up_only_its_own_market_and_survives_a_takeover():
    planned, other = made_up("planned", 20, algorithm="picking"), made_up("other", 20)

    async def run():
        world = World(partitions=1)
        world.plan_seconds = 10
        world.start()
        for stream in (planned, other):
            world.put("predictions", 0, [stream.prediction])
            world.put("goods", 0, stream.goods)
            await world.settle(1)
        assert world.events().count("assignments") == 20
        world.kill(0)
        await world.settle(15)
        return world.events()

    expected = replayed([planned, other])
    assert not differences(run_virtually(run()), expected, ["planned", "other"])


def with_size_limits(limits, stream):
    async def run():
        world = World(partitions=1)
        world.broker.size_limits = {world.topics.named(name): n for name, n in limits.items()}
        world.put("predictions", 0, [stream.prediction])
        world.put("goods", 0, stream.goods)
        world.start()
        await world.settle()
        return world.events()

    return run_virtually(run())


def test_a_topic_with_a_low_size_limit_does_not_hold_up_the_partition():
    stream = made_up("m", 100, agents=40)
    stream.goods.insert(50, line(market="m", id="bad", values=-1, padding="x" * 5000))
    events = with_size_limits({"assignments": 500, "fairness": 1500, "rejected": 1000}, stream)
    expected = replayed([stream])
    assert events.of("assignments", "m") == expected.of("assignments", "m")
    assert events.of("fairness", "m") == [e | {"agents": {}} for e in expected.of("fairness", "m")]
    [rejected] = events.of("rejected", "m")
    assert rejected["truncated"]
    assert stream.goods[50].decode().startswith(rejected["raw"])
    assert len(json.dumps(rejected)) > 500


def test_state_that_cannot_be_written_stops_the_worker_with_the_remedy():
    with pytest.raises(CannotRun, match=r"simulated\.state refused .*max\.message\.bytes"):
        with_size_limits({"state": 300}, made_up("m", 10, agents=40, close=False))
