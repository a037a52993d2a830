"""Day-ahead forecasts of hourly farms, and ways to spoil their weather. Tests and a benchmark share these."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from galecast.farm.farm import Farm
from galecast.farm.recording.outages import Notice, Outages, Span
from galecast.farm.recording.outlooks import Outlooks, Run
from galecast.farm.recording.readings import from_power
from galecast.farm.rules import Rules
from galecast.settings import Settings
from galecast.study.series import FarmSeries
from galecast.study.timeline import Timeline, last_revisions
from galecast_models.levels import LEVELS

HOUR, DAY = 3600, 86_400
RULES = replace(Rules.of(Settings.model_construct(period_minutes=60)), models=(), issues_current=False)
LOW, MEDIAN = LEVELS.index(0.1), LEVELS.index(0.5)
STORM_SPEED, STORM_HOURS = 32.0, 8


class Issued(NamedTuple):
    """One model's forecasts, by origin and then by step."""

    origin: np.ndarray
    flags: np.ndarray
    period: np.ndarray
    quantiles: np.ndarray
    outcome: np.ndarray

    @property
    def loss(self):
        miss, levels = self.outcome[..., None] - self.quantiles, np.array(LEVELS)
        return np.maximum(levels * miss, (levels - 1) * miss) @ np.diff([0, *(levels[1:] + levels[:-1]) / 2, 1])

    @property
    def error(self):
        return abs(self.outcome - self.quantiles[..., MEDIAN])

    def between(self, start, end=np.inf):
        return Issued(*(column[(self.origin >= start) & (self.origin < end)] for column in self))


def day_ahead(farm, delay_days=0, steps=(1, 24), since=0):
    """What a farm issues by `day-ahead` and by `climatology`, from the origin `since` to its last reading."""
    rules = replace(RULES, test_from=since + RULES.day_ahead_steps)
    outputs = list(Timeline(farm, rules, delay_days * DAY).until(farm.period[-1]))
    for model in ("day-ahead", "climatology"):
        made = [last_revisions(each) for output in outputs for each in output.forecasts if each.model == model]
        origin, flags, values = (np.concatenate([getattr(each, name) for each in made]) for name in _COLUMNS)
        period = origin[:, None] + np.arange(steps[0], steps[1] + 1)
        yield Issued(origin, flags, period, values[:, steps[0] - 1 : steps[1], :-2], outcomes(farm, period))


_COLUMNS = "origin", "flags", "values"


def outcomes(farm, periods):
    at = farm.period.searchsorted(periods).clip(max=len(farm.period) - 1)
    return np.where(farm.period[at] == periods, farm.corrected[at], np.nan)


def values_of(run):
    return np.frombuffer(run.values, "<f4").reshape(-1, 2)[:, 0]


def run_of(origin, first, values):
    """A run that comes as the period `origin` ends."""
    return Run(
        (origin + 1) * HOUR, first, np.column_stack((values, np.full(len(values), np.nan))).astype("<f4").tobytes()
    )


def with_values(farm, change, start=0, end=np.inf):
    """The farm with `change(values, periods)` applied to the runs that came from one period up to another."""

    def changed(run):
        pairs = np.frombuffer(run.values, "<f4").reshape(-1, 2).copy()
        pairs[:, 0] = change(pairs[:, 0], np.arange(run.first, run.end))
        return run._replace(values=pairs.tobytes()) if start <= run.available_at // HOUR < end else run

    return farm._replace(outlooks=Outlooks({name: [*map(changed, runs)] for name, runs in farm.outlooks.runs.items()}))


def scaled(farm, factor, start, end=np.inf):
    return with_values(farm, lambda values, _: factor * values, start, end)


def with_runs_of(farm, other, start, end=np.inf, suffix=""):
    """The farm with another's runs from one period up to another. With a suffix, they come under a new name."""
    found = {}
    for (name, is_power), runs in farm.outlooks.runs.items():
        theirs = [run for run in other.outlooks.runs[name, is_power] if start <= run.available_at // HOUR < end]
        found[name, is_power] = [run for run in runs if not start <= run.available_at // HOUR < end]
        found[name + suffix, is_power] = sorted(found.get((name + suffix, is_power), []) + theirs)
    return farm._replace(outlooks=Outlooks(found))


def with_power(farm, power, capacity=np.nan):
    return FarmSeries.of(farm.farm_id, from_power(farm.period, power, capacity), farm.outlooks, farm.outages)


def part(farm, start, end):
    """The farm as if it had begun in one period and ended before another."""
    held = farm.outlooks.runs.items()
    runs = {name: [run for run in runs if start < run.end and run.first < end] for name, runs in held}
    return FarmSeries.of(farm.farm_id, farm.rows[(farm.period >= start) & (farm.period < end)], Outlooks(runs))


def with_storms(farm, starts, speed=STORM_SPEED, shuts_down=True):
    """The farm with a storm from each of these periods, which every run foresees; and the periods of those storms."""
    stormy = np.add.outer(starts, np.arange(STORM_HOURS))
    farm = with_values(farm, lambda values, periods: np.where(np.isin(periods, stormy), speed, values))
    in_storm = 0.0 if shuts_down else np.quantile(farm.corrected, 0.99)
    return with_power(farm, np.where(np.isin(farm.period, stormy), in_storm, farm.corrected)), stormy


def with_standing_notice(farm, share, case):
    """A 100 MW farm with a share announced to be out from its first day. The case is "false", "caps" or "scales"."""
    outages, start = Outages(), int(farm.period[0]) * HOUR
    outages.put("work", Notice.of(0, start, None, [Span(start, int(farm.period[-1]) * HOUR + 7 * DAY, 100 * share)]))
    whole, left = farm.corrected, 1 - share
    power = {"false": whole, "caps": whole.clip(max=100 * left), "scales": whole * left}[case]
    without = with_power(farm, power, 100.0)
    return without._replace(outages=outages), without


def said_by(farm, source, issued):
    """What a power outlook's newest run had said of each step of some forecasts."""
    found = np.full(issued.period.shape, np.nan)
    for row, origin in enumerate(issued.origin):
        for run in farm.outlooks.runs[source, True]:
            if run.available_at < (origin + 2) * HOUR and run.end > origin:
                at = issued.period[row] - run.first
                is_inside = (at >= 0) & (at < run.end - run.first)
                found[row, is_inside] = values_of(run)[at[is_inside]]
    return found


def learned(farm, rules=RULES):
    """The farm after all its readings, which it has learned at once."""
    made: Farm = farm.new_farm(rules)
    made.apply_rows(farm.rows, publish=False)
    return made
