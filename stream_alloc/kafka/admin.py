"""Describing and creating topics, with Kafka's errors turned into one-line messages."""

import contextlib
import time
from collections.abc import Iterable, Iterator, Mapping

from kafka import KafkaAdminClient, errors
from kafka.admin import ConfigResource, ConfigResourceType

from stream_alloc.errors import CannotRun
from stream_alloc.kafka.connect import Unreachable, probe
from stream_alloc.kafka.settings import Connection

CREATE_TIMEOUT_SECONDS = 30


class SettingsRefused(CannotRun):
    """The cluster will not make a topic with these settings, and may with others."""


class Admin:
    def __init__(self, client: KafkaAdminClient) -> None:
        self.client = client

    def partition_counts(
        self, names: Iterable[str], optional: Iterable[str] = ()
    ) -> dict[str, int]:
        """The topics that exist. Those in `optional` count as missing where ACLs hide them."""
        needed = list(names)
        asked = list(dict.fromkeys([*needed, *optional]))
        counts = {}
        for topic in self.client.describe_topics(asked):
            error = errors.for_code(topic["error_code"])
            if error is errors.TopicAuthorizationFailedError and topic["name"] in needed:
                raise CannotRun(f"the cluster's ACLs deny us Describe on topic {topic['name']}")
            if topic["partitions"]:
                counts[topic["name"]] = len(topic["partitions"])
        return {name: counts[name] for name in asked if name in counts}

    def settings(self, names: Iterable[str]) -> dict[str, dict[str, str]]:
        """Each topic's settings, defaults included; empty where ACLs deny DescribeConfigs."""
        resources = [ConfigResource(ConfigResourceType.TOPIC, name) for name in names]
        described = self.client.describe_configs(resources, config_filter="all")["topic"]
        return {
            name: {key: entry["value"] for key, entry in entries.items()}
            for name, entries in described.items()
        }

    def group_size(self, group: str) -> int:
        """Waits for the group's coordinator, which a new cluster makes only when first asked."""
        deadline = time.monotonic() + CREATE_TIMEOUT_SECONDS
        while True:
            try:
                described = self.client.describe_groups([group])[group]
                error = described["error"]
            except errors.CoordinatorNotAvailableError as unavailable:
                error = str(unavailable)
            # kafka-python gives a group's error only as text.
            if not error or errors.GroupIdNotFoundError.__name__ in error:
                return len(described["members"])
            if "Coordinator" not in error or time.monotonic() > deadline:
                raise CannotRun(f"cannot tell whether {group} has workers: {error}")
            time.sleep(0.1)

    def create(
        self, topics: Mapping[str, Mapping[str, str]], partitions: int, replication: int | None
    ) -> None:
        """Create topics with these settings. It is no error if another process was first."""
        shape = {"num_partitions": partitions, "replication_factor": replication or -1}
        wanted = {name: shape | {"configs": settings} for name, settings in topics.items()}
        for topic in self.client.create_topics(wanted, raise_errors=False)["topics"]:
            error = errors.for_code(topic["error_code"])
            if error is errors.TopicAuthorizationFailedError:
                raise CannotRun(
                    f"topic {topic['name']} is missing, and the cluster's ACLs deny us Create on it"
                )
            if error not in (errors.NoError, errors.TopicAlreadyExistsError):
                cause = topic.get("error_message") or error.message
                refused = error in (errors.PolicyViolationError, errors.InvalidConfigurationError)
                kind = SettingsRefused if refused else CannotRun
                raise kind(f"cannot create topic {topic['name']}: {cause}")
        self._wait_until_visible(list(topics))

    def _wait_until_visible(self, names: list[str]) -> None:
        # Brokers learn of a new topic one by one, and each request may go to another of them.
        deadline = time.monotonic() + CREATE_TIMEOUT_SECONDS
        self.client.wait_for_topics(names, timeout_ms=CREATE_TIMEOUT_SECONDS * 1000)
        while len(self.partition_counts(names)) < len(names) and time.monotonic() < deadline:
            time.sleep(0.05)


@contextlib.contextmanager
def admin(connection: Connection) -> Iterator[Admin]:
    # The client would spend its whole timeout on one server of the list that does not respond.
    keywords = connection.client_options(blocking=True) | {"bootstrap_servers": probe(connection)}
    try:
        with KafkaAdminClient(client_id="stream-alloc", **keywords) as client:
            yield Admin(client)
    except errors.KafkaError as error:
        kind = Unreachable if error.retriable else CannotRun
        raise kind(f"Kafka at {connection.bootstrap} failed: {error}") from error
