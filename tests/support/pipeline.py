"""Workers on a real broker, fed and read by confluent-kafka, which shares no code with ours."""

import contextlib
import os
import signal
import time
import urllib.error
import urllib.request
import uuid

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    ConsumerGroupTopicPartitions,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient

from stream_alloc.kafka.settings import Connection
from stream_alloc.kafka.topics import Topics, ensure_topics
from stream_alloc.local.children import Child
from stream_alloc.local.nodes import free_port
from tests.support.command import COMMAND, environment
from tests.support.records import OUTPUTS, Events, differences, replayed

# Only a failing test waits this long. A worker's first start compiles the kernels.
PATIENCE_SECONDS = 150
QUIET = {"log_level": 0}


def wait_until(condition, what, seconds=PATIENCE_SECONDS):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


class Worker(Child):
    """`stream-alloc worker` as a process. `command` replaces the program, to break it."""

    def __init__(self, bootstrap, prefix, log, flags=(), command=COMMAND, env=None):
        self.port = free_port()
        flags = ["--bootstrap", bootstrap, "--prefix", prefix, *map(str, flags)]
        flags += ["--http", f"127.0.0.1:{self.port}"]
        super().__init__([*command, "worker", *flags], log, environment(env))

    def said(self):
        return self.log.read_text(errors="replace")

    def get(self, path):
        """The body of a 200 answer, or None."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with (
            contextlib.suppress(OSError),
            opener.open(f"http://127.0.0.1:{self.port}{path}", timeout=5) as answer,
        ):
            return answer.read().decode()
        return None

    def metric(self, name):
        """The sum of the series that begin with `stream_alloc_` and `name`."""
        lines = (self.get("/metrics") or "").splitlines()
        return sum(float(x.split()[-1]) for x in lines if x.startswith(f"stream_alloc_{name}"))

    def wait_ready(self):
        def ready():
            assert self.running, self.said()
            return self.get("/readyz")

        wait_until(ready, "the worker to be ready")
        return self

    def wait_to_say(self, words, times=1):
        wait_until(lambda: self.said().count(words) >= times, f"{words!r} in {self.log}")

    def signal(self, number):
        os.kill(self.pid, number)

    def status(self):
        wait_until(lambda: not self.running, "the worker to exit")
        return self.wait()

    def terminate(self):
        self.signal(signal.SIGTERM)
        return self.status()


class Pipeline:
    """The topics of one prefix. Leaving kills its workers and deletes its topics."""

    def __init__(self, bootstrap, prefix, folder, partitions=2, create=True):
        self.bootstrap, self.prefix, self.folder = bootstrap, prefix, folder
        self.partitions = partitions
        self.topics = Topics(prefix)
        self.client_settings = {"bootstrap.servers": bootstrap, **QUIET}
        self.admin = AdminClient(self.client_settings)
        self.workers = []
        self.events = Events()
        self._consumer = None
        if create:
            ensure_topics(Connection(bootstrap=bootstrap, prefix=prefix), partitions)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        for worker in self.workers:
            worker.kill()
            if failure:
                print(f"--- {worker.log.name}\n{worker.said()[-3000:]}")
        if self._consumer is not None:
            self._consumer.close()
        for deleted in self.admin.delete_topics(list(self.topics.settings())).values():
            with contextlib.suppress(Exception):
                deleted.result(5)

    def start_worker(self, *flags, bootstrap=None, **options):
        log = self.folder / f"worker-{len(self.workers)}.log"
        self.workers.append(Worker(bootstrap or self.bootstrap, self.prefix, log, flags, **options))
        return self.workers[-1]

    def producer(self, **settings):
        """Keys are hashed as Java does, unless `partitioner` says otherwise."""
        usual = {"partitioner": "murmur2_random", "enable.idempotence": True, "linger.ms": 5}
        return Producer(self.client_settings | usual | settings)

    def send(self, kind, key, values, *, partition=-1, producer=None, **settings):
        """Put `values` on the `predictions` or `goods` topic, and wait until they are there."""
        if producer is None:
            producer = self.producer(**settings)
        failures = []

        def note(error, _):
            if error:
                failures.append(error)

        for number, value in enumerate(values, 1):
            if number % 1000 == 0:  # The producer's queue is bounded.
                producer.flush(PATIENCE_SECONDS)
            producer.produce(self.topics.named(kind), value, key, partition, on_delivery=note)
        assert producer.flush(PATIENCE_SECONDS) == 0
        assert not failures

    def send_streams(self, streams, part=slice(None), producer=None, **settings):
        """Send this part of each stream's goods, after its prediction if the part is the first."""
        if producer is None:
            producer = self.producer(**settings)
        for stream in streams:
            if not part.start:
                self.send("predictions", stream.market, [stream.prediction], producer=producer)
            self.send("goods", stream.market, stream.goods[part], producer=producer)

    def consumer(self, topics, isolation="read_committed", group=None):
        consumer = Consumer(
            self.client_settings
            | {"group.id": group or uuid.uuid4().hex, "enable.auto.commit": False}
            | {"isolation.level": isolation, "fetch.wait.max.ms": 50, "fetch.queue.backoff.ms": 20}
        )
        known = self.admin.list_topics(timeout=PATIENCE_SECONDS).topics
        assigned = [(topic, number) for topic in topics for number in known[topic].partitions]
        consumer.assign([TopicPartition(*at, OFFSET_BEGINNING) for at in assigned])
        return consumer

    def read(self, seconds=0.05):
        """Add newly committed outputs to `events`, and say how many there were."""
        if self._consumer is None:
            # The release's workers make no history topic.
            known = self.admin.list_topics(timeout=PATIENCE_SECONDS).topics
            self._consumer = self.consumer(known.keys() & map(self.topics.named, OUTPUTS))
        messages = [m for m in self._consumer.consume(50_000, seconds) if not m.error()]
        for message in messages:
            key = message.key()
            topic = message.topic().rpartition(".")[2]
            self.events.add(topic, key and key.decode(), [message.value()])
        return len(messages)

    def wait_for(self, count, topic=None, markets=None):
        def arrived():
            self.read()
            return self.events.count(topic, markets) >= count

        wait_until(arrived, f"{count} events on {topic or 'the outputs'}")
        return self.events

    def ends(self, topic, partitions=None):
        """Each partition's first and next offsets."""
        with contextlib.closing(self.consumer([], "read_uncommitted")) as consumer:
            known = self.admin.list_topics(timeout=PATIENCE_SECONDS).topics
            assigned = [
                TopicPartition(topic, k) for k in partitions or sorted(known[topic].partitions)
            ]
            return [consumer.get_watermark_offsets(at, timeout=30) for at in assigned]

    def lag(self):
        """Input offsets beyond the group's, as a lag tool would count them."""
        request = ConsumerGroupTopicPartitions(self.topics.group)
        [answer] = self.admin.list_consumer_group_offsets([request]).values()
        done = sum(max(at.offset, 0) for at in answer.result().topic_partitions)
        inputs = [*self.topics.inputs, *self.topics.forwarding]
        return sum(end for topic in inputs for _, end in self.ends(topic)) - done

    def differences_from_replay(self, streams, expected=None):
        """Wait until all input is used, then compare every committed event of these markets."""
        markets = {stream.market for stream in streams}
        expected = expected or replayed(streams)
        wait_until(lambda: self.lag() == 0, "the workers to catch up")
        # Goods that wait for a plan have been read but not yet assigned.
        with contextlib.suppress(AssertionError):
            self.wait_for(expected.count(markets=markets), markets=markets)
        while self.read(0.3):
            pass
        return differences(self.events, expected, markets)
