"""The worker process: its start and shutdown, and a task for each partition that it is assigned."""

import asyncio
import contextlib
import functools
import gc
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Coroutine, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from stream_alloc.codec.headers import HeaderFilter
from stream_alloc.engine.limits import Limits
from stream_alloc.errors import CannotRun
from stream_alloc.foreign.converter import Converter
from stream_alloc.kafka.protocol.client import ClientFactory, ProtocolClient
from stream_alloc.kafka.protocol.errors import TaskRestartError
from stream_alloc.kafka.settings import Connection
from stream_alloc.kafka.topics import OutputPartitions, Topics, ensure_topics
from stream_alloc.worker.ages import AgeWatch
from stream_alloc.worker.batch_size import BatchSize
from stream_alloc.worker.checkpoint import stored_partitions
from stream_alloc.worker.continuity import check_count
from stream_alloc.worker.group import WorkerApp
from stream_alloc.worker.health import Health, serve
from stream_alloc.worker.memory import log_if_limits_exceed_memory
from stream_alloc.worker.metrics import Metrics
from stream_alloc.worker.offsets import GroupOffsets
from stream_alloc.worker.partition import PartitionTask, TaskContext
from stream_alloc.worker.planning import PlannerPool
from stream_alloc.worker.warm_up import warm_up

log = logging.getLogger(__name__)

WATCH_SECONDS = 2
# A client retries for much longer than this before it gives up.
SILENT_SECONDS = 7
FINISH_SECONDS = 3
# A shutdown may hang on a broker or a busy thread. Exiting without it loses nothing.
EXIT_SECONDS = 6


def run_worker(
    connection: Connection,
    partitions: int | None,
    replication: int | None,
    limits: Limits,
    http: str | None,
    copy_headers: Sequence[str] = (),
    converter: Converter | None = None,
) -> None:
    """Work until SIGTERM or SIGINT."""
    health, metrics = Health(), Metrics(connection.prefix)
    with contextlib.ExitStack() as stack:
        # Until the loop runs there is nothing to finish.
        before = signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
        stack.callback(signal.signal, signal.SIGTERM, before)
        if http:
            port = stack.enter_context(serve(http, health, metrics))
            log.info("Serving /healthz, /readyz and /metrics on port %d", port)
        count = ensure_topics(connection, partitions, replication)
        log_if_limits_exceed_memory(limits, count)
        outputs = OutputPartitions(connection, replication)
        # While Kafka is known to answer. Only a roster makes a failure matter.
        with contextlib.suppress(CannotRun, TaskRestartError):
            outputs[Topics.of(connection).history]
        warm_up()
        copied = HeaderFilter(copy_headers)
        _tune_interpreter()
        asyncio.run(_work(connection, count, outputs, limits, health, metrics, copied, converter))


def _tune_interpreter() -> None:
    # The event loop waits this long for the engine's thread after each system call.
    sys.setswitchinterval(0.0005)
    # A batch makes tens of thousands of short-lived objects, and almost no cycles.
    gc.freeze()
    gc.set_threshold(200_000, 10, 10)


async def _work(
    connection: Connection,
    partitions: int,
    outputs: OutputPartitions,
    limits: Limits,
    health: Health,
    metrics: Metrics,
    copied_headers: HeaderFilter,
    converter: Converter | None,
) -> None:
    worker = Worker(
        connection, partitions, outputs, limits, health, metrics, copied_headers, converter
    )
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, worker.stop)
    inputs = Topics.of(connection).in_words("predictions", "goods")
    log.info("Working on %s with %d partitions", inputs, partitions)
    failure: CannotRun | None = None
    try:
        await worker.run()
    except CannotRun as error:
        failure = error
    except Exception as error:
        log.exception("The worker has a bug. What it was working on is not committed")
        failure = CannotRun(f"stopped by a bug, {error!r}; the log has its traceback")
    deadline = threading.Timer(EXIT_SECONDS, _exit_now, [failure])
    deadline.daemon = True
    deadline.start()
    await worker.close()
    if failure:
        raise failure
    log.info("Stopped")


def _exit_now(failure: CannotRun | None) -> None:
    if failure:
        log.error("%s", failure)
    log.warning("Stopped without leaving the group, which will notice at its session timeout")
    os._exit(2 if failure else 0)


class Worker:
    def __init__(
        self,
        connection: Connection,
        partitions: int,
        outputs: OutputPartitions,
        limits: Limits,
        health: Health,
        metrics: Metrics,
        copied_headers: HeaderFilter,
        converter: Converter | None,
    ) -> None:
        self._connection = connection
        self._health = health
        self._topics = topics = Topics.of(connection)
        self._connect = ClientFactory(connection.client_options(), topics.settings())
        self._app = WorkerApp(connection, self._on_assignment)
        self._group_offsets = GroupOffsets(topics, metrics)
        self._planners = PlannerPool()
        self._tasks: dict[int, PartitionTask] = {}
        self._background_jobs: set[asyncio.Task[None]] = set()
        self._output_partitions = outputs
        self._ages = AgeWatch(self._connect, self._group_offsets.offsets, partitions, metrics)
        self._watcher: ProtocolClient | None = None
        self._watched_at = time.monotonic()
        self._watch_failure: str | None = None
        loop = asyncio.get_running_loop()
        self._ended: asyncio.Future[None] = loop.create_future()
        # One thread: more would only take turns at the interpreter, each holding a batch.
        engine_thread = ThreadPoolExecutor(1, "engine")
        self._context = TaskContext(
            topics,
            partitions,
            self._output_partitions,
            limits,
            metrics,
            connect=self._connect,
            confirm_assigned=self._app.confirm_assigned,
            compute=lambda function: loop.run_in_executor(engine_thread, function),
            plan=self._planners.plan,
            fetch_bytes=lambda engine: BatchSize.of(engine).fetch_bytes(len(self._tasks)),
            on_commit=self._group_offsets.update,
            copied_headers=copied_headers,
            converter=converter,
        )

    def stop(self) -> None:
        if not self._ended.done():
            self._ended.set_result(None)

    async def run(self) -> None:
        """Work until `stop`, or raise the first failure that a retry cannot fix."""
        self._start(self._watch_cluster())
        self._start(self._poll_group())
        self._start(self._ages.run())
        self._start(self._group_offsets.commit_forever(self._app.commit_offsets))
        self._start(self._group_offsets.trim_forever(self._connection))
        await self._ended

    async def close(self) -> None:
        """Finish the current commits, commit the group's offsets, and leave the group."""
        self._health.beat("stopping")
        for job in self._background_jobs:
            job.cancel()
        for task in self._tasks.values():
            task.stop()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(FINISH_SECONDS):
                running = [task.running for task in self._tasks.values()]
                await asyncio.gather(*running, *self._background_jobs, return_exceptions=True)
                if offsets := self._group_offsets.offsets():
                    await self._app.commit_offsets(offsets)
        self._planners.close()
        await self._app.stop()

    def _start(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        task.add_done_callback(self._end_on_failure)
        self._background_jobs.add(task)

    def _end_on_failure(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()) and not self._ended.done():
            self._ended.set_exception(error)

    def _on_assignment(self, assignment: set[int]) -> None:
        """A partition that stays ours keeps its task. If another worker had it meanwhile, the
        task is fenced and restarts at its next commit."""
        if self._ended.done():
            return
        log.info("In the group, with partitions %s", sorted(assignment))
        for partition in self._tasks.keys() - assignment:
            revoked = self._tasks.pop(partition).running
            revoked.add_done_callback(functools.partial(self._release, partition))
            revoked.cancel()
        # A partition past the count was added just now, and `_watch_cluster` is about to stop us.
        known = assignment.intersection(range(self._context.partitions))
        for partition in known - self._tasks.keys():
            self._tasks[partition] = task = PartitionTask(self._context, partition)
            task.running.add_done_callback(self._end_on_failure)

    def _release(self, partition: int, _: object) -> None:
        if partition not in self._tasks:
            self._group_offsets.release(partition)

    async def _poll_group(self) -> None:
        while not self._has_seen_cluster:
            self._health.beat(self._outage or "starting")
            await asyncio.sleep(0.05)
        await self._app.start()
        while True:
            polling = asyncio.ensure_future(self._app.poll())
            # The loop is alive even while the group cannot be reached.
            while not (await asyncio.wait([polling], timeout=1))[0]:
                self._health.beat(self._outage or "joining the group")
            unready = self._why_unready(joined=polling.result())
            self._health.beat(unready)
            for task in self._tasks.values():
                task.report.log_what_is_due()
            await asyncio.sleep(0.25 if unready and not self._outage else 1)

    def _why_unready(self, *, joined: bool) -> str | None:
        """An outage comes first, since it is the cause of the others."""
        of_tasks = (task.why_unready() for _, task in sorted(self._tasks.items()))
        return self._outage or (
            next(filter(None, of_tasks), None) if joined else "joining the group"
        )

    @property
    def _has_seen_cluster(self) -> bool:
        """Whether `_watch_cluster` has checked the partition counts, and found the outputs'."""
        return self._topics.assignments in self._output_partitions

    @property
    def _outage(self) -> str | None:
        cause = self._watch_failure
        if not cause and time.monotonic() - self._watched_at > SILENT_SECONDS:
            cause = (self._watcher and self._watcher.last_failure) or "no broker responds"
        return cause and f"waiting for Kafka at {self._connection.bootstrap}: {cause}"

    async def _watch_cluster(self) -> None:
        topics, partitions = self._topics, self._context.partitions
        while True:
            try:
                async with self._connect() as client:
                    self._watcher = client
                    if not self._has_seen_cluster:
                        await client.partition_count(topics.state)
                        # Before a partition that was added to the state is claimed as new.
                        stored = await stored_partitions(client, topics.state, partitions)
                        check_count(stored, partitions)
                    while True:
                        for topic in topics.copartitioned:
                            check_count(partitions, await client.partition_count(topic))
                        self._output_partitions |= {
                            topic: await client.partition_count(topic) for topic in topics.outputs
                        }
                        self._connect.known_brokers = client.brokers()
                        await self._group_offsets.measure_lag(client)
                        self._watched_at = time.monotonic()
                        self._watch_failure = client.last_failure = None
                        await asyncio.sleep(WATCH_SECONDS)
                        await client.refresh_metadata()
            except TaskRestartError as error:
                if not self._watch_failure:
                    log.warning("Waiting for Kafka: %s", error)
                self._watch_failure = str(error)
                await asyncio.sleep(WATCH_SECONDS)
