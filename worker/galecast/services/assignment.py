"""The partitions that a service holds between two rebalances: taking them up, and committing batches to them."""

import time

from confluent_kafka import KafkaError, KafkaException
from sqlalchemy import Engine

from galecast.errors import GalecastError
from galecast.services import metrics
from galecast.services.checks import RECOVER, lost_records, published_beyond
from galecast.services.roles import Role
from galecast.services.service import Outbox, Service
from galecast.store import leases
from galecast.store.leases import Lease, Position
from galecast.stream.batch import Batch
from galecast.stream.continuity import rewritten_partitions
from galecast.stream.kafka import Kafka, PartitionOffsets, waiting_for_kafka
from galecast.stream.merge import Merge
from galecast.stream.publisher import Publisher
from galecast.stream.time_limit import TimeLimitedConsumer
from galecast.wire.records import Offsets


def checkpoint(
    engine: Engine, lease: Lease, positions: dict[int, Position], outgoing: Outbox, service: Service
) -> None:
    """Store a batch in one transaction: how far it has read, what it will publish, and what the service has learned."""
    with engine.begin() as connection:
        # This comes first, so that a worker that has lost its partitions writes nothing.
        lease.advance(connection, positions, outgoing)
        service.save(connection)


class Assignment:
    """The partitions that a service holds. Taking them up publishes any batch that their last holder only stored."""

    def __init__(
        self, kafka: Kafka, engine: Engine, consumer: TimeLimitedConsumer, role: Role, owner: str, partitions: list[int]
    ) -> None:
        self._kafka, self._engine, self.role = kafka, engine, role
        topic_partitions = role.topic_partitions(partitions)
        starts = kafka.starts(topic_partitions)
        self.lease, unpublished = leases.claim(engine, role.key, owner, partitions, kafka.timeout)
        self._publisher = Publisher(kafka, consumer, owner, self.lease.predecessors)
        committed = kafka.committed(consumer, topic_partitions) if topic_partitions else {}
        stored = {partition: position.offsets for partition, position in self.lease.positions.items()}
        self._offsets = {p: {t: stored[p].get(t, starts[t, p]) for t in role.reads} for p in partitions}
        self._check_offsets(committed)
        # Kafka commits a batch's records and offsets together, so offsets that are behind mean unpublished records.
        behind = [p for p in unpublished if any(committed.get((t, p), at) < at for t, at in stored[p].items())]
        if behind:
            self._publish({p: unpublished[p] for p in behind}, {p: stored[p] for p in behind})
        self.lease.mark_published(engine, list(unpublished))
        self.merge = Merge(consumer, self._offsets)
        self.gathering: Batch | None = None  # One that waits for more records. It is lost with the assignment.

    def _check_offsets(self, committed: PartitionOffsets) -> None:
        offsets = {(topic, p): at for p, topics in self._offsets.items() for topic, at in topics.items()}
        lost = [
            GalecastError(f"{why}. {RECOVER}") for _, why in lost_records(self._kafka, self.role, self.lease.positions)
        ]
        if stop := lost[0] if lost else published_beyond(self.role, offsets, committed):
            self.lease.check(self._engine)  # A worker that froze in mid-claim sees its successor's offsets here.
            raise stop

    def check_continuity(self) -> None:
        """Raise an error if a broker that has been away no longer has what was read from it.

        Starting again from the checkpoint then tells whether anything is lost.
        """
        if rewritten_partitions(self._kafka, self.role.group, *self.merge.fetched()):
            raise KafkaException(KafkaError(KafkaError._LOG_TRUNCATION, "a partition has lost the tail of its log"))

    def moved(self) -> dict[int, Offsets]:
        """The offsets of the partitions that the merge has got further on since the last commit."""
        return {p: offsets for p, offsets in self.merge.offsets().items() if offsets != self._offsets[p]}

    def commit(self, batch: Batch, service: Service) -> None:
        """Have the service process a batch, checkpoint that in the database, and then publish it."""
        outgoing, moved = service.process(), self.moved()
        started = time.perf_counter()
        positions = {p: self.lease.positions[p].after(batch.last.get(p, {}).values(), at) for p, at in moved.items()}
        checkpoint(self._engine, self.lease, positions, outgoing, service)
        metrics.CHECKPOINT_SECONDS.observe(time.perf_counter() - started)
        self._offsets.update(moved)
        self._publish(outgoing, moved)
        metrics.count_batch(batch.counts, outgoing)

    def _publish(self, outgoing: Outbox, offsets: dict[int, Offsets]) -> None:
        with metrics.PUBLISH_SECONDS.time(), waiting_for_kafka("a batch of records"):
            self._publisher.publish(outgoing, offsets)
        self.lease.mark_published(self._engine, list(outgoing))
