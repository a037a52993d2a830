"""`galecast recover`: going on after a database restore, or after Kafka has lost records."""

from collections.abc import Iterator
from contextlib import closing

from sqlalchemy import Connection, Engine, delete, update

from galecast.errors import GalecastError
from galecast.jobs.lag import service_inputs
from galecast.services.forecaster import Forecaster
from galecast.services.layout import record_layout, verify_layout
from galecast.services.loop import group_of
from galecast.store import farms, layouts, leases, tables
from galecast.stream.kafka import Kafka
from galecast.stream.merge import read_range
from galecast.stream.topics import partition_count, topic_ids
from galecast.wire.topics import Topics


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
    yield from _catch_up(kafka, engine, verify_layout(engine, kafka))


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
        record_layout(connection, kafka, count, {})
    for key, topics in service_inputs(kafka).items():
        lanes = [(topic, partition) for topic in topics for partition in range(count)]
        first, last = kafka.starts(lanes), kafka.ends(lanes)
        for partition in range(count):
            offsets = leases.seize(connection, key, partition)[1]
            for topic, at in offsets.items():
                start = first[topic, partition]
                if topic in recreated:
                    offsets[topic] = start
                elif not start <= at <= last[topic, partition]:
                    losses.append(f"{topic} partition {partition} no longer has offset {at}; it starts at {start}")
                    offsets[topic] = start
            leases.move(connection, key, partition, offsets)
    return losses


def _catch_up(kafka: Kafka, engine: Engine, count: int) -> Iterator[str]:
    """Learn again, publishing nothing, the input whose outputs Kafka already has."""
    forecaster = Forecaster(kafka.settings, engine)
    key = leases.Key(kafka.settings.topic_prefix, forecaster.name)
    lanes = [(topic, partition) for topic in forecaster.topics for partition in range(count)]
    with closing(kafka.consumer(group_of(kafka, forecaster.name))) as consumer:
        committed, first = kafka.committed(consumer, lanes), kafka.starts(lanes)
    for partition in range(count):
        lease, _ = leases.claim(engine, key, f"{group_of(kafka, 'recover')}", [partition], kafka.timeout)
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
