"""How much one transaction may hold, so that it commits in time under a quota or on a slow link.

The bytes that a record causes are not known beforehand: a good in a market of 2,000 agents changes
a hundred times the state that one in a market of two does. So the limit follows what happened.
"""

import logging

from stream_alloc.errors import CannotRun
from stream_alloc.kafka.protocol.errors import TransactionTimedOut
from stream_alloc.kafka.protocol.transaction import TRANSACTION_TIMEOUT_MS, TransactionalProducer
from stream_alloc.worker.metrics import INPUTS

log = logging.getLogger(__name__)

# The default of the brokers' transaction.max.timeout.ms.
MAX_TIMEOUT_MS = 900_000
# A limit that has grown this far is lifted.
_MOST_RECORDS = 200_000
# The share of its timeout that a transaction should spend waiting for a quota, at most.
_THROTTLED_SHARE = 0.1


class StepSize:
    """One partition's limits. They outlast its claims."""

    def __init__(self) -> None:
        self.max_records: int | None = None
        self.timeout_ms = TRANSACTION_TIMEOUT_MS  # To ask for at the next claim.

    def committed(self, records: int, producer: TransactionalProducer) -> None:
        self.timeout_ms = TRANSACTION_TIMEOUT_MS
        allowed_seconds = _THROTTLED_SHARE * min(producer.timeout_ms, self.timeout_ms) / 1000
        if producer.throttled_seconds > allowed_seconds:
            self._shrink(records / 2)
        elif self.max_records and producer.throttled_seconds < allowed_seconds / 2:
            grown = max(self.max_records, 2 * records)
            self.max_records = grown if grown < _MOST_RECORDS else None

    def timed_out(
        self, records: int, producer: TransactionalProducer, error: TransactionTimedOut
    ) -> None:
        """Raises CannotRun if the step can be made neither smaller nor slower."""
        longest = producer.timeout_is_longest or producer.timeout_ms >= MAX_TIMEOUT_MS
        # Some steps ignore the limit: a plan is saved whole, and a cancel rejects all at once.
        limit = self.max_records
        indivisible = limit == 1 or (limit and records > len(INPUTS) * limit)
        if error.throttled and longest and indivisible:
            raise CannotRun(
                f"{error}, and cannot be made smaller; nothing is lost: raise that quota "
                "(kafka-configs.sh) or the brokers' transaction.max.timeout.ms, and start again"
            ) from error
        self._shrink(min(records, limit or records) * error.share_sent / 4)
        self.timeout_ms = min(2 * producer.timeout_ms, MAX_TIMEOUT_MS)
        log.info("Transactions now take at most %d records", self.max_records)

    def _shrink(self, records: float) -> None:
        self.max_records = max(1, min(int(records), self.max_records or _MOST_RECORDS))
