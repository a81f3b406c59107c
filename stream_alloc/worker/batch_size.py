"""How much a partition with a backlog takes into one transaction.

A small batch is answered sooner and stays in the CPU's cache. But every market in a batch has a
fixed cost, and every bundle that it changes is written whole. So a batch grows with the open state.
"""

from typing import NamedTuple, Self

from stream_alloc.engine.engine import Engine

# Before any growth. The tasks divide a worker's bytes between them, which bounds its memory.
_WORKER_FETCH_BYTES, _MIN_FETCH_BYTES, _MAX_FETCH_BYTES = 12 * 2**20, 2**17, 3 * 2**20
_RECORDS, _WORK_SECONDS = 50_000, 0.2
# A batch is as many times larger as the state has steps of this size.
_STEP_BYTES, _MAX_GROWTH = 6 * 2**20, 8
# A market's fixed cost, as the bytes of table that take as long to write.
_MARKET_BYTES = 10_000
_FEED_RECORDS, _FEED_RECORDS_PER_MARKET = 4000, 200

# Opening a market takes as long as assigning a few hundred goods.
PREDICTIONS = 1000


class BatchSize(NamedTuple):
    growth: float
    feed_records: int  # Decoded at a time.

    @classmethod
    def of(cls, engine: Engine) -> Self:
        markets = engine.open_markets
        steps = (engine.table_bytes + _MARKET_BYTES * markets) / _STEP_BYTES
        feed_records = max(_FEED_RECORDS, _FEED_RECORDS_PER_MARKET * markets)
        return cls(min(max(steps, 1), _MAX_GROWTH), feed_records)

    @property
    def records(self) -> int:
        return int(_RECORDS * self.growth)

    @property
    def work_seconds(self) -> float:
        """What is still queued after this long is saved, so that other markets' events go out."""
        return _WORK_SECONDS * max(self.growth / 2, 1)

    def fetch_bytes(self, tasks: int) -> int:
        share = _WORKER_FETCH_BYTES // max(tasks, 1)
        return int(min(max(share, _MIN_FETCH_BYTES), _MAX_FETCH_BYTES) * self.growth)
