"""`galecast replay`: a backtest from the input topics, through the live code, under a run name of its own."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

import msgspec
import numpy as np
from sqlalchemy import Engine, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from galecast.errors import GalecastError
from galecast.farm.events import Events, Forecasts
from galecast.farm.rules import Rules
from galecast.fleet.events import reports_of
from galecast.fleet.membership import Membership
from galecast.jobs import history
from galecast.jobs.history import Hindsight, Segment
from galecast.jobs.progress import Bar, silent
from galecast.scoring.forecasts import FarmBatch, IssuedForecasts, Outcome
from galecast.services.fleet_keeper import FleetKeeper
from galecast.services.loaded_farms import FarmOutput, LoadedFarms
from galecast.services.score_keeper import ScoreKeeper
from galecast.store import fleets as fleet_store
from galecast.store.tables import LIVE, metadata, replays
from galecast.stream.kafka import Kafka
from galecast.stream.merge import read_range
from galecast.wire.messages import CONTROL, MAX_ID_LENGTH
from galecast.wire.topics import Topics

log = logging.getLogger(__name__)

Position = dict[str, Any]


@dataclass(frozen=True)
class Options:
    test_from: datetime | None = None
    to: datetime | None = None
    farms: tuple[str, ...] = ()
    order: str = "arrival"


class Replay:
    def __init__(
        self, kafka: Kafka, engine: Engine, run: str, options: Options, membership: Membership | None = None
    ) -> None:
        """With a membership, the model `fleet` runs too."""
        if run == LIVE or not 0 < len(run) <= MAX_ID_LENGTH or CONTROL.search(run):
            raise GalecastError(f"a replay cannot be named {run!r}. Choose another --run, in plain text.")
        self._kafka, self._engine, self._run, self._options = kafka, engine, run, options
        self._rules, self._decode = Rules.of(kafka.settings, options.test_from), history.history_decoder(kafka)
        self._membership, self._fleets = membership, dict[str, FleetKeeper]()
        self.refused = Counter[str]()

    def run(self, bar: Bar = silent) -> None:
        segments, position, finished = self._open()
        if finished:
            return
        farms = LoadedFarms(self._engine, self._rules, self._run)
        keeper = ScoreKeeper(self._engine, self._kafka.settings, self._run, retention_days=0)
        source = self._in_hindsight if self._options.order == "hindsight" else self._as_arrived
        mine = update(replays).where(replays.c.run == self._run)

        def commit(outputs: dict[str, FarmOutput], reached: Position, *savers: LoadedFarms | FleetKeeper) -> Position:
            changes = keeper.prepare(self._to_score(outputs))
            with self._engine.begin() as connection:
                if not connection.execute(mine.where(replays.c.position == position).values(position=reached)).rowcount:
                    raise GalecastError(f"another process is running or has deleted the replay {self._run!r}.")
                for saver in savers:
                    saver.save(connection)
                changes.write(connection)
            return reached

        for events, reached in source(segments, position, bar):
            outputs = farms.apply(events)
            position = commit(outputs, reached, farms, *self._hold_for_fleets(outputs))
        # The farms were replayed one partition after another, so only now is every period whole.
        with self._engine.connect() as connection:
            fleet_ids = fleet_store.names(connection, self._run)
        for fleet in map(self._fleet, fleet_ids):
            fleet.wait.release_all()
            if unknown := self._membership and self._membership.unknown_members(
                [farm_id for name in fleet_ids for farm_id in self._fleet(name).wait.observed]
            ):
                log.warning("Its forecasts are flagged member_missing: %s", unknown)
            while fleet.is_behind:
                outputs = fleet.advance(2 * self._kafka.settings.batch_size)
                position = commit(outputs, position | {"fleet": position.get("fleet", 0) + 1}, fleet)
        with self._engine.begin() as connection:
            connection.execute(mine.values(finished_at=func.now()))

    def _fleet(self, fleet_id: str) -> FleetKeeper:
        if fleet_id not in self._fleets:
            key = fleet_store.Key(self._run, fleet_id)
            self._fleets[fleet_id] = FleetKeeper(self._engine, self._rules, key, self._membership or Membership())
        return self._fleets[fleet_id]

    def _hold_for_fleets(self, outputs: dict[str, FarmOutput]) -> list[FleetKeeper]:
        if not self._membership:
            return []
        self._membership.refuse_clashes(outputs)
        touched = {}
        for farm_id, output in outputs.items():
            if fleet_id := self._membership.fleet_of(farm_id):
                touched[fleet_id] = fleet = self._fleet(fleet_id)
                forecasts = (messages.forecasts for messages in output.forecasts)
                fleet.add(reports_of(farm_id, output.observations, forecasts, self._rules.levels), 0, 0)
        for fleet in touched.values():
            fleet.advance(0)
            fleet.is_behind = True
        return list(touched.values())

    def _open(self) -> tuple[list[Segment], Position, bool]:
        """Start the replay, or find where it stopped. Its end offsets are fixed when it first starts."""
        wanted = {**asdict(self._rules), **asdict(self._options), "topic_prefix": self._kafka.settings.topic_prefix}
        wanted["fleet"] = self._membership and asdict(self._membership)
        options = msgspec.json.decode(msgspec.json.encode(wanted))
        segments = msgspec.to_builtins(history.segments(self._engine, self._kafka))
        with self._engine.begin() as connection:
            new = insert(replays).values(run=self._run, options=options, segments=segments, position={})
            connection.execute(new.on_conflict_do_nothing())
            row = connection.execute(select(replays).where(replays.c.run == self._run)).one()
        if differing := [name for name in options if options[name] != row.options.get(name, options[name])]:
            raise GalecastError(
                f"the replay {self._run!r} exists with different {', '.join(differing)}. "
                "Choose another --run, or remove it with `galecast replays delete`."
            )
        topics = Topics.of(self._kafka.settings)
        stored = msgspec.convert(row.segments, list[Segment]) if row.finished_at is None else []
        return (
            [segment.in_order(topics.all_inputs) for segment in stored],
            row.position,
            row.finished_at is not None,
        )

    def _as_arrived(self, segments: list[Segment], position: Position, bar: Bar) -> Iterator[tuple[Events, Position]]:
        total, first = sum(segment.remaining() for segment in segments), position.get("segment", 0)
        rerouted = Topics.of(self._kafka.settings).rerouted
        for index, segment in list(enumerate(segments))[first:]:
            later = sum(following.remaining() for following in segments[index + 1 :])
            resumed = position.get("offsets", {}) if index == first else {}
            for records, offsets in read_range(self._kafka, segment.partition, segment.starts | resumed, segment.ends):
                events, refused = self._decode.by_farm(records, segment.partitions)
                self.refused.update(refusal.reason for _, refusal in refused)
                # Each of these stands in for a record that was refused on another partition.
                self.refused["wrong_partition"] -= sum(record.topic == rerouted for record in records)
                yield self._chosen(events), {"segment": index, "offsets": offsets}
                bar("Reading the topics", total - later - segment.remaining(offsets), total)

    def _in_hindsight(self, segments: list[Segment], position: Position, bar: Bar) -> Iterator[tuple[Events, Position]]:
        hindsight = Hindsight()
        for events, _ in self._as_arrived(segments, {}, bar):
            hindsight.add(events)
        done, total = position.get("events", 0), len(hindsight)
        for events in hindsight.batches(self._kafka.settings.batch_size, skip=done):
            done += sum(map(len, events.values()))
            yield events, {"events": done}
            bar("Forecasting", done, total)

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
            self.refused.update(refusal.reason for _, refusal in output.refused)
            for observed in output.observations:
                outcomes = map(
                    Outcome, observed.period.tolist(), observed.revision.tolist(), observed.corrected.tolist()
                )
                batch[farm_id].outcomes += [outcome for outcome in outcomes if outcome.period >= first]
            issued = (self._as_issued(messages.forecasts).reaching(first) for messages in output.forecasts)
            batch[farm_id].forecasts += [forecasts for forecasts in issued if len(forecasts.origin)]
        return batch

    def _as_issued(self, forecasts: Forecasts) -> IssuedForecasts:
        model, origin, revision, issued_at, capacity, _, _, values = forecasts
        levels, steps = np.array(self._rules.levels), np.arange(1, self._rules.steps + 1)
        return IssuedForecasts(model, levels, steps, origin, revision, issued_at, capacity, values.astype(np.float32))


def delete_replay(engine: Engine, run: str) -> None:
    with engine.begin() as connection:
        if not connection.execute(delete(replays).where(replays.c.run == run)).rowcount:
            raise GalecastError(f"there is no replay named {run!r}. See `galecast replays list`.")
        for table in metadata.tables.values():
            if "run" in table.c:
                connection.execute(delete(table).where(table.c.run == run))
