"""`galecast init`: the topics and the database's schema. It alters nothing that it did not make, unless asked."""

import logging

from sqlalchemy import Connection, Engine

from galecast.errors import GalecastError, refuse_fatal
from galecast.services.layout import record_layout, topic_ids, verify_settings
from galecast.services.roles import Role, services_in_use
from galecast.store import deployment, layouts, leases
from galecast.store.checks import server_problems, write_problems
from galecast.store.migrate import migrate
from galecast.stream import topics as cluster
from galecast.stream.checks import config_problems
from galecast.stream.kafka import Kafka, PartitionOffsets
from galecast.wire.topics import Topics

log = logging.getLogger(__name__)


def initialise(kafka: Kafka, engine: Engine, alter_topics: bool = False, change_group: bool = False) -> int:
    """Create the topics and migrate the database, and return the partition count.

    It is one database transaction, so that a refusal leaves the database as it was.
    """
    with engine.begin() as connection:
        refuse_fatal([*server_problems(connection), *write_problems(connection)])
        migrate(connection)
        deployment.record_first(connection, kafka.settings)
        verify_settings(connection, kafka.settings, with_group=not change_group)
        deployment.set_stale_minutes(connection, kafka.settings)
        cluster.common_count(cluster.existing_topics(kafka))
        for change in cluster.alter_topics(kafka) if alter_topics else ():
            log.info("%s.", change)
        refuse_fatal(config_problems(kafka))
        if created := cluster.create_topics(kafka):
            log.info("Created the topics %s.", ", ".join(created))
        _record_topics(kafka, connection)
        if change_group:
            _change_group(kafka, connection)
    return cluster.partition_count(kafka)


def _record_topics(kafka: Kafka, connection: Connection) -> None:
    topics, found = Topics.of(kafka.settings), cluster.all_topics(kafka)
    ids, eras = topic_ids(kafka, found), layouts.history(connection, kafka.settings.topic_prefix, required=False)
    if not eras:
        # What retention deleted before now was never learned from, so a rebuild will not miss it.
        partitions = range(cluster.common_count(found))
        inputs = [topic for topic in topics.all_inputs if topic in ids]
        first = kafka.starts((topic, partition) for topic in inputs for partition in partitions)
        record_layout(connection, kafka, {t: [first[t, partition] for partition in partitions] for t in inputs})
    elif added := {topic: ids[topic] for topic in topics.optional if topic in ids.keys() - eras[-1].topic_ids.keys()}:
        for era in eras:
            layouts.replace(connection, kafka.settings.topic_prefix, era._replace(topic_ids=era.topic_ids | added))


def _change_group(kafka: Kafka, connection: Connection) -> None:
    """Move the services to a new consumer group.

    Only the old group's offsets can tell whether a stored batch was published, so there must be no such batch.
    """
    stored, settings = deployment.read(connection), kafka.settings
    if not stored or stored.group_prefix == settings.group_prefix:
        return
    layout = layouts.history(connection, settings.topic_prefix)[-1]
    for role in (Role.of(service, settings, layout) for service in services_in_use(connection, settings)):
        offsets: PartitionOffsets = {}
        for partition in range(layout.partitions):
            seized = leases.seize(connection, role.key, partition)
            if seized.unpublished:
                raise GalecastError(
                    f"a batch is not marked as published. Run `galecast {role.key.service} --exit-at-end` with "
                    f"GALECAST_GROUP_PREFIX={stored.group_prefix} first."
                )
            offsets |= {(topic, partition): offset for topic, offset in seized.position.offsets.items()}
        # These let the new group notice a restore. Any that it has already may be the sign of one, so they stay.
        committed = kafka.group_offsets(role.group, offsets)
        kafka.set_group_offsets(
            role.group,
            {each: at for each, at in offsets.items() if at > committed[each]},
        )
    deployment.change(connection, group_prefix=settings.group_prefix)
    log.info("The group prefix was %s, and is now %s.", stored.group_prefix, settings.group_prefix)
