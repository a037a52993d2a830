"""How the topics are partitioned, and how they were before: old records stay where an old count put them."""

from typing import NamedTuple

from sqlalchemy import Connection, delete, select, update
from sqlalchemy.dialects.postgresql import insert

from galecast.errors import Blocked
from galecast.store.tables import layouts
from galecast.wire.topics import Topics

NOT_SET_UP = (
    "the database does not know the topics. If a restore is under way, let it finish; else run `galecast init`."
)


class Layout(NamedTuple):
    """The topics' ids and partition count, from some offsets on."""

    partitions: int
    period_seconds: int
    topic_ids: dict[str, str]
    starts: dict[str, list[int]]  # Where this count came into force, by topic and partition. Absent means 0.

    def inputs(self, topics: Topics) -> tuple[str, ...]:
        """The input topics that are in use, in the order that breaks a tie between timestamps."""
        return tuple(topic for topic in topics.all_inputs if topic in self.topic_ids or topic not in topics.optional)

    def optional(self, topics: Topics) -> tuple[str, ...]:
        """The optional topics that are in use."""
        return tuple(topic for topic in topics.optional if topic in self.topic_ids)

    def start(self, topic: str, partition: int) -> int:
        offsets = self.starts.get(topic, [])
        return offsets[partition] if partition < len(offsets) else 0


def history(connection: Connection, prefix: str, required: bool = True) -> list[Layout]:
    """The layouts that the topics have had, oldest first. Partition counts only rise."""
    query = select(*(layouts.c[name] for name in Layout._fields)).where(layouts.c.topic_prefix == prefix)
    found = [Layout(*row) for row in connection.execute(query.order_by(layouts.c.partitions))]
    if required and not found:
        raise Blocked(NOT_SET_UP)
    return found


def add(connection: Connection, prefix: str, layout: Layout) -> None:
    connection.execute(insert(layouts).values(topic_prefix=prefix, **layout._asdict()).on_conflict_do_nothing())


def replace(connection: Connection, prefix: str, layout: Layout) -> None:
    row = (layouts.c.topic_prefix == prefix) & (layouts.c.partitions == layout.partitions)
    connection.execute(update(layouts).where(row).values(layout._asdict()))


def forget(connection: Connection, prefix: str) -> None:
    connection.execute(delete(layouts).where(layouts.c.topic_prefix == prefix))
