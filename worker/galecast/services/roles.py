"""Each service's place in Kafka and in the database: its topics, its group and its rows of offsets."""

import uuid
from typing import NamedTuple

from sqlalchemy import Connection

from galecast.fleet.events import BASE_MODEL
from galecast.settings import Settings
from galecast.store import leases
from galecast.store.layouts import Layout
from galecast.store.leases import Key
from galecast.stream.checks import Use
from galecast.stream.kafka import TopicAndPartition
from galecast.wire.topics import Topics

WORKER, SCORER, FLEET_SERVICE = SERVICES = "run", "score", "fleet"


def services_in_use(connection: Connection, settings: Settings) -> tuple[str, ...]:
    """The names of the services that this deployment runs. The fleet is optional, and counts once it has run."""
    has_fleet = any(leases.stored_offsets(connection, Key(settings.topic_prefix, FLEET_SERVICE)).values())
    return SERVICES if has_fleet else (WORKER, SCORER)


class Role(NamedTuple):
    """A service's consumer group, its topics, and the key of its offsets in the database."""

    key: Key
    group: str
    reads: tuple[str, ...]  # In the order that breaks ties.
    writes: tuple[str, ...]
    may_repeat_input: bool  # Whether reading input again, after the database is restored, is harmless.

    @classmethod
    def of(cls, service: str, settings: Settings, layout: Layout | None) -> "Role":
        topics, key = Topics.of(settings), Key(settings.topic_prefix, service)
        group = f"{settings.group_prefix}-{settings.topic_prefix}-{service}"
        in_use = layout.optional(topics) if layout else ()

        def used(*optional: str) -> list[str]:
            return [topic for topic in optional if topic in in_use]

        if service == SCORER:
            reads = *topics.scored, *used(topics.fleet_forecasts, topics.day_ahead, topics.scorer_input)
            return cls(key, group, reads, (topics.dead_letters,), may_repeat_input=True)
        also_written = used(topics.rerouted, topics.day_ahead, topics.current, topics.scorer_input)
        if service == FLEET_SERVICE:
            base = topics.forecasts if settings.model == BASE_MODEL else topics.shadow
            reads = base, *used(topics.day_ahead, topics.scorer_input), topics.observations, topics.fleet_input
            writes = topics.fleet_forecasts, topics.fleet_input, topics.observations, topics.shadow, topics.dead_letters
            return cls(key, group, reads, (*writes, *also_written), may_repeat_input=False)
        inputs = layout.inputs(topics) if layout else topics.required_inputs
        return cls(key, group, inputs, (*topics.scored, topics.dead_letters, *also_written), may_repeat_input=False)

    @property
    def use(self) -> Use:
        return Use(self.reads, self.writes)

    def new_owner(self) -> str:
        """A name for one holder of partitions, in the database and as its transactional id."""
        return f"{self.group}-{uuid.uuid4().hex[:12]}"

    def topic_partitions(self, partitions: range | list[int]) -> list[TopicAndPartition]:
        return [(topic, partition) for partition in partitions for topic in self.reads]
