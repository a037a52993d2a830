"""Each service's place in Kafka and in the database: its topics, its group and its rows of offsets."""

from typing import NamedTuple

from galecast.settings import Settings
from galecast.store.layouts import Layout
from galecast.store.leases import Key
from galecast.stream.checks import Use
from galecast.stream.kafka import Lane
from galecast.wire.topics import Topics

WORKER, SCORER = SERVICES = "run", "score"


class Role(NamedTuple):
    key: Key
    group: str
    reads: tuple[str, ...]  # In the order that breaks ties.
    writes: tuple[str, ...]
    may_repeat_input: bool  # Whether reading input again, after the database is restored, is harmless.

    @classmethod
    def of(cls, service: str, settings: Settings, layout: Layout | None) -> "Role":
        topics, key = Topics.of(settings), Key(settings.topic_prefix, service)
        group = f"{settings.group_prefix}-{settings.topic_prefix}-{service}"
        if service == SCORER:
            return cls(key, group, topics.scored, (topics.dead_letters,), may_repeat_input=True)
        reads = layout.inputs(topics) if layout else topics.inputs
        rerouted = [topic for topic in reads if topic == topics.rerouted]
        return cls(key, group, reads, (*topics.scored, topics.dead_letters, *rerouted), may_repeat_input=False)

    @property
    def use(self) -> Use:
        return Use(self.reads, self.writes)

    def lanes(self, partitions: range | list[int]) -> list[Lane]:
        return [(topic, partition) for partition in partitions for topic in self.reads]
