"""When a partition that has caught up may fetch again, and so how often a worker commits.

A transaction costs the worker and the broker about the same whether it holds one good or a hundred.
Partitions that commit back to back therefore fill the machine at any rate, and queue behind each
other. So a worker's partitions take turns. A light load leaves turns unused, and never waits.
"""

import math

# More records in a commit show a higher load, at which a longer turn saves more than it delays.
TURN_SECONDS, SECONDS_PER_RECORD, LONGEST_TURN_SECONDS = 0.007, 0.0005, 0.014
# Kafka takes about this long to write a commit's markers, and until then refuses the next.
MARKERS_SECONDS = 0.004
# With many busy partitions, latency matters more than the turns.
LONGEST_REST_SECONDS = 0.05
_SAVED_TURNS = 8


class CommitPacer:
    def __init__(self) -> None:
        self._next_turn = -math.inf

    def rest_seconds(self, now: float, records: int) -> float:
        """Take a turn, after a commit of this many records."""
        turn = max(self._next_turn, now - _SAVED_TURNS * TURN_SECONDS)
        turn = min(turn, now + LONGEST_REST_SECONDS)
        length = min(TURN_SECONDS + SECONDS_PER_RECORD * records, LONGEST_TURN_SECONDS)
        self._next_turn = turn + length
        return max(turn - now, MARKERS_SECONDS)
