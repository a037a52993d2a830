"""`galecast run`: input records to forecasts, observations and dead letters."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from functools import partial

from sqlalchemy import Connection, Engine

from galecast.errors import GalecastError
from galecast.farm import flags
from galecast.farm.events import Event, Events, OutageNotice, OutlookRun, Reading, Refusal, Skipped
from galecast.farm.rules import Rules
from galecast.services import metrics
from galecast.services.loaded_farms import FarmOutput, LoadedFarms
from galecast.services.outgoing import Router
from galecast.services.roles import WORKER
from galecast.services.service import Outbox, Service
from galecast.settings import Settings
from galecast.store import archive, deployment, portfolios
from galecast.store import farms as store
from galecast.store.farms import FarmSummary
from galecast.store.layouts import Layout
from galecast.store.tables import LIVE
from galecast.stream.registry import registry_for
from galecast.wire.dead_letters import dead_letter
from galecast.wire.decode import InputDecoder, Misplaced
from galecast.wire.forecast_messages import ForecastMessages
from galecast.wire.input_events import OffGrid
from galecast.wire.input_kinds import rerouted
from galecast.wire.records import FOR_REBUILD, Outgoing, Record
from galecast.wire.topics import Topics
from galecast_models.base import MASSES
from galecast_models.names import CURRENT

BATCH_NUMBERS = 5_000_000  # Keeps a batch's output near 40 MB, however many steps, levels and models are set.
# A late record makes its farm learn again, at many times the cost of a new one. A batch takes only this many, which
# last about as long as a full batch of new ones, so that a flood of them cannot keep the other partitions waiting.
BATCH_REVISIONS = 1000


def batch_size(settings: Settings) -> int:
    numbers = len(settings.models) * settings.steps * (len(settings.levels) + MASSES)
    return max(min(settings.batch_size, BATCH_NUMBERS // numbers), 1)


def _without_old_history(output: FarmOutput) -> FarmOutput:
    """An output with no dead letters for the records that their sender knew to be too old. Those are only counted."""
    refused = [
        (event, why) for event, why in output.refused if (why.reason, event.record.history) != ("too_late", FOR_REBUILD)
    ]
    if skipped := len(output.refused) - len(refused):
        metrics.SKIPPED.labels("for_rebuild").inc(skipped)
    return output._replace(refused=refused)


class Forecaster(Service):
    """The service that decodes input records, applies them to their farms, and renders what the farms issue."""

    name = WORKER

    def __init__(self, settings: Settings, engine: Engine, decode: InputDecoder | None = None) -> None:
        self._settings, self._engine, self._topics = settings, engine, Topics.of(settings)
        self._rules, self._decode = Rules.of(settings), decode or InputDecoder(settings, registry_for(settings))
        self.batch_size = batch_size(settings)
        self._revision_cost = max(self.batch_size // BATCH_REVISIONS, 1)
        # A run makes a day-ahead forecast and its baseline, which are as large as many readings' forecasts. So is
        # the current forecast, which any recent event may make.
        self._outlook_cost = max(2 * settings.day_ahead_steps // (len(settings.models) * settings.steps), 1)
        self.reset(None, [])
        metrics.FARMS.set_function(lambda: sum(map(len, list(self._farms.values()))))
        metrics.STALE_FARMS.set_function(self._count_stale)
        for flag, name in flags.NAMES.items():
            if not flag & flags.OF_CURRENT_ONLY:
                metrics.FLAGGED_FARMS.labels(name).set_function(partial(self._count_flagged, flag))

    def start(self, connection: Connection) -> None:
        deployment.set_stale_minutes(connection, self._settings)
        portfolios.record(connection, LIVE, self._declared_portfolios())

    def _declared_portfolios(self) -> list[str]:
        """The ids in GALECAST_PORTFOLIOS. A worker need not have that file, since the fleet service stores them too."""
        if self._settings.portfolios:
            from galecast.ingest.membership import read_shares  # The file reader is large, and is seldom needed here.

            with contextlib.suppress(GalecastError, OSError):
                return list(read_shares(self._settings.portfolios, "portfolio_id"))
        return []

    def reset(self, layout: Layout | None, assigned: list[int]) -> None:
        self._partitions = layout.partitions if layout else 0
        self._router = Router(self._settings, layout, self._settings.model)
        self._current: list[ForecastMessages] = []  # The last batch's current forecasts.
        self._loaded = LoadedFarms(self._engine, self._rules, LIVE)
        self._events: Events = defaultdict(list)
        self._outgoing: Outbox = defaultdict(list)
        self._off_grid: dict[str, datetime] = {}
        self._farms: dict[int, dict[str, FarmSummary]] = {}  # By partition.
        for partition in assigned:
            with self._engine.connect() as connection:
                self._farms[partition] = store.summaries(connection, self._rules, partition, self._partitions)

    def add(self, record: Record) -> int:
        try:
            farm_id, event = self._decode(record, self._partitions)
            cost = self._admit(self._farms[record.partition], farm_id, event)
        except Skipped as skipped:
            metrics.SKIPPED.labels(skipped.reason).inc()
            return 1
        except Refusal as refusal:
            self._outgoing[record.partition].append(self._turn_away(record, refusal))
            return 1
        self._events[farm_id].append(event)
        return cost

    def process(self) -> Outbox:
        events, outgoing = self._events, self._outgoing
        self._events, self._outgoing, self._current = defaultdict(list), defaultdict(list), []
        for farm_id, output in self._loaded.apply(events).items():
            partition = events[farm_id][0].record.partition
            try:
                outgoing[partition] += self._router.records(farm_id, _without_old_history(output))
            except Exception as error:
                output = self._loaded.fail(farm_id, events[farm_id], error)
                outgoing[partition] += self._router.records(farm_id, output)
            if farm := self._loaded.farms.get(farm_id):
                self._farms[partition][farm_id].newest = farm.newest
            elif output.refused and output.refused[0][1].reason == "is_portfolio":
                del self._farms[partition][farm_id]
            for messages in output.forecasts:
                if messages.forecasts.model == self._settings.model:
                    self._farms[partition][farm_id].flags = int(messages.forecasts.flags[-1])
                elif messages.forecasts.model == CURRENT:
                    self._current.append(messages)
        return outgoing

    def save(self, connection: Connection) -> None:
        self._loaded.save(connection)
        archive.save(connection, LIVE, self._current, self._settings.forecast_retention_days)
        if self._off_grid:
            store.note_off_grid(connection, self._off_grid)
            self._off_grid = {}

    def _admit(self, farms: dict[str, FarmSummary], farm_id: str, event: Event) -> int:
        """Count an event's farm in, and return the event's cost. A new farm is refused if its partition is full."""
        if farm_id not in farms and len(farms) >= (limit := self._settings.max_farms_per_partition):
            detail = f"The partition has {limit} farms. Raise GALECAST_MAX_FARMS_PER_PARTITION or add partitions."
            raise Refusal("too_many_farms", detail)
        farm = farms.get(farm_id) or farms.setdefault(farm_id, FarmSummary())
        newest = farm.newest
        if event.period > newest and isinstance(event, Reading):
            farm.newest = event.period
        cost = self._revision_cost if newest - self._rules.window <= event.period <= newest else 1
        is_recent = event.period + self._rules.current_steps > self._rules.origin_at(event.arrival)
        return max(cost, self._outlook_cost) if is_recent or isinstance(event, OutlookRun | OutageNotice) else cost

    def _turn_away(self, record: Record, refusal: Refusal) -> Outgoing:
        if isinstance(refusal, Misplaced) and self._router.is_in_use(self._topics.rerouted):
            key = refusal.message.farm_id.encode()
            return Outgoing(self._topics.rerouted, key, [rerouted(refusal.message)], partition=refusal.home)
        if isinstance(refusal, OffGrid) and refusal.farm_id in self._farms[record.partition]:
            self._off_grid[refusal.farm_id] = max(refusal.start, self._off_grid.get(refusal.farm_id, refusal.start))
        return dead_letter(self._topics, record, refusal)

    def _in_service(self) -> Iterator[FarmSummary]:
        """The farms that are not retired. It iterates over copies, because it runs on the metrics thread."""
        return (farm for farms in list(self._farms.values()) for farm in list(farms.values()) if not farm.is_retired)

    def _count_stale(self) -> int:
        cutoff = (time.time() - self._settings.stale_minutes * 60) / self._rules.period_seconds - 1
        return sum(farm.newest < cutoff for farm in self._in_service())

    def _count_flagged(self, flag: int) -> int:
        return sum(bool(farm.flags & flag) for farm in self._in_service())
