"""Processing one batch: fetched records in, the writes of one transaction out. No I/O."""

import json
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, cast

import numpy as np

from stream_alloc.codec.batch import Batch
from stream_alloc.codec.byte_column import ByteColumn
from stream_alloc.codec.headers import HeaderFilter
from stream_alloc.engine.census import Census
from stream_alloc.engine.config import PlanRequest
from stream_alloc.engine.engine import Engine
from stream_alloc.engine.limits import Limits
from stream_alloc.engine.output import Output, Run
from stream_alloc.errors import CannotRun
from stream_alloc.events.outputs import Fairness, TopicSource, rejection
from stream_alloc.events.refusal import Refusal
from stream_alloc.foreign.converter import Outcome
from stream_alloc.kafka.protocol.fetch import FetchResult, UnreadableBatch
from stream_alloc.kafka.protocol.records import Records
from stream_alloc.kafka.protocol.transaction import Transaction
from stream_alloc.kafka.topics import MESSAGE_BYTES, Topics, partition_of
from stream_alloc.worker.batch_size import PREDICTIONS, BatchSize
from stream_alloc.worker.checkpoint import Checkpoint, LastRead, input_of
from stream_alloc.worker.conversion import PartitionConverter, feed_converted

log = logging.getLogger(__name__)


def batch_of(name: str, topic: str, partition: int, records: Records) -> Batch:
    """`name` is that of one of the four inputs."""
    kind: Literal["goods", "predictions"] = "goods" if "goods" in name else "predictions"
    places = kind, topic, partition, cast(Sequence[int], records.offsets)
    if name != kind:
        return Batch.unwrap(*places, records.values)
    return Batch.at(*places, records.values, records.keys, records.headers)


@dataclass
class BatchInput:
    fetched: dict[str, FetchResult] = field(default_factory=dict)
    plans: dict[str, bytes] = field(default_factory=dict)
    reject_overflow: bool = False
    cancels: list[str] = field(default_factory=list)
    max_records: int | None = None  # Of each input, where a quota calls for small transactions.

    def __bool__(self) -> bool:
        return bool(self.fetched or self.plans or self.reject_overflow or self.cancels)


@dataclass(frozen=True)
class BatchResult:
    """The writes of a batch, and what to report once they are committed."""

    transaction: Transaction
    offsets: dict[str, int]
    plan_requests: list[PlanRequest]
    assigned: int
    forwarded: int
    rejected: Counter[str]
    verdicts: Counter[str]
    errors: list[str]
    # By the words that end the sentence "In the last minute, 12 more ...".
    warnings: dict[str, list[str]]
    census: Census
    records: int  # Those taken or those answered, whichever are more.
    skipped: int = 0


class BatchProcessor:
    """A partition's memory: its engine, and how far each input has been fed to it."""

    def __init__(
        self,
        topics: Topics,
        partition: int,
        partitions: int,
        output_partitions: Mapping[str, int],
        limits: Limits,
        checkpoint: Checkpoint,
        copied_headers: HeaderFilter,
        converter: PartitionConverter | None = None,
    ) -> None:
        self.converter = converter
        self._copied_headers = copied_headers
        self._topics = topics
        self._partition = partition
        self._partitions = partitions
        self._output_partitions = output_partitions
        self.checkpoint = checkpoint
        self.offsets = checkpoint.offsets
        self.engine = Engine(
            limits, is_ours=lambda market: partition_of(market, partitions) == partition
        )

    def process(self, batch: BatchInput) -> BatchResult:
        engine = self.engine
        for market, plan in batch.plans.items():
            engine.accept_plan(market, plan)
        if batch.reject_overflow:
            engine.reject_overflow()
        engine.settle_cancels(batch.cancels)

        size = BatchSize.of(engine)
        # With a limit on its records, a step works only once.
        deadline = time.thread_time() + (0 if batch.max_records else size.work_seconds)
        taken = skipped = 0
        unread = []
        for name, fetched in batch.fetched.items():
            if fetched.expired:
                unread.append(self._reject_expired(name, fetched.expired))
            try:
                for part, outcomes in self._parts(name, fetched, size, batch.max_records):
                    taken += len(part.raws)
                    if outcomes is None:
                        engine.feed(part)
                    else:
                        skipped += feed_converted(engine, part, outcomes)
                    if time.thread_time() < deadline:
                        engine.work()
            except UnreadableBatch as error:
                unread.append(self._reject_offsets(name, error.offsets, error.refusal))
            self.offsets[name] = fetched.position
            if "predictions" in name and not fetched.exhausted:
                break  # Goods taken before their prediction would be saved as waiting.
        engine.work(batch.max_records)
        while engine.busy and time.thread_time() < deadline:
            engine.work()

        output = engine.drain()
        closed = [report.summary for report in output.reports if report.summary.final]
        judged = engine.find_newly_void() + closed
        transaction = Transaction.now()
        self._add_events(transaction, output)
        transaction.add_rows(
            self._topics.state, self._partition, self.checkpoint.save(engine.changed_rows())
        )
        return BatchResult(
            transaction,
            dict(self.offsets),
            engine.take_plan_requests(),
            output.assigned,
            output.forwarded,
            output.rejected,
            output.verdicts,
            output.violations + unread,
            {
                "predictions were refused": self._refused_predictions(output),
                "markets lost a guarantee": list(filter(None, map(_void_line, judged))),
                "notices": output.notes + (self.converter.take_note() if self.converter else []),
            },
            engine.census(),
            max(taken, output.assigned + output.rejected.total()),
            skipped,
        )

    def _refused_predictions(self, output: Output) -> list[str]:
        return [
            f"A prediction{f' for market {event.market!r}' if event.market else ''} "
            f"was refused as {event.reason}: {event.detail}"
            for event in output.rejections
            if isinstance(source := event.source, TopicSource)
            and (source.topic, source.last_offset) == (self._topics.predictions, None)
            and event.reason != "invalid_cancel"
        ]

    def _parts(
        self, key: str, fetched: FetchResult, size: BatchSize, max_records: int | None
    ) -> Iterator[tuple[Batch, list[Outcome] | None]]:
        """Each with what becomes of its records, if any need converting."""
        name, number = input_of(key, self._partition)
        most = PREDICTIONS if "predictions" in name else size.records
        count, outcomes = min(max_records or most, most), None
        if self.converter and name in ("goods", "predictions"):
            count, outcomes = self.converter.convert(key, name, fetched.peek(count))
        records = fetched.take(count)
        offsets, values = records.offsets, records.values
        if len(offsets):
            self.checkpoint.last_read[key] = LastRead.of(offsets[-1], values[len(offsets) - 1])
        topic = self._topics.named(name)
        # A record may have no time, or one from a clock that is ahead.
        stamps, now_ms = fetched.timestamps_ms(offsets), int(time.time() * 1000)
        times_ms = np.where(stamps > 0, np.minimum(stamps, now_ms), now_ms)
        for start in range(0, len(values), size.feed_records):
            part = slice(start, min(start + size.feed_records, len(values)))
            batch = batch_of(name, topic, number, records.part(part))
            # A forwarded record brings its first time with it.
            if not batch.labels:
                batch = replace(batch, labels=cast(Sequence[int], times_ms[part]))
            yield batch, outcomes and outcomes[part]

    def _reject_expired(self, key: str, offsets: range) -> str:
        name, number = input_of(key, self._partition)
        topic = self._topics.named(name)
        detail = (
            f"offsets {offsets[0]} to {offsets[-1]} of partition {number} of {topic} "
            "were removed before they were read"
        )
        return self._reject_offsets(key, offsets, Refusal("expired", detail))

    def _reject_offsets(self, key: str, offsets: range, refusal: Refusal) -> str:
        """One rejection for records that cannot be read."""
        name, number = input_of(key, self._partition)
        topic = self._topics.named(name)
        source = TopicSource(
            topic=topic, partition=number, offset=offsets[0], last_offset=offsets[-1]
        )
        self.engine.reject(rejection(refusal, source, None))
        return refusal.detail

    def _add_events(self, transaction: Transaction, output: Output) -> None:
        places: defaultdict[tuple[str, int], list[Run]] = defaultdict(list)
        for run in output.runs:
            places[run.topic, self._partition_for(run)].append(run)
        # All of a partition's runs are added at once, since they may be many and short.
        for (role, partition), runs in places.items():
            counts = [len(run.events) for run in runs]
            keys = ByteColumn.of([run.market.encode() if run.market else None for run in runs])
            headers = None
            if any(run.headers for run in runs):
                headers = ByteColumn.joined(
                    [
                        self._copied_headers(run.headers) or ByteColumn.of([None] * count)
                        for run, count in zip(runs, counts, strict=True)
                    ]
                )
            transaction.add(
                self._topics.named(role),
                partition,
                keys.select(np.arange(len(runs)).repeat(counts)),
                ByteColumn.joined([ByteColumn.of(run.events) for run in runs]),
                headers,
            )
        for kind, market, envelopes in output.forwards:
            topic = self._topics.named(f"forwarded-{kind}")
            transaction.add(
                topic, partition_of(market, self._partitions), [market.encode()], envelopes
            )

    def _partition_for(self, run: Run) -> int:
        count = self._output_partitions[self._topics.named(run.topic)]
        # Only a rejection can be of another partition's market.
        is_home = count == self._partitions and run.topic != "rejected"
        if is_home or not run.market:
            return self._partition % count
        return partition_of(run.market, count)


def _void_line(event: Fairness) -> str | None:
    if not (void := [stated for stated in event.guarantees if stated.status == "void"]):
        return None
    return (
        f"Market {event.market!r} {'closed' if event.final else 'goes on'} with a void guarantee "
        f"({', '.join(stated.property for stated in void)}): {void[0].detail}"
    )


def shorten(topics: Topics, topic: str, value: bytes) -> bytes:
    """A shorter form of an event that `topic` refused as too large, or CannotRun if it has none.

    Every record fits Kafka's default limit, so this is for a topic with a lower one.
    """
    refusal = f"{topic} refused a record of {len(value):,} bytes"
    remedy = f"set its max.message.bytes to {MESSAGE_BYTES} (kafka-configs.sh --alter)"
    event = json.loads(value) if topic in (topics.rejected, topics.fairness) else {}
    if raw := event.get("raw"):
        # Base64 can be cut only between groups of four.
        event |= {"raw": raw[: len(raw) // 8 * 4], "truncated": True}
    elif event.get("agents"):
        log.error(
            "%s, so market %r is reported with no agents: %s", refusal, event["market"], remedy
        )
        event["agents"] = {}
    else:
        raise CannotRun(f"{refusal}; nothing is lost: {remedy}, and start the worker again")
    return json.dumps(event, ensure_ascii=False, separators=(",", ":")).encode()
