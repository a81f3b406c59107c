import socket
from concurrent.futures import ThreadPoolExecutor

import confluent_kafka
import pytest
from kafka import OffsetSpec, TopicPartition

from stream_alloc.errors import CannotRun
from stream_alloc.kafka import topics as topics_module
from stream_alloc.kafka.protocol.errors import TaskRestartError
from stream_alloc.kafka.settings import Connection
from stream_alloc.kafka.topics import (
    OutputPartitions,
    Topics,
    ensure_topics,
    partition_of,
    trim_forwarded,
)


def test_missing_topics_are_created_once(connection, topics, cluster):
    assert ensure_topics(connection, 3) == 3
    assert ensure_topics(connection) == 3
    assert list(cluster.partition_counts(topics.settings()).values()) == [3] * 9
    settings = cluster.settings(topics.settings())
    assert settings[topics.state]["cleanup.policy"] == "compact"
    assert settings[topics.state]["segment.bytes"] == "16777216"
    assert [settings[name]["retention.ms"] for name in topics.forwarding] == ["-1", "-1"]


def test_workers_that_start_together_agree(connection, cluster):
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(ensure_topics, [connection] * 3, [2] * 3)) == [2] * 3


@pytest.mark.parametrize(("goods", "flag", "count"), [(2, None, 2), (2, 3, 3), (1, None, 4)])
def test_an_input_sets_the_count_only_if_nothing_else_does(
    goods, flag, count, connection, topics, cluster, caplog
):
    cluster.create({topics.goods: {}, topics.fairness: {"cleanup.policy": "compact"}}, goods, None)
    assert ensure_topics(connection, flag) == count
    assert ensure_topics(connection, 5) == count
    assert f"exist with {count} partitions" in caplog.text
    assert set(cluster.partition_counts(topics.copartitioned).values()) == {count}


def test_counts_that_disagree_stop_before_anything_is_created(connection, topics, cluster):
    cluster.create({topics.forwarded_goods: {}}, 2, None)
    cluster.create({topics.state: {}}, 1, None)
    with pytest.raises(CannotRun, match=r"goods has 2, \S+state has 1; .* delete it again"):
        ensure_topics(connection)
    assert len(cluster.partition_counts(topics.settings())) == 2


@pytest.mark.parametrize(
    ("name", "settings", "remedy"),
    [
        ("state", {}, "cleanup.policy=compact"),
        ("state", {"cleanup.policy": "compact,delete"}, "cleanup.policy=compact"),
        ("goods", {"cleanup.policy": "compact"}, "cleanup.policy=delete"),
        ("assignments", {"cleanup.policy": "compact"}, "cleanup.policy=delete"),
        ("forwarded-goods", {}, "retention.ms=-1"),
    ],
)
def test_a_topic_that_would_lose_records_is_refused(
    name, settings, remedy, connection, topics, cluster
):
    cluster.create({topics.named(name): settings}, 1, None)
    with pytest.raises(CannotRun, match=f"{name} has .*; set {remedy}"):
        ensure_topics(connection)


def test_refused_settings_give_way_to_the_nearest_that_are_allowed(
    connection, topics, cluster, monkeypatch, caplog
):
    # Every broker refuses these, as a hosted cluster's policy refuses our real ones.
    monkeypatch.setattr(topics_module, "_SMALL_SEGMENTS", {"segment.bytes": "1", "segment.ms": "0"})
    monkeypatch.setitem(topics_module._FALLBACKS, "segment.ms", ["-1", None])
    ensure_topics(connection, 1)
    settings = cluster.settings(topics.settings())
    for name in (topics.state, *topics.forwarding):
        assert settings[name]["segment.bytes"] == str(50 * 2**20)
        assert f"{name}, and took segment.bytes=52428800, segment.ms=its default" in caplog.text
    assert settings[topics.state]["cleanup.policy"] == "compact"
    assert settings[topics.state]["delete.retention.ms"] == "3600000"


def test_the_history_is_required_only_once_it_is_needed(connection, topics, cluster):
    cluster.create({topics.history: {"cleanup.policy": "compact"}}, 1, None)
    assert ensure_topics(connection, 2) == 2
    outputs = OutputPartitions(connection, None)
    with pytest.raises(CannotRun, match=r"a roster needs .*; set cleanup.policy=delete"):
        outputs[topics.history]
    cluster.client.delete_topics([topics.history])
    while cluster.partition_counts([topics.history]):
        pass
    assert outputs[topics.history] == 2


def test_more_replicas_than_brokers(connection):
    with pytest.raises(CannotRun, match=r"cannot create topic .*replication factor of 99"):
        ensure_topics(connection, 1, 99)


def test_markets_go_where_another_client_s_murmur2_puts_them(bootstrap, topics, cluster):
    cluster.create({topics.goods: {}}, 7, None)
    producer = confluent_kafka.Producer({"bootstrap.servers": bootstrap, "partitioner": "murmur2"})
    markets = ["市場", "é", *("m" * length for length in range(1, 30))]
    placed = {}
    for market in markets:
        producer.produce(
            topics.goods,
            key=market,
            on_delivery=lambda _, sent: placed.update({sent.key().decode(): sent.partition()}),
        )
    producer.flush(30)
    assert placed == {market: partition_of(market, 7) for market in markets}


def test_trimming_keeps_what_is_unread(bootstrap, connection, topics, cluster):
    ensure_topics(connection, 1)
    producer = confluent_kafka.Producer({"bootstrap.servers": bootstrap})
    for _ in range(5):
        producer.produce(topics.forwarded_goods, b"x")
    producer.flush(30)
    place = TopicPartition(topics.forwarded_goods, 0)
    trim_forwarded(connection, {place: 3})
    assert cluster.client.list_partition_offsets({place: OffsetSpec.EARLIEST})[place].offset == 3


def test_an_outage_while_the_history_is_looked_up_only_restarts_the_task():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nowhere = Connection(bootstrap=f"127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(TaskRestartError, match=r"cannot look up alloc\.history"):
            OutputPartitions(nowhere, None)[Topics.of(nowhere).history]
