"""One fleet of one run, kept in step with the database.

Reports wait there until their period is released, so memory does not grow however unevenly a backlog comes. The model
is stored as a base now and then, with the reports that it has learned since.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import msgspec
from sqlalchemy import Connection, Engine

from galecast.errors import GalecastError
from galecast.farm.checkpoint import seal, unseal
from galecast.farm.rules import Rules
from galecast.fleet import checkpoint
from galecast.fleet.events import FarmReport, FleetOutput, MemberForecast, Observed, StoredReport, round_of, upgraded
from galecast.fleet.fleet import Fleet
from galecast.fleet.membership import MAX_FARMS, TOO_MANY_FARMS, Membership
from galecast.fleet.wait import Wait
from galecast.services.containment import contain
from galecast.services.loaded_farms import FarmOutput
from galecast.store import archive
from galecast.store import fleets as store
from galecast.store.tables import LIVE
from galecast.wire.forecast_messages import ForecastMessages

BASE_EVERY = 96  # Periods applied. A restart learns at most this many again.
BASE_AT_LEAST_REPORTS = 20_000  # Or, through a backlog, this many reports: writing a base takes as long as that.
_REPORTS = msgspec.msgpack.Decoder(list[StoredReport])
RESET_ADVICE = "It goes on from its checkpoint. If it keeps failing, run `galecast reset --fleet` with its id."


class _Progress(msgspec.Struct):
    """The small part of a fleet's state, which is stored with every batch."""

    wait: Wait = msgspec.field(default_factory=Wait)
    serial: int = 0
    waiting: int = 0  # Reports, in the database.
    periods_since_base: int = 0
    members: set[str] = set()  # The farms whose current forecasts were being passed on.
    # Each farm's newest forecast by each model, as its origin, revision and time of issue, to tell repeats by.
    newest: dict[str, tuple[int, int, int]] = {}


def _reports_in(stored: bytes) -> list[FarmReport]:
    return upgraded(_REPORTS.decode(stored))


def stored_fleet(connection: Connection, rules: Rules, key: store.Key) -> Fleet:
    """A fleet as it stood after its last batch."""
    fleet = checkpoint.load(key.fleet_id, rules, store.base(connection, key))
    for period, reports in store.applied(connection, key):
        fleet.apply(period, _reports_in(reports), FleetOutput.empty())
    return fleet


class LoadedFleet:
    """A fleet in memory, with the reports that wait for their period to be released."""

    def __init__(self, engine: Engine, rules: Rules, key: store.Key, membership: Membership) -> None:
        self._engine, self._rules, self._key = engine, rules, key
        self._portfolios = membership.portfolios_of(key.fleet_id)
        self._fault: str | None = None  # The cause of a failure that is still to be saved.
        self._progress = self._stored_progress()
        self._restore_model()
        self.wait = self._progress.wait
        known = self.wait.forecast.keys() | self.wait.observed.keys()
        self.wait.forget(farm_id for farm_id in known if membership.fleet_of(farm_id) != key.fleet_id)
        self.wait.expect(membership.fleets.get(key.fleet_id, ()))
        self.is_behind = self._progress.waiting > 0  # Whether reports that are released may still be waiting.
        self._arrived: dict[int, list[FarmReport]] = defaultdict(list)
        self._rows: list[store.Reports] = []
        self._taken_until: int | None = None

    @contextmanager
    def _contained(self, advice: str = RESET_ADVICE) -> Iterator[None]:
        """A block whose failure is this fleet's alone. The code after the block runs on."""
        try:
            yield
        except Exception as error:
            self._fault = contain(error, "fleet", self._key.fleet_id, advice)

    def _stored_progress(self) -> _Progress:
        with self._engine.connect() as connection:
            if stored := store.progress(connection, self._key):
                with self._contained("It waits for its farms afresh."):
                    return unseal(self._key.fleet_id, stored, _Progress)
            serial, waiting = store.last_serial_and_waiting(connection, self._key)
        return _Progress(serial=serial, waiting=waiting)

    def _restore_model(self) -> None:
        """Load the stored model. If that fails, a new one gives the farms' own forecasts, which is better than none."""
        self._fleet, self._needs_base = Fleet.new(self._rules), True
        with self._engine.connect() as connection, self._contained("It learns again from now on."):
            self._fleet, self._needs_base = stored_fleet(connection, self._rules, self._key), False
        changed = self._fleet.portfolios.declare(self._portfolios)
        # These get a current forecast at once, unless the fleet is new, and has all of its farms' past to go through.
        self._changed_portfolios = [] if self._needs_base else changed
        self._needs_base |= bool(changed)
        if self._key.run == LIVE:
            self._fetch_new_members()

    def _fetch_new_members(self) -> None:
        """Get from the archive the current forecasts that were not passed on, as their farms were no members."""
        held = self._fleet.portfolios.history.held
        members = set(self._fleet.portfolios.of_member)
        lacking, self._progress.members = sorted(members - self._progress.members), members
        # Any that are later than the fleet's other reports are still on their way.
        reached = max([self._fleet.refiner.newest, *(each[-1].period for each in held.by_key.values())])
        if lacking and reached:
            with self._engine.connect() as connection, self._contained():
                for kept in archive.standing(connection, lacking, (reached + 3) * self._rules.period_seconds):
                    held.put(MemberForecast.current(kept.farm_id, kept.current, kept.levels))
                    self._needs_base = True

    def without_repeats(self, reports: list[FarmReport]) -> list[FarmReport]:
        """These reports, less the forecasts that have come before. A repeat would be refined anew, and might differ."""
        newest, fresh = self._progress.newest, []
        for report in reports:
            if not isinstance(report, Observed):
                key = f"{report.farm_id}\t{report.model}" if isinstance(report, MemberForecast) else report.farm_id
                origin, revision, issued_at = newest.get(key, (0, 0, 0))
                if (report.period, report.revision) <= (origin, revision) and report.issued_at <= issued_at:
                    continue
                latest = max((origin, revision), (report.period, report.revision))
                newest[key] = *latest, max(issued_at, report.issued_at)
            fresh.append(report)
        return fresh

    def add(self, reports: list[FarmReport], timestamp: int, wait_ms: float) -> None:
        with self._contained():
            self.wait.hear(reports, timestamp, wait_ms, 1000 * self._rules.period_seconds)
        if len(self.wait.forecast) > MAX_FARMS:
            raise GalecastError(TOO_MANY_FARMS)
        for report in reports:
            self._arrived[round_of(report)].append(report)

    def release(self, wait_ms: float) -> float:
        """Release the reports that need wait no longer. Returns the timestamp at which a wait next runs out."""
        with self._contained():
            return self.wait.release(wait_ms, 1000 * self._rules.period_seconds, self._fleet.portfolios.of_member)
        return math.inf

    def release_all(self) -> None:
        """Release every waiting report, because no more will come."""
        self.wait.release_all()
        self.is_behind = self._progress.waiting > 0

    def advance(self, budget: int) -> dict[str, FarmOutput]:
        """Apply the oldest released periods, about `budget` reports of them. Writes nothing; call `save` next."""
        due, output = self._apply_due(budget)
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
        return output

    def _apply_due(self, budget: int) -> tuple[dict[int, list[FarmReport]], dict[str, FarmOutput]]:
        """The reports that were applied, and their output. If the model fails, it goes back to before them all."""
        with self._contained():
            due, output = self._take_due(budget), FleetOutput.empty()
            for period, reports in sorted(due.items()):
                self._fleet.apply(period, reports, output)
            changed, self._changed_portfolios = self._changed_portfolios, []
            self._fleet.portfolios.forecast_current(changed, self.wait.timestamp, output)
            return due, self._by_farm(output)
        self._restore_model()
        return {}, {}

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
                    due[period] += _reports_in(reports)
        for period in [period for period in self._arrived if period <= until]:
            due[period] += self._arrived.pop(period)
        return due

    def _by_farm(self, output: FleetOutput) -> dict[str, FarmOutput]:
        found: dict[str, FarmOutput] = defaultdict(lambda: FarmOutput([], [], []))
        for name, observations in output.observations():
            found[name].observations.append(observations)
        for name, forecasts in output.forecasts():
            found[name].forecasts.append(ForecastMessages.of(name, forecasts, self._rules))
        for name, current in output.current:
            found[name].forecasts.append(ForecastMessages.of(name, current, self._rules))
        return found

    def save(self, connection: Connection) -> None:
        if self._needs_base:
            self._progress.periods_since_base = 0
        store.save_progress(connection, self._key, seal(self._progress))
        if self._taken_until is not None:
            store.drop_waiting(connection, self._key, self._taken_until)
        if self._needs_base:
            with self._contained(), connection.begin_nested():
                store.save_base(connection, self._key, checkpoint.dump(self._fleet), self._fleet.refiner.reliance())
        store.add_reports(connection, self._key, self._rows)
        if self._fault:
            store.note_fault(connection, self._key, self._fault)
        self._rows, self._taken_until, self._needs_base, self._fault = [], None, False, None
