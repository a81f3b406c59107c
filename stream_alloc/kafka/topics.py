"""The names on the cluster, the settings that each topic needs, and a market's partition."""

import functools
import itertools
import logging
from collections.abc import Iterator, Mapping
from typing import Self

from kafka import TopicPartition
from kafka.partitioner.default import murmur2

from stream_alloc.errors import CannotRun
from stream_alloc.kafka.admin import Admin, SettingsRefused, admin
from stream_alloc.kafka.connect import Unreachable
from stream_alloc.kafka.protocol.errors import TaskRestartError
from stream_alloc.kafka.settings import NAME_SETTINGS, TOPIC_CHARACTERS, Connection, flag_of

DEFAULT_PARTITIONS = 4
_ROLES = [*(r for r in NAME_SETTINGS if r != "group"), "forwarded-predictions", "forwarded-goods"]
# Kafka's default max.message.bytes, for which every event and state row is sized.
MESSAGE_BYTES = 1_048_588
_SMALL_SEGMENTS = {"segment.bytes": str(16 * 2**20), "segment.ms": str(10 * 60 * 1000)}
# The settings that only save time or space, and what to try where a cluster's policy refuses ours.
# None leaves a setting to the cluster. 50 MiB is the smallest segment on Confluent Cloud.
_FALLBACKS: dict[str, list[str | None]] = {
    "max.message.bytes": [None],
    "delete.retention.ms": [None],
    "segment.bytes": [str(50 * 2**20), None],
    "segment.ms": [str(4 * 60 * 60 * 1000), None],
}

COUNT_REMEDY = (
    "the count decides where each market's state is. If partitions were added, carry the markets "
    "to a new --prefix with `stream-alloc move --to-prefix NEW`. If a topic was deleted and came "
    "back with another count, delete it again and run `stream-alloc resume`"
)

log = logging.getLogger(__name__)


class Topics:
    """A pipeline's names. `names` has those that the prefix does not decide, by role."""

    def __init__(self, prefix: str, names: Mapping[str, str] | None = None) -> None:
        self.prefix = prefix
        # The names that differ from the prefix's.
        self.chosen = {
            role: name for role, name in (names or {}).items() if name != self.default(role)
        }
        # Two states under one prefix must not share forwarding topics, or fence each other.
        self._suffix = f".{self.chosen['state']}" if "state" in self.chosen else ""
        self.predictions = self.named("predictions")
        self.goods = self.named("goods")
        self.assignments = self.named("assignments")
        self.fairness = self.named("fairness")
        self.rejected = self.named("rejected")
        self.history = self.named("history")
        self.state = self.named("state")
        self.forwarded_predictions = self.named("forwarded-predictions")
        self.forwarded_goods = self.named("forwarded-goods")
        self.group = self.named("group")
        self.inputs = self.predictions, self.goods
        self.forwarding = self.forwarded_predictions, self.forwarded_goods
        # Without the history, which only rosters need: it may be missing, or hidden by ACLs.
        self.outputs = self.assignments, self.fairness, self.rejected
        # Partition k of each of these belongs to one task.
        self.copartitioned = *self.forwarding, self.state
        self.read = *self.inputs, *self.copartitioned
        self._check_names()

    @classmethod
    def of(cls, connection: Connection) -> Self:
        return cls(connection.prefix, connection.names)

    def default(self, role: str) -> str:
        return f"{self.prefix}.{'workers' if role == 'group' else role}"

    def named(self, role: str) -> str:
        if role.startswith("forwarded-"):
            return self.default(role) + self._suffix
        return self.chosen.get(role) or self.default(role)

    def transactional_id(self, partition: int) -> str:
        return f"{self.prefix}.partition-{partition}{self._suffix}"

    def roles(self) -> dict[str, str]:
        """Each topic's role, by its name."""
        return {self.named(role): role for role in _ROLES}

    def in_words(self, *roles: str) -> str:
        """For a message about the topics that have these roles."""
        if self.chosen.keys() & set(roles):
            return " and ".join(map(self.named, roles))
        return f"{self.prefix}.*"

    def _check_names(self) -> None:
        for role, other in itertools.combinations(_ROLES, 2):
            if self.named(role) == self.named(other):
                flags = [flag_of(NAME_SETTINGS[r]) for r in (role, other) if r in self.chosen]
                raise CannotRun(
                    f"{self.named(role)} cannot be both the {role} topic and the {other} topic; "
                    f"give {' or '.join(flags)} another name"
                )
        if len(self.forwarded_predictions) > TOPIC_CHARACTERS:
            raise CannotRun(
                "--prefix and --state-topic are too long together, since the forwarding topics' "
                f"names hold both, and Kafka allows {TOPIC_CHARACTERS} characters"
            )

    def settings(self) -> dict[str, dict[str, str]]:
        """Every topic, and what it is created with."""
        plain = {"cleanup.policy": "delete"}
        written = plain | {"max.message.bytes": str(MESSAGE_BYTES)}
        # A forwarded record exists nowhere else, so only the worker that has used it deletes it.
        # Disk is freed a segment at a time.
        forwarding = written | _SMALL_SEGMENTS | {"retention.ms": "-1", "retention.bytes": "-1"}
        # Kafka never compacts the newest segment, and a restore has to read it and the tombstones.
        state = written | _SMALL_SEGMENTS
        state |= {"cleanup.policy": "compact", "delete.retention.ms": str(60 * 60 * 1000)}
        return (
            dict.fromkeys(self.inputs, plain)
            | dict.fromkeys([*self.outputs, self.history], written)
            | dict.fromkeys(self.forwarding, forwarding)
            | {self.state: state}
        )


@functools.lru_cache(maxsize=2**17)
def partition_of(market: str, count: int) -> int:
    """Where Kafka's Java client would put a record keyed by this market."""
    return int(murmur2(market.encode(errors="replace")) & 0x7FFFFFFF) % count


def ensure_topics(
    connection: Connection, partitions: int | None = None, replication: int | None = None
) -> int:
    """Create a worker's missing topics, check their settings, and return the partition count."""
    topics = Topics.of(connection)
    names = [name for name in topics.settings() if name != topics.history]
    with admin(connection) as cluster:
        count = _ensure(cluster, topics, names, partitions, replication)[topics.state]
        try:
            _ensure(cluster, topics, [topics.history], count, replication)
        except CannotRun as error:
            log.info("Rosters cannot be served, though other markets can: %s", error)
    return count


class OutputPartitions(dict[str, int]):
    """Each output's partition count. The history is looked up, or created, when first needed."""

    def __init__(self, connection: Connection, replication: int | None) -> None:
        self._connection = connection
        self._replication = replication

    def __missing__(self, name: str) -> int:
        topics = Topics.of(self._connection)
        try:
            with admin(self._connection) as cluster:
                self[name] = _ensure(cluster, topics, [name], None, self._replication)[name]
        except Unreachable as error:
            raise TaskRestartError(f"cannot look up {name}: {error}") from error
        except CannotRun as error:
            raise CannotRun(
                f"a market with a roster needs Write on the topic {name}, but {error}. Nothing is "
                "lost: fix that, and start the worker again"
            ) from error
        return self[name]


def _ensure(
    cluster: Admin,
    topics: Topics,
    names: list[str],
    partitions: int | None,
    replication: int | None,
) -> dict[str, int]:
    counts = create_missing(cluster, topics, names, partitions, replication)
    for name, settings in cluster.settings(names).items():
        _check_settings(topics, name, settings)
    return counts


def create_missing(
    cluster: Admin,
    topics: Topics,
    names: list[str],
    partitions: int | None = None,
    replication: int | None = None,
) -> dict[str, int]:
    """Create the missing topics, with the partition count of the others. Returns all counts."""
    counts = cluster.partition_counts(names, optional=topics.read)
    # An input with one partition was most likely auto-created by its first record.
    of_inputs = [counts[name] for name in topics.inputs if counts.get(name, 0) > 1]
    count = _shared_count(topics, counts) or partitions or max(of_inputs or [DEFAULT_PARTITIONS])
    if partitions and partitions != count:
        log.warning("The topics exist with %d partitions, so --partitions is ignored", count)
    if missing := {name: topics.settings()[name] for name in names if name not in counts}:
        try:
            cluster.create(missing, count, replication)
        except SettingsRefused:
            for name, settings in missing.items():
                _create_with_fallbacks(cluster, name, settings, count, replication)
        for name in missing.keys() & topics.chosen.values():
            log.warning("The topic %s did not exist, and has been created", name)
        # Another process may have made some of them first, with a count of its own.
        counts = dict.fromkeys(missing, count) | counts | cluster.partition_counts(missing)
        _shared_count(topics, counts)
    return counts


def _create_with_fallbacks(
    cluster: Admin, name: str, wanted: dict[str, str], partitions: int, replication: int | None
) -> None:
    # A policy's refusal is free text, so only trying shows which setting it is about.
    for settings in _alternatives(wanted):
        try:
            cluster.create({name: settings}, partitions, replication)
        except SettingsRefused as error:
            refusal = error
            continue
        if changed := [key for key in wanted if settings.get(key) != wanted[key]]:
            used = ", ".join(f"{key}={settings.get(key, 'its default')}" for key in changed)
            log.warning("The cluster refused our settings for %s, and took %s", name, used)
        return
    needed = ", ".join(f"{key}={value}" for key, value in settings.items())
    raise CannotRun(f"{refusal}; create it yourself, with {partitions} partitions and {needed}")


def _alternatives(wanted: dict[str, str]) -> Iterator[dict[str, str]]:
    """The wanted settings first, and last only those without which records could be lost."""
    keys = [key for key in _FALLBACKS if key in wanted]
    for values in itertools.product(*([wanted[key], *_FALLBACKS[key]] for key in keys)):
        tried = wanted | dict(zip(keys, values, strict=True))
        yield {key: value for key, value in tried.items() if value is not None}


def trim_forwarded(connection: Connection, offsets: Mapping[tuple[str, int], int]) -> None:
    """Delete forwarded records below these offsets, which must be in the committed state."""
    with admin(connection) as cluster:
        cluster.client.delete_records({TopicPartition(*at): end for at, end in offsets.items()})


def _shared_count(topics: Topics, counts: Mapping[str, int]) -> int | None:
    shared = {name: counts[name] for name in topics.copartitioned if name in counts}
    if len(set(shared.values())) <= 1:
        return next(iter(shared.values()), None)
    found = ", ".join(f"{name} has {count}" for name, count in shared.items())
    raise CannotRun(
        f"the state and the forwarding topics must have the same number of partitions, but {found}"
        f"; {COUNT_REMEDY}"
    )


def _check_settings(topics: Topics, name: str, settings: Mapping[str, str]) -> None:
    def refuse(key: str, wanted: object, harm: str) -> CannotRun:
        return CannotRun(
            f"topic {name} has {key}={settings[key]}, so {harm}; set {key}={wanted} "
            "(kafka-configs.sh --alter)"
        )

    if not settings:
        log.warning("The settings of %s were not checked: that needs DescribeConfigs", name)
        return
    policy = {word.strip() for word in settings["cleanup.policy"].split(",")}
    if name == topics.state and policy != {"compact"}:
        error = refuse("cleanup.policy", "compact", "Kafka would delete the state of open markets")
        raise CannotRun(f"{error}. The workers then check whether it has already deleted any")
    # Fairness may be compacted, since a market's latest event replaces its earlier ones.
    if name not in (topics.state, topics.fairness) and "compact" in policy:
        raise refuse("cleanup.policy", "delete", "Kafka would keep only a market's last record")
    if name not in topics.inputs and int(settings["max.message.bytes"]) < 2**20:
        harm = "the records of a very large market would not fit"
        log.warning("%s", refuse("max.message.bytes", MESSAGE_BYTES, harm))
    for key in ("retention.ms", "retention.bytes"):
        if name in topics.forwarding and settings[key] != "-1":
            raise refuse(key, -1, "Kafka could delete forwarded records unread")
