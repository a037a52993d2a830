"""Replication 3, with each broker killed in turn."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
from confluent_kafka.admin import NewTopic

from galecast.local.kafka import LocalKafka
from galecast.local.stack import Stack
from galecast.stream.kafka import Kafka
from tests.faults.harness import Trial
from tests.site import Site, wait_until

REPLICATED = {
    "default.replication.factor": 3,
    "min.insync.replicas": 2,
    "offsets.topic.replication.factor": 3,
    "offsets.topic.num.partitions": 3,
    "transaction.state.log.replication.factor": 3,
    "transaction.state.log.min.isr": 2,
    "transaction.state.log.num.partitions": 3,
    "leader.imbalance.check.interval.seconds": 5,  # So that a broker that is back leads again before it is next killed.
}


@pytest.fixture
def brokers():
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        nodes = [LocalKafka(folder / f"node{number}") for number in (1, 2, 3)]
        controllers = [node.config["controller.quorum.voters"].partition("@")[2] for node in nodes]
        voters = ",".join(f"{number}@{address}" for number, address in enumerate(controllers, 1))
        for number, node in enumerate(nodes, 1):
            node.cluster_id = nodes[0].cluster_id
            node.config |= REPLICATED | {"node.id": number, "controller.quorum.voters": voters}
            cleanup.callback(node.stop)
            node.begin_start()
        for node in nodes:
            node.await_ready(node.answers)
        yield nodes


@pytest.fixture
def new_replicated_site(stack, brokers):
    cluster = Stack(SimpleNamespace(address=",".join(node.address for node in brokers)), stack.postgres)
    with ExitStack() as cleanup:

        def make(**options):
            site = Site(cluster, **options)
            cleanup.callback(site.close)
            return site

        yield make


def partitions(site):
    topics = site.kafka.admin.list_topics(timeout=30).topics
    return [partition for topic in topics.values() for partition in topic.partitions.values()]


@pytest.mark.long
def test_each_of_three_brokers_is_killed_in_mid_stream(brokers, new_replicated_site):
    trial = Trial(new_replicated_site, periods=1500, timeout_seconds=10, replication_factor=3)
    site, services = trial.site, [trial.start(name) for name in ("run", "run", "score")]
    trial.keep_feeding(per_second=30)
    for number, broker in enumerate(brokers, 1):
        trial.await_checkpoint("score")
        wait_until(lambda number=number: any(partition.leader == number for partition in partitions(site)))
        assert {len(partition.replicas) for partition in partitions(site)} == {3}
        broker.process.kill()
        broker.process.wait()
        wait_until(lambda number=number: all(number not in partition.isrs for partition in partitions(site)))
        for name in ("run", "score"):  # The stream goes on while the broker is still down.
            trial.await_checkpoint(name)
        broker.start()
        wait_until(lambda: all(len(partition.isrs) == 3 for partition in partitions(site)))
    trial.drain(*services)
    trial.verify()


@pytest.mark.long
def test_a_request_for_offsets_waits_for_a_partition_that_has_no_leader(brokers, new_replicated_site):
    site = new_replicated_site(timeout_seconds=60, replication_factor=3)
    site.kafka.admin.create_topics([NewTopic("alone", 1, replica_assignment=[[3]])])["alone"].result()
    brokers[2].stop()
    wait_until(lambda: site.kafka.admin.list_topics("alone", timeout=30).topics["alone"].partitions[0].leader < 0)
    with ThreadPoolExecutor() as pool:
        ends = pool.submit(Kafka(site.settings).ends, [("alone", 0)])
        brokers[2].start()
        assert ends.result() == {("alone", 0): 0}
