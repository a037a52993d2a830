"""What a command that loads files tells the worker about their rows, and the operator about those that are too old."""

import logging
import time
from collections import Counter
from collections.abc import Mapping
from functools import cached_property

import polars as pl
from sqlalchemy import Engine

from galecast.errors import GalecastError, printable
from galecast.farm.events import Reading
from galecast.farm.recording.outlooks import day_ahead_origin, first_origin
from galecast.farm.rules import Rules
from galecast.ingest.reader import Dataset
from galecast.jobs import history
from galecast.services.failures import SERVER_ERRORS
from galecast.services.layout import verify_layout
from galecast.services.roles import WORKER
from galecast.store import farms, leases
from galecast.store.database import connect
from galecast.stream.kafka import Kafka
from galecast.stream.merge import read_range
from galecast.wire.messages import Input, Outage, Outlook
from galecast.wire.records import FOR_REBUILD, HISTORY_HEADER, READINGS_FOLLOW
from galecast.wire.topics import Topics

NAMED_FARMS = 3

log = logging.getLogger(__name__)


class Load:
    """One sending of history. It gives each message its header, and counts those that only a rebuild can take in."""

    def __init__(self, kafka: Kafka, last_periods: Mapping[str, int]) -> None:
        """`last_periods` has the period of each farm's last reading among those to send."""
        self._kafka, self._last_periods, settings = kafka, last_periods, kafka.settings
        self._seconds, self._window = settings.period_seconds, settings.revision_window
        self._latest_possible = (time.time() + 60 * settings.reading_future_minutes) // self._seconds
        self._too_old = Counter[str]()

    @classmethod
    def of(cls, kafka: Kafka, data: Dataset) -> "Load":
        last = data.readings.group_by("farm_id").agg(pl.max("start") // kafka.settings.period_seconds)
        return cls(kafka, dict(last.iter_rows()))

    @cached_property
    def _newest(self) -> dict[str, int]:
        """This is looked up only once a record is old enough to need it, which a live feed's never is."""
        return _newest_periods(self._kafka)

    def headers(self, message: Input) -> dict[str, str] | None:
        farm_id, origin = message.farm_id, None
        if isinstance(message, Outlook | Outage):
            available_at = int(message.available_at.timestamp())
            period, origin = first_origin(available_at, self._seconds), day_ahead_origin(available_at, self._seconds)
        else:
            period = int(message.period_start.timestamp()) // self._seconds
        if period + self._window < self._latest_possible and period + self._window < self._newest.get(farm_id, 0):
            self._too_old[farm_id] += 1
            return {HISTORY_HEADER: FOR_REBUILD}
        if origin is not None and origin <= self._last_periods.get(farm_id, -1):
            return {HISTORY_HEADER: READINGS_FOLLOW}
        return None

    def advice(self) -> str | None:
        """What the operator must still do, if anything."""
        if not self._too_old:
            return None
        names = sorted(self._too_old)
        listed = ", ".join(map(repr, names[:NAMED_FARMS])) + " and other farms" * (len(names) > NAMED_FARMS)
        return printable(
            f"{self._too_old.total():,} records are older than the revision window of {listed}. They are on the "
            "topics. Run `galecast rebuild` to learn from them."
        )


def _newest_periods(kafka: Kafka) -> dict[str, int]:
    """The newest period of each farm that has readings, or nothing if the servers will not say.

    A sender needs no database, and no right to read a topic.
    """
    try:
        engine = connect(kafka.settings)
        try:
            return _stored_and_waiting(kafka, engine)
        finally:
            engine.dispose()
    except (GalecastError, *SERVER_ERRORS):
        log.warning(
            "The live farms could not be looked up, which needs the database and the right to read the topics. If one "
            "already has later readings than these records, run `galecast rebuild` afterwards."
        )
        return {}


def _stored_and_waiting(kafka: Kafka, engine: Engine) -> dict[str, int]:
    """Each farm's newest period, in its checkpoint or among the readings that the worker has still to take."""
    settings, newest = kafka.settings, dict[str, int]()
    count, topic = verify_layout(engine, kafka).partitions, Topics.of(settings).by_kind["metering"]
    with engine.connect() as connection:
        consumed = leases.stored_offsets(connection, leases.Key(settings.topic_prefix, WORKER))
        for partition in range(count):
            summaries = farms.summaries(connection, Rules.of(settings), partition, count)
            newest |= {farm_id: farm.newest for farm_id, farm in summaries.items()}
    partitions, decode = [(topic, partition) for partition in range(count)], history.history_decoder(kafka)
    starts, ends = kafka.starts(partitions), kafka.ends(partitions)
    for partition in range(count):
        start = max(consumed.get(partition, {}).get(topic, 0), starts[topic, partition])
        for records, _ in read_range(kafka, partition, {topic: start}, {topic: ends[topic, partition]}):
            for farm_id, events in decode.by_farm(records, count)[0].items():
                periods = (event.period for event in events if isinstance(event, Reading))
                newest[farm_id] = max([newest.get(farm_id, 0), *periods])
    return newest
