"""`galecast fetch`: polls Elexon and Open-Meteo into a folder, and sends what is new in it to the topics."""

import logging
import math
import time
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path

from galecast.ingest import reader
from galecast.ingest.options import ReadOptions
from galecast.ingest.remote.elexon import Fetcher
from galecast.ingest.remote.open_meteo import OutlookFetcher
from galecast.ingest.remote.web import Refused
from galecast.ingest.tables.times import LONDON
from galecast.jobs.progress import Bar
from galecast.jobs.send import send_new
from galecast.stream.kafka import Kafka

log = logging.getLogger(__name__)


@dataclass
class Fetch:
    """One run of the command. Without `first` it begins today, and asks for no past runs of the weather."""

    folder: Path
    first: date | None
    last: date | None
    elexon: Fetcher | None
    weather: OutlookFetcher | None
    kafka: Kafka | None
    mapping: Path | None
    every: float  # The seconds between whole polls.
    refresh: bool

    def __post_init__(self) -> None:
        self._started = datetime.now(LONDON)
        self._next_elexon = self._next_weather = -math.inf
        self._needs_past_runs, self._has_unsent = self.first is not None, True

    def poll(self, bar: Bar) -> int:
        """Get whatever is due, and send what is new. Returns how many files changed."""
        today = datetime.now(LONDON).date()
        days = self.first or self._started.date(), self.last or today
        had_unsent, self._has_unsent = self._has_unsent, True
        changed = self._poll_elexon(self.elexon, *days, today, bar) if self.elexon else 0
        changed += self._poll_weather(self.weather, *days, today, bar) if self.weather else 0
        if self.kafka and (changed or had_unsent):
            seconds = self.kafka.settings.period_seconds
            data = reader.read([self.folder], ReadOptions(mapping=self.mapping), seconds, may_be_empty=True)
            log.info("Sent %d new messages.", send_new(self.kafka, self.folder, data, bar))
        self._has_unsent = False
        return changed

    def _poll_elexon(self, elexon: Fetcher, first: date, last: date, today: date, bar: Bar) -> int:
        if time.monotonic() < self._next_elexon:
            return elexon.fetch_instructions(first, last, today)
        self._next_elexon = time.monotonic() + self.every
        changed, self.refresh = elexon.fetch(first, last, today, self.refresh, bar), False
        return changed

    def _poll_weather(self, weather: OutlookFetcher, first: date, last: date, today: date, bar: Bar) -> int:
        changed = 0
        # This is done once. From then on the live runs come sooner, and a past one would stand in for a newer.
        if self._needs_past_runs:
            try:
                changed += weather.past_runs(first, last, datetime.now(UTC), bar)
            except Refused as error:
                if last < today:
                    raise
                log.warning("Going on with live outlooks alone: %s", error)
            self._needs_past_runs = False
        if last >= today and time.monotonic() >= self._next_weather:
            self._next_weather = time.monotonic() + max(self.every, weather.least_seconds_between_polls)
            changed += weather.newest(lambda: datetime.now(UTC))
        return changed
