"""The input topics' past, in the order that it arrived or in the order that hindsight would choose."""

import logging
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import count, pairwise
from typing import Any, get_args

import msgspec
from sqlalchemy import Engine

from galecast.errors import GalecastError
from galecast.farm.events import Events, InputEvent, Reading
from galecast.services.layout import verify_layout
from galecast.store import deployment, layouts
from galecast.store.layouts import Layout
from galecast.stream import dead_letters
from galecast.stream.kafka import Kafka
from galecast.stream.registry import registry_for
from galecast.wire.decode import InputDecoder
from galecast.wire.dialects import key_text
from galecast.wire.records import Offsets, Record, partition_of
from galecast.wire.topics import Topics

_EVENT_TYPES = get_args(InputEvent)
_DECODERS: "list[msgspec.msgpack.Decoder[Any]]" = [msgspec.msgpack.Decoder(each) for each in _EVENT_TYPES]

log = logging.getLogger(__name__)


class Segment(msgspec.Struct):
    """One partition number's records from a time when the topics had `partitions` partitions."""

    partition: int
    partitions: int
    starts: Offsets
    ends: Offsets

    def in_order(self, topics: tuple[str, ...]) -> "Segment":
        """This segment with its topics in the order that breaks ties, which JSONB does not keep."""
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
    topic_partitions = [(topic, partition) for topic in topics for partition in range(layout.partitions)]
    first, last, found = kafka.starts(topic_partitions), kafka.ends(topic_partitions), []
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
    """The farms that may have learned from records that the topics no longer hold."""
    layout, prefix = verify_layout(engine, kafka), kafka.settings.topic_prefix
    with engine.connect() as connection:
        eras, shared = layouts.history(connection, prefix), deployment.read(connection)
    if shared and shared.history_lost:
        return list(farm_ids)
    topics = layout.inputs(Topics.of(kafka.settings))
    first = kafka.starts((topic, partition) for topic in topics for partition in range(layout.partitions))

    def has_lost(era: Layout, farm_id: str) -> bool:
        partition = partition_of(farm_id, era.partitions)
        return any(first[topic, partition] > era.start(topic, partition) for topic in topics)

    return [farm_id for farm_id in farm_ids if any(has_lost(era, farm_id) for era in eras)]


def history_decoder(kafka: Kafka) -> InputDecoder:
    """A decoder for old records. It refuses what the live worker refused as being from the future."""

    @cache
    def refused() -> set[tuple[str | None, ...]]:
        letters = (letter for letter in dead_letters.read(kafka) if letter.headers.get("reason") == "in_future")
        return {(*map(letter.headers.get, ("topic", "partition", "offset")), letter.farm) for letter in letters}

    def was_in_future(record: Record) -> bool:
        found = refused()
        place = record.topic, str(record.partition), str(record.offset)
        return bool(found) and (*place, key_text(record.key or b"")) in found

    return InputDecoder(kafka.settings, registry_for(kafka.settings), was_in_future)


class Hindsight:
    """A store that keeps each event's winning revision, and gives them back by farm and period, readings last.

    It sorts in a temporary SQLite file, so memory does not grow with history.
    """

    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._sequence = count()
        self._db.execute(
            """
            CREATE TABLE events (farm, period, kind, identity, revision, arrival, content, sequence,
                                 PRIMARY KEY (farm, period, kind, identity)) WITHOUT ROWID
            """
        )

    def add(self, events: Events) -> None:
        """Store these events, which must be in the order that they arrived. Only inputs are kept."""
        self._db.executemany(
            """
            INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
            SET revision = excluded.revision, content = excluded.content, sequence = excluded.sequence,
                arrival = iif(excluded.content = content, arrival, excluded.arrival)
            WHERE excluded.revision >= revision
            """,
            (
                (farm, *_row(event), next(self._sequence))
                for farm, of_farm in events.items()
                for event in of_farm
                if isinstance(event, InputEvent)
            ),
        )

    def __len__(self) -> int:
        return int(self._db.execute("SELECT count(*) FROM events").fetchone()[0])

    def farms(self) -> list[str]:
        return [farm for (farm,) in self._db.execute("SELECT DISTINCT farm FROM events")]

    def batches(self, size: int, skip: int = 0, farm: str | None = None) -> Iterator[Events]:
        where, arguments = ("", [skip]) if farm is None else ("WHERE farm = ?", [farm, skip])
        # A period's whole reading goes after its finer ones if it came after them all, so that a tie ends as live.
        query = f"""
            SELECT farm, kind, arrival, content FROM events e {where}
            ORDER BY farm, period, kind,
                     kind = {_EVENT_TYPES.index(Reading)} AND identity = '' AND sequence = (
                         SELECT max(sequence) FROM events WHERE (farm, period, kind) = (e.farm, e.period, e.kind)),
                     identity
            LIMIT -1 OFFSET ?
        """
        rows = self._db.execute(query, arguments)
        while batch := rows.fetchmany(size):
            yield _events(batch)


def _row(event: InputEvent) -> tuple[object, ...]:
    """An event as the columns from `period` to `content`."""
    content = msgspec.msgpack.encode(event._replace(arrival=0, record=None))
    return event.period, _EVENT_TYPES.index(type(event)), event.identity, event.revision, event.arrival, content


def _events(rows: Iterable[Any]) -> Events:
    events: Events = defaultdict(list)
    for farm, kind, arrival, content in rows:
        events[farm].append(_DECODERS[kind].decode(content)._replace(arrival=arrival))
    return events
