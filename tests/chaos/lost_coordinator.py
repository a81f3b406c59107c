"""A coordinator dies with a commit that only its own log holds, and is started again at once.

It finishes that commit on the brokers that it can reach, while its successor knows nothing of it.
A worker that had the transaction aborted would leave it committed on only some partitions.
"""

import os
import signal
import threading
import time

from confluent_kafka.admin import AdminClient, NewTopic

from tests.chaos.faults import coordinator_partition
from tests.chaos.trial import new_pipeline
from tests.support.pipeline import QUIET
from tests.support.records import made_up
from tests.support.relay import END_TXN, RelayedCluster

# Long enough for a broker to start before the cluster has noticed its death.
SESSION_SECONDS = 25
# A follower's waiting fetch would bring it the commit. Kafka ends one after half a second.
FETCH_SECONDS = 0.8


def lose_coordinator_in_a_commit(folder):
    """The differences from replay."""
    with (
        RelayedCluster(3, {"broker.session.timeout.ms": SESSION_SECONDS * 1000}) as cluster,
        new_pipeline(cluster, folder, "coordinator", partitions=1, create=False) as pipeline,
    ):
        node = _let_coordinator_lead_state(cluster, pipeline)
        worker = pipeline.start_worker(bootstrap=cluster.relayed).wait_ready()
        stream = made_up("market", 200)
        pipeline.send_streams([stream], slice(100))
        pipeline.wait_for(100, "assignments")
        others = [other for other in cluster.nodes if other != node]
        followers = [cluster.pid(other) for other in others]
        committing = threading.Event()

        def pause_followers(api_key):
            if api_key == END_TXN:
                cluster.relays[node].before_request = None
                _signal(followers, signal.SIGSTOP)
                time.sleep(FETCH_SECONDS)
                committing.set()

        cluster.relays[node].before_request = pause_followers
        pipeline.send_streams([stream], slice(100, 150))
        assert committing.wait(SESSION_SECONDS), "the worker did not commit"
        time.sleep(0.3)
        cluster.kill(node)
        _signal(followers, signal.SIGCONT)
        cluster.start(node, wait=False)
        pipeline.wait_for(150, "assignments")
        # Or else its marker for the state might still arrive, once another broker leads that.
        cluster.kill(node)
        known = AdminClient({"bootstrap.servers": cluster.address(node=others[0]), **QUIET})
        assert node in known.list_topics(timeout=30).brokers, "the coordinator came back too late"
        worker.wait_to_say("must be claimed again")
        pipeline.send_streams([stream], slice(150, None))
        return pipeline.differences_from_replay([stream])


def _let_coordinator_lead_state(cluster, pipeline):
    """Returns its node. The assignments are on the others alone, and go on without it."""
    topics, log = pipeline.topics, "__transaction_state"
    pipeline.producer(**{"transactional.id": topics.transactional_id(0)}).init_transactions(60)
    partitions = pipeline.admin.list_topics(log, timeout=30).topics[log].partitions
    node = partitions[coordinator_partition(topics, 0) % len(partitions)].leader
    others = [other for other in cluster.nodes if other != node]
    placed = [
        NewTopic(name, 1, replica_assignment=[replicas], config=topics.settings()[name])
        for name, replicas in (
            (topics.state, [node, *others]),
            (topics.assignments, others),
        )
    ]
    for created in pipeline.admin.create_topics(placed).values():
        created.result()
    return node


def _signal(pids, number):
    for pid in pids:
        os.kill(pid, number)
