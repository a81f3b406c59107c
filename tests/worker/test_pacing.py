import heapq

import pytest

from stream_alloc.worker.pacing import (
    LONGEST_REST_SECONDS,
    MARKERS_SECONDS,
    CommitPacer,
)


def rests(partitions, seconds_between, records=1):
    """Of partitions whose next commit ends this long after their rest, over ten seconds."""
    pacer, commits, found = CommitPacer(), [0.0] * partitions, []
    while (now := heapq.heappop(commits)) < 10:
        found.append(pacer.rest_seconds(now, records))
        heapq.heappush(commits, now + found[-1] + seconds_between)
    return found


def test_a_light_load_waits_only_for_the_markers():
    assert set(rests(4, 0.04)) == {MARKERS_SECONDS}


@pytest.mark.parametrize("partitions", [1, 2, 4])
def test_busy_partitions_share_one_rate(partitions):
    assert len(rests(partitions, 0.001, records=2)) == pytest.approx(10 / 0.008, rel=0.02)


@pytest.mark.parametrize("partitions", [2, 3, 4])
@pytest.mark.parametrize(("records", "a_second"), [(1, 133), (6, 100), (14, 71), (5000, 71)])
def test_that_rate_falls_with_the_load(partitions, records, a_second):
    assert len(rests(partitions, 0.007, records)) == pytest.approx(10 * a_second, rel=0.02)


def test_no_partition_waits_long_however_many_are_busy():
    assert max(rests(200, 0.001)) == pytest.approx(LONGEST_REST_SECONDS)
