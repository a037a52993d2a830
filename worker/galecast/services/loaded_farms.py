"""The farms of one run: loaded when first needed, then kept in memory. One farm's failure stays with that farm."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from sqlalchemy import Connection, Engine

from galecast.farm import checkpoint
from galecast.farm.events import CurrentForecast, Event, Events, Forecasts, Observations, Output, Refusal
from galecast.farm.farm import Farm
from galecast.farm.rules import Rules
from galecast.services import metrics
from galecast.services.containment import contain, note_shadow_failure
from galecast.store import farms as store
from galecast.store import portfolios
from galecast.wire.forecast_messages import ForecastMessages

REBUILD_ADVICE = "`galecast rebuild --farm` learns it again from the topics."
# With this many events a farm, most of the work is in kernels, which release the GIL. The rest leaves no room for more
# than two threads.
EVENTS_FOR_THREADS, THREADS = 12, 2


class FarmOutput(NamedTuple):
    """What a farm publishes for a batch, and the events that it refused."""

    observations: list[Observations]
    forecasts: list[ForecastMessages]
    refused: list[tuple[Event, Refusal]]

    def as_issued(self) -> Output:
        current = [each.current for each in self.forecasts if each.details]
        others = [each.forecasts for each in self.forecasts if not each.details]
        return Output(self.observations, others, current, self.refused)


def not_yet_learned(events: list[Event], rebuilt: store.AlreadyLearned | None) -> list[Event]:
    if rebuilt is None:
        return events
    return [
        event
        for event in events
        if event.period >= rebuilt.before or event.record.offset >= rebuilt.offsets.get(event.record.topic, 0)
    ]


def is_portfolio(farm_id: str) -> Refusal:
    detail = f"{farm_id!r} is a portfolio, whose power is the sum of its members'. Send the record under its farm's id."
    return Refusal("is_portfolio", detail)


class LoadedFarms:
    """The farms that are in memory, and the checkpoints that their last batch has yet to save."""

    def __init__(self, engine: Engine, rules: Rules, run: str, threads: int = THREADS) -> None:
        self._engine, self.rules, self._run, self._threads = engine, rules, run, threads
        self.farms: dict[str, Farm] = {}
        self._rebuilt: dict[str, store.AlreadyLearned | None] = {}
        self._rows: dict[str, store.Row] = {}
        self._faults: dict[str, str] = {}

    def apply(self, events: Events) -> dict[str, FarmOutput]:
        """Apply each farm's events, and return what it publishes. Call `save` before the next batch."""
        self._rows, self._faults = {}, {}
        stored, portfolio_ids = {}, set()
        if absent := [farm_id for farm_id in events if farm_id not in self.farms]:
            with self._engine.connect() as connection:
                stored = {found.farm_id: found for found in store.load(connection, self._run, absent)}
                portfolio_ids = portfolios.known_ids(connection, self._run)

        def apply_one(farm_id: str) -> FarmOutput:
            if farm_id in portfolio_ids:
                return FarmOutput([], [], [(event, is_portfolio(farm_id)) for event in events[farm_id]])
            try:
                farm = self.farms.get(farm_id) or self._open(farm_id, stored.get(farm_id))
                return self._checkpoint(farm, self._learn(farm, events[farm_id]))
            except Exception as error:
                return self.fail(farm_id, events[farm_id], error)

        if self._threads == 1 or sum(map(len, events.values())) < EVENTS_FOR_THREADS * len(events):
            return {farm_id: apply_one(farm_id) for farm_id in events}
        with ThreadPoolExecutor(self._threads) as pool:
            return dict(zip(events, pool.map(apply_one, events), strict=True))

    def save(self, connection: Connection) -> None:
        store.save(connection, self._run, list(self._rows.values()))
        for farm_id, fault in self._faults.items():
            store.note(connection, self._run, farm_id, fault=fault)

    def _open(self, farm_id: str, stored: store.StoredFarm | None) -> Farm:
        if stored:
            self._rebuilt[farm_id] = stored.rebuilt
        self.farms[farm_id] = (
            checkpoint.load(farm_id, self.rules, stored.checkpoint) if stored else Farm(farm_id, self.rules)
        )
        return self.farms[farm_id]

    def _learn(self, farm: Farm, events: list[Event]) -> Output:
        incomplete_before, failures_before = farm.window.gatherer.incomplete_count, farm.shadow_failures
        output = farm.apply(not_yet_learned(events, self._rebuilt.get(farm.farm_id)))
        metrics.INCOMPLETE_PERIODS.inc(farm.window.gatherer.incomplete_count - incomplete_before)
        for model, cause in farm.shadow_failures.items() - failures_before.items():
            note_shadow_failure(farm.farm_id, model, cause)
        return output

    def _checkpoint(self, farm: Farm, output: Output) -> FarmOutput:
        rules = self.rules
        issued: list[Forecasts | CurrentForecast] = [*output.forecasts, *output.current]
        messages = [ForecastMessages.of(farm.farm_id, each, rules) for each in issued]
        published = [each for each in messages if each.forecasts.model == rules.models[0]]
        self._rows[farm.farm_id] = store.row_of(farm, published[-1] if published else None)
        return FarmOutput(output.observations, messages, output.refused)

    def fail(self, farm_id: str, events: list[Event], error: Exception) -> FarmOutput:
        """Drop what the batch did to the farm, so that its last good checkpoint stands."""
        cause = self._faults[farm_id] = contain(error, "farm", farm_id, REBUILD_ADVICE)
        self.farms.pop(farm_id, None)
        self._rows.pop(farm_id, None)
        detail = f"The farm failed: {cause}. {REBUILD_ADVICE}"
        return FarmOutput([], [], [(event, Refusal("farm_failed", detail)) for event in events])
