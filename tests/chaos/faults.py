"""The faults. Each is a generator that strikes, and yields seconds to wait until it goes on."""

import contextlib
import os
import signal
from concurrent.futures import ThreadPoolExecutor

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import NewPartitions
from kafka import errors

from stream_alloc.worker.group import SESSION_TIMEOUT_MS
from tests.support.quotas import set_quotas
from tests.support.relay import login
from tests.support.secured import as_variables

WORKER_FAULTS = ["kill_worker", "kill_worker", "stop_worker", "freeze_worker", "scale_up"]
WORKER_FAULTS += ["scale_down", "kill_restoring_worker"]
WORKER_FAULTS += ["pause_worker"] * 3
NETWORK_FAULTS = ["reset_connections", "reset_connections", "outage", *["lose_responses"] * 6]
OTHER_FAULTS = [*["fence_partition"] * 4, *["pause_broker"] * 2]
BROKER_FAULTS = ["kill_leader", "kill_coordinator"]
# Each is for one broker, and below what the load needs.
QUOTAS = {"producer_byte_rate": 400_000, "consumer_byte_rate": 100_000, "request_percentage": 5}
QUOTA_FAULTS = list(QUOTAS)

USER = "worker"
LOGIN_SECONDS = 10
BROKER_SETTINGS = {
    "connections.max.reauth.ms": LOGIN_SECONDS * 1000,
    # A quota then allows a burst of two seconds' worth. Ten would outlast the fault.
    "quota.window.num": 3,
}


def make_deck(chance, rounds):
    """Every fault in each round, and the inputs' partitions doubled once, in the middle half."""
    deck = []
    for _ in range(rounds):
        faults = [*WORKER_FAULTS, *NETWORK_FAULTS, *OTHER_FAULTS, *QUOTA_FAULTS]
        chance.shuffle(faults)
        # Half a round apart, since the second has to wait until the first broker is back.
        first, second = chance.sample(BROKER_FAULTS, 2)
        faults.insert(chance.randrange(6), first)
        faults.insert(15 + chance.randrange(6), second)
        deck += faults
    deck.insert(chance.randrange(len(deck) // 4, 3 * len(deck) // 4), "add_partitions")
    return deck


def coordinator_partition(topics, partition):
    """Modulo their count, the partition of __transaction_state that holds a task's transactions."""
    code = 0
    for character in topics.transactional_id(partition):
        code = (31 * code + ord(character)) % 2**32
    return abs(code - 2**32 * (code >= 2**31))


class FaultInjector:
    """Faults overlap, except that a worker has one at a time and one broker is down at a time."""

    def __init__(self, cluster, pipeline, feeder, chance, command):
        self._cluster, self._pipeline, self._chance = cluster, pipeline, chance
        self._feeder, self._command = feeder, command
        self._quotas = {}
        # Admin calls block while a broker is down. One thread keeps them in order.
        self._admin_thread = ThreadPoolExecutor(1)
        self._broker_down = False
        self._dead_node = None
        self.healthy = []
        self.problems = []

    def add_worker(self):
        # One address only: a worker must outlive the broker that it was first told of.
        address = self._chance.choice(self._cluster.relayed.split(","))
        if self._broker_down:
            address = self._cluster.relayed
        variables = as_variables(login(USER))
        return self._pipeline.start_worker(bootstrap=address, command=self._command, env=variables)

    def can_strike(self, fault):
        if fault in BROKER_FAULTS:
            return not self._broker_down
        if fault in WORKER_FAULTS and fault != "scale_up":
            return len(self.healthy) > (fault == "scale_down")
        return fault not in self._quotas

    def check_workers(self):
        for worker in [worker for worker in self.healthy if not worker.running]:
            self.problems.append(f"a worker exited by itself: {worker.failure_line()}")
            self.healthy.remove(worker)

    def kill_worker(self):
        self._victim().kill()
        yield from self.scale_up()

    def stop_worker(self):
        yield from self.scale_down()
        yield from self.scale_up()

    def freeze_worker(self):
        worker = self._victim()
        worker.signal(signal.SIGSTOP)
        yield SESSION_TIMEOUT_MS / 1000 + self._chance.uniform(2, 5)
        worker.signal(signal.SIGCONT)
        self.healthy.append(worker)

    def pause_worker(self):
        """Too short for the group to notice, so its requests and responses are only late."""
        worker = self._victim()
        worker.signal(signal.SIGSTOP)
        yield self._chance.uniform(0.3, 1.5)
        worker.signal(signal.SIGCONT)
        self.healthy.append(worker)

    def scale_up(self):
        self.healthy.append((yield from self._join()))

    def scale_down(self):
        worker = self._victim()
        worker.signal(signal.SIGTERM)
        while worker.running:
            yield 0.1
        if status := worker.wait():
            self.problems.append(f"SIGTERM gave status {status}: {worker.failure_line()}")

    def kill_restoring_worker(self):
        """It has just been given partitions, so the group rebalances again during its claims."""
        worker = yield from self._join()
        yield self._chance.uniform(0, 0.3)
        worker.kill()

    def reset_connections(self):
        for _ in range(3):
            self._cluster.reset_connections()
            yield self._chance.uniform(0, 0.5)

    def lose_responses(self):
        """One broker carries out its requests, and no worker hears of it."""
        relay = self._cluster.relays[self._live_node()]
        relay.one_way = True
        yield self._chance.uniform(0.1, 0.4)
        relay.reset()

    def fence_partition(self):
        """Takes a task's transactional id, as a former owner's late claim would."""
        partition = self._chance.randrange(self._pipeline.partitions)
        name = self._pipeline.topics.transactional_id(partition)

        def fence():
            self._pipeline.producer(**{"transactional.id": name}).init_transactions(3)

        yield from self._until_done(fence)

    def pause_broker(self):
        pid = self._cluster.pid(self._live_node())
        os.kill(pid, signal.SIGSTOP)
        yield self._chance.uniform(0.3, 1.5)
        with contextlib.suppress(ProcessLookupError):  # It may have been killed meanwhile.
            os.kill(pid, signal.SIGCONT)

    def outage(self):
        self._cluster.set_outage(True)
        yield self._chance.uniform(1, 4)
        self._cluster.set_outage(False)

    def kill_leader(self):
        topics = self._pipeline.topics
        topic = self._chance.choice([topics.goods, topics.state, topics.assignments])
        yield from self._kill_leader_of(topic, self._chance.randrange(self._pipeline.partitions))

    def kill_coordinator(self):
        partition = self._chance.randrange(self._pipeline.partitions)
        number = coordinator_partition(self._pipeline.topics, partition)
        yield from self._kill_leader_of("__transaction_state", number)

    def producer_byte_rate(self):
        yield from self._limit("producer_byte_rate")

    def consumer_byte_rate(self):
        yield from self._limit("consumer_byte_rate")

    def request_percentage(self):
        yield from self._limit("request_percentage")

    def add_partitions(self):
        """Open markets move to the added partitions too, as they do under Kafka's own clients."""
        count = 2 * self._pipeline.partitions

        def grow(topic):
            try:
                request = NewPartitions(topic, count)
                self._pipeline.admin.create_partitions([request], request_timeout=5)[topic].result()
            except KafkaException as error:
                # An earlier try, whose response was lost, has done it.
                if error.args[0].code() != KafkaError.INVALID_PARTITIONS:
                    raise

        for topic in self._pipeline.topics.inputs:
            yield from self._until_done(grow, topic)
        yield from self._until_done(self._feeder.use_partitions, count)
        while self._feeder.partitions != count:
            yield 0.1

    def _limit(self, quota):
        def apply():
            set_quotas(self._cluster.bootstrap, USER, **self._quotas)

        self._quotas[quota] = QUOTAS[quota]
        yield from self._until_done(apply)
        yield self._chance.uniform(3, 6)
        del self._quotas[quota]
        yield from self._until_done(apply)

    def _until_done(self, function, *arguments):
        while True:
            call = self._admin_thread.submit(function, *arguments)
            while not call.done():
                yield 0.05
            if not isinstance(call.exception(), KafkaException | errors.KafkaError):
                return call.result()
            yield 0.5

    def _live_node(self):
        return self._chance.choice([n for n in self._cluster.nodes if n != self._dead_node])

    def _victim(self):
        return self.healthy.pop(self._chance.randrange(len(self.healthy)))

    def _join(self):
        worker = self.add_worker()
        while "In the group" not in worker.said():
            if not worker.running:
                # A worker that finds no broker at its start says so and stops, as it should.
                if "Working on" in worker.said():
                    self.problems.append(f"a worker exited by itself: {worker.failure_line()}")
                worker = self.add_worker()
            yield 0.05
        return worker

    def _kill_leader_of(self, topic, number):
        self._broker_down = True
        while not (partitions := (yield from self._until_done(self._replicated)).get(topic)):
            yield 0.5
        node = partitions[number % len(partitions)].leader
        self._cluster.kill(node)
        self._dead_node = node
        # Back any sooner, it could tear a fenced worker's transaction: see docs/reliability.md.
        while node in (yield from self._until_done(self._brokers)):
            yield 0.5
        yield self._chance.uniform(0, 2)
        self._cluster.start(node, wait=False)
        yield 8
        while not (yield from self._until_done(self._replicated)):
            yield 0.5
        self._broker_down, self._dead_node = False, None

    def _brokers(self):
        return self._pipeline.admin.list_topics(timeout=2).brokers

    def _replicated(self):
        """Each topic's partitions, or nothing unless every one has all its replicas in step."""
        self._cluster.check_alive()
        topics = self._pipeline.admin.list_topics(timeout=2).topics
        partitions = [each for topic in topics.values() for each in topic.partitions.values()]
        if any(len(each.isrs) < len(self._cluster.nodes) for each in partitions):
            return {}
        return {name: topic.partitions for name, topic in topics.items()}
