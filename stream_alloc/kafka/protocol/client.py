"""Requests to a Kafka cluster, over aiokafka's connections and with its wire formats.

aiokafka's consumer and producer are not used here. They create objects and futures for each record,
and they keep their epoch after a request whose response was lost. A late first copy of a commit
could then end the next transaction half-written.
"""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, Self, TypeVar

from aiokafka.client import CoordinationType
from aiokafka.errors import IncompatibleBrokerVersion, KafkaError, NodeNotReadyError
from aiokafka.protocol.commit import OffsetFetchRequest
from aiokafka.protocol.coordination import FindCoordinatorRequest
from aiokafka.protocol.offset import OffsetRequest
from aiokafka.structs import TopicPartition

from stream_alloc.errors import CannotRun
from stream_alloc.kafka.protocol.errors import (
    RetriableError,
    TaskRestartError,
    UnconfirmedWrite,
    raise_for_code,
)
from stream_alloc.kafka.protocol.network import LoginRefused, NetworkClient
from stream_alloc.kafka.settings import CLIENT_ID, join_address

T = TypeVar("T")
Offsets = dict[int, int]  # By partition.

REQUEST_TIMEOUT_MS = 15_000
# Longer than a leader election, so that one does not cost a restore.
RETRY_TIMEOUT_SECONDS = 20.0
_EARLIEST, _LATEST = -2, -1


class ProtocolClient:
    """A broker handles one connection's requests in order, so requests that may wait long name
    a `channel`, which gets a connection of its own."""

    def __init__(self, client: NetworkClient, topics: Iterable[str]) -> None:
        self._client = client
        self._topics = list(topics)
        self._coordinators: dict[tuple[int, str], int] = {}
        self.last_failure: str | None = None

    async def __aenter__(self) -> Self:
        try:
            await self._client.bootstrap()
            await self._client.set_topics(self._topics)
        except BaseException as error:
            await self.__aexit__()
            if isinstance(error, LoginRefused):
                raise CannotRun(
                    f"cannot log in to Kafka any more, at {error.args[0]}; nothing is lost: "
                    "correct the credentials or the certificates, and start again"
                ) from error
            if isinstance(error, KafkaError):
                raise TaskRestartError(error.args[0]) from error
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        # A connection with unsent bytes for a stalled broker would never finish closing.
        with contextlib.suppress(TimeoutError, OSError):
            async with asyncio.timeout(1):
                await self._client.close()

    async def retry(
        self, attempt: Callable[[], Awaitable[T]], seconds: float = RETRY_TIMEOUT_SECONDS
    ) -> T:
        """Repeat `attempt` while it raises RetriableError, for up to `seconds`."""
        clock = asyncio.get_running_loop().time
        deadline = clock() + seconds
        backoff = 0.002
        while True:
            try:
                return await attempt()
            except RetriableError as error:
                self.last_failure = str(error)
                if clock() > deadline:
                    raise TaskRestartError(str(error)) from error
                if error.stale_metadata:
                    await self.refresh_metadata()
                    backoff = max(backoff, 0.05)
            await asyncio.sleep(backoff)
            backoff = min(backoff * 1.3, 0.5)

    async def refresh_metadata(self) -> None:
        self._coordinators.clear()
        await self._client.force_metadata_update()

    async def read(self, node: int, request: Any, channel: str = "queries") -> Any:
        """Send a request that changes nothing, so that a lost response does not matter."""
        try:
            return await self._send(node, request, channel)
        except KafkaError as error:
            raise RetriableError(f"{self._broker(node)} does not respond: {error!r}") from error

    async def write(self, node: int, request: Any, channel: str) -> Any:
        """Send a request that changes something. If no response comes, its epoch must end."""
        try:
            return await self._send(node, request, channel)
        except KafkaError as error:
            cause = f"unconfirmed write to {self._broker(node)}: {error!r}"
            raise UnconfirmedWrite(cause) from error

    async def _send(self, node: int, request: Any, channel: str) -> Any:
        try:
            return await self._client.send(node, request, group=channel)
        except NodeNotReadyError as error:
            raise RetriableError(f"{self._broker(node)} cannot be reached") from error
        except (IncompatibleBrokerVersion, NotImplementedError) as error:
            raise CannotRun(
                f"{self._broker(node)} has no version of a request that we need ({error}); use "
                "a broker that offers Kafka's transactions"
            ) from error

    def _broker(self, node: int) -> str:
        return f"broker {node} at {self._client.address_of(node)}"

    def throttle_seconds(self, channel: str) -> float:
        """How long a quota will hold back the next request on this channel."""
        return self._client.throttle_seconds(channel)

    def brokers(self) -> list[str]:
        return [join_address(node.host, node.port) for node in self._client.cluster.brokers()]

    def any_broker(self) -> int:
        return int(self._client.get_random_node())

    async def partition_count(self, topic: str) -> int:
        async def attempt() -> int:
            if partitions := self._client.cluster.partitions_for_topic(topic):
                return len(partitions)
            raise RetriableError(f"the topic {topic} does not exist")

        return await self.retry(attempt)

    def leader(self, topic: str, partition: int) -> int:
        cluster = self._client.cluster
        node: int | None = cluster.leader_for_partition(TopicPartition(topic, partition))
        if node is None or node < 0:
            if topic in cluster.unauthorized_topics:
                raise CannotRun(f"cannot describe {topic}: this user's ACLs do not allow it")
            raise RetriableError(f"partition {partition} of {topic} has no leader")
        return node

    async def coordinator(self, kind: int, key: str) -> int:
        if (node := self._coordinators.get((kind, key))) is None:
            request = FindCoordinatorRequest(key, kind)
            response = await self.read(self.any_broker(), request)
            raise_for_code(response.error_code, f"find the coordinator of {key}")
            node = self._coordinators[kind, key] = int(response.coordinator_id)
        return node

    async def first_offset(self, topic: str, partition: int) -> int:
        return (await self._list_offsets(topic, [partition], _EARLIEST, stable=False))[partition]

    async def end_offsets(self, topic: str, partitions: Iterable[int], *, stable: bool) -> Offsets:
        """The end of each partition: before its first open transaction if `stable`."""
        return await self._list_offsets(topic, list(partitions), _LATEST, stable=stable)

    async def group_offsets(self, group: str, topic: str, partitions: list[int]) -> Offsets:
        action = f"read the offsets of the group {group}"

        async def attempt() -> Offsets:
            node = await self.coordinator(CoordinationType.GROUP, group)
            response = await self.read(node, OffsetFetchRequest(group, [(topic, partitions)]))
            raise_for_code(response.error_code, action)
            found = dict.fromkeys(partitions, 0)
            for _, rows in response.topics:
                for partition, offset, _, code in rows:
                    raise_for_code(code, action)
                    found[partition] = max(offset, 0)
            return found

        return await self.retry(attempt)

    async def _list_offsets(
        self, topic: str, partitions: list[int], timestamp: int, *, stable: bool
    ) -> Offsets:
        async def attempt() -> Offsets:
            by_leader = defaultdict(list)
            for partition in partitions:
                by_leader[self.leader(topic, partition)].append((partition, timestamp))
            found = {}
            for node, wanted in by_leader.items():
                response = await self.read(node, OffsetRequest(-1, int(stable), [(topic, wanted)]))
                for partition, code, _, offset in response.topics[0][1]:
                    raise_for_code(code, f"list the offsets of {topic}")
                    found[partition] = offset
            return found

        return await self.retry(attempt)


class ClientFactory:
    """Remembers the cluster's brokers, since the bootstrap server may be the one that fails."""

    def __init__(self, options: dict[str, Any], topics: Iterable[str]) -> None:
        self._options: dict[str, Any] = {"client_id": CLIENT_ID} | options
        self._topics = list(topics)
        self.known_brokers: list[str] = []

    def __call__(self) -> ProtocolClient:
        client = NetworkClient(**self._options, request_timeout_ms=REQUEST_TIMEOUT_MS)
        client.known_brokers = tuple(self.known_brokers)
        return ProtocolClient(client, self._topics)
