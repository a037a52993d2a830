"""`galecast recover`: going on after a database restore, or after Kafka has lost records."""

from collections.abc import Iterator

from sqlalchemy import Connection, Engine

from galecast.errors import GalecastError
from galecast.fleet.membership import Membership
from galecast.jobs.history import history_decoder
from galecast.services.assignment import checkpoint
from galecast.services.checks import lost_records
from galecast.services.fleet_service import FleetService
from galecast.services.forecaster import Forecaster
from galecast.services.layout import record_layout, topic_ids, verify_layout, verify_settings
from galecast.services.roles import FLEET_SERVICE, WORKER, Role, services_in_use
from galecast.services.service import Service
from galecast.store import deployment, farms, layouts, leases
from galecast.store.layouts import Layout
from galecast.store.leases import Lease, Position
from galecast.stream.kafka import Kafka, PartitionOffsets, TopicAndPartition
from galecast.stream.merge import read_range
from galecast.stream.topics import all_topics, common_count
from galecast.wire.records import Offsets, Record
from galecast.wire.topics import Topics


def recover(kafka: Kafka, engine: Engine, accept_loss: bool, membership: Membership | None = None) -> Iterator[str]:
    """Make the stored offsets usable again, saying what was done."""
    with engine.begin() as connection:
        verify_settings(connection, kafka.settings, with_group=True)
        replaced = _adopt_topics(kafka, connection)
        losses = [f"{topic} is a new topic, so the old one's records are gone" for topic in sorted(replaced)]
        layout = layouts.history(connection, kafka.settings.topic_prefix)[-1]
        too_far: dict[str, PartitionOffsets] = {}
        for service in services_in_use(connection, kafka.settings):
            role = Role.of(service, kafka.settings, layout)
            reasons, ahead = _skip_lost(kafka, connection, role, layout, replaced)
            losses += reasons
            too_far[role.group] = {} if role.may_repeat_input else ahead
            if service == WORKER and (reasons or replaced.intersection(role.reads)):
                deployment.change(connection, history_lost=True)
                farms.forget_rebuilds(connection)
        if losses and not accept_loss:
            raise GalecastError(
                f"{'; '.join(losses)}. To go on from the records that remain, run `galecast recover --accept-loss`. "
                "Then send any lost input again."
            )
        # Before the database commits: if this fails, the loss is still there to be found by the next attempt.
        for group, offsets in too_far.items():
            kafka.set_group_offsets(group, offsets)
    yield from losses
    layout = verify_layout(engine, kafka, with_group=True)
    yield from _catch_up(kafka, engine, layout, Forecaster(kafka.settings, engine, history_decoder(kafka)))
    # The backup may be from before the fleet first ran, so Kafka is asked, and not the database.
    fleet = Role.of(FLEET_SERVICE, kafka.settings, layout)
    if set(fleet.writes) <= layout.topic_ids.keys() and _has_published(kafka, fleet, layout):
        yield from _catch_up(kafka, engine, layout, FleetService(kafka.settings, engine, membership or Membership()))


def _has_published(kafka: Kafka, role: Role, layout: Layout) -> bool:
    return any(
        offset > 0
        for offset in kafka.group_offsets(role.group, role.topic_partitions(range(layout.partitions))).values()
    )


def _adopt_topics(kafka: Kafka, connection: Connection) -> set[str]:
    """Record the topics that were made again or are newly named in the settings, and return their names."""
    prefix, found = kafka.settings.topic_prefix, all_topics(kafka)
    eras, topics = layouts.history(connection, prefix), Topics.of(kafka.settings)
    in_use = {*topics, *eras[-1].optional(topics)}
    ids = {topic: topic_id for topic, topic_id in topic_ids(kafka, found).items() if topic in in_use}
    replaced = {topic for topic in ids if ids[topic] != eras[-1].topic_ids.get(topic)}
    for era in eras if replaced else ():
        starts = {topic: offsets for topic, offsets in era.starts.items() if topic not in replaced}
        layouts.replace(connection, prefix, era._replace(topic_ids=ids, starts=starts))
    if replaced.issuperset(topics.required_inputs) and common_count(found) != eras[-1].partitions:
        layouts.forget(connection, prefix)
        record_layout(connection, kafka, {})
    return replaced


def _skip_lost(
    kafka: Kafka, connection: Connection, role: Role, layout: Layout, replaced: set[str]
) -> tuple[list[str], PartitionOffsets]:
    """Move a service's offsets to where it can go on. Returns why, and where its group's must go back to."""
    positions = {}
    for partition in range(layout.partitions):
        stored = leases.seize(connection, role.key, partition).position
        positions[partition] = _without(stored, replaced | (stored.offsets.keys() - set(role.reads)))
    topic_partitions = role.topic_partitions(list(positions))
    committed, ends = kafka.group_offsets(role.group, topic_partitions), kafka.ends(topic_partitions, committed=False)
    lost = dict(lost_records(kafka, role, positions))
    resume = {each: _resume_at(kafka, each, positions[each[1]]) for each in lost}
    for (topic, partition), offset in resume.items():
        kept = _without(positions[partition], {topic})
        positions[partition] = kept._replace(offsets=kept.offsets | {topic: offset})
    for partition, position in positions.items():
        leases.move(connection, role.key, partition, position)
    limits = ends | resume
    reasons = [f"{why}, so the service goes on from offset {resume[each]}" for each, why in lost.items()]
    return reasons, {each: limit for each, limit in limits.items() if committed[each] > limit}


def _without(position: Position, topics: set[str]) -> Position:
    offsets = {topic: offset for topic, offset in position.offsets.items() if topic not in topics}
    return Position(offsets, {topic: last for topic, last in position.last_read.items() if topic in offsets})


def _resume_at(kafka: Kafka, topic_partition: TopicAndPartition, position: Position) -> int:
    """The offset of the first record that may be unread, as far as the broker's timestamps can tell."""
    topic, start = topic_partition[0], kafka.starts([topic_partition])[topic_partition]
    last = position.last_read.get(topic)
    if not last or last.stamped_by_sender or position.offsets[topic] < start:
        return start
    return kafka.first_after(topic_partition, last.timestamp)


def _catch_up(kafka: Kafka, engine: Engine, layout: Layout, service: Service) -> Iterator[str]:
    """Learn again, publishing nothing, the input whose outputs Kafka already has."""
    with engine.begin() as connection:
        service.start(connection)
    role = Role.of(service.name, kafka.settings, layout)
    topic_partitions = role.topic_partitions(range(layout.partitions))
    committed, first = kafka.group_offsets(role.group, topic_partitions), kafka.starts(topic_partitions)
    with engine.connect() as connection:
        stored = leases.stored_offsets(connection, role.key)
    for partition in range(layout.partitions):
        starts = {topic: stored.get(partition, {}).get(topic, first[topic, partition]) for topic in role.reads}
        ends = {topic: max(committed[topic, partition], at) for topic, at in starts.items()}
        if ends == starts:
            continue
        owner = role.new_owner()
        lease, _ = leases.claim(engine, role.key, owner, [partition], kafka.timeout)
        if lease.positions[partition].offsets != stored.get(partition, {}):
            raise GalecastError("a service is running. Stop the services, and run `galecast recover` again.")
        service.reset(layout, [partition])
        for records, offsets in read_range(kafka, partition, starts, ends):
            _run_unpublished(engine, lease, service, records, {partition: offsets})
        while service.resume_unfinished(partition):
            _run_unpublished(engine, lease, service, [], {partition: lease.positions[partition].offsets})
        _run_unpublished(engine, lease, service, [], {partition: ends})
        yield f"partition {partition}: caught up by {sum(ends.values()) - sum(starts.values())} offsets"


def _run_unpublished(
    engine: Engine, lease: Lease, service: Service, records: list[Record], offsets: dict[int, Offsets]
) -> None:
    """Run one batch as the loop would, but leave out the records that it would publish."""
    for record in records:
        service.add(record)
    service.process()
    positions = {partition: lease.positions[partition].after(records, at) for partition, at in offsets.items()}
    checkpoint(engine, lease, positions, {}, service)
