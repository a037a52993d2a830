"""`galecast fetch`: polls Elexon and Open-Meteo into a folder, and sends what is new in it to the topics."""

import logging
import math
import time
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path

from galecast.ingest import reader
from galecast.ingest.options import ReadOptions
from galecast.ingest.remote.backfill import Backfill
from galecast.ingest.remote.elexon import Fetcher
from galecast.ingest.remote.open_meteo import OutlookFetcher
from galecast.ingest.remote.web import Refused, Unavailable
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
    follow: bool

    def __post_init__(self) -> None:
        self._started = datetime.now(LONDON)
        self._next_elexon = self._next_weather = -math.inf
        self._has_unsent, self._backfill = True, None
        if self.weather and self.first:
            self._backfill = Backfill(self.weather, self.first, self.last or self._started.date(), self._started)

    def poll(self, bar: Bar) -> int:
        """Get whatever is due, and send what is new. Returns how many files changed."""
        today = datetime.now(LONDON).date()
        first, last = self.first or self._started.date(), self.last or today
        had_unsent, self._has_unsent = self._has_unsent, True
        changed = self._poll_elexon(self.elexon, first, last, today, bar) if self.elexon else 0
        try:
            changed += self._poll_weather(self.weather, last >= today, bar) if self.weather else 0
        except Unavailable:
            self._send(bar)
            raise
        if changed or had_unsent:
            self._send(bar)
        self._has_unsent = False
        return changed

    def _send(self, bar: Bar) -> None:
        if self.kafka:
            seconds = self.kafka.settings.period_seconds
            data = reader.read([self.folder], ReadOptions(mapping=self.mapping), seconds, may_be_empty=True)
            log.info("Sent %d new messages.", send_new(self.kafka, self.folder, data, bar))

    def _poll_elexon(self, elexon: Fetcher, first: date, last: date, today: date, bar: Bar) -> int:
        if time.monotonic() < self._next_elexon:
            return elexon.fetch_instructions(first, last, today)
        self._next_elexon = time.monotonic() + self.every
        changed, self.refresh = elexon.fetch(first, last, today, self.refresh, bar), False
        return changed

    def _poll_weather(self, weather: OutlookFetcher, is_live: bool, bar: Bar) -> int:
        """Get the live run, which matters most, and then past runs with the calls that the live ones leave."""
        if time.monotonic() < self._next_weather:
            return 0
        seconds = max(self.every, weather.least_seconds_between_polls)
        self._next_weather = time.monotonic() + seconds
        changed = weather.newest(lambda: datetime.now(UTC)) if is_live else 0
        if not (self._backfill and self._backfill.missing):
            return changed
        live_runs_a_day = (math.ceil(86_400 / seconds) if self.follow else 1) if is_live else 0
        try:
            changed += self._backfill.fetch(live_runs_a_day, datetime.now(UTC).date(), bar)
        except Refused as error:
            if not is_live:
                raise
            log.warning("Going on with live outlooks alone: %s", error)
            self._backfill.missing.clear()
        if left := len(self._backfill.missing):
            when = "They follow as the calls allow" if self.follow else "Run the command again after midnight UTC"
            raise Unavailable(f"{left:,} past runs are still to fetch, since Open-Meteo limits free calls. {when}.")
        return changed
