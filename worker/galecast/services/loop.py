"""The consume, checkpoint, publish loop that both services run.

The database is the record of what has been consumed. Any passing failure ends the membership and starts another from
the database, so there is one recovery path, and it is the one that every start takes.
"""

import contextlib
import logging
import threading
import time
import uuid
from typing import Protocol, cast

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition
from sqlalchemy import Connection, Engine

from galecast.errors import GalecastError
from galecast.services import metrics
from galecast.services.layout import verify_layout
from galecast.store import leases
from galecast.store.database import PASSING_ERRORS, describe
from galecast.stream.kafka import Kafka, LaneOffsets
from galecast.stream.merge import Merge, offsets_lost, poll
from galecast.stream.publisher import Publisher
from galecast.wire.records import Offsets, Outgoing, Record

IDLE_SECONDS = 0.2
IDLE_CHECK_SECONDS = 5.0
MAX_BACKOFF_SECONDS = 5.0
# A KafkaException that is raised inside a callback comes out of `poll` or `close` as the bare KafkaError.
KAFKA_ERRORS = (KafkaException, cast(type[Exception], KafkaError))

log = logging.getLogger(__name__)


class Service(Protocol):
    name: str
    topics: tuple[str, ...]  # In the order that breaks ties.
    batch_size: int
    may_repeat_input: bool  # Whether reading input again, after the database is restored, is harmless.

    def reset(self, partitions: int, assigned: list[int]) -> None:
        """Forget everything held in memory. `partitions` is the topics' partition count."""

    def process(self, batch: dict[int, list[Record]]) -> dict[int, list[Outgoing]]:
        """Work out the batch's effects, writing nothing."""

    def save(self, connection: Connection) -> None:
        """Write the last batch's effects."""


def group_of(kafka: Kafka, service: str) -> str:
    return f"{kafka.settings.group_prefix}-{kafka.settings.topic_prefix}-{service}"


class Loop:
    def __init__(self, kafka: Kafka, engine: Engine, service: Service, stopping: threading.Event | None = None) -> None:
        self.kafka, self.engine, self.service = kafka, engine, service
        self.health, self.stopping = metrics.Health(), stopping or threading.Event()
        self._key = leases.Key(kafka.settings.topic_prefix, service.name)
        self._held: tuple[Merge, leases.Lease, Publisher] | None = None
        self._backoff = 0.0

    def run(self, exit_at_end: bool = False) -> None:
        while not self.stopping.is_set():
            self.health.beat()
            try:
                return self._membership(exit_at_end)
            except (*KAFKA_ERRORS, leases.Fenced, *PASSING_ERRORS) as error:
                cause = self.kafka.describe(error) if isinstance(error, KAFKA_ERRORS) else describe(error)
                self._backoff = min(2 * self._backoff + 0.1, MAX_BACKOFF_SECONDS)
                log.warning("Starting again from the last checkpoint in %.1f s: %s", self._backoff, cause)
                metrics.RETRIES.inc()
                self.stopping.wait(self._backoff)

    def _membership(self, exit_at_end: bool) -> None:
        # Also shows that both servers answer, before joining makes the whole group rebalance.
        verify_layout(self.engine, self.kafka)
        consumer = self.kafka.consumer(group_of(self.kafka, self.service.name))
        try:
            consumer.subscribe(list(self.service.topics), self._assigned, self._released, self._released)
            wait, next_check = IDLE_SECONDS, 0.0
            while not self.stopping.is_set():
                self.health.beat()
                for message in poll(consumer, wait, self.service.batch_size):
                    if self._held:
                        self._held[0].add(message)
                if not self._held:
                    continue
                merge, lease, publisher = self._held
                # The ends only tell which records can go, so with none waiting they are needed just for the lag.
                if not (merge.has_records or exit_at_end or time.monotonic() > next_check):
                    wait = IDLE_SECONDS
                    continue
                next_check = time.monotonic() + IDLE_CHECK_SECONDS
                ends = self.kafka.ends(merge.lanes)
                batch = merge.take(ends, self.service.batch_size)
                self._commit(batch, merge.offsets(), lease, publisher)
                lag = merge.lag(ends)
                metrics.set_lag(lag)
                wait, self._backoff = 0 if batch else IDLE_SECONDS, 0.0
                if exit_at_end and not any(lag.values()):
                    return
        finally:
            self._released(consumer, [])
            with contextlib.suppress(*KAFKA_ERRORS):
                consumer.close()

    def _commit(
        self, batch: dict[int, list[Record]], offsets: dict[int, Offsets], lease: leases.Lease, publisher: Publisher
    ) -> None:
        moved = {partition: at for partition, at in offsets.items() if at != lease.offsets[partition]}
        if not moved:
            return
        outgoing = self.service.process(batch)
        started = time.perf_counter()
        with self.engine.begin() as connection:
            # First, so that a worker that has lost its partitions writes nothing.
            lease.advance(connection, moved, outgoing)
            self.service.save(connection)
        metrics.CHECKPOINT_SECONDS.observe(time.perf_counter() - started)
        self._publish(outgoing, moved, lease, publisher)
        metrics.count_batch(batch, outgoing)

    def _publish(
        self,
        outgoing: dict[int, list[Outgoing]],
        offsets: dict[int, Offsets],
        lease: leases.Lease,
        publisher: Publisher,
    ) -> None:
        with metrics.PUBLISH_SECONDS.time():
            publisher.publish(outgoing, offsets)
        lease.mark_published(self.engine, list(outgoing))

    def _assigned(self, consumer: Consumer, assignment: list[TopicPartition]) -> None:
        count = verify_layout(self.engine, self.kafka)
        partitions = sorted({at.partition for at in assignment})
        lanes = [(topic, partition) for partition in partitions for topic in self.service.topics]
        starts, owner = self.kafka.starts(lanes), f"{group_of(self.kafka, self.service.name)}-{uuid.uuid4().hex[:12]}"
        lease, unpublished = leases.claim(self.engine, self._key, owner, partitions, self.kafka.timeout)
        publisher = Publisher(self.kafka, consumer, owner, lease.predecessors)
        committed = self.kafka.committed(consumer, lanes) if lanes else {}
        self._check_offsets(lease, starts, committed)
        # Kafka commits a batch's records and offsets together, so offsets that are behind mean unpublished records.
        behind = {
            p: lease.offsets[p] for p in unpublished if any(committed[t, p] < at for t, at in lease.offsets[p].items())
        }
        if behind:
            self._publish({partition: unpublished[partition] for partition in behind}, behind, lease, publisher)
        lease.mark_published(self.engine, list(unpublished))
        for partition in partitions:
            stored = lease.offsets[partition]
            lease.offsets[partition] = {t: stored.get(t, starts[t, partition]) for t in self.service.topics}
        self.service.reset(count, partitions)
        self._held = Merge(consumer, lease.offsets), lease, publisher
        self.health.ready = True
        log.info("Working on partitions %s.", partitions)

    def _check_offsets(self, lease: leases.Lease, starts: LaneOffsets, committed: LaneOffsets) -> None:
        for (topic, partition), start in starts.items():
            stored = lease.offsets[partition].get(topic, start)
            if stored < start:
                raise offsets_lost(topic, partition)
            if committed[topic, partition] > stored and not self.service.may_repeat_input:
                # A worker that froze in mid-claim sees its successor's offsets here. That is no restore.
                lease.check(self.engine)
                raise GalecastError(
                    f"Kafka has published past the database's checkpoint on {topic} partition {partition}, so the "
                    "database was restored or replaced. Stop the workers and run `galecast recover`, which catches "
                    "it up without publishing anything twice."
                )

    def _released(self, consumer: Consumer, _: list[TopicPartition]) -> None:
        """Revoked or lost alike: every batch was committed before this poll, so there is nothing to save."""
        if self._held:
            self._held[0].release()
        self._held, self.health.ready = None, False
        self.service.reset(0, [])
        metrics.LAG.clear()
