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
        topic_partitions = role.topic_partitions(range(layout.partitions))
        stored, starts = leases.stored_offsets(connection, role.key), kafka.starts(topic_partitions)
        ends = kafka.ends(topic_partitions, committed=False)
        # The readable ends are asked for last, so that a record which arrives meanwhile is not taken to be held up.
        readable = kafka.ends(topic_partitions)
        waiting = {(t, p): max(ends[t, p] - stored.get(p, {}).get(t, starts[t, p]), 0) for t, p in topic_partitions}
        found[service] = Lag(waiting, {each: max(ends[each] - readable[each], 0) for each in topic_partitions})
    return found


def has_unpublished(kafka: Kafka, connection: Connection) -> bool:
    mine = tables.progress.c.topic_prefix == kafka.settings.topic_prefix
    return bool(connection.scalar(select(func.count()).where(mine, tables.progress.c.outgoing.is_not(None))))
