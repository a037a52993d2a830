"""`galecast repartition`: moving the topics to more partitions."""

from confluent_kafka import ConsumerGroupState
from sqlalchemy import Connection, Engine

from galecast.errors import GalecastError
from galecast.jobs.lag import has_unpublished, lags
from galecast.services.layout import verify_settings
from galecast.services.roles import SERVICES, WORKER, Role
from galecast.store import farms, layouts, leases
from galecast.store.database import check_revision, stored_revision
from galecast.store.layouts import Layout
from galecast.stream.kafka import Kafka
from galecast.stream.topics import existing_topics, grow_topics


def repartition(kafka: Kafka, engine: Engine, count: int) -> None:
    """Give the topics more partitions. State is stored by farm, so only the offsets at the change need recording."""
    counts = [len(topic.partitions) for topic in existing_topics(kafka).values()]
    with engine.begin() as connection:
        layout = _layout(kafka, connection)
        old = layout.partitions if layout else 0
        if count < (most := max([old, *counts])):
            raise GalecastError(f"Kafka cannot remove partitions. Give {most} or more.")
        if not layout or count == old:
            return grow_topics(kafka, count)
        _refuse_running_services(kafka)
        # If someone has already added partitions, the services cannot run to drain the topics.
        if set(counts) == {old}:
            for service, lag in lags(kafka, connection).items():
                if lag.total or has_unpublished(kafka, connection):
                    raise GalecastError(
                        f"records are waiting. Stop the producers, then run `galecast {service} --exit-at-end`."
                    )
        worker = Role.of(WORKER, kafka.settings, layout)
        stored = leases.stored_offsets(connection, worker.key)
        grow_topics(kafka, count)
        starts = {t: [stored.get(p, {}).get(t, layout.start(t, p)) for p in range(old)] for t in worker.reads}
        # The ids are carried over, so that a topic that was made again meanwhile is still noticed.
        layouts.add(connection, kafka.settings.topic_prefix, layout._replace(partitions=count, starts=starts))
        farms.forget_rebuilds(connection)


def _layout(kafka: Kafka, connection: Connection) -> Layout | None:
    """The stored layout. There is none if `init` has so far met only topics that were partitioned unequally."""
    if not stored_revision(connection):
        return None
    check_revision(connection, migrated=True)
    verify_settings(connection, kafka.settings, with_group=True)
    return layouts.history(connection, kafka.settings.topic_prefix)[-1]


def _refuse_running_services(kafka: Kafka) -> None:
    groups = [Role.of(service, kafka.settings, None).group for service in SERVICES]
    for group, reply in kafka.admin.describe_consumer_groups(groups, request_timeout=kafka.timeout).items():
        if not reply.exception() and reply.result().state not in (ConsumerGroupState.EMPTY, ConsumerGroupState.DEAD):
            raise GalecastError(f"the group {group} still has members. Stop the services first.")
