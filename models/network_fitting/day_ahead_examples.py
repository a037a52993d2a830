"""What the day-ahead network is shown when the live code forecasts some farms. It has no effect on that."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from galecast.farm.events import Event, OutlookRun
from galecast.farm.farm import Farm
from galecast.farm.forecasting import day_ahead
from galecast.farm.recording.outlooks import Outlooks, latest_issue_time
from galecast.farm.recording.readings import DECLARED
from galecast.farm.rules import Rules
from galecast.settings import Settings
from galecast.study.series import FarmSeries
from galecast.study.timeline import by_origin
from galecast_models.base import Singles
from galecast_models.quantile.day_ahead.features import INPUTS, Target
from galecast_models.quantile.day_ahead.model import DAY_AHEAD

HOUR, DAY = 3600, 86_400
RULES = replace(Rules.of(Settings.model_construct(period_minutes=60)), models=(), issues_current=False)
NEW_FARM_HOURS = 30 * 24


class Examples(NamedTuple):
    """Training examples, with one row for each step of each forecast."""

    inputs: Singles
    outcome: Singles  # As a share of capacity.

    @classmethod
    def joined(cls, several: Iterable["Examples"]) -> "Examples":
        return cls(*(np.concatenate(parts, dtype="f4") for parts in zip(*several, strict=True)))


def _at_each_run(series: FarmSeries, delay_seconds: int) -> Iterator[tuple[Farm, int]]:
    """A live farm as it stands after each run, and the origin then."""
    farm = Farm(series.farm_id, RULES)
    waiting: list[Event] = []
    for origin, events in by_origin(series, RULES, delay_seconds):
        if origin > series.period[-1]:
            return
        waiting += events if origin >= series.period[0] - RULES.day_ahead_steps else []
        if origin >= series.period[0] and any(isinstance(each, OutlookRun) for each in events):
            farm.apply(waiting, publish=False)
            waiting = []
            yield farm, origin


def _of_farm(series: FarmSeries, delay_seconds: int) -> Iterator[Examples]:
    power, steps = dict(zip(series.period.tolist(), series.corrected.tolist(), strict=True)), RULES.day_ahead_steps
    for farm, origin in _at_each_run(series, delay_seconds):
        if capacity := farm.head.capacity_in_force:
            known_by, outlooks = latest_issue_time(origin, HOUR), farm.window.outlooks
            weather = day_ahead.weather(farm.head, RULES, outlooks, origin, steps, known_by, capacity)
            inputs = DAY_AHEAD.inputs(day_ahead.state_of(farm.head, RULES), weather.at_origin)
            outcome = np.array([power.get(origin + step, np.nan) for step in range(1, steps + 1)]) / weather.capacity
            is_usable = (inputs.view(Target)["gap_hours"][:, 0] == 0) & (weather.p_shutdown == 0) & ~np.isnan(outcome)
            yield Examples(inputs[is_usable, :INPUTS].astype("f4"), outcome[is_usable].clip(0, 1).astype("f4"))


def _with_capacity(farm: FarmSeries) -> FarmSeries:
    rows = farm.rows.copy()
    rows[:, DECLARED] = farm.corrected.max()
    return FarmSeries.of(farm.farm_id, rows, farm.outlooks)


def _variants(farm: FarmSeries, near: list[FarmSeries], rng: np.random.Generator) -> Iterator[tuple[FarmSeries, int]]:
    """The farm with its own sources, with each alone, with its neighbours' too, and when it was new; and a delay."""
    own = farm.outlooks.runs
    yield from ((farm, delay) for delay in (0, 7 * DAY))
    for source, runs in own.items() if len(own) > 1 else ():
        yield farm._replace(outlooks=Outlooks({source: runs})), int(rng.choice([0, HOUR, 3 * HOUR, 2 * DAY]))
    if near:
        wider = own | {(other.farm_id, False): other.outlooks.runs[min(other.outlooks.runs)] for other in near}
        yield from ((farm._replace(outlooks=Outlooks(wider)), delay) for delay in (0, 7 * DAY))
    for delay in (0, 0, DAY, 7 * DAY):
        start = int(rng.integers(len(farm.rows) - NEW_FARM_HOURS))
        yield FarmSeries.of(farm.farm_id, farm.rows[start : start + NEW_FARM_HOURS], farm.outlooks), delay


def examples(farms: list[FarmSeries], are_neighbours: bool, rng: np.random.Generator) -> Iterator[Examples]:
    """Examples from one set's farms. Each variant gives about one for each hour, however many runs reached it."""
    for farm in map(_with_capacity, farms):
        near = [other for other in farms if are_neighbours and other.farm_id != farm.farm_id]
        for series, delay in _variants(farm, near, rng):
            if found := list(_of_farm(series, delay)):
                every = Examples.joined(found)
                kept = rng.permutation(len(every.outcome))[: len(series.rows)]
                yield Examples(every.inputs[kept], every.outcome[kept])
