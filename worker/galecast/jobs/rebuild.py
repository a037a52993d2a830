"""`galecast rebuild`: learning farms and their fleets again from the topics. It is safe while the services run."""

import copy
import logging
import sys
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from functools import partial

import msgspec
from sqlalchemy import Connection, Engine

from galecast.errors import GalecastError, cause_of
from galecast.farm import checkpoint
from galecast.farm.events import NEVER, Event, Events, Output
from galecast.farm.farm import Farm
from galecast.farm.forecasting import intraday
from galecast.farm.learning import feed
from galecast.farm.learning.learner import Learner
from galecast.farm.rules import Rules
from galecast.fleet.membership import Membership
from galecast.jobs import history
from galecast.jobs.history import Hindsight, Segment
from galecast.jobs.progress import Bar, silent
from galecast.jobs.rebuild_fleets import FleetRebuild
from galecast.services.containment import contain, unless_it_fails
from galecast.services.failures import SERVER_ERRORS, diagnose
from galecast.services.layout import verify_layout
from galecast.services.loaded_farms import not_yet_learned
from galecast.services.roles import WORKER
from galecast.store import farms as store
from galecast.store import leases, portfolios
from galecast.store.tables import LIVE
from galecast.stream.kafka import Kafka, Sender
from galecast.stream.merge import read_range
from galecast.wire.input_kinds import rerouted
from galecast.wire.messages import Rebuilt
from galecast.wire.records import Offsets, partition_of
from galecast.wire.topics import Topics

MOST_LEFT_OUT = 100  # A farm that fails on more records than this has a fault that no one record is to blame for.
RESET_ADVICE = "Run `galecast reset` on it, so that it starts afresh."

log = logging.getLogger(__name__)


@dataclass
class _Live:
    """Where the live worker stood on one partition when the rebuild began."""

    segment: Segment
    consumed: Offsets
    window_starts: dict[str, int]

    def rebuilt(self, farm_id: str) -> store.AlreadyLearned:
        return store.AlreadyLearned(self.segment.ends, self.window_starts.get(farm_id, sys.maxsize))


@dataclass
class _Relearning:
    """A farm that is learning again. It leaves out any record that makes it fail, since that is why it is rebuilt."""

    farm: Farm
    keep: Callable[[Output], None] | None = None  # Takes what it would have published, if its fleet needs that.
    left_out: int = 0
    has_failed: bool = False

    def learn(self, events: list[Event]) -> None:
        if not events or self.has_failed:
            return
        try:
            trial = copy.deepcopy(self.farm)
            output = trial.apply(events, publish=bool(self.keep))
            intraday.from_newest(trial.head, trial.rules)
            store.row_of(copy.deepcopy(trial))  # Making a row marks its farm as saved, and this row is only a check.
            self.farm = trial
        except Exception as error:
            return self._narrow_down(events, error)
        if self.keep:
            self.keep(output)

    def _narrow_down(self, events: list[Event], error: Exception) -> None:
        if half := len(events) // 2:
            self.learn(events[:half])
            self.learn(events[half:])
        elif self.left_out < MOST_LEFT_OUT:
            self.left_out += 1
            what = f"{type(events[0]).__name__} for {self.farm.rules.start_of(events[0].period).isoformat()}"
            log.warning("%r fails on its %s, which is left out: %s.", self.farm.farm_id, what, cause_of(error))
        else:
            contain(error, "farm", self.farm.farm_id, RESET_ADVICE)
            self.has_failed = True


class Rebuild:
    """A job that learns everything on the topics again. It leaves out waiting records that the worker can publish."""

    def __init__(
        self,
        kafka: Kafka,
        engine: Engine,
        farms: Collection[str] = (),
        accept_loss: bool = False,
        membership: Membership | None = None,
    ) -> None:
        """With a membership, the fleets that these farms are in are rebuilt too."""
        self._kafka, self._engine, self._only = kafka, engine, set(farms)
        self._rules = replace(Rules.of(kafka.settings), issues_current=False)
        self._decode = history.history_decoder(kafka)
        self.fleets = FleetRebuild(engine, kafka.settings, membership, farms)
        self._accept_loss = accept_loss
        self._key = leases.Key(kafka.settings.topic_prefix, WORKER)

    def run(self, bar: Bar = silent) -> list[str]:
        """Read the topics, learn the farms and then their fleets, and return the ids of the farms that were rebuilt."""
        layout = verify_layout(self._engine, self._kafka)
        count = layout.partitions
        with self._engine.connect().execution_options(isolation_level="REPEATABLE READ") as connection:
            consumed = leases.stored_offsets(connection, self._key)
            portfolio_ids = portfolios.known_ids(connection, LIVE)
            windows = [self._window_starts(connection, partition, count) for partition in range(count)]
        segments = history.segments(self._engine, self._kafka)
        incomplete = self._incomplete(farm_id for window in windows for farm_id in window)
        live = [_Live(s, s.starts | consumed.get(s.partition, {}), windows[s.partition]) for s in segments[-count:]]
        hindsight = self._read(segments, live, bar)
        farms = [farm_id for farm_id in hindsight.farms() if farm_id not in portfolio_ids]
        if unknown := sorted(self._only - set(farms)):
            raise GalecastError(f"the topics hold no records of the farm {unknown[0]!r}. Check --farm.")
        failed = self._relearn_all(farms, live, incomplete, hindsight, bar)
        self.fleets.run(count, bar)
        farms = [farm_id for farm_id in farms if self._is_chosen(farm_id) and farm_id not in failed]
        if (topic := Topics.of(self._kafka.settings).rerouted) in layout.topic_ids:
            self._ask_for_forecasts(topic, farms)
        if failed:
            raise GalecastError(
                f"{len(failed):,} farm(s), such as {failed[0]!r}, failed on over {MOST_LEFT_OUT} records, and stay as "
                f"they were. {RESET_ADVICE} Any others are rebuilt."
            )
        return farms

    def _relearn_all(
        self, farms: list[str], live: list[_Live], incomplete: set[str], hindsight: Hindsight, bar: Bar
    ) -> list[str]:
        """Learn the farms again and replace their checkpoints, a partition at a time. Returns those that failed."""
        failed, done = [], 0
        for partition, before in enumerate(live):
            rebuilt: dict[str, _Relearning] = {}
            for farm_id in (farm_id for farm_id in farms if partition_of(farm_id, len(live)) == partition):
                relearned = self._relearn(farm_id, farm_id in incomplete, hindsight)
                if self._is_chosen(farm_id):  # Any other is learned only for the reports that its fleet needs.
                    rebuilt[farm_id] = relearned
                done += 1
                bar("Learning farms", done, len(farms))
            if rebuilt:
                self._swap(before, rebuilt)
            failed += [farm_id for farm_id, each in rebuilt.items() if each.has_failed]
        return failed

    def _is_chosen(self, farm_id: str) -> bool:
        return not self._only or farm_id in self._only

    def _relearn(self, farm_id: str, is_incomplete: bool, hindsight: Hindsight) -> _Relearning:
        keep = partial(self.fleets.keep, farm_id) if self.fleets.needs(farm_id) else None
        relearning = _Relearning(Farm(farm_id, self._rules, self._start(farm_id, is_incomplete)), keep)
        for events in hindsight.batches(self._kafka.settings.batch_size, farm=farm_id):
            relearning.learn(events[farm_id])
        return relearning

    def _ask_for_forecasts(self, topic: str, farm_ids: list[str]) -> None:
        """Have the worker issue each farm's current forecast again, since only it may publish one."""
        try:
            sender = Sender(self._kafka)
            for farm_id in farm_ids:
                sender.send(topic, farm_id.encode(), rerouted(Rebuilt(farm_id)))
            sender.flush()
        except SERVER_ERRORS as error:
            log.warning(
                "Each farm's next input will issue its new forecast. %s", diagnose(error, self._kafka.settings).text
            )

    def _incomplete(self, trained: Iterable[str]) -> set[str]:
        """The farms whose history the topics have lost in part. Unless that is accepted, none of them is relearned."""
        wanted = sorted(farm_id for farm_id in trained if self._is_chosen(farm_id) or self.fleets.needs(farm_id))
        incomplete = history.incomplete_farms(self._engine, self._kafka, wanted)
        found = list(filter(self._is_chosen, incomplete))
        if found and not self._accept_loss:
            raise GalecastError(
                f"the topics have lost history that {len(found):,} farm(s), such as {found[0]!r}, may have learned "
                "from, and a rebuild would throw that learning away. Send the history again if you have it. Then, or "
                "to learn from what remains, run `galecast rebuild --accept-loss`."
            )
        self.fleets.leave_out(() if self._accept_loss else incomplete)
        return set(incomplete)

    def _start(self, farm_id: str, incomplete: bool) -> Learner:
        """A new farm to learn into. It keeps the declared capacity, since the record that declared it may be lost."""
        if incomplete:
            with self._engine.connect() as connection, unless_it_fails():
                for old in store.load(connection, LIVE, [farm_id]):
                    learned = checkpoint.load(farm_id, self._rules, old.checkpoint).head.feed
                    return Learner(feed.start(feed.declared(learned)))
        return Learner()

    def _window_starts(self, connection: Connection, partition: int, count: int) -> dict[str, int]:
        farms = store.summaries(connection, self._rules, partition, count)
        return {farm_id: farm.newest - self._rules.window for farm_id, farm in farms.items() if farm.newest != NEVER}

    def _read(self, segments: list[Segment], live: list[_Live], bar: Bar) -> Hindsight:
        hindsight, total, done = Hindsight(), sum(segment.remaining() for segment in segments), 0
        for segment in segments:
            before = live[segment.partition]
            for records, offsets in read_range(self._kafka, segment.partition, segment.starts, segment.ends):
                events: Events = {}
                for farm_id, found in self._decode.by_farm(records, segment.partitions)[0].items():
                    if self._is_chosen(farm_id) or self.fleets.needs(farm_id):
                        edge = before.rebuilt(farm_id).before
                        waiting = before.consumed if segment is before.segment else segment.ends
                        events[farm_id] = [
                            e for e in found if e.period < edge or e.record.offset < waiting[e.record.topic]
                        ]
                hindsight.add(events)
                bar("Reading the topics", done + segment.remaining() - segment.remaining(offsets), total)
            done += segment.remaining()
        return hindsight

    def _swap(self, before: _Live, farms: dict[str, _Relearning]) -> None:
        """With the partition locked, take in what its worker consumed meanwhile, and replace the checkpoints."""
        segment = before.segment
        with self._engine.begin() as connection:
            consumed = before.consumed | leases.seize(connection, self._key, segment.partition).position.offsets
            for records, _ in read_range(self._kafka, segment.partition, before.consumed, consumed):
                for farm_id, events in self._decode.by_farm(records, segment.partitions)[0].items():
                    if farm_id in farms:
                        farms[farm_id].learn(not_yet_learned(events, before.rebuilt(farm_id)))
            for farm_id, farm in ((farm_id, each.farm) for farm_id, each in farms.items() if not each.has_failed):
                for old in store.load(connection, LIVE, [farm_id]):
                    with unless_it_fails():  # A corrupt checkpoint is one reason to rebuild.
                        farm.take_over(*checkpoint.load_recent(farm_id, self._rules, old.checkpoint))
                store.save(connection, LIVE, [store.row_of(farm)])
                store.note(connection, LIVE, farm_id, fault=None, rebuilt=msgspec.to_builtins(before.rebuilt(farm_id)))
