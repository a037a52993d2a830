"""`galecast replay`: a backtest from the input topics, through the live code, under a run name of its own."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

import msgspec
import numpy as np
from sqlalchemy import Engine, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from galecast.cli.bars import Bar, silent
from galecast.errors import GalecastError
from galecast.farm.events import Output
from galecast.farm.rules import Rules
from galecast.jobs import history
from galecast.jobs.history import Hindsight, Segment
from galecast.scoring.forecasts import Block
from galecast.services.loaded_farms import Events, Fleet, sort_by_farm
from galecast.services.score_keeper import Ledger, News
from galecast.store.tables import LIVE, metadata, replays
from galecast.stream.kafka import Kafka
from galecast.stream.merge import read_range
from galecast.wire.decode import InputDecoder
from galecast.wire.messages import CONTROL, MAX_ID_LENGTH

Position = dict[str, Any]


@dataclass(frozen=True)
class Options:
    test_from: datetime | None = None
    to: datetime | None = None
    farms: tuple[str, ...] = ()
    order: str = "arrival"


class Replay:
    def __init__(self, kafka: Kafka, engine: Engine, run: str, options: Options) -> None:
        if run == LIVE or not 0 < len(run) <= MAX_ID_LENGTH or CONTROL.search(run):
            raise GalecastError(f"a replay cannot be named {run!r}. Choose another --run, in plain text.")
        self._kafka, self._engine, self._run, self._options = kafka, engine, run, options
        self._rules, self._decode = Rules.of(kafka.settings, options.test_from), InputDecoder(kafka.settings)
        self.refused = Counter[str]()

    def run(self, bar: Bar = silent) -> None:
        segments, position, finished = self._open()
        if finished:
            return
        fleet = Fleet(self._engine, self._rules, self._run)
        ledger = Ledger(self._engine, self._kafka.settings, self._run, retention_days=0)
        source = self._in_hindsight if self._options.order == "hindsight" else self._as_arrived
        mine = update(replays).where(replays.c.run == self._run)
        for events, reached in source(segments, position, bar):
            changes = ledger.prepare(self._news(fleet.apply(events)))
            with self._engine.begin() as connection:
                if not connection.execute(mine.where(replays.c.position == position).values(position=reached)).rowcount:
                    raise GalecastError(f"another process is running or has deleted the replay {self._run!r}.")
                fleet.save(connection)
                changes.write(connection)
            position = reached
        with self._engine.begin() as connection:
            connection.execute(mine.values(finished_at=func.now()))

    def _open(self) -> tuple[list[Segment], Position, bool]:
        """Start the replay, or find where it stopped. Its end offsets are fixed when it first starts."""
        wanted = {**asdict(self._rules), **asdict(self._options), "topic_prefix": self._kafka.settings.topic_prefix}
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
        return msgspec.convert(row.segments, list[Segment]), row.position, row.finished_at is not None

    def _as_arrived(self, segments: list[Segment], position: Position, bar: Bar) -> Iterator[tuple[Events, Position]]:
        total, first = sum(segment.remaining() for segment in segments), position.get("segment", 0)
        for index, segment in list(enumerate(segments))[first:]:
            later = sum(following.remaining() for following in segments[index + 1 :])
            resumed = position.get("offsets", {}) if index == first else {}
            for records, offsets in read_range(self._kafka, segment.partition, segment.starts | resumed, segment.ends):
                events, refused = sort_by_farm(self._decode, records, segment.partitions)
                self.refused.update(refusal.reason for _, refusal in refused)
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

    def _news(self, outputs: dict[str, Output]) -> dict[str, News]:
        news: dict[str, News] = defaultdict(News)
        levels, first = np.array(self._rules.levels), self._rules.test_from
        for farm_id, output in outputs.items():
            self.refused.update(refusal.reason for _, refusal in output.refused)
            for o in output.observations:
                outcomes = zip(o.period.tolist(), o.revision.tolist(), o.corrected.tolist(), strict=True)
                news[farm_id].outcomes += [outcome for outcome in outcomes if outcome[0] >= first]
            blocks = (Block.of(forecasts, levels).reaching(first) for forecasts in output.forecasts)
            news[farm_id].blocks += [block for block in blocks if len(block.origin)]
        return news


def delete_replay(engine: Engine, run: str) -> None:
    with engine.begin() as connection:
        if not connection.execute(delete(replays).where(replays.c.run == run)).rowcount:
            raise GalecastError(f"there is no replay named {run!r}. See `galecast replays list`.")
        for table in metadata.tables.values():
            if "run" in table.c:
                connection.execute(delete(table).where(table.c.run == run))
