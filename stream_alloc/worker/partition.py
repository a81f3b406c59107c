"""The protocol by which a partition's task gives every input exactly one outcome.

1. Claim. Confirm with the group that the partition is ours, fence its last owner, commit a marker
   row to the state topic, and restore the engine and the input offsets from the rows before it.
   Stop unless that state is whole and belongs to these topics.
2. Fetch committed records from those offsets, predictions before goods.
3. Process them in memory. Nothing is written yet. At a record whose schema is not known, take no
   more input until the Schema Registry has answered.
4. Commit the output events, the forwarded records, the changed state and the new offsets in one
   Kafka transaction, if the topics still have their ids. Only then report them to the group and
   the metrics. Continue at 2.
5. Restart at 1 after a failure that a retry cannot safely fix, with nothing kept in memory. First
   see through a commit that was asked for. The fence ends any other open transaction, and the
   restored state shows what was committed.
"""

import asyncio
import functools
import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from stream_alloc.codec.headers import HeaderFilter
from stream_alloc.engine.config import PlanRequest
from stream_alloc.engine.engine import Engine
from stream_alloc.engine.limits import Limits
from stream_alloc.foreign.converter import Converter
from stream_alloc.kafka.protocol.client import ProtocolClient
from stream_alloc.kafka.protocol.errors import TaskRestartError, TransactionTimedOut
from stream_alloc.kafka.protocol.transaction import TransactionalProducer
from stream_alloc.kafka.topics import Topics
from stream_alloc.worker import checkpoint
from stream_alloc.worker.continuity import PartitionTopics, adopt_or_stop
from stream_alloc.worker.conversion import PartitionConverter
from stream_alloc.worker.inputs import InputReaders
from stream_alloc.worker.metrics import Metrics
from stream_alloc.worker.pacing import CommitPacer
from stream_alloc.worker.processor import BatchInput, BatchProcessor, BatchResult, shorten
from stream_alloc.worker.report import PartitionReport
from stream_alloc.worker.step_size import StepSize

log = logging.getLogger(__name__)

MIN_BACKOFF_SECONDS, MAX_BACKOFF_SECONDS = 0.1, 3.0


@dataclass(frozen=True)
class TaskContext:
    """What the tasks of one worker share."""

    topics: Topics
    partitions: int
    # By topic, since an output that its users created may have a count of its own.
    output_partitions: Mapping[str, int]
    limits: Limits
    metrics: Metrics
    connect: Callable[[], ProtocolClient]
    confirm_assigned: Callable[[int], Awaitable[bool]]
    # Runs a function off the event loop, which goes on fetching and committing.
    compute: Callable[[Callable[[], Any]], Awaitable[Any]]
    plan: Callable[[PlanRequest], Awaitable[bytes]]
    # The size of a fetch, given its partition's engine.
    fetch_bytes: Callable[[Engine], int]
    # Called with a partition and its input offsets once they are committed.
    on_commit: Callable[[int, Mapping[str, int]], None]
    copied_headers: HeaderFilter = field(default_factory=HeaderFilter)
    pacer: CommitPacer = field(default_factory=CommitPacer)
    converter: Converter | None = None


class PartitionTask:
    """Steps 1 and 5. Each claim starts a new PartitionSession."""

    def __init__(self, context: TaskContext, partition: int) -> None:
        self._context = context
        self._partition = partition
        self._log = logging.LoggerAdapter(log, {"partition": partition})
        self._stop: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._session: PartitionSession | None = None
        self._step_size = StepSize()
        self.report = PartitionReport(partition, context.metrics)
        self.running = asyncio.create_task(self._run())

    @property
    def restored(self) -> bool:
        return self._session is not None

    def why_unready(self) -> str | None:
        session = self._session
        held = session.registry_outage if session else None
        return self.report.why_unready(session.delay if session else None) or held

    def stop(self) -> None:
        """End after the current commit. To end at once, which is as safe, cancel `running`."""
        self._stop.set_result(None)
        if not self.restored:
            self.running.cancel()

    async def _run(self) -> None:
        backoff = MIN_BACKOFF_SECONDS
        while not self._stop.done():
            # 1. Claim. A worker that has lost the partition unawares would fence its new owner.
            if not await self._context.confirm_assigned(self._partition):
                await asyncio.sleep(MIN_BACKOFF_SECONDS)
                continue
            try:
                async with self._context.connect() as client:
                    self._session = await self._claim(client)
                    await self._session.run(self._stop)  # Steps 2 to 4.
            except TaskRestartError as error:
                self.report.failed(error)
            # 5. Restart. The engine may be ahead of what is committed, so it is dropped.
            if self._session and self._session.has_committed:
                backoff = MIN_BACKOFF_SECONDS
            self._session = None
            await asyncio.wait([self._stop], timeout=backoff)
            backoff = min(2 * backoff, MAX_BACKOFF_SECONDS)

    async def _claim(self, client: ProtocolClient) -> "PartitionSession":
        context, partition, topics = self._context, self._partition, self._context.topics
        started = time.monotonic()
        producer = TransactionalProducer(
            client, topics.transactional_id(partition), functools.partial(shorten, topics)
        )
        own = PartitionTopics(client, topics, partition, context.partitions)
        await own.look()
        own.check_counts()
        await producer.fence(self._step_size.timeout_ms)
        end = await checkpoint.mark_claim(producer, topics.state, partition)
        rows = await checkpoint.read_rows(client, topics.state, partition, end)
        stored = await context.compute(functools.partial(checkpoint.Checkpoint, rows))
        reading_flags = context.converter.flags if context.converter else ()
        await adopt_or_stop(own, stored, producer, reading_flags)
        processor = BatchProcessor(
            topics,
            partition,
            context.partitions,
            context.output_partitions,
            context.limits,
            stored,
            context.copied_headers,
            PartitionConverter(context.converter, partition) if context.converter else None,
        )
        await context.compute(
            functools.partial(processor.engine.restore, rows, time.time_ns() // 10**6)
        )
        seconds = time.monotonic() - started
        context.metrics.restore_seconds.observe(seconds)
        self._log.info("Partition %d claimed and restored in %.2f s", partition, seconds)
        return PartitionSession(context, own, producer, processor, self._step_size, self.report)


class PartitionSession:
    """Steps 2 to 4, from one claim until `stop` or any exception."""

    def __init__(
        self,
        context: TaskContext,
        own: PartitionTopics,
        producer: TransactionalProducer,
        processor: BatchProcessor,
        step_size: StepSize,
        report: PartitionReport,
    ) -> None:
        self._context = context
        self._own = own
        self._partition = own.partition
        self._client = own.client
        self._report = report
        self._producer = producer
        self._processor = processor
        self._step_size = step_size
        self._engine = engine = processor.engine

        def fetch_bytes() -> int:
            return context.fetch_bytes(engine)

        self._predictions, self._goods = self._inputs = [
            InputReaders(own, kind, processor.checkpoint, fetch_bytes)
            for kind in ("predictions", "goods")
        ]
        self._watching: asyncio.Task[None] | None = None
        self._fetching_schemas: asyncio.Task[None] | None = None
        self._plans: dict[str, asyncio.Future[bytes]] = {}
        self._cancels: list[str] = []
        self._committing: asyncio.Task[None] | None = None
        self.has_committed = False

    @property
    def delay(self) -> str | None:
        """What is known to hold up the current commit."""
        throttled = "a producer quota throttles it" if self._producer.throttled_seconds else None
        return self._client.last_failure or throttled

    @property
    def registry_outage(self) -> str | None:
        return self._processor.converter.outage if self._processor.converter else None

    async def run(self, stop: asyncio.Future[None]) -> None:
        engine = self._engine
        try:
            self._report.restored(engine.census())
            self._context.on_commit(self._partition, dict(self._processor.offsets))
            self._start_plans(engine.take_plan_requests())
            # Goods taken before their prediction would be written to the state as waiting.
            await self._predictions.fetch_now()
            self._watching = asyncio.create_task(self._own.watch())
            while not stop.done():
                if self._watching.done():
                    self._watching.result()
                # 2. Fetch.
                if (batch := self._take_input()) or engine.busy:
                    await self._process_and_commit(batch)
                else:
                    await self._wait_for_input(stop)
            await self._finish_commit()
        except TaskRestartError:
            # The next claim would abort a commit that a coordinator may have carried out in part.
            await self._finish_commit()
            raise
        finally:
            tasks = self._background_tasks()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _process_and_commit(self, batch: BatchInput) -> None:
        # 3. Process, and meanwhile confirm that the records came from the topics that we know.
        processing = self._context.compute(functools.partial(self._processor.process, batch))
        _, result = await asyncio.gather(self._own.confirm(), processing)
        self._start_plans(result.plan_requests)
        # 4. Commit, one transaction at a time and in order.
        await self._finish_commit()
        self._committing = asyncio.create_task(self._commit(result))
        # With a backlog, the next batch is processed during this commit. Without one it is better
        # to fetch afterwards, which brings all that arrived in the meantime.
        if not any(readers.behind for readers in self._inputs):
            await self._finish_commit()
            now = asyncio.get_running_loop().time()
            await asyncio.sleep(self._context.pacer.rest_seconds(now, result.records))
        self._prefetch()

    async def _commit(self, result: BatchResult) -> None:
        self._report.commit_started()
        self._client.last_failure = None
        try:
            with self._context.metrics.commit_seconds.time():
                await self._producer.commit(result.transaction)
        except TransactionTimedOut as error:
            self._step_size.timed_out(result.records, self._producer, error)
            raise
        self._step_size.committed(result.records, self._producer)
        self.has_committed = True
        self._context.on_commit(self._partition, result.offsets)
        self._report.committed(result)

    async def _finish_commit(self) -> None:
        if self._committing:
            await self._committing
            self._committing = None

    def _take_input(self) -> BatchInput:
        """The plans and fetches that are ready, without waiting for any."""
        engine, offsets = self._engine, self._processor.offsets
        planned = [market for market, plan in self._plans.items() if plan.done()]
        batch = BatchInput(plans={market: self._plans.pop(market).result() for market in planned})
        batch.max_records = self._step_size.max_records
        # Goods are rejected for lack of a prediction only if none was sent in time.
        batch.reject_overflow = self._predictions.barrier.passed(offsets, engine.over_limit)
        # A cancel covers all goods sent before it, so one that comes later needs the next barrier.
        if not self._goods.barrier.task:
            self._cancels = engine.cancels
        if self._goods.barrier.passed(offsets, engine.has_cancels):
            batch.cancels = self._cancels
        if self._awaits_schemas():
            return batch
        batch.fetched = self._predictions.poll()
        if not (engine.over_limit or engine.congested or self._predictions.behind):
            batch.fetched |= self._goods.poll()
        return batch

    def _awaits_schemas(self) -> bool:
        converter = self._processor.converter
        if self._fetching_schemas and self._fetching_schemas.done():
            self._fetching_schemas.result()
            self._fetching_schemas = None
        if converter and converter.needed and not self._fetching_schemas:
            self._fetching_schemas = asyncio.create_task(converter.fetch_schemas())
        return self._fetching_schemas is not None

    async def _wait_for_input(self, stop: asyncio.Future[None]) -> None:
        self._prefetch()
        # A fetch or barrier may be done and not yet usable. A commit that is done may have failed.
        tasks = [t for t in self._background_tasks() if not t.done() or t is self._committing]
        await asyncio.wait([stop, *tasks], return_when=asyncio.FIRST_COMPLETED)
        if self._committing and self._committing.done():
            await self._finish_commit()

    def _prefetch(self) -> None:
        for readers in self._inputs:
            readers.prefetch()

    def _start_plans(self, requests: Iterable[PlanRequest]) -> None:
        for request in requests:
            self._plans[request.market] = asyncio.ensure_future(self._context.plan(request))

    def _background_tasks(self) -> list[asyncio.Future[Any]]:
        tasks: list[asyncio.Future[Any] | None] = [
            *self._predictions.tasks(),
            *self._goods.tasks(),
            *self._plans.values(),
            self._watching,
            self._fetching_schemas,
            self._committing,
        ]
        return [task for task in tasks if task]
