import argparse
import os
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests import chaos
from tests.chaos.faults import BROKER_SETTINGS, LOGIN_SECONDS, QUOTAS, USER, make_deck
from tests.chaos.lost_coordinator import lose_coordinator_in_a_commit
from tests.chaos.trial import prepare, run_trial, time_takeover
from tests.support.relay import RelayedCluster

TAKEOVER_SECONDS = 15
BROKEN_WORKER = [sys.executable, str(Path(__file__).with_name("broken_worker.py"))]


def say(text):
    print(text, flush=True)


def against_replay(problems):
    return "\n  ".join(["FAILED", *problems]) if problems else "equal to replay"


def prepare_ahead(thread, seeds, goods):
    """Each seed with its input and events, which are made while the step before it runs."""
    first = thread.submit(prepare, seeds[0], goods)

    def in_turn(coming):
        for seed, following in zip(seeds, [*seeds[1:], None], strict=True):
            prepared = coming.result()
            if following is not None:
                coming = thread.submit(prepare, following, goods)
            yield seed, prepared

    return in_turn(first)


def run_seeds(cluster, folder, seeds, rounds):
    assigned, events, faults, felt, failed = 0, 0, Counter(), set(), []
    for seed, prepared in seeds:
        started = time.monotonic()
        outcome = run_trial(cluster, folder, seed, prepared, make_deck(random.Random(seed), rounds))
        problems = outcome.problems
        say(
            f"seed {seed}: {outcome.assigned:,} goods ({outcome.assigned_under_faults:,} of them "
            f"before the faults ended), {outcome.faults.total()} faults "
            f"({outcome.faults_at_work} while outputs were being committed), "
            f"{time.monotonic() - started:.0f} s: {against_replay(problems)}"
        )
        assigned, events = assigned + outcome.assigned, events + outcome.events
        faults += outcome.faults
        felt |= outcome.quotas_felt
        failed += [seed] * bool(problems)
    say(f"in all: {assigned:,} goods, {events:,} events, {faults.total()} faults under load")
    say("  " + ", ".join(f"{name} {count}" for name, count in sorted(faults.items())))
    say(f"  and throughout, the workers' logins expired every {LOGIN_SECONDS} s")
    if unfelt := sorted(QUOTAS.keys() - felt):
        say(f"FAILED: no worker was throttled by {', '.join(unfelt)}, so that was not tested")
    say(f"FAILED: seeds {failed}" if failed else "none lost, none twice, all equal to replay")
    return not (failed or unfelt)


def checker_can_fail(cluster, folder):
    deck = ["reset_connections"]
    problems = run_trial(cluster, folder, -1, prepare(-1, 30_000), deck, BROKEN_WORKER).problems
    caught = [problem for problem in problems if problem.endswith("twice")]
    finding = caught[0] if caught else f"NOT CAUGHT; the checker found {problems or 'nothing'}"
    say(f"a worker with its transaction broken: {finding}")
    return bool(caught)


def takeover_is_quick(cluster, folder):
    seconds = time_takeover(cluster, folder)
    say(f"a new owner assigns {seconds:.1f} s after a kill (the limit is {TAKEOVER_SECONDS})")
    return seconds < TAKEOVER_SECONDS


def commit_outlasts_coordinator(folder):
    problems = lose_coordinator_in_a_commit(folder)
    say(f"a coordinator killed in a commit and started again at once: {against_replay(problems)}")
    return not problems


def main():
    parser = argparse.ArgumentParser("python -m tests.chaos", description=chaos.__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(1, 6), metavar="SEED")
    parser.add_argument("--goods", type=int, default=2_050_000, help="for each seed")
    parser.add_argument("--rounds", type=int, default=2, help="of every fault, for each seed")
    given = parser.parse_args()
    # A broker is killed again before Java's optimising compiler pays back the time that it takes.
    os.environ.setdefault("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1")
    folder = Path(tempfile.mkdtemp(prefix="stream-alloc-chaos-"))
    say(f"starting three brokers; the workers' logs are kept in {folder} if anything fails")
    seeds = prepare_ahead(ThreadPoolExecutor(1), given.seeds, given.goods)
    passed = [commit_outlasts_coordinator(folder)]
    with RelayedCluster(3, BROKER_SETTINGS, users=[USER]) as cluster:
        passed += [
            checker_can_fail(cluster, folder),
            takeover_is_quick(cluster, folder),
            run_seeds(cluster, folder, seeds, given.rounds),
        ]
    if not all(passed):
        sys.exit(1)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
