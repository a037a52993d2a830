"""The checks that a service makes before it reads anything."""

from collections.abc import Iterator

from sqlalchemy import Engine

from galecast.errors import GalecastError, Problem, refuse_fatal
from galecast.services.layout import verify_layout
from galecast.services.roles import Role
from galecast.store.checks import grant_problems, server_problems
from galecast.store.layouts import Layout
from galecast.store.leases import Position
from galecast.stream.checks import config_problems, rights_problems
from galecast.stream.continuity import rewritten_partitions
from galecast.stream.kafka import Kafka, PartitionOffsets, TopicAndPartition

RECOVER = "Stop the services and run `galecast recover`, which says what is lost and how to go on."


def check_start(kafka: Kafka, engine: Engine, service: str) -> tuple[Layout, list[Problem]]:
    """The layout, and the problems that the service can run with."""
    with engine.connect() as connection:
        warnings = refuse_fatal([*server_problems(connection), *grant_problems(connection)])
    # Before the layout too, which could name only the first topic that is hidden from this user.
    refuse_fatal(rights_problems(kafka, Role.of(service, kafka.settings, None).use))
    layout = verify_layout(engine, kafka, with_group=True)
    role = Role.of(service, kafka.settings, layout)
    if unknown := [topic for topic in role.writes if topic not in layout.topic_ids]:
        raise GalecastError(f"the topic {unknown[0]} is not set up. Run `galecast init`, as a user who may create it.")
    return layout, warnings + refuse_fatal([*rights_problems(kafka, role.use), *config_problems(kafka)])


def lost_records(kafka: Kafka, role: Role, positions: dict[int, Position]) -> Iterator[tuple[TopicAndPartition, str]]:
    """The partitions that cannot be read on from their stored offsets, each with the reason."""
    topic_partitions = role.topic_partitions(list(positions))
    offsets = {(t, p): positions[p].offsets[t] for t, p in topic_partitions if t in positions[p].offsets}
    last_read = {(t, p): positions[p].last_read[t] for t, p in topic_partitions if t in positions[p].last_read}
    for each, start in kafka.starts(offsets).items():
        if offsets[each] < start:
            yield (
                each,
                f"{_name(each)} no longer has offset {offsets[each]}: records before {start} were deleted unread",
            )
    for each in rewritten_partitions(kafka, role.group, offsets, last_read):
        yield each, f"{_name(each)} has lost the tail of its log, from somewhere before offset {offsets[each]}"


def published_beyond(role: Role, offsets: PartitionOffsets, committed: PartitionOffsets) -> GalecastError | None:
    """An error if Kafka's offsets are ahead of the database's, which means that the database was restored."""
    ahead = [each for each, offset in offsets.items() if committed[each] > offset]
    if not ahead or role.may_repeat_input:
        return None
    return GalecastError(
        f"Kafka has published past the database's checkpoint on {_name(ahead[0])}, so the database was restored or "
        "replaced. Stop the workers and run `galecast recover`, which catches it up without publishing anything twice."
    )


def _name(topic_partition: TopicAndPartition) -> str:
    topic, partition = topic_partition
    return f"{topic} partition {partition}"
