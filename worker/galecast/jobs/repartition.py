"""`galecast repartition`: moving the topics to more partitions."""

from confluent_kafka import ConsumerGroupState
from confluent_kafka.admin import NewPartitions
from sqlalchemy import Engine

from galecast.errors import GalecastError
from galecast.jobs.lag import has_unpublished, lags, service_inputs
from galecast.services.forecaster import Forecaster
from galecast.services.layout import record_layout
from galecast.services.loop import group_of
from galecast.store import farms, layouts, leases
from galecast.stream.kafka import Kafka
from galecast.stream.topics import await_partitions, create_topics
from galecast.wire.topics import Topics


def repartition(kafka: Kafka, engine: Engine, count: int) -> None:
    """State is stored by farm, so only the point where farms moved needs recording."""
    topics, counts = Topics.of(kafka.settings), kafka.partition_counts()
    with engine.begin() as connection:
        # There is no layout on record if `init` met topics that were partitioned unequally.
        eras = layouts.history(connection, kafka.settings.topic_prefix, required=False)
        old = eras[-1].partitions if eras else 0
        if count < (most := max(old, *(counts.get(topic, 0) for topic in topics))):
            raise GalecastError(f"Kafka cannot remove partitions. Give {most} or more.")
        if count == old:
            return
        groups = [group_of(kafka, key.service) for key in service_inputs(kafka)]
        for group, reply in kafka.admin.describe_consumer_groups(groups, request_timeout=kafka.timeout).items():
            if not reply.exception() and reply.result().state not in (
                ConsumerGroupState.EMPTY,
                ConsumerGroupState.DEAD,
            ):
                raise GalecastError(f"the group {group} still has members. Stop the services first.")
        # If someone has already added partitions, the services cannot run to drain the topics.
        if all(counts.get(topic) == old for topic in topics):
            for service, lag in lags(kafka, connection, old).items():
                if any(lag.values()) or has_unpublished(kafka, connection):
                    raise GalecastError(
                        f"records are waiting. Stop the producers, then run `galecast {service} --exit-at-end`."
                    )
        stored = leases.stored_offsets(connection, leases.Key(kafka.settings.topic_prefix, Forecaster.name))
        growing = [NewPartitions(topic, count) for topic in topics if counts.get(topic, count) < count]
        for reply in kafka.admin.create_partitions(growing, request_timeout=kafka.timeout).values() if growing else ():
            reply.result()
        await_partitions(kafka, [topic for topic in topics if topic in counts], count)
        create_topics(kafka)
        starts = {topic: [stored.get(p, {}).get(topic, 0) for p in range(old)] for topic in topics.inputs}
        record_layout(connection, kafka, count, starts)
        farms.forget_rebuilds(connection)
