"""One model of one farm: its state, its training period, and its forecasts in MW."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from galecast.farm.events import Forecasts
from galecast.farm.rules import Rules
from galecast_models.base import EPSILON, MASSES, Floats, NewReadings, Series, State
from galecast_models.compiler import kernel
from galecast_models.paper.ar_fit import can_fit
from galecast_models.registry import MODELS

OUTGROWN = 3.0  # A farm that has grown this many times over since a fit, as in commissioning, trains again.
MAX_WAIT_DAYS = 60  # A farm that cannot be fitted yet keeps this much history for the next attempt.


class NumericalFailure(Exception):
    """A model's state or forecast is no longer finite."""

    def __init__(self, model: str) -> None:
        super().__init__(f"the model {model} reached a number that is not finite")


@dataclass
class FarmModel:
    """A model with one farm's state. It forecasts from the first reading on, and is fitted when training ends."""

    name: str
    state: State
    version: int
    since: int  # The first period of its training data.
    retry_at: int = 0  # The period of the next attempt, if there was too little to fit.
    fitted: bool = False
    outgrown_at: float = math.inf  # The capacity at which its fit no longer describes the farm.
    failure: str | None = None  # Why a shadow model started afresh, until it has been fitted again.

    @classmethod
    def new(cls, name: str, steps: int, since: int) -> "FarmModel":
        return cls(name, MODELS[name].start(steps), MODELS[name].version, since)

    def copy(self) -> "FarmModel":
        return replace(self, state=self.state.copy())

    def update(self, rules: Rules, readings: NewReadings, predict_each: bool) -> list[Forecasts]:
        """Learn from the readings. Returns the forecasts from each one, if they are asked for."""
        model, forecasts = MODELS[self.name], []
        for each in self._between_fits(rules, readings):
            state = self._state_for(rules.steps)
            if predict_each:
                forecasts.append(self._in_megawatts(each.series, model.update_and_predict(state, each, rules.z)))
            else:
                model.update(state, each)
            if not _is_finite(state.shared, state.by_step):
                raise NumericalFailure(self.name)
        return forecasts

    def predict(self, rules: Rules, series: Series) -> Forecasts:
        """The forecast from the series' last row, which is the newest reading that was learned."""
        values = MODELS[self.name].predict(self.state.first_steps(rules.steps), series, rules.z)
        return self._in_megawatts(series, values[None])

    def predict_supposing(self, rules: Rules, reading: Series) -> Forecasts:
        """The forecast that the model would give if it learned this one reading. It does not learn it."""
        state = self.copy()._state_for(rules.steps)
        return self._in_megawatts(reading, MODELS[self.name].update_and_predict(state, NewReadings(reading), rules.z))

    def _state_for(self, steps: int) -> State:
        """A view of the state for this horizon. Steps that the horizon has gained start afresh."""
        if (known := self.state.steps) < steps:
            self.state.by_step = np.concatenate((self.state.by_step, MODELS[self.name].start(steps).by_step[known:]))
        return self.state.first_steps(steps)

    def _in_megawatts(self, series: Series, values: Floats) -> Forecasts:
        """The model's output from the series' last rows, as forecasts."""
        origin, capacity = series.period[-len(values) :], series.capacity[-len(values) :]
        if not to_megawatts(values, capacity):
            raise NumericalFailure(self.name)
        return Forecasts.unissued(self.name, origin, capacity, not self.fitted, values)

    def _between_fits(self, rules: Rules, readings: NewReadings) -> Iterator[NewReadings]:
        """The readings, cut wherever training ends or begins again. The model is fitted, or unfitted, at each cut."""
        series, start = readings.series, readings.first
        while (cut := self._next_cut(rules, series, start)) < len(series.period):
            if cut > start:
                yield readings.between(start, cut)
            if self.fitted:
                self.fitted, self.since = False, int(series.period[cut])
            else:
                self._fit(rules, series, cut)
            start = cut
        yield readings if start == readings.first else readings.between(start, cut)

    def _next_cut(self, rules: Rules, series: Series, start: int) -> int:
        """The row before which training next ends or begins again, or the series' length if there is none."""
        if not self.fitted:
            due = max(self.since + rules.training_periods, rules.test_from, self.retry_at)
            return max(int(series.period.searchsorted(due)), start)
        [outgrown] = (series.capacity[start:] > self.outgrown_at).nonzero()
        return start + int(outgrown[0]) if len(outgrown) else len(series.period)

    def _fit(self, rules: Rules, series: Series, row: int) -> None:
        """End the training period just before `row`, or put that off by a day if there is too little to fit."""
        first = int(series.period.searchsorted(self.since))
        # Readings before a long silence, such as one that is dated 1971, do not count toward the training period.
        [silences] = (np.diff(series.period[first : row + 1]) > MAX_WAIT_DAYS * rules.periods_per_day).nonzero()
        if len(silences):
            self.since = int(series.period[first + silences[-1] + 1])
            if series.period[row] < self.since + rules.training_periods:
                return
        training = series.rows(first, row)
        training = training._replace(capacity=np.full(len(training.period), series.capacity[row]))
        fit, now = MODELS[self.name].fit, int(series.period[row])
        self.fitted = fit is None or can_fit(training)
        self.failure = None if self.fitted else self.failure
        if not self.fitted:
            self.retry_at = now + rules.periods_per_day
            self.since = max(self.since, now - max(rules.training_periods, MAX_WAIT_DAYS * rules.periods_per_day))
        elif fit:
            self.state = fit(training, rules.steps)
            self.outgrown_at = OUTGROWN * float(series.capacity[row])


@kernel
def _is_finite(shared: Floats, by_step: Floats) -> bool:
    return math.isfinite(shared.sum() + by_step.sum())


@kernel
def to_megawatts(values: Floats, capacity: Floats) -> bool:
    """Turn a model's output, by origin and step, into what is published, in place. Returns whether it was finite."""
    total, levels = 0.0, values.shape[2] - MASSES
    for row in range(len(values)):
        for h in range(values.shape[1]):
            x = 0.0
            for level in range(levels):
                total += values[row, h, level]
                x = max(x, values[row, h, level])  # Rounding error alone could otherwise cross two close quantiles.
                x = 0.0 if x <= EPSILON else 1.0 if x >= 1 - EPSILON else x
                values[row, h, level] = np.rint(x * capacity[row] * 1000) / 1000
            for mass in range(levels, levels + MASSES):
                total += values[row, h, mass]
                values[row, h, mass] = np.rint(values[row, h, mass] * 10_000) / 10_000
    return math.isfinite(total)
