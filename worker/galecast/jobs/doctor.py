"""`galecast doctor`: every check that `init` and the services make, going on past failures. It changes nothing."""

from collections.abc import Callable, Iterable, Iterator

from sqlalchemy import Engine

from galecast.errors import GalecastError, Problem, printable
from galecast.farm.events import Refusal, Skipped
from galecast.services.checks import RECOVER, lost_records, published_beyond
from galecast.services.failures import SERVER_ERRORS, diagnose
from galecast.services.layout import verify_layout
from galecast.services.roles import SCORER, WORKER, Role, services_in_use
from galecast.settings import Settings
from galecast.store import leases
from galecast.store.checks import grant_problems, server_problems, write_problems
from galecast.store.database import check_revision, connect
from galecast.store.layouts import Layout
from galecast.stream.checks import Use, config_problems, group_problems, rights_problems
from galecast.stream.kafka import Kafka, record_of
from galecast.stream.registry import registry_for
from galecast.stream.sample import existing_messages
from galecast.stream.topics import all_topics
from galecast.wire.decode import InputDecoder
from galecast.wire.fields import MissingField
from galecast.wire.records import Record
from galecast.wire.topics import Topics

SAMPLED = 10  # Offsets, from the end of each partition.


class _Examination:
    """The doctor's checks. Each notes what it has shown to work, for the later ones that need it."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._engine: Engine | None = None
        self._kafka: Kafka | None = None
        self._layout: Layout | None = None
        self._services: tuple[str, ...] = WORKER, SCORER

    def database(self) -> Iterator[Problem]:
        engine = connect(self._settings, migrated=False, time_limited=True)
        with engine.connect() as connection:
            yield from server_problems(connection)
            yield from write_problems(connection)
            check_revision(connection, migrated=True)
            yield from grant_problems(connection)
        self._engine = engine

    def topics(self) -> Iterator[Problem]:
        self._kafka = Kafka(self._settings).check()
        yield from config_problems(self._kafka)

    def rights(self) -> Iterator[Problem]:
        if self._kafka:
            roles = [Role.of(service, self._settings, self._layout) for service in self._services]
            use = Use({t for role in roles for t in role.reads}, {t for role in roles for t in role.writes})
            yield from rights_problems(self._kafka, use)
            yield from group_problems(self._kafka, [role.group for role in roles])

    def layout(self) -> Iterator[Problem]:
        if self._kafka and self._engine:
            self._layout = verify_layout(self._engine, self._kafka, with_group=True)
            with self._engine.connect() as connection:
                self._services = services_in_use(connection, self._settings)
            yield from _unused_topics(Topics.of(self._settings), self._layout)
        elif self._kafka:
            all_topics(self._kafka)

    def offsets(self) -> Iterator[Problem]:
        if not (self._kafka and self._engine and self._layout):
            return
        for role in (Role.of(service, self._settings, self._layout) for service in self._services):
            topic_partitions = role.topic_partitions(range(self._layout.partitions))
            # Kafka's offsets are read first, since a service that is running keeps the database ahead of them.
            committed = self._kafka.group_offsets(role.group, topic_partitions)
            starts = self._kafka.starts(topic_partitions)
            with self._engine.connect() as connection:
                positions = leases.stored_positions(connection, role.key)
            yield from (Problem(f"{why}. {RECOVER}") for _, why in lost_records(self._kafka, role, positions))
            stored = {(t, p): at for p, position in positions.items() for t, at in position.offsets.items()}
            offsets = {each: stored.get(each, starts[each]) for each in topic_partitions}
            if restored := published_beyond(role, offsets, committed):
                yield Problem(str(restored))

    def samples(self) -> Iterator[Problem]:
        """Read the newest records of each input topic, as the worker would."""
        if not (self._kafka and self._layout):
            return
        decoder = InputDecoder(self._settings, registry_for(self._settings))
        for topic in Topics.of(self._settings).by_kind.values():
            sample = existing_messages(self._kafka, topic, SAMPLED) if topic in self._layout.topic_ids else ()
            faults = [_fault(decoder, record_of(each)) for each in sample]
            if 2 * len(found := list(filter(None, faults))) > len(faults):
                text = f"{len(found)} of the newest {len(faults)} records on {topic} cannot be read."
                yield Problem(f"{text} {printable(found[-1].detail)}", fatal=isinstance(found[-1], MissingField))


def _unused_topics(topics: Topics, layout: Layout) -> Iterator[Problem]:
    """A warning for each optional topic that `init` could not set up, which says what is lost without it."""
    losses = {
        topics.current: "no current forecast is published",
        topics.scorer_input: "current forecasts are not scored, and portfolios get none",
        topics.day_ahead: "no day-ahead forecast is published",
        topics.rerouted: "a record whose key is in JSON quotes may become a dead letter",
    } | {topic: f"no {kind} are read" for kind, topic in topics.by_kind.items()}
    for topic, loss in losses.items():
        if topic not in layout.topic_ids:
            rights = "Read" if topic in topics.optional_inputs else "Read and Write"
            advice = f"If you need it, create it, give this user {rights} on it, and run `galecast init`."
            yield Problem(f"{topic} is not in use, so {loss}. {advice}", fatal=False)


def _fault(decoder: InputDecoder, record: Record) -> Refusal | None:
    try:
        decoder.message(record)
    except Refusal as refusal:
        return None if isinstance(refusal, Skipped) or refusal.reason == "deleted" else refusal
    return None


def _attempt(step: Callable[[], Iterable[Problem]], settings: Settings) -> Iterator[Problem]:
    try:
        yield from step()
    except SERVER_ERRORS as error:
        yield Problem(diagnose(error, settings).text)
    except GalecastError as error:
        yield Problem(str(error))


def examine(settings: Settings, with_offsets: bool = True) -> list[Problem]:
    """The problems with the servers and the settings, with the fatal ones first."""
    exam = _Examination(settings)
    steps = [exam.database, exam.topics, exam.layout, exam.rights]
    if with_offsets:
        steps += [exam.offsets, exam.samples]
    problems = dict.fromkeys(problem for step in steps for problem in _attempt(step, settings))
    return sorted(problems, key=lambda problem: not problem.fatal)
