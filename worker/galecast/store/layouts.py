"""How the topics are partitioned, and how they were before: old records stay where an old count put them."""

from typing import NamedTuple

from sqlalchemy import Connection, Engine, select
from sqlalchemy.dialects.postgresql import insert

from galecast.errors import GalecastError
from galecast.store.tables import layouts
from galecast.stream.kafka import Kafka
from galecast.stream.topics import partition_count, topic_ids


class Layout(NamedTuple):
    partitions: int
    period_seconds: int
    topic_ids: dict[str, str]
    starts: dict[str, list[int]]  # Where this count came into force, by topic and partition. Absent means 0.

    def start(self, topic: str, partition: int) -> int:
        offsets = self.starts.get(topic, [])
        return offsets[partition] if partition < len(offsets) else 0


def history(connection: Connection, prefix: str, required: bool = True) -> list[Layout]:
    """Oldest first. Partition counts only rise."""
    query = select(*(layouts.c[name] for name in Layout._fields)).where(layouts.c.topic_prefix == prefix)
    found = [Layout(*row) for row in connection.execute(query.order_by(layouts.c.partitions))]
    if required and not found:
        raise GalecastError(f"the database does not know the topics {prefix}.*. Run `galecast init`.")
    return found


def record(connection: Connection, kafka: Kafka, partitions: int, starts: dict[str, list[int]]) -> None:
    layout = Layout(partitions, kafka.settings.period_seconds, topic_ids(kafka), starts)
    row = {"topic_prefix": kafka.settings.topic_prefix, **layout._asdict()}
    connection.execute(insert(layouts).values(row).on_conflict_do_nothing())


def record_first(engine: Engine, kafka: Kafka, partitions: int) -> None:
    with engine.begin() as connection:
        if not history(connection, kafka.settings.topic_prefix, required=False):
            record(connection, kafka, partitions, {})


def verify(engine: Engine, kafka: Kafka) -> int:
    """The partition count, if the topics and the period length are those that the stored state was built on."""
    count = partition_count(kafka)
    with engine.connect() as connection:
        layout = history(connection, kafka.settings.topic_prefix)[-1]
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
