"""The paper's protocol (section 5.1): train on one year, test on the next, and score only where no lag is missing."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from galecast.farm.learning.farm_model import to_megawatts
from galecast.farm.rules import Rules
from galecast.study.series import FarmSeries
from galecast_models.base import EPSILON, Floats, Ints, NewReadings, Series, State
from galecast_models.paper import ar_fit
from galecast_models.registry import MODELS
from galecast_models.scoring import evaluate

MIN_DAYS = 60
CAPACITY_QUANTILE = 0.999  # "The maximum after removing outliers."


class Case(NamedTuple):
    """One farm's training year and test year."""

    farm_id: str
    year: int
    series: Series  # The training rows, then the test rows, under the training year's capacity.
    split: int
    scored: Ints  # The test rows that have all their lags.

    @property
    def training(self) -> Series:
        return self.series.rows(0, self.split)


class Result(NamedTuple):
    crps: float
    below: Floats  # The share of outcomes below each level's quantile.
    daily: Floats  # The sum of CRPS on each of `days`.


def year_start(year: int, rules: Rules) -> int:
    return int(datetime(year, 1, 1, tzinfo=UTC).timestamp()) // rules.period_seconds


def years(farm: FarmSeries, rules: Rules) -> range:
    return range(rules.start_of(int(farm.period[0])).year, rules.start_of(int(farm.period[-1])).year + 1)


def rescaled(period: Ints, power: Floats, rules: Rules, rows: int | None = None) -> Series | None:
    """A case's series under one capacity, which is from its first `rows` readings.

    None if those are nearly all zero.
    """
    capacity = float(np.quantile(power[:rows], CAPACITY_QUANTILE))
    return Series(period, power, np.full(len(period), capacity), float(rules.periods_per_day)) if capacity > 0 else None


def cases_of(farm: FarmSeries, rules: Rules) -> Iterator[Case | str]:
    """Each case, or why there is none. With `rules.test_from` there is one split in place of the years."""
    edges = {year: [year_start(y, rules) for y in (year - 1, year, year + 1)] for year in years(farm, rules)[1:]}
    if rules.test_from:
        edges = {rules.start_of(rules.test_from).year: [0, rules.test_from, 2**62]}
    if not edges:
        yield "too little history: all its readings are in one calendar year"
    for year, bounds in edges.items():
        start, split, end = farm.period.searchsorted(bounds).tolist()
        if (days := min(split - start, end - split) // rules.periods_per_day) < MIN_DAYS:
            part = "training" if split - start < end - split else "test"
            yield f"{year}: too little history, with {days} days of {part} readings where {MIN_DAYS} are needed"
            continue
        series = rescaled(farm.period[start:end], farm.corrected[start:end], rules, split - start)
        case = series and Case(farm.farm_id, year, series, split - start, np.zeros(0, np.int64))
        if not (case and ar_fit.can_fit(case.training)):
            yield f"{year}: its training readings are mostly zero, constant or isolated"
            continue
        rows, order = np.arange(case.split, end - start), ar_fit.lag_order(case.training)
        scored = rows[case.series.period[rows] - case.series.period[rows - order] == order]
        yield case._replace(scored=scored) if len(scored) else f"{year}: no test reading has all its lags"


def train(case: Case, model: str, rules: Rules) -> State:
    if fit := MODELS[model].fit:
        return fit(case.training, 1)
    state = MODELS[model].start(1)
    MODELS[model].update(state, NewReadings(case.training))
    return state


def forecast(case: Case, model: str, state: State, rules: Rules, start: int, end: int) -> Floats:
    """Learn rows start:end, and return the MW forecast made at each, after the one made just before them."""
    method, series = MODELS[model], case.series
    # A state that comes from a batch fit has seen no origin, so a copy of it takes the last training row as one.
    before = method.update_and_predict(state.copy(), NewReadings(series.rows(0, start), start - 1), rules.z)
    during = method.update_and_predict(state, NewReadings(series.rows(0, end), start), rules.z)
    values = np.concatenate((before, during))
    to_megawatts(values, series.capacity[start - 1 : end])
    return values[:, 0]


def days_of(case: Case, rules: Rules) -> tuple[Ints, Ints]:
    """The days that have scores, and each scored row's place among them."""
    days, slot = np.unique(case.series.period[case.scored] // rules.periods_per_day, return_inverse=True)
    return days, slot


def assess(case: Case, model: str, state: State, rules: Rules) -> Result:
    period, power, capacity, _ = case.series
    values = forecast(case, model, state, rules, case.split, len(period))[case.scored - case.split]
    crps, _, below = evaluate(values, np.array(rules.levels), power[case.scored], capacity[case.scored])
    return Result(float(crps.mean()), below, np.bincount(days_of(case, rules)[1], crps).astype(float))


def bound_shares(series: Series) -> tuple[float, float]:
    x = series.power / series.capacity
    return float(np.mean(x <= EPSILON)), float(np.mean(x >= 1 - EPSILON))
