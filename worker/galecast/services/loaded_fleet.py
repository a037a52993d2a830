"""One fleet of one run, kept in step with the database.

Reports wait there until their period is released, so memory does not grow however unevenly a backlog comes. The model
is stored as a base now and then, with the reports that it has learned since.
"""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import msgspec
from sqlalchemy import Connection, Engine

from galecast.errors import GalecastError
from galecast.farm.checkpoint import seal, unseal
from galecast.farm.rules import Rules
from galecast.fleet import checkpoint
from galecast.fleet.events import BaseForecast, DayAheadReport, FarmReport, FleetOutput
from galecast.fleet.fleet import Fleet
from galecast.fleet.membership import MAX_FARMS, TOO_MANY_FARMS, Membership
from galecast.fleet.wait import Wait
from galecast.services.loaded_farms import FAILURES, FarmOutput
from galecast.store import fleets as store
from galecast.wire.forecast_messages import ForecastMessages

BASE_EVERY = 96  # Periods applied. A restart learns at most this many again.
BASE_AT_LEAST_REPORTS = 20_000  # Or, through a backlog, this many reports: writing a base takes as long as that.
REPORTS = msgspec.msgpack.Decoder(list[FarmReport])

log = logging.getLogger(__name__)


class _Progress(msgspec.Struct):
    """The small part of a fleet's state, which is stored with every batch."""

    wait: Wait = msgspec.field(default_factory=Wait)
    serial: int = 0
    waiting: int = 0  # Reports, in the database.
    periods_since_base: int = 0
    # Each farm's newest forecast, as its origin, revision and time of issue. Only at-least-once delivery needs it.
    newest: dict[str, tuple[int, int, int]] = {}


class LoadedFleet:
    """A fleet in memory, with the reports that wait for their period to be released."""

    def __init__(self, engine: Engine, rules: Rules, key: store.Key, membership: Membership) -> None:
        self._engine, self._rules, self._key = engine, rules, key
        self._progress, self._fleet, self._needs_base = _Progress(), Fleet.new(rules), False
        with engine.connect() as connection:
            if stored := store.progress(connection, key):
                self._progress = unseal(key.fleet_id, stored, _Progress)
                self._restore(store.base(connection, key), store.applied(connection, key))
        self._needs_base |= self._fleet.set_portfolios(membership.portfolios_of(key.fleet_id))
        self.wait = self._progress.wait
        known = self.wait.forecast.keys() | self.wait.observed.keys()
        self.wait.forget(farm_id for farm_id in known if membership.fleet_of(farm_id) != key.fleet_id)
        self.wait.expect(membership.fleets.get(key.fleet_id, ()))
        self._members = {farm_id for each in self._fleet.portfolios.values() for farm_id in each.members}
        self.wait.expect_day_ahead(sorted(self._members))
        self.is_behind = self._progress.waiting > 0  # Whether reports that are released may still be waiting.
        self._arrived: dict[int, list[FarmReport]] = defaultdict(list)
        self._rows: list[store.Reports] = []
        self._taken_until: int | None = None

    def _restore(self, base: Iterator[bytes], applied: Iterable[tuple[int, bytes]]) -> None:
        try:
            self._fleet = checkpoint.load(self._key.fleet_id, self._rules, base)
            for period, reports in applied:
                self._fleet.apply(period, REPORTS.decode(reports), FleetOutput([], []))
        except FAILURES as error:
            # A new fleet gives the farms' own forecasts, which is better than none.
            log.error("The fleet %r has failed, and learns again from now on: %s.", self._key.fleet_id, error)
            self._fleet, self._needs_base = Fleet.new(self._rules), True

    def without_repeats(self, reports: list[FarmReport]) -> list[FarmReport]:
        """These reports, less the forecasts that have come before. A repeat would be refined anew, and might differ."""
        newest, fresh = self._progress.newest, []
        for report in reports:
            if isinstance(report, BaseForecast):
                origin, revision, issued_at = newest.get(report.farm_id, (0, 0, 0))
                if (report.period, report.revision) <= (origin, revision) and report.issued_at <= issued_at:
                    continue
                latest = max((origin, revision), (report.period, report.revision))
                newest[report.farm_id] = *latest, max(issued_at, report.issued_at)
            fresh.append(report)
        return fresh

    def add(self, reports: list[FarmReport], timestamp: int, wait_ms: float) -> None:
        reports = [each for each in reports if each.farm_id in self._members or not isinstance(each, DayAheadReport)]
        self.wait.hear(reports, timestamp, wait_ms)
        if len(self.wait.forecast) > MAX_FARMS:
            raise GalecastError(TOO_MANY_FARMS)
        for report in reports:
            self._arrived[report.period].append(report)

    def release_all(self) -> None:
        """Release every waiting report, because no more will come."""
        self.wait.release_all()
        self.is_behind = self._progress.waiting > 0

    def advance(self, budget: int) -> dict[str, FarmOutput]:
        """Apply the oldest released periods, about `budget` reports of them. Writes nothing; call `save` next."""
        due, output = self._take_due(budget), FleetOutput([], [])
        for period, reports in sorted(due.items()):
            self._fleet.apply(period, reports, output)
        if not self.is_behind:
            self.wait.note_all_taken()
        self._progress.periods_since_base += len(due)
        is_cheap = (
            not self.is_behind
            or self._progress.periods_since_base * len(self._fleet.refiner.ids) > BASE_AT_LEAST_REPORTS
        )
        self._needs_base |= self._progress.periods_since_base >= BASE_EVERY and is_cheap
        for is_applied, periods in ((True, {} if self._needs_base else due), (False, self._arrived)):
            for period, reports in sorted(periods.items()):
                self._progress.serial += 1
                self._progress.waiting += 0 if is_applied else len(reports)
                packed = msgspec.msgpack.encode(reports)
                self._rows.append(store.Reports(is_applied, period, self._progress.serial, len(reports), packed))
        self._arrived = defaultdict(list)
        return self._by_farm(output)

    def _take_due(self, budget: int) -> dict[int, list[FarmReport]]:
        released, due = self.wait.due_until, defaultdict[int, list[FarmReport]](list)
        counts = Counter({period: len(reports) for period, reports in self._arrived.items() if period <= released})
        with self._engine.connect() as connection:
            stored = store.waiting_counts(connection, self._key, released) if self._progress.waiting else {}
            counts.update(stored)
            # Beyond the last that was looked at, the database may hold earlier reports of a period.
            until, last = -1, max(stored) if len(stored) == store.MOST_PERIODS else math.inf
            for period in sorted(counts):
                if budget > 0 and period <= last:
                    until, budget = period, budget - counts[period]
            self.is_behind = until < max(counts, default=-1) or last < math.inf
            if taken := sum(count for period, count in stored.items() if period <= until):
                self._taken_until = until
                self._progress.waiting -= taken
                for period, reports in store.waiting(connection, self._key, until):
                    due[period] += REPORTS.decode(reports)
        for period in [period for period in self._arrived if period <= until]:
            due[period] += self._arrived.pop(period)
        return due

    def _by_farm(self, output: FleetOutput) -> dict[str, FarmOutput]:
        found: dict[str, FarmOutput] = defaultdict(lambda: FarmOutput([], [], []))
        for name, observations in output.observations():
            found[name].observations.append(observations)
        for name, forecasts in output.forecasts():
            found[name].forecasts.append(
                ForecastMessages(name, forecasts, self._rules.levels, self._rules.period_seconds)
            )
        return found

    def save(self, connection: Connection) -> None:
        if self._needs_base:
            self._progress.periods_since_base = 0
        store.save_progress(connection, self._key, seal(self._progress))
        if self._taken_until is not None:
            store.drop_waiting(connection, self._key, self._taken_until)
        if self._needs_base:
            store.save_base(connection, self._key, checkpoint.dump(self._fleet), self._fleet.refiner.reliance())
        store.add_reports(connection, self._key, self._rows)
        self._rows, self._taken_until, self._needs_base = [], None, False
