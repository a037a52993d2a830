"""How far each service is behind its topics."""

from typing import NamedTuple

from sqlalchemy import Connection, func, select

from galecast.services.roles import Role, services_in_use
from galecast.store import layouts, leases, tables
from galecast.stream.kafka import Kafka, PartitionOffsets


class Lag(NamedTuple):
    """How far a service is behind, in offsets, by topic and partition."""

    waiting: PartitionOffsets  # Not yet checkpointed.
    held_up: PartitionOffsets  # Those of them that lie behind a producer's open transaction, and cannot be read yet.

    @property
    def total(self) -> int:
        return sum(self.waiting.values())


def lags(kafka: Kafka, connection: Connection) -> dict[str, Lag]:
    """Each service's lag."""
    layout, found = layouts.history(connection, kafka.settings.topic_prefix)[-1], {}
    for service in services_in_use(connection, kafka.settings):
        role = Role.of(service, kafka.settings, layout)
        topic_partitions, stored = (
            role.topic_partitions(range(layout.partitions)),
            leases.stored_offsets(connection, role.key),
        )
        # The readable ends last, so that a record that arrives between the two is not taken to be held up.
        starts, ends, readable = (
            kafka.starts(topic_partitions),
            kafka.ends(topic_partitions, committed=False),
            kafka.ends(topic_partitions),
        )
        waiting = {(t, p): max(ends[t, p] - stored.get(p, {}).get(t, starts[t, p]), 0) for t, p in topic_partitions}
        found[service] = Lag(
            waiting,
            {
                topic_partition: max(ends[topic_partition] - readable[topic_partition], 0)
                for topic_partition in topic_partitions
            },
        )
    return found


def has_unpublished(kafka: Kafka, connection: Connection) -> bool:
    mine = tables.progress.c.topic_prefix == kafka.settings.topic_prefix
    return bool(connection.scalar(select(func.count()).where(mine, tables.progress.c.outgoing.is_not(None))))
