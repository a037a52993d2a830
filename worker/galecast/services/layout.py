"""Holds the topics as they are now to the layout that the stored state was built on."""

from sqlalchemy import Connection, Engine

from galecast.errors import GalecastError
from galecast.store import layouts
from galecast.stream.kafka import Kafka
from galecast.stream.topics import partition_count, topic_ids


def record_layout(connection: Connection, kafka: Kafka, partitions: int, starts: dict[str, list[int]]) -> None:
    layout = layouts.Layout(partitions, kafka.settings.period_seconds, topic_ids(kafka), starts)
    layouts.add(connection, kafka.settings.topic_prefix, layout)


def verify_layout(engine: Engine, kafka: Kafka) -> int:
    """The partition count, if the topics and the period length are those that the stored state was built on."""
    count = partition_count(kafka)
    with engine.connect() as connection:
        layout = layouts.history(connection, kafka.settings.topic_prefix)[-1]
    if layout.period_seconds != kafka.settings.period_seconds:
        raise GalecastError(
            f"these topics were set up for {layout.period_seconds // 60}-minute periods. Set GALECAST_PERIOD_MINUTES "
            "to that, or use a new database and topic prefix for the new length."
        )
    for topic, topic_id in topic_ids(kafka).items():
        if layout.topic_ids[topic] != topic_id:
            raise GalecastError(f"{topic} was deleted and made again. Stop the services and run `galecast recover`.")
    if count != layout.partitions:
        raise GalecastError(
            f"the topics have {count} partitions, but had {layout.partitions}, so farms have moved. "
            f"Stop the services and run `galecast repartition {count}`."
        )
    return count
