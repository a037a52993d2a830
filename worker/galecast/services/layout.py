"""Holds the topics as they are now to the layout that the stored state was built on."""

from confluent_kafka.admin import AclOperation
from sqlalchemy import Connection, Engine

from galecast.errors import Blocked, GalecastError
from galecast.settings import Settings
from galecast.store import deployment, layouts
from galecast.store.layouts import Layout
from galecast.stream.checks import may
from galecast.stream.kafka import Kafka
from galecast.stream.topics import Described, all_topics, common_count, missing
from galecast.wire.topics import Topics


def topic_ids(kafka: Kafka, found: Described) -> dict[str, str]:
    """The id of each topic that this user can use. A topic that is deleted and made again has a new id."""
    topics = Topics.of(kafka.settings)
    needs = {topic: [AclOperation.READ, AclOperation.WRITE] for topic in topics.optional}
    needs |= {topic: [AclOperation.READ] for topic in topics.optional_inputs}
    return {
        name: str(topic.topic_id)
        for name, topic in found.items()
        if all(may(topic, right) for right in needs.get(name, ()))
    }


def record_layout(connection: Connection, kafka: Kafka, starts: dict[str, list[int]]) -> None:
    found = all_topics(kafka)
    layout = Layout(common_count(found), kafka.settings.period_seconds, topic_ids(kafka, found), starts)
    layouts.add(connection, kafka.settings.topic_prefix, layout)


def verify_settings(connection: Connection, settings: Settings, with_group: bool) -> None:
    """Raise an error unless the settings are those that the database was set up with.

    The group matters only to those who consume in it or rely on its offsets.
    """
    if not (stored := deployment.read(connection)):
        raise Blocked(layouts.NOT_SET_UP)
    if stored.topic_prefix != settings.topic_prefix:
        raise GalecastError(
            f"this database belongs to the topics {stored.topic_prefix}.*, and its state would be overwritten. Set "
            f"GALECAST_TOPIC_PREFIX to that, or run `galecast init` on another database for {settings.topic_prefix}.*."
        )
    if with_group and stored.group_prefix != settings.group_prefix:
        raise GalecastError(
            f"this database belongs to the group prefix {stored.group_prefix}, and a second group would publish "
            "everything again. Set GALECAST_GROUP_PREFIX to that, or stop the services and run "
            "`galecast init --change-group`."
        )
    for layout in layouts.history(connection, settings.topic_prefix, required=False):
        if layout.period_seconds != settings.period_seconds:
            raise GalecastError(
                f"these topics were set up for {layout.period_seconds // 60}-minute periods. Set "
                "GALECAST_PERIOD_MINUTES to that, or use a new database and topic prefix for the new length."
            )


def verify_layout(engine: Engine, kafka: Kafka, with_group: bool = False) -> Layout:
    """The layout, if the settings and the topics are those that the stored state was built on."""
    with engine.connect() as connection:
        if deployment.read(connection):  # Otherwise a fault in the topics says more, since it is what stopped `init`.
            verify_settings(connection, kafka.settings, with_group)
        found = all_topics(kafka)
        layout = layouts.history(connection, kafka.settings.topic_prefix)[-1]
    topics = Topics.of(kafka.settings)
    for name in {*topics, *layout.optional(topics)}:
        if name not in found:
            raise missing(name)
        if name not in layout.topic_ids:
            raise GalecastError(
                f"this database was built on another topic than {name}. Set its name back, or to switch, stop the "
                "services and run `galecast recover`."
            )
        if layout.topic_ids[name] != str(found[name].topic_id):
            raise GalecastError(f"{name} was deleted and made again. Stop the services and run `galecast recover`.")
    if (count := common_count(found)) != layout.partitions:
        raise GalecastError(
            f"the topics have {count} partitions, but had {layout.partitions}, so farms have moved. "
            f"Stop the services and run `galecast repartition {count}`."
        )
    return layout
