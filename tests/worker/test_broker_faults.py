"""A broker of this test's own, which is cut off, killed and made to compact."""

import contextlib
import time

from aiokafka.record.memory_records import MemoryRecords
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from tests.support.deployed import get
from tests.support.pipeline import Pipeline, wait_until
from tests.support.records import made_up
from tests.support.relay import END_TXN, RelayedCluster
from tests.support.trickle import Trickle, wait_to_assign

EAGER_COMPACTION = {
    "segment.ms": "100",
    "delete.retention.ms": "0",
    "min.cleanable.dirty.ratio": "0",
}


def compact_until_markers_are_lost(pipeline, cluster):
    """Leave a state log with gaps, which ends in committed rows whose markers have been removed."""
    state = pipeline.topics.state
    entries = [
        ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
        for name, value in EAGER_COMPACTION.items()
    ]
    resource = ConfigResource("topic", state, incremental_configs=entries)
    pipeline.admin.incremental_alter_configs([resource])[resource].result()

    def compacted():
        # Only a write rolls the newest segment, which Kafka never compacts.
        pipeline.send("state", "@roll", [None], partition=0)
        time.sleep(0.2)
        batches = batches_on_disk(cluster.folder / "1" / "data" / f"{state}-0")
        rows = [batch for batch in batches if batch.is_transactional]
        return len(rows) < written // 4 and sum(b.is_control_batch for b in rows) < markers // 4

    before = batches_on_disk(cluster.folder / "1" / "data" / f"{state}-0")
    written, markers = len(before), sum(batch.is_control_batch for batch in before)
    wait_until(compacted, "compaction")


def batches_on_disk(folder):
    batches = []
    for segment in folder.glob("*.log"):
        with contextlib.suppress(FileNotFoundError):
            records = MemoryRecords(segment.read_bytes())
            batches += iter(records.next_batch, None)
    return batches


def lose_a_commit(relay, worker):
    """It is asked for again, so that no record of its transaction is aborted."""

    def lose(api_key):
        if api_key == END_TXN:
            relay.before_request = None
            raise ConnectionResetError

    relay.before_request = lose
    worker.wait_to_say("must be claimed again: unconfirmed write")
    worker.wait_to_say("claimed and restored", times=2)


def test_resets_an_outage_a_restart_and_compaction(prefix, tmp_path):
    streams = [made_up(rule, 1500, algorithm=rule) for rule in ("paced", "threshold", "nash")]
    with (
        RelayedCluster(overrides={"log.cleaner.backoff.ms": 100}) as cluster,
        Pipeline(cluster.bootstrap, prefix, tmp_path, partitions=1) as pipeline,
    ):
        worker = pipeline.start_worker(bootstrap=cluster.relayed).wait_ready()
        trickle = Trickle(pipeline, streams)
        wait_to_assign(worker)
        lose_a_commit(cluster.relays[1], worker)
        aborted = (cluster.folder / "1" / "data").glob(f"{prefix}.*/*.txnindex")
        assert not [index for index in aborted if index.stat().st_size]

        for _ in range(3):
            wait_to_assign(worker)
            cluster.reset_connections()

        wait_to_assign(worker)
        cluster.set_outage(True)
        dead = f"waiting for Kafka at {cluster.relayed}: "
        wait_until(lambda: get(worker.port, "/readyz")[1].startswith(dead), "/readyz to say why")
        cluster.set_outage(False)

        wait_to_assign(worker)
        cluster.kill()
        assert worker.get("/healthz")
        cluster.start(1)
        wait_to_assign(worker)
        wait_until(lambda: worker.metric("commit_seconds_count") > 100, "some history")

        # With no broker to reach, SIGTERM still ends the worker.
        cluster.set_outage(True)
        assert worker.terminate() == 0
        cluster.set_outage(False)
        fencer = pipeline.producer(**{"transactional.id": pipeline.topics.transactional_id(0)})
        fencer.init_transactions()
        compact_until_markers_are_lost(pipeline, cluster)
        pipeline.start_worker()
        trickle.finish()
        assert not pipeline.differences_from_replay(streams)
