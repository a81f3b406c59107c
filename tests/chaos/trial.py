"""One seed: a deck of faults dealt under load, then the comparison. And the time of a takeover."""

import random
import time
import uuid
from collections import Counter
from dataclasses import dataclass

from stream_alloc.kafka.topics import partition_of
from tests.chaos.faults import QUOTAS, FaultInjector
from tests.chaos.load import Feeder, make_streams
from tests.support.command import COMMAND
from tests.support.pipeline import PATIENCE_SECONDS, Pipeline, wait_until
from tests.support.records import made_up, replayed

PARTITIONS = 4
MIN_SECONDS_BETWEEN_FAULTS, MEAN_SECONDS_BETWEEN_FAULTS = 1, 2.9
SPARE_SECONDS = 10
WORKERS = 3
STUCK_SECONDS = 200


@dataclass
class Outcome:
    assigned: int
    assigned_under_faults: int
    events: int
    faults: Counter
    faults_at_work: int
    quotas_felt: set
    problems: list


def new_pipeline(cluster, folder, name, partitions=PARTITIONS, create=True):
    home = folder / name
    home.mkdir()
    return Pipeline(cluster.bootstrap, f"{name}-{uuid.uuid4().hex[:6]}", home, partitions, create)


def prepare(seed, goods):
    """A seed's input, and the events that are due."""
    streams = make_streams(seed, goods)
    return streams, replayed(streams)


def run_trial(cluster, folder, seed, prepared, deck, command=COMMAND):
    chance = random.Random(seed)
    streams, expected = prepared
    with new_pipeline(cluster, folder, f"seed-{seed}") as pipeline:
        feeder = Feeder(pipeline, streams, chance)
        injector = FaultInjector(cluster, pipeline, feeder, chance, command)
        injector.healthy += [injector.add_worker() for _ in range(WORKERS)]
        for worker in injector.healthy:
            worker.wait_ready()
        struck, at_work = _deal(injector, list(deck), feeder, pipeline)
        events = pipeline.events
        under_faults = events.count("assignments")
        feeder.finish()
        _read_while_outputs_come(pipeline, expected.count())
        problems = pipeline.differences_from_replay(streams, expected)
        injector.check_workers()
        logs = "".join(worker.said() for worker in pipeline.workers)
        felt = {quota for quota in QUOTAS if f"such as {quota}" in logs}
        counts = events.count("assignments"), under_faults, events.count()
        return Outcome(*counts, struck, at_work, felt, problems + injector.problems)


def _deal(injector, deck, feeder, pipeline):
    """Strike each fault in turn, under a load that lasts until after the last.

    A fault is most telling in the middle of a commit, so it waits for outputs that are newer than
    the fault before it. If they are too long in coming, it strikes the recovery. Returns the
    faults, and how many of them found the workers committing.
    """
    struck, at_work, going_on, progress = Counter(), 0, {}, 0
    before = time.monotonic()
    earliest, latest = before + MIN_SECONDS_BETWEEN_FAULTS, before + SPARE_SECONDS
    while deck or going_on or progress < 1:
        time.sleep(0.03)
        now = time.monotonic()
        assert now < earliest + STUCK_SECONDS, f"stuck in {list(going_on)}, before {deck}"
        left = MEAN_SECONDS_BETWEEN_FAULTS * len(deck) + max(earliest - now, 0)
        progress = progress + (1 - progress) * min((now - before) / left, 0.5) if left else 1
        before = now
        feeder.send_until(progress)
        working = pipeline.read(0) > 0

        injector.check_workers()
        due = now > earliest and (working or now > latest)
        if due and (fault := next(filter(injector.can_strike, deck), None)):
            deck.remove(fault)
            going_on[getattr(injector, fault)()] = now
            struck[fault] += 1
            at_work += working
            earliest = now + MIN_SECONDS_BETWEEN_FAULTS
            latest += MEAN_SECONDS_BETWEEN_FAULTS
        for fault in [fault for fault, wake in going_on.items() if wake <= now]:
            if (pause := next(fault, None)) is None:
                del going_on[fault]
            else:
                going_on[fault] = now + pause
    feeder.send_until(1)
    return struck, at_work


def _read_while_outputs_come(pipeline, count):
    """A backlog may take long on a busy machine, so only silence ends the wait early."""
    read_at = time.monotonic()
    while pipeline.events.count() < count and time.monotonic() < read_at + PATIENCE_SECONDS:
        if pipeline.read(0.2):
            read_at = time.monotonic()


def time_takeover(cluster, folder):
    """Seconds from killing one of two workers until every partition has assigned a later good."""
    names = {partition_of(f"market-{n}", PARTITIONS): f"market-{n}" for n in range(100)}
    streams = [made_up(name, 20_001, agents=10, close=False) for name in names.values()]
    with new_pipeline(cluster, folder, "takeover") as pipeline:
        workers = [pipeline.start_worker(), pipeline.start_worker()]
        pipeline.send_streams(streams, slice(20_000))
        pipeline.wait_for(20_000 * PARTITIONS, "assignments")
        wait_until(lambda: all(w.metric("open_markets") == 2 for w in workers), "a fair share")
        killed = time.monotonic()
        workers[0].kill()
        pipeline.send_streams(streams, slice(20_000, None))
        pipeline.wait_for(20_001 * PARTITIONS, "assignments")
        return time.monotonic() - killed
