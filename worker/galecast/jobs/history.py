"""The input topics' past, in the order that it arrived or in the order that hindsight would choose."""

import logging
import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import pairwise
from typing import Any

import msgspec
from sqlalchemy import Engine

from galecast.errors import GalecastError
from galecast.farm.events import Action, Event, Events, Reading
from galecast.services.layout import verify_layout
from galecast.store import deployment, layouts
from galecast.store.layouts import Layout
from galecast.stream import dead_letters
from galecast.stream.kafka import Kafka
from galecast.wire.decode import InputDecoder
from galecast.wire.dialects import key_text
from galecast.wire.records import Offsets, Record, key_hash
from galecast.wire.topics import Topics

log = logging.getLogger(__name__)


class Segment(msgspec.Struct):
    """One partition number's records from a time when the topics had `partitions` partitions."""

    partition: int
    partitions: int
    starts: Offsets
    ends: Offsets

    def in_order(self, topics: tuple[str, ...]) -> "Segment":
        """JSONB does not keep the order of keys, and here it breaks ties."""
        if gone := sorted(self.starts.keys() - set(topics)):
            raise GalecastError(f"this replay began on {gone[0]}, which is no longer an input. Choose another --run.")
        return msgspec.structs.replace(self, starts={t: self.starts[t] for t in topics if t in self.starts})

    def remaining(self, offsets: Offsets | None = None) -> int:
        return sum(max(end - (offsets or self.starts)[topic], 0) for topic, end in self.ends.items())


def segments(engine: Engine, kafka: Kafka) -> list[Segment]:
    """Everything on the input topics now. Each farm's records are in order across the list."""
    layout = verify_layout(engine, kafka)
    topics = layout.inputs(Topics.of(kafka.settings))
    with engine.connect() as connection:
        eras = layouts.history(connection, kafka.settings.topic_prefix)
    lanes = [(topic, partition) for topic in topics for partition in range(layout.partitions)]
    first, last, found = kafka.starts(lanes), kafka.ends(lanes), []
    if any(first.values()):
        log.warning("Some input records have been deleted from Kafka. Only those that remain are used.")
    for era, following in pairwise([*eras, None]):
        assert era
        for p in range(era.partitions):
            starts = {topic: max(era.start(topic, p), first[topic, p]) for topic in topics}
            ends = {topic: following.start(topic, p) if following else last[topic, p] for topic in topics}
            found.append(Segment(p, era.partitions, starts, ends))
    return found


def incomplete_farms(engine: Engine, kafka: Kafka, farm_ids: Iterable[str]) -> list[str]:
    """Those that may have learned from records that the topics no longer hold."""
    layout, prefix = verify_layout(engine, kafka), kafka.settings.topic_prefix
    with engine.connect() as connection:
        eras, shared = layouts.history(connection, prefix), deployment.read(connection)
    if shared and shared.history_lost:
        return list(farm_ids)
    topics = layout.inputs(Topics.of(kafka.settings))
    first = kafka.starts((topic, partition) for topic in topics for partition in range(layout.partitions))

    def has_lost(era: Layout, farm_id: str) -> bool:
        partition = key_hash(farm_id.encode()) % era.partitions
        return any(first[topic, partition] > era.start(topic, partition) for topic in topics)

    return [farm_id for farm_id in farm_ids if any(has_lost(era, farm_id) for era in eras)]


def history_decoder(kafka: Kafka) -> InputDecoder:
    """Refuses what the live worker refused by its clock, though that time may have come by now."""

    @cache
    def refused() -> set[tuple[str | None, ...]]:
        letters = (letter for letter in dead_letters.read(kafka) if letter.headers.get("reason") == "in_future")
        return {(*map(letter.headers.get, ("topic", "partition", "offset")), letter.farm) for letter in letters}

    def was_in_future(record: Record) -> bool:
        found = refused()
        place = record.topic, str(record.partition), str(record.offset)
        return bool(found) and (*place, key_text(record.key or b"")) in found

    return InputDecoder(kafka.settings, was_in_future)


class Hindsight:
    """Keeps each reading's and action's winning revision, and gives them back by farm and period, actions first.

    It sorts in a temporary SQLite file, so memory does not grow with history.
    """

    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.execute(
            """
            CREATE TABLE events (farm, period, is_reading, side, action_id, derived, revision, arrival,
                                 value, capacity, available,
                                 PRIMARY KEY (farm, period, is_reading, side, action_id, derived)) WITHOUT ROWID
            """
        )

    def add(self, events: Events) -> None:
        """Events must be added in the order that they arrived."""
        self._db.executemany(
            """
            INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
            SET revision = excluded.revision, arrival = excluded.arrival,
                value = excluded.value, capacity = excluded.capacity, available = excluded.available
            WHERE excluded.revision > revision
               OR excluded.revision = revision
              AND (excluded.value, excluded.capacity, excluded.available) IS NOT (value, capacity, available)
            """,
            ((farm, *_row(event)) for farm, farm_events in events.items() for event in farm_events),
        )

    def __len__(self) -> int:
        return int(self._db.execute("SELECT count(*) FROM events").fetchone()[0])

    def farms(self) -> list[str]:
        return [farm for (farm,) in self._db.execute("SELECT DISTINCT farm FROM events")]

    def batches(self, size: int, skip: int = 0, farm: str | None = None) -> Iterator[Events]:
        where, arguments = ("", [skip]) if farm is None else ("WHERE farm = ?", [farm, skip])
        rows = self._db.execute(f"SELECT * FROM events {where} ORDER BY 1, 2, 3, 4, 5, 6 LIMIT -1 OFFSET ?", arguments)
        while batch := rows.fetchmany(size):
            yield _events(batch)


def _row(e: Event) -> tuple[object, ...]:
    if isinstance(e, Reading):
        return e.period, True, "", "", False, e.revision, e.arrival, e.power, e.capacity, e.available
    return e.period, False, e.side, e.action_id, e.derived, e.revision, e.arrival, e.volume, None, None


def _events(rows: Iterable[Any]) -> Events:
    events: Events = defaultdict(list)
    for farm, period, is_reading, side, action_id, derived, revision, arrival, *numbers in rows:
        value, capacity, available = (math.nan if number is None else number for number in numbers)  # SQLite's NaN.
        events[farm].append(
            Reading(period, revision, arrival, value, capacity, available=available)
            if is_reading
            else Action(period, revision, arrival, side, action_id, value, derived=bool(derived))
        )
    return events
