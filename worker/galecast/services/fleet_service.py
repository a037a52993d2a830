"""`galecast fleet`: the worker's forecasts and observations to fleet forecasts and portfolios.

It has two stages. Whoever holds a farm's partition passes its reports on through a topic that is keyed by fleet, and
whoever holds the fleet's partition of that forecasts.
"""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable

import msgspec
import numpy as np
from sqlalchemy import Connection, Engine

from galecast.errors import GalecastError
from galecast.farm.events import Refusal
from galecast.farm.rules import Rules
from galecast.fleet.events import BASE_MODEL, BaseForecast, FarmReport, refined, upgraded
from galecast.fleet.membership import Membership
from galecast.services import metrics
from galecast.services.forecaster import batch_size
from galecast.services.loaded_farms import FarmOutput, is_portfolio
from galecast.services.loaded_fleet import LoadedFleet
from galecast.services.outgoing import Router
from galecast.services.roles import FLEET_SERVICE
from galecast.services.service import Outbox, Service
from galecast.settings import Settings
from galecast.store import archive, portfolios
from galecast.store import farms as farm_store
from galecast.store import fleets as store
from galecast.store.layouts import Layout
from galecast.store.tables import LIVE
from galecast.wire.dead_letters import dead_letter
from galecast.wire.fleet_reports import Envelope, current_report_of, envelopes, open_envelope, report_of
from galecast.wire.forecast_messages import ForecastMessages
from galecast.wire.input_kinds import rerouted
from galecast.wire.messages import Refined
from galecast.wire.records import Outgoing, Record, partition_of
from galecast.wire.topics import Topics
from galecast_models.names import CURRENT

log = logging.getLogger(__name__)


class FleetService(Service):
    """The service that passes farms' reports on to their fleets, and runs those fleets."""

    name = FLEET_SERVICE

    def __init__(self, settings: Settings, engine: Engine, membership: Membership) -> None:
        if BASE_MODEL not in settings.models:
            raise GalecastError(
                f"the fleet builds on {BASE_MODEL}. Add it to GALECAST_SHADOW_MODELS, for the worker too."
            )
        self._settings, self._engine, self._membership = settings, engine, membership
        self._topics, self._rules = Topics.of(settings), Rules.of(settings)
        self._wait_ms = 1000 * settings.fleet_wait_seconds
        self.batch_size = 2 * batch_size(settings)  # Each reading makes two reports.
        self._portfolio_ids: set[str] = set()
        self.reset(None, [])
        metrics.SILENT_FARMS.set_function(lambda: sum(len(each.wait.silent) for each in list(self._fleets.values())))

    def start(self, connection: Connection) -> None:
        portfolios.declare(connection, LIVE, self._membership)
        self._portfolio_ids = portfolios.known_ids(connection, LIVE)
        if unknown := self._membership.unknown_members(farm_store.names(connection)):
            log.warning("Forecasts are flagged member_missing until every member has a reading: %s", unknown)

    def reset(self, layout: Layout | None, assigned: list[int]) -> None:
        self._partitions = layout.partitions if layout else 0
        self._fleets: dict[str, LoadedFleet] = {}
        self._due_at: dict[str, float] = {}  # When each fleet next needs a tick. Absent while one is on its way.
        self._forwarded: dict[tuple[int, str], list[FarmReport]] = defaultdict(list)
        self._touched: dict[str, int] = {}  # This batch's fleets, with the partition that their records came on.
        self._outgoing: Outbox = defaultdict(list)
        self._router = Router(self._settings, layout, published=None)
        self._current: list[ForecastMessages] = []  # This batch's current forecasts, which are portfolios'.
        if assigned:
            with self._engine.connect() as connection:
                # A fleet that has portfolios gets a tick too, so that a change to one takes effect at once.
                stored = filter(self._membership.portfolios_of, store.names(connection, LIVE))
                due = {*store.with_waiting_reports(connection), *stored}
            self._due_at = {name: 0.0 for name in sorted(due) if self._home(name) in assigned}

    def _home(self, key: str) -> int:
        return partition_of(key, self._partitions)

    def add(self, record: Record) -> int:
        if record.topic != self._topics.fleet_input:
            self._forward(record)
            return 1
        try:
            fleet_id, envelope = open_envelope(record)
            if self._home(fleet_id) != record.partition:
                raise Refusal("wrong_partition", "It was passed on before the topics were given more partitions.")
        except Refusal as refusal:
            self._outgoing[record.partition].append(dead_letter(self._topics, record, refusal))
            return 1
        if fleet_id not in self._fleets:
            self._fleets[fleet_id] = LoadedFleet(self._engine, self._rules, store.Key(LIVE, fleet_id), self._membership)
        fleet, self._touched[fleet_id] = self._fleets[fleet_id], record.partition
        if envelope.kind == "reports":
            reports = self._sort_out(upgraded(envelope.reports), fleet_id, record.partition)
            if self._settings.delivery == "at-least-once":
                reports = fleet.without_repeats(reports)
            fleet.add(reports, record.timestamp, self._wait_ms)
        else:
            fleet.wait.move_clock(record.timestamp)
        if envelope.kind == "end":
            fleet.wait.release_all()
        return max(len(envelope.reports), 1)

    def _forward(self, record: Record) -> None:
        is_observation, seconds = record.topic == self._topics.observations, self._rules.period_seconds
        if record.topic != self._topics.scorer_input:
            report = report_of(record, is_observation, seconds, self._rules.steps)
        else:  # Current forecasts are large and many, and only portfolios need them.
            farm_id = (record.key or b"").decode(errors="replace")
            report = current_report_of(record, farm_id, seconds) if farm_id in self._membership.members else None
        if not report:
            return
        if report.farm_id not in self._portfolio_ids:
            self._pass_on(report, record.partition)
        elif isinstance(report, BaseForecast):  # A portfolio's other records are this service's own.
            self._outgoing[record.partition].append(dead_letter(self._topics, record, is_portfolio(report.farm_id)))

    def _pass_on(self, report: FarmReport, partition: int) -> None:
        if fleet_id := self._membership.fleet_of(report.farm_id):
            self._forwarded[partition, fleet_id].append(report)

    def _sort_out(self, reports: list[FarmReport], fleet_id: str, partition: int) -> list[FarmReport]:
        """The reports that belong to this fleet. Others were sent before it was split, and are passed on again."""
        own = []
        for report in reports:
            if self._membership.fleet_of(report.farm_id) == fleet_id:
                own.append(report)
            else:
                self._pass_on(report, partition)
        return own

    def process(self) -> Outbox:
        outgoing, self._outgoing = self._outgoing, defaultdict(list)
        for (source, fleet_id), reports in self._forwarded.items():
            passed_on = Outgoing(self._topics.fleet_input, fleet_id.encode(), list(envelopes(reports)))
            outgoing[source].append(passed_on._replace(partition=self._home(fleet_id)))
        self._forwarded.clear()
        for fleet_id, source in self._touched.items():
            fleet = self._fleets[fleet_id]
            runs_out_at = fleet.release(self._wait_ms)
            for name, output in fleet.advance(2 * self.batch_size).items():
                outgoing[source] += self._router.records(name, output, self._home(name))
                outgoing[source] += self._refinements(name, output)
                self._current += [each for each in output.forecasts if each.forecasts.model == CURRENT]
            self._due_at[fleet_id] = 0.0 if fleet.is_behind else runs_out_at
        return outgoing

    def _refinements(self, farm_id: str, output: FarmOutput) -> list[Outgoing]:
        """A farm's refined forecasts that reached a period which had not ended, as records for its worker."""
        if farm_id in self._membership.portfolios or not self._router.is_in_use(self._topics.rerouted):
            return []
        rules, values = self._rules, []
        for forecasts in (refined(messages.forecasts) for messages in output.forecasts):
            for row in np.flatnonzero(forecasts.origin + rules.steps > rules.origin_at(forecasts.issued_at)).tolist():
                packed = ForecastMessages.of(farm_id, forecasts.rows(slice(row, row + 1)), rules).pack()
                values.append(rerouted(Refined(farm_id, packed)))
        return (
            [Outgoing(self._topics.rerouted, farm_id.encode(), values, partition=self._home(farm_id))] if values else []
        )

    def save(self, connection: Connection) -> None:
        for fleet_id in self._touched:
            self._fleets[fleet_id].save(connection)
        archive.save(connection, LIVE, self._current, self._settings.forecast_retention_days)
        self._touched, self._current = {}, []

    def on_idle(self, is_at_end: Callable[[], bool], is_ending: bool) -> list[Outgoing]:
        """A tick for each fleet whose wait has run out. Only a record can start a batch, so the timer sends one."""
        now, value = 1000 * time.time(), msgspec.msgpack.encode(Envelope("end" if is_ending else "tick"))
        due = [name for name, at in self._due_at.items() if at <= now or (is_ending and at < math.inf)]
        if not (due and is_at_end()):
            return []
        for name in due:
            del self._due_at[name]
        return [Outgoing(self._topics.fleet_input, name.encode(), [value], partition=self._home(name)) for name in due]

    def resume_unfinished(self, partition: int) -> bool:
        """Make the next batch carry on with the fleets that are behind. Returns whether any are."""
        self._touched = {name: partition for name, fleet in self._fleets.items() if fleet.is_behind}
        return bool(self._touched)
