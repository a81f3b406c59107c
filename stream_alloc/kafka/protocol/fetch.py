"""Reading one partition of one topic in `read_committed` mode."""

import asyncio
import contextlib
import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord
from kafka.errors import OffsetOutOfRangeError

from stream_alloc.errors import CannotRun
from stream_alloc.events.refusal import Refusal
from stream_alloc.jit import Ints
from stream_alloc.kafka.protocol.client import ProtocolClient
from stream_alloc.kafka.protocol.errors import RetriableError, raise_for_code
from stream_alloc.kafka.protocol.network import STARVED_SECONDS, starved_error
from stream_alloc.kafka.protocol.records import RecordBatch, Records, records_in, split_batches

WAIT_MS = 5000
_READ_UNCOMMITTED, _READ_COMMITTED = 0, 1
# A compressed fetch can hold a hundred times its size, so it is decompressed in parts.
PART_BYTES = 24 * 2**20
# A batch that fails its checksum this many times was not damaged on the way.
_CHECKSUM_TRIES = 3


class UnreadableBatch(CannotRun):
    """A record batch cannot be opened. A reader that can do without it may go on after it."""

    def __init__(self, source: str, offsets: range, refusal: Refusal) -> None:
        where = f"offsets {offsets[0]} to {offsets[-1]} of {source}"
        self.offsets = offsets
        self.refusal = Refusal(refusal.reason, f"the record batch at {where} {refusal.detail}")
        super().__init__(
            f"{self.refusal.detail}; let a replica with a good copy lead that partition, or "
            "restore it from a backup"
        )


class OffsetPastEnd(CannotRun):
    """A partition ends before the offset that was asked for."""


@dataclass
class FetchResult:
    """The committed records from `position` up to `end`, without markers or aborted records."""

    position: int
    end: int
    behind: bool  # The broker has more committed records.
    expired: range = range(0)  # Offsets that were removed before they could be read.
    batches: deque[RecordBatch] = field(default_factory=deque)
    source: str = "a partition"
    _opened: Records | None = None  # What is left of a batch that was too long for one `take`.

    def __post_init__(self) -> None:
        self._times = [(batch.base_offset, batch.timestamp_ms) for batch in self.batches]

    @classmethod
    def parse(
        cls, position: int, data: bytes, aborted: list[tuple[int, int]], stable_end: int
    ) -> Self:
        """`aborted` holds the producer and the first offset of each aborted transaction."""
        to_abort = sorted(aborted, key=lambda transaction: -transaction[1])
        aborting: set[int] = set()
        batches: deque[RecordBatch] = deque()
        end = position
        for batch in (found := split_batches(data)):
            if not batch.intact:
                # It may be a marker, without which later batches could be misjudged. So it gets
                # a fetch to itself, and the broker lists the aborted transactions anew after it.
                if end == position:
                    following = next(found, None)
                    limit = following.base_offset if following else stable_end
                    end = max(position + 1, min(batch.next_offset, limit))
                    batches.append(batch._replace(next_offset=end))
                break
            end = max(end, batch.next_offset)
            while to_abort and to_abort[-1][1] < batch.next_offset:
                aborting.add(to_abort.pop()[0])
            if not batch.is_control:
                if not (batch.is_transactional and batch.producer_id in aborting):
                    batches.append(batch)
            elif batch.producer_id in aborting and _holds_abort_marker(batch):
                aborting.remove(batch.producer_id)
        return cls(position, end, behind=end < stable_end, batches=batches)

    @property
    def exhausted(self) -> bool:
        return self.position >= self.end

    def peek(self, max_records: int) -> Records:
        """What `take` would give, left in place."""
        self._opened = self._opened or self._open(max_records)
        return self._opened.part(slice(max_records))

    def take(self, max_records: int) -> Records:
        """The next records. Raises UnreadableBatch once for a batch that cannot be opened."""
        records, self._opened = self._opened or self._open(max_records), None
        if len(records.offsets) > max_records:
            self._opened = records.part(slice(max_records, None))
            self.position = int(self._opened.offsets[0])
            return records.part(slice(max_records))
        self._advance()
        return records

    def timestamps_ms(self, offsets: Ints) -> Ints:
        """For each of these records of the fetch, the time of its batch."""
        bases, times = np.array(self._times, np.int64).reshape(-1, 2).T
        found: Ints = times[bases.searchsorted(offsets, "right") - 1]
        return found

    def _open(self, max_records: int, max_batches: int | None = None) -> Records:
        """Whole batches, at least one, up to `max_records`, PART_BYTES or an unreadable one."""
        opened: list[RecordBatch] = []
        count = size = 0
        try:
            for batch in itertools.islice(self.batches, max_batches):
                count += batch.record_count
                if opened and (count > max_records or size >= PART_BYTES):
                    break
                opened.append(batch.decompressed())
                size += len(opened[-1].body)
        except Refusal as refusal:
            if not opened:
                raise self._skip(refusal) from None
        try:
            records = records_in(opened, self.position)
        except Refusal as refusal:
            if len(opened) == 1:
                raise self._skip(refusal) from None
            return self._open(max_records, len(opened) // 2)
        for _ in opened:
            self.batches.popleft()
        return records

    def _skip(self, refusal: Refusal) -> UnreadableBatch:
        batch = self.batches.popleft()
        first = max(batch.base_offset, self.position)
        self._advance()
        return UnreadableBatch(
            self.source, range(first, max(batch.next_offset, first + 1)), refusal
        )

    def _advance(self) -> None:
        self.position = max(
            self.position, self.batches[0].base_offset if self.batches else self.end
        )


def _holds_abort_marker(batch: RecordBatch) -> bool:
    # Compaction can leave a marker's batch with no record in it.
    return ABORT_MARKER in map(ControlRecord.parse, records_in([batch]).keys)


async def fetch(
    client: ProtocolClient, topic: str, partition: int, offset: int, size_bytes: int, wait_ms: int
) -> FetchResult:
    """What follows `offset`. It is empty only if nothing came within `wait_ms`."""
    source = f"partition {partition} of {topic}"

    async def attempt() -> FetchResult | None:
        wanted = [(topic, [(partition, offset, size_bytes)])]
        request = FetchRequest(wait_ms, 1, size_bytes, _READ_COMMITTED, wanted)
        channel = f"{topic}-{partition}"
        response = await client.read(client.leader(topic, partition), request, channel)
        raise_for_code(response.error_code, f"read {topic}")
        if not response.topics:
            return None
        _, code, _, stable_end, _, aborted, *_, data = response.topics[0][1][0]
        if code == OffsetOutOfRangeError.errno:
            return await _handle_out_of_range(client, topic, partition, offset)
        raise_for_code(code, f"read {topic}")
        return FetchResult.parse(offset, data or b"", aborted or [], stable_end)

    clock = asyncio.get_running_loop().time
    deadline, tries = clock() + STARVED_SECONDS, 0
    while True:
        if (fetched := await client.retry(attempt)) is None:
            # A fetch that would exceed the quota gets nothing at all, so the next asks for less.
            if clock() > deadline:
                raise starved_error(source)
            size_bytes = max(size_bytes // 2, 1)
        elif all(b.intact for b in fetched.batches) or (tries := tries + 1) == _CHECKSUM_TRIES:
            fetched.source = source
            return fetched


async def timestamp_at(
    client: ProtocolClient, topic: str, partition: int, offset: int
) -> int | None:
    """The time of the batch at `offset`, committed or not. None if the broker sends none now."""
    request = FetchRequest(0, 1, 1, _READ_UNCOMMITTED, [(topic, [(partition, offset, 1)])])
    if client.throttle_seconds("timestamps"):
        return None
    response: Any = None
    with contextlib.suppress(RetriableError):
        response = await client.read(client.leader(topic, partition), request, "timestamps")
    if not (response and response.topics):
        return None
    batch = next(split_batches(response.topics[0][1][0][-1] or b""), None)
    return batch.timestamp_ms if batch and batch.intact else None


async def _handle_out_of_range(
    client: ProtocolClient, topic: str, partition: int, offset: int
) -> FetchResult:
    first = await client.first_offset(topic, partition)
    if offset < first:
        return FetchResult(offset, first, behind=True, expired=range(offset, first))
    end = (await client.end_offsets(topic, [partition], stable=False))[partition]
    if offset <= end:
        raise RetriableError(f"partition {partition} of {topic} is changing leaders")
    raise OffsetPastEnd(
        f"partition {partition} of {topic} ends at offset {end}, but the state has read to "
        f"{offset}: the topic was made again or lost records. To go on, stop the workers and run "
        "`stream-alloc resume`"
    )


class PartitionReader:
    """Holds at most two fetches: the one in use and the one after it."""

    def __init__(
        self,
        client: ProtocolClient,
        topic: str,
        partition: int,
        offset: int,
        size_bytes: Callable[[], int],
    ) -> None:
        self._client = client
        self._topic = topic
        self._partition = partition
        self._size_bytes = size_bytes
        self._current = FetchResult(offset, offset, behind=False)
        self.fetching: asyncio.Task[FetchResult] | None = None

    @property
    def behind(self) -> bool:
        """Whether the last fetch left records on the broker."""
        return self._current.behind

    async def fetch_now(self) -> None:
        """Fetch what is there now, without waiting for more."""
        self._current = await self._fetch(wait_ms=0)

    def prefetch(self) -> None:
        if self.fetching is None:
            self.fetching = asyncio.create_task(self._fetch_until_data())

    def poll(self) -> FetchResult | None:
        """The fetch to take records from, if one has come."""
        if self._current.exhausted and self.fetching and self.fetching.done():
            self._current, self.fetching = self.fetching.result(), None
        if self._current.behind:
            self.prefetch()
        return None if self._current.exhausted else self._current

    async def _fetch_until_data(self) -> FetchResult:
        while (fetched := await self._fetch(WAIT_MS)).exhausted:
            pass
        return fetched

    async def _fetch(self, wait_ms: int) -> FetchResult:
        offset, size = self._current.end, self._size_bytes()
        return await fetch(self._client, self._topic, self._partition, offset, size, wait_ms)
