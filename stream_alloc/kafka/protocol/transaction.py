"""The writes of one transaction, and a producer that commits them or raises."""

import asyncio
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from aiokafka.client import CoordinationType
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.protocol.transaction import (
    AddPartitionsToTxnRequest,
    EndTxnRequest,
    InitProducerIdRequest,
)
from aiokafka.structs import TopicPartition
from kafka import errors

from stream_alloc.codec.byte_column import ByteColumn
from stream_alloc.kafka.protocol.client import REQUEST_TIMEOUT_MS, ProtocolClient
from stream_alloc.kafka.protocol.errors import (
    RetriableError,
    TaskRestartError,
    TransactionTimedOut,
    UnconfirmedWrite,
    raise_for_code,
)
from stream_alloc.kafka.protocol.records import BATCH_BYTES, NO_HEADERS, RecordBatchBuilder

TRANSACTION_TIMEOUT_MS = 60_000
_MIN_TIMEOUT_MS = 1000
# A batch that is refused for a time older than this may pass when it is made again.
_STALE_MS = 5000
# The coordinator has a connection of its own, so that a byte quota does not delay a commit.
_RECORDS, _COORDINATOR = "records", "transactions"
_ALL_REPLICAS = -1
_SEQUENCE_MODULUS = 2**31
_TOO_LARGE = {errors.MessageSizeTooLargeError.errno, errors.RecordListTooLargeError.errno}
_NOT_ATTEMPTED = errors.OperationNotAttemptedError.errno

# Given a topic and a value that it refused as too large, returns a shorter value or raises.
Shorten = Callable[[str, bytes], bytes]
Batches = dict[TopicPartition, deque[RecordBatchBuilder]]
# As a produce request has them: by topic, pairs of a partition and its batch.
TopicData = dict[str, list[tuple[int, bytes]]]


class Transaction:
    """The record batches of one transaction, in order for each topic and partition."""

    def __init__(self, timestamp_ms: int) -> None:
        self.timestamp_ms = timestamp_ms
        self.batches: Batches = {}

    @classmethod
    def now(cls) -> "Transaction":
        return cls(int(time.time() * 1000))

    def add(
        self,
        topic: str,
        partition: int,
        keys: Sequence[bytes | None],
        values: Sequence[bytes | None],
        headers: Sequence[bytes | None] | None = None,
    ) -> None:
        """`keys` and `headers` have one for each value, or one for all."""
        if not values:
            return
        if (queue := self.batches.get((topic, partition))) is None:
            queue = deque([RecordBatchBuilder(self.timestamp_ms)])
            self.batches[TopicPartition(topic, partition)] = queue
        keys, values = ByteColumn.of(keys), ByteColumn.of(values)
        headers = ByteColumn.of(headers or NO_HEADERS)
        while (taken := queue[-1].add(keys, values, headers)) < len(values):
            headers = headers[taken:] if len(headers) > 1 else headers
            keys, values = keys[taken:] if len(keys) > 1 else keys, values[taken:]
            queue.append(RecordBatchBuilder(self.timestamp_ms))

    def add_rows(self, topic: str, partition: int, rows: dict[bytes, bytes | None]) -> None:
        """Empties `rows` a record batch at a time, so that large state is not held three times."""
        keys, values, size_bytes = [], [], 0
        for key in list(rows):
            keys.append(key)
            values.append(value := rows.pop(key))
            size_bytes += len(value or b"")
            if size_bytes >= BATCH_BYTES or not rows:
                self.add(topic, partition, keys, values)
                keys, values, size_bytes = [], [], 0

    @property
    def size_bytes(self) -> int:
        return sum(batch.size_bytes for queue in self.batches.values() for batch in queue)


class TransactionalProducer:
    """Unusable after an exception. A new one's `fence` ends the transaction that it left open."""

    def __init__(self, client: ProtocolClient, transactional_id: str, shorten: Shorten) -> None:
        self._client = client
        self._id = transactional_id
        self._shorten = shorten
        self._identity = (-1, -1)
        self._sequences: Counter[TopicPartition] = Counter()
        self.last_offsets: dict[TopicPartition, int] = {}
        self.timeout_ms = TRANSACTION_TIMEOUT_MS
        self.timeout_is_longest = False  # The broker has refused a longer one.
        # How long a quota held back the last transaction while it was open.
        self.throttled_seconds = 0.0

    async def fence(self, timeout_ms: int = TRANSACTION_TIMEOUT_MS) -> None:
        """Lock out every earlier holder of this id, and commit or abort what it left open.

        Transactions get `timeout_ms`, halved until the broker's transaction.max.timeout.ms allows.
        """
        too_long = errors.InvalidTransactionTimeoutError.errno

        async def attempt() -> Any:
            while True:
                response = await self._ask(InitProducerIdRequest(self._id, self.timeout_ms))
                if response.error_code != too_long or self.timeout_ms <= _MIN_TIMEOUT_MS:
                    raise_for_code(response.error_code, f"take the transactional id {self._id}")
                    return response
                self.timeout_ms = max(self.timeout_ms // 2, _MIN_TIMEOUT_MS)
                self.timeout_is_longest = True

        self.timeout_ms = timeout_ms
        response = await self._client.retry(attempt)
        self._identity = (response.producer_id, response.producer_epoch)

    async def commit(self, transaction: Transaction) -> None:
        """Write and commit all of `transaction`, emptying it on the way to free its memory."""
        # What is owed to a quota is waited out first, since the timeout runs from the next request.
        if pause := self._client.throttle_seconds(_RECORDS):
            await asyncio.sleep(pause)
        clock, timeout = asyncio.get_running_loop().time, self.timeout_ms / 1000
        started, size_bytes, self.throttled_seconds = clock(), transaction.size_bytes, 0
        share_sent = 0.0
        try:
            await self._client.retry(lambda: self._add_partitions(transaction.batches))
            while transaction.batches:
                pause = self._client.throttle_seconds(_RECORDS)
                self.throttled_seconds += pause
                # Giving up early saves the quota for a transaction that can commit.
                if pause and clock() + pause - started > timeout * min(1, 0.1 + 2 * share_sent):
                    break
                await self._client.retry(lambda: self._send_round(transaction.batches))
                share_sent = 1 - transaction.size_bytes / size_bytes
            else:
                await self._end()
                return
        except TaskRestartError as error:
            # Retries that ran out show an outage, and not a transaction that is too large.
            if clock() - started < timeout or isinstance(error.__cause__, RetriableError):
                raise
        throttled = self.throttled_seconds > (clock() - started) / 2
        raise TransactionTimedOut(
            f"a transaction of {size_bytes:,} bytes takes over {timeout:g} s"
            + " under the cluster's producer_byte_rate" * throttled,
            share_sent,
            throttled=throttled,
        )

    async def _ask(self, request: Any) -> Any:
        node = await self._client.coordinator(CoordinationType.TRANSACTION, self._id)
        return await self._client.write(node, request, _COORDINATOR)

    async def _end(self) -> None:
        """Ask for the commit until a coordinator has answered, even after a lost response.

        A coordinator that is killed and started again may finish, on only some partitions, a commit
        that its successor never heard of. A new epoch would then abort it on the others.
        """
        unconfirmed: list[UnconfirmedWrite] = []

        async def attempt() -> None:
            try:
                response = await self._ask(EndTxnRequest(self._id, *self._identity, True))
            except UnconfirmedWrite as error:
                unconfirmed.append(error)
                raise RetriableError(str(error)) from error
            raise_for_code(response.error_code, "commit")

        await self._client.retry(attempt, TRANSACTION_TIMEOUT_MS / 1000)
        if unconfirmed:
            # It may still arrive, and would end this epoch's next transaction half-written.
            raise unconfirmed[0]

    async def _add_partitions(self, partitions: Iterable[TopicPartition]) -> None:
        by_topic = defaultdict(list)
        for topic, partition in partitions:
            by_topic[topic].append(partition)
        request = AddPartitionsToTxnRequest(self._id, *self._identity, list(by_topic.items()))
        response = await self._ask(request)
        codes = [(code, topic) for topic, rows in response.errors for _, code in rows]
        # OPERATION_NOT_ATTEMPTED only says that another partition has the real error.
        for code, topic in sorted(codes, key=lambda row: row[0] == _NOT_ATTEMPTED):
            raise_for_code(code, f"write to {topic}")

    async def _send_round(self, batches: Batches) -> None:
        """Send each partition's next batch; a request may carry only one for a partition."""
        by_leader: dict[int, TopicData] = {}
        for (topic, partition), queue in batches.items():
            data = queue[0].build(*self._identity, self._sequences[topic, partition])
            topics = by_leader.setdefault(self._client.leader(topic, partition), {})
            topics.setdefault(topic, []).append((partition, data))
        sends = [self._send(node, topics, batches) for node, topics in by_leader.items()]
        # Every response is awaited, so that no retry overtakes a request still on its way.
        failures = filter(None, await asyncio.gather(*sends, return_exceptions=True))
        # An error that cannot be retried goes first.
        if ranked := sorted(failures, key=lambda error: isinstance(error, RetriableError)):
            raise ranked[0]

    async def _send(self, node: int, topics: TopicData, batches: Batches) -> None:
        wait_ms = REQUEST_TIMEOUT_MS * 2 // 3
        request = ProduceRequest(self._id, _ALL_REPLICAS, wait_ms, list(topics.items()))
        response = await self._client.write(node, request, _RECORDS)
        refused = []
        for topic, rows in response.topics:
            for partition, code, offset, *_ in rows:
                target = TopicPartition(topic, partition)
                queue = batches[target]
                if code in _TOO_LARGE:
                    queue.extendleft(reversed(self._split(topic, queue.popleft())))
                elif code == errors.InvalidTimestampError.errno and _is_stale(queue[0]):
                    raise TaskRestartError(f"{topic} refused records that had waited too long")
                elif code:
                    refused.append((code, topic))
                else:
                    written = queue.popleft().count
                    self._sequences[target] = (
                        self._sequences[target] + written
                    ) % _SEQUENCE_MODULUS
                    self.last_offsets[target] = offset + written - 1
                    if not queue:
                        del batches[target]
        for code, topic in refused:
            raise_for_code(code, f"write to {topic}")

    def _split(self, topic: str, batch: RecordBatchBuilder) -> list[RecordBatchBuilder]:
        """Smaller batches, for a topic whose size limit is below Kafka's default."""
        records, half = batch.records(), batch.count // 2
        if half:
            parts = [records.part(slice(half)), records.part(slice(half, None))]
        else:
            shorter = self._shorten(topic, records.values[0] or b"")
            parts = [records._replace(values=ByteColumn.of([shorter]))]
        smaller = [RecordBatchBuilder(batch.timestamp_ms) for _ in parts]
        for each, part in zip(smaller, parts, strict=True):
            each.add(part.keys, part.values, part.headers)
        return smaller


def _is_stale(batch: RecordBatchBuilder) -> bool:
    return time.time() * 1000 - batch.timestamp_ms > _STALE_MS
