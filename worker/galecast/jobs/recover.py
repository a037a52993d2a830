"""Bringing the database and the topics into line: `init`, `recover` and `repartition`."""

from collections.abc import Iterator
from contextlib import closing

from confluent_kafka import ConsumerGroupState
from confluent_kafka.admin import NewPartitions
from sqlalchemy import Connection, Engine, delete, func, select, update

from galecast.errors import GalecastError
from galecast.services.forecaster import Forecaster
from galecast.services.loop import group_of
from galecast.services.scorer import Scorer
from galecast.store import farms, layouts, tables
from galecast.store import leases as progress
from galecast.stream.kafka import Kafka, Marks
from galecast.stream.merge import read_range
from galecast.stream.topics import Topics, await_partitions, create_topics, partition_count, topic_ids


def init(kafka: Kafka, engine: Engine) -> int:
    from galecast.store.migrate import migrate  # Alembic is slow to import, and only this needs it.

    migrate(engine)
    count = create_topics(kafka)
    layouts.record_first(engine, kafka, count)
    return count


def _inputs(kafka: Kafka) -> dict[progress.Key, tuple[str, ...]]:
    prefix, topics = kafka.settings.topic_prefix, Topics.of(kafka.settings)
    return {progress.Key(prefix, Forecaster.name): topics.inputs, progress.Key(prefix, Scorer.name): topics.scored}


def lags(kafka: Kafka, connection: Connection, partitions: int) -> dict[str, Marks]:
    """For each service, the offsets that it has yet to checkpoint."""
    found = {}
    for key, topics in _inputs(kafka).items():
        lanes, stored = [(t, p) for t in topics for p in range(partitions)], progress.stored_offsets(connection, key)
        starts, ends = kafka.starts(lanes), kafka.ends(lanes)
        found[key.service] = {(t, p): ends[t, p] - stored.get(p, {}).get(t, starts[t, p]) for t, p in lanes}
    return found


def has_unpublished(kafka: Kafka, connection: Connection) -> bool:
    mine = tables.progress.c.topic_prefix == kafka.settings.topic_prefix
    return bool(connection.scalar(select(func.count()).where(mine, tables.progress.c.outgoing.is_not(None))))


def recover(kafka: Kafka, engine: Engine, accept_loss: bool) -> Iterator[str]:
    """Make the stored offsets usable again, saying what was done."""
    count = partition_count(kafka)
    with engine.begin() as connection:
        losses = _skip_lost(kafka, connection, count)
        if losses and not accept_loss:
            raise GalecastError(
                f"{'; '.join(losses)}. To go on from the oldest records that remain, run `galecast recover "
                "--accept-loss`. Then send any lost input again, and run `galecast rebuild`."
            )
    yield from losses
    yield from _catch_up(kafka, engine, layouts.verify(engine, kafka))


def _skip_lost(kafka: Kafka, connection: Connection, count: int) -> list[str]:
    prefix, ids = kafka.settings.topic_prefix, topic_ids(kafka)
    eras = layouts.history(connection, prefix)
    recreated = {topic for topic in ids if ids[topic] != eras[-1].topic_ids[topic]}
    losses = [f"{topic} was made again, so its old records are gone" for topic in sorted(recreated)]
    for era in eras if recreated else ():
        mine = (tables.layouts.c.topic_prefix == prefix) & (tables.layouts.c.partitions == era.partitions)
        starts = {topic: offsets for topic, offsets in era.starts.items() if topic not in recreated}
        connection.execute(update(tables.layouts).where(mine).values(topic_ids=ids, starts=starts))
        farms.forget_rebuilds(connection)
    if recreated.issuperset(Topics.of(kafka.settings).inputs) and count != eras[-1].partitions:
        connection.execute(delete(tables.layouts).where(tables.layouts.c.topic_prefix == prefix))
        layouts.record(connection, kafka, count, {})
    for key, topics in _inputs(kafka).items():
        lanes = [(topic, partition) for topic in topics for partition in range(count)]
        first, last = kafka.starts(lanes), kafka.ends(lanes)
        for partition in range(count):
            offsets = progress.seize(connection, key, partition)[1]
            for topic, at in offsets.items():
                start = first[topic, partition]
                if topic in recreated:
                    offsets[topic] = start
                elif not start <= at <= last[topic, partition]:
                    losses.append(f"{topic} partition {partition} no longer has offset {at}; it starts at {start}")
                    offsets[topic] = start
            progress.move(connection, key, partition, offsets)
    return losses


def _catch_up(kafka: Kafka, engine: Engine, count: int) -> Iterator[str]:
    """Learn again, publishing nothing, the input whose outputs Kafka already has."""
    forecaster = Forecaster(kafka.settings, engine)
    key = progress.Key(kafka.settings.topic_prefix, forecaster.name)
    lanes = [(topic, partition) for topic in forecaster.topics for partition in range(count)]
    with closing(kafka.consumer(group_of(kafka, forecaster.name))) as consumer:
        committed, first = kafka.committed(consumer, lanes), kafka.starts(lanes)
    for partition in range(count):
        lease, _ = progress.claim(engine, key, f"{group_of(kafka, 'recover')}", [partition], kafka.timeout)
        starts = {topic: lease.offsets[partition].get(topic, first[topic, partition]) for topic in forecaster.topics}
        ends = {topic: max(committed[topic, partition], at) for topic, at in starts.items()}
        forecaster.reset(count, [partition])
        for records, offsets in read_range(kafka, partition, starts, ends):
            forecaster.process({partition: records})
            with engine.begin() as connection:
                lease.advance(connection, {partition: offsets}, {})
                forecaster.save(connection)
        if ends != starts:
            with engine.begin() as connection:
                lease.advance(connection, {partition: ends}, {})
            yield f"partition {partition}: caught up by {sum(ends.values()) - sum(starts.values())} offsets"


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
        groups = [group_of(kafka, key.service) for key in _inputs(kafka)]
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
        stored = progress.stored_offsets(connection, progress.Key(kafka.settings.topic_prefix, Forecaster.name))
        growing = [NewPartitions(topic, count) for topic in topics if counts.get(topic, count) < count]
        for reply in kafka.admin.create_partitions(growing, request_timeout=kafka.timeout).values() if growing else ():
            reply.result()
        await_partitions(kafka, [topic for topic in topics if topic in counts], count)
        create_topics(kafka)
        starts = {topic: [stored.get(p, {}).get(topic, 0) for p in range(old)] for topic in topics.inputs}
        layouts.record(connection, kafka, count, starts)
        farms.forget_rebuilds(connection)
