"""`galecast replay`: a backtest from the input topics, through the live code, under a run name of its own."""

import logging
import threading
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby
from typing import Any

import msgspec
import numpy as np
from sqlalchemy import Connection, Engine

from galecast.errors import GalecastError
from galecast.farm.events import Events, Forecasts, InputEvent, as_it_would_come
from galecast.farm.rules import Rules
from galecast.fleet.events import reports_of
from galecast.fleet.membership import Membership
from galecast.jobs import history
from galecast.jobs.cores import cores
from galecast.jobs.history import Hindsight, Segment
from galecast.jobs.progress import Bar, silent
from galecast.jobs.replay_options import Options, as_stored, refuse_changes
from galecast.scoring.forecasts import FarmBatch, IssuedForecasts, Outcome
from galecast.services.batch_scorer import BatchScorer
from galecast.services.loaded_farms import FarmOutput, LoadedFarms
from galecast.services.loaded_fleet import LoadedFleet
from galecast.store import archive, portfolios, replays
from galecast.store import fleets as fleet_store
from galecast.store.tables import LIVE
from galecast.stream.kafka import Kafka
from galecast.stream.merge import read_range
from galecast.wire.messages import CONTROL, MAX_ID_LENGTH
from galecast.wire.records import Offsets, Record
from galecast.wire.topics import Topics

log = logging.getLogger(__name__)

# Each partition has a thread, which spends about half its time waiting for PostgreSQL. The GIL leaves no room for more.
THREADS_PER_CORE, MOST_THREADS = 1.5, 6
# Each commit stores every farm's last two days of forecasts, so long ones are cheaper. They are worked out in chunks.
BATCHES_IN_A_COMMIT, CHUNK_EVENTS = 8, 2000
HINDSIGHT_STAGE, FLEET_STAGE = "events", "fleet"  # In a position. The other stages are segments, by their numbers.


class Replay:
    """A backtest from the input topics, which keeps its state and scores under a run name of its own."""

    def __init__(
        self, kafka: Kafka, engine: Engine, run: str, options: Options, membership: Membership | None = None
    ) -> None:
        """Set up a replay. With a membership, the model `fleet` runs too."""
        if run == LIVE or not 0 < len(run) <= MAX_ID_LENGTH or CONTROL.search(run):
            raise GalecastError(f"a replay cannot be named {run!r}. Choose another --run, in plain text.")
        self._kafka, self._engine, self._run, self._options = kafka, engine, run, options
        issues_current = options.order == "arrival" if options.current is None else options.current
        self._rules = replace(Rules.of(kafka.settings, options.test_from), issues_current=issues_current)
        self._decode = history.history_decoder(kafka)
        self._membership, self._fleets = membership, dict[str, LoadedFleet]()
        self._scorer = BatchScorer(kafka.settings, run, retention_days=0)
        self._position: dict[str, Any] = {}
        self._remaining: dict[int, int] = {}  # Offsets to read, by segment.
        self._counting, self._showing = threading.Lock(), threading.Lock()  # For `refused`, and for the bar.
        self._stopping = threading.Event()
        self.refused = Counter[str]()

    def run(self, bar: Bar = silent) -> None:
        stored = self._open()
        if stored.finished_at:
            return
        topics, self._position = Topics.of(self._kafka.settings), stored.position
        segments = [each.in_order(topics.all_inputs) for each in msgspec.convert(stored.segments, list[Segment])]
        if self._options.order == "hindsight":
            self._in_hindsight(segments, bar)
        else:
            self._as_arrived(segments, bar)
        if self._membership:
            self._run_fleets(self._membership)
        replays.finish(self._engine, self._run)

    def _open(self) -> replays.StoredReplay:
        """Start the replay, or find where it stopped. Its end offsets are fixed when it first starts."""
        wanted = as_stored(self._rules, self._options, self._kafka.settings.topic_prefix, self._membership)
        segments = msgspec.to_builtins(history.segments(self._engine, self._kafka))
        stored = replays.begin(self._engine, self._run, wanted, segments)
        refuse_changes(self._run, wanted, stored.options)
        if self._membership:
            with self._engine.begin() as connection:
                portfolios.declare(connection, self._run, self._membership)
        return stored

    def _as_arrived(self, segments: list[Segment], bar: Bar) -> None:
        """Replay the records in their order of arrival.

        No farm is in two segments of one partition count, so those run side by side.
        """
        starts = [self._resumed(number, segment) for number, segment in enumerate(segments)]
        self._remaining = {number: segment.remaining(starts[number]) for number, segment in enumerate(segments)}

        def replay_segment(number: int) -> None:
            farms = LoadedFarms(self._engine, self._rules, self._run, threads=1)
            for events, offsets in self._read(segments, number, starts[number], bar):
                self._learn(farms, events, str(number), offsets)
                if self._stopping.is_set():
                    return

        # A fleet takes reports from every partition, so it allows one at a time.
        threads = 1 if self._membership else min(int(THREADS_PER_CORE * cores()), MOST_THREADS)
        for _, numbers in groupby(range(len(segments)), lambda number: segments[number].partitions):
            # The longest first, so that no thread is left working alone for long.
            pool, in_turn = ThreadPoolExecutor(threads), sorted(numbers, key=lambda number: -self._remaining[number])
            try:
                for done in as_completed([pool.submit(replay_segment, number) for number in in_turn]):
                    done.result()
            except BaseException:
                self._stopping.set()
                raise
            finally:
                pool.shutdown(cancel_futures=True)

    def _resumed(self, number: int, segment: Segment) -> Offsets:
        """The offsets that a segment resumes at. The first release took segments in turn, and stored only one's."""
        position, reached = self._position, self._position.get("segment", 0)
        released = segment.ends if number < reached else position.get("offsets", {}) if number == reached else {}
        return dict(segment.starts | released | position.get(str(number), {}))

    def _in_hindsight(self, segments: list[Segment], bar: Bar) -> None:
        hindsight, farms = Hindsight(), LoadedFarms(self._engine, self._rules, self._run)
        self._remaining = {number: segment.remaining() for number, segment in enumerate(segments)}
        for number, segment in enumerate(segments):
            for events, _ in self._read(segments, number, segment.starts, bar):
                hindsight.add(events)
        done, total = self._position.get(HINDSIGHT_STAGE, 0), len(hindsight)
        for events in hindsight.batches(self._kafka.settings.batch_size, skip=done):
            done += sum(map(len, events.values()))
            if self._rules.issues_current:
                seconds = self._rules.period_seconds
                events = {name: [as_it_would_come(each, seconds) for each in found] for name, found in events.items()}
            self._learn(farms, events, HINDSIGHT_STAGE, done)
            bar("Forecasting", done, total)

    def _read(
        self, segments: list[Segment], number: int, starts: Offsets, bar: Bar
    ) -> Iterator[tuple[Events, Offsets]]:
        segment, total = segments[number], sum(each.remaining() for each in segments)
        rerouted = Topics.of(self._kafka.settings).rerouted
        batches = read_range(self._kafka, segment.partition, starts, segment.ends)
        for records, offsets in _joined(batches, BATCHES_IN_A_COMMIT * self._kafka.settings.batch_size):
            events, refused = self._decode.by_farm(records, segment.partitions)
            yield self._chosen(events), offsets
            with self._counting:
                self.refused.update(refusal.reason for _, refusal in refused)
                # Each rerouted input stands in for a record that was refused on another partition.
                inputs = (event for found in events.values() for event in found if isinstance(event, InputEvent))
                self.refused["wrong_partition"] -= sum(event.record.topic == rerouted for event in inputs)
            with self._showing:
                self._remaining[number] = segment.remaining(offsets)
                bar("Reading the topics", total - sum(self._remaining.values()), total)

    def _learn(self, farms: LoadedFarms, events: Events, stage: str, reached: object) -> None:
        with self._commit(stage, reached) as connection:
            for chunk in _chunks(events):
                outputs = farms.apply(chunk)
                with self._counting:
                    self.refused.update(refusal.reason for output in outputs.values() for _, refusal in output.refused)
                self._save(connection, outputs, farms, *self._hold_for_fleets(outputs))

    @contextmanager
    def _commit(self, stage: str, reached: object) -> Iterator[Connection]:
        with self._engine.begin() as connection:
            replays.hold(connection, self._run, stage, self._position.get(stage))
            yield connection
            replays.move(connection, self._run, stage, reached)
        self._position[stage] = reached

    def _save(self, connection: Connection, outputs: dict[str, FarmOutput], *savers: LoadedFarms | LoadedFleet) -> None:
        for saver in savers:
            saver.save(connection)
        current = [each for output in outputs.values() for each in output.forecasts if each.details]
        archive.save(connection, self._run, current, retention_days=0)
        self._scorer.prepare(connection, self._to_score(outputs)).write(connection)

    def _run_fleets(self, membership: Membership) -> None:
        """Run the fleets. This comes last, because the farms are replayed one partition after another."""
        with self._engine.connect() as connection:
            fleets = [self._fleet(fleet_id) for fleet_id in fleet_store.names(connection, self._run)]
        if unknown := membership.unknown_members([farm_id for fleet in fleets for farm_id in fleet.wait.observed]):
            log.warning("Forecasts are flagged member_missing: %s", unknown)
        for fleet in fleets:
            fleet.release_all()
            while fleet.is_behind:
                outputs = fleet.advance(2 * self._kafka.settings.batch_size)
                with self._commit(FLEET_STAGE, self._position.get(FLEET_STAGE, 0) + 1) as connection:
                    self._save(connection, outputs, fleet)

    def _fleet(self, fleet_id: str) -> LoadedFleet:
        if fleet_id not in self._fleets:
            key = fleet_store.Key(self._run, fleet_id)
            self._fleets[fleet_id] = LoadedFleet(self._engine, self._rules, key, self._membership or Membership())
        return self._fleets[fleet_id]

    def _hold_for_fleets(self, outputs: dict[str, FarmOutput]) -> list[LoadedFleet]:
        if not self._membership:
            return []
        touched = {}
        for farm_id, output in outputs.items():
            if fleet_id := self._membership.fleet_of(farm_id):
                touched[fleet_id] = fleet = self._fleet(fleet_id)
                fleet.add(reports_of(farm_id, output.as_issued(), self._rules.levels), 0, 0)
        for fleet in touched.values():
            fleet.advance(0)
        return list(touched.values())

    def _chosen(self, events: Events) -> Events:
        if farms := self._options.farms:
            events = {farm_id: found for farm_id, found in events.items() if farm_id in farms}
        if self._options.to:
            end = self._options.to.timestamp() / self._rules.period_seconds
            events = {farm_id: [event for event in found if event.period < end] for farm_id, found in events.items()}
        return {farm_id: found for farm_id, found in events.items() if found}

    def _to_score(self, outputs: dict[str, FarmOutput]) -> dict[str, FarmBatch]:
        """What the scorer would have read from the topics, for the test period."""
        batch: dict[str, FarmBatch] = defaultdict(FarmBatch)
        first = self._rules.test_from
        for farm_id, output in outputs.items():
            for observed in output.observations:
                columns = observed.period, observed.revision, observed.corrected, observed.metered, observed.capacity
                outcomes = map(Outcome, *(column.tolist() for column in (*columns, observed.is_lower_bound)))
                batch[farm_id].outcomes += [outcome for outcome in outcomes if outcome.period >= first]
                for row, by_source in observed.outlooks_by_row().items():
                    if (period := int(observed.period[row])) >= first:
                        batch[farm_id].outlooks |= {(period, source): runs for source, runs in by_source.items()}
            issued = (self._as_issued(messages.forecasts).reaching(first) for messages in output.forecasts)
            batch[farm_id].forecasts += [forecasts for forecasts in issued if len(forecasts.origin)]
        return batch

    def _as_issued(self, forecasts: Forecasts) -> IssuedForecasts:
        model, origin, revision, issued_at, capacity, _, _, values = forecasts
        levels, steps = np.array(self._rules.levels), np.arange(1, values.shape[1] + 1)
        return IssuedForecasts(model, levels, steps, origin, revision, issued_at, capacity, values.astype(np.float32))


def _joined(batches: Iterable[tuple[list[Record], Offsets]], size: int) -> Iterator[tuple[list[Record], Offsets]]:
    held: list[Record] = []
    for records, offsets in batches:
        held += records
        if len(held) >= size:
            yield held, offsets
            held = []
    if held:
        yield held, offsets


def _chunks(events: Events) -> Iterator[Events]:
    """The events in chunks of a size that fits in memory. A farm's are cut only if they alone are too many."""
    chunk: Events = {}
    count = 0
    for farm_id, found in events.items():
        for at in range(0, len(found), CHUNK_EVENTS):
            chunk[farm_id] = found[at : at + CHUNK_EVENTS]
            if (count := count + len(chunk[farm_id])) >= CHUNK_EVENTS:
                yield chunk
                chunk, count = {}, 0
    if chunk:
        yield chunk
