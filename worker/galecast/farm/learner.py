"""Clean, in-order readings in; forecasts out. Live running, replays and backtests all go through here."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.farm import doubt, feed
from galecast.farm.feed import Assessed, Inputs
from galecast.farm.outlooks import Outlooks
from galecast.farm.rules import Rules
from galecast_models.base import EPSILON, MASSES, MAX_LAGS, P_ZERO, Aids, AidState, Floats, Ints, Series, State
from galecast_models.compiler import kernel
from galecast_models.paper.ar_fit import can_fit
from galecast_models.registry import MODELS

OUTGROWN = 3.0  # A farm that has grown this many times over since a fit, as in commissioning, trains again.
MAX_WAIT_DAYS = 60  # A farm that cannot be fitted yet keeps this much history for the next attempt.


class NumericalFailure(Exception):
    def __init__(self, model: str) -> None:
        super().__init__(f"the model {model} reached a number that is not finite")


@dataclass
class FarmModel:
    """One model of one farm."""

    state: State
    version: int
    since: int  # The first period of its training data.
    retry_at: int = 0
    fitted: bool = False
    outgrown_at: float = math.inf  # The capacity at which its fit no longer describes the farm.
    aided: AidState = field(default_factory=dict)

    def copy(self) -> "FarmModel":
        training = self.since, self.retry_at, self.fitted, self.outgrown_at
        aided = {name: array.copy() for name, array in self.aided.items()}
        return FarmModel(self.state.copy(), self.version, *training, aided)


class Issued(NamedTuple):
    values: Floats
    warming_up: NDArray[np.bool_]
    flags: Ints

    def rows(self, rows: slice) -> "Issued":
        return Issued(self.values[rows], self.warming_up[rows], self.flags[rows])


@kernel
def to_megawatts(shared: Floats, by_step: Floats, out: Floats, capacity: Floats) -> bool:
    """Turn a model's output into what is published, in place. False if it or the state is not finite.

    `out` lines up with the last rows of `capacity`.
    """
    capacity = capacity[len(capacity) - len(out) :]
    total, levels = shared.sum() + by_step.sum(), out.shape[2] - MASSES
    for row in range(len(out)):
        for h in range(out.shape[1]):
            x = 0.0
            for level in range(levels):
                total += out[row, h, level]
                x = max(x, out[row, h, level])  # Rounding error alone could otherwise cross two close quantiles.
                x = 0.0 if x <= EPSILON else 1.0 if x >= 1 - EPSILON else x
                out[row, h, level] = np.rint(x * capacity[row] * 1000) / 1000
            for mass in range(levels, levels + MASSES):
                total += out[row, h, mass]
                out[row, h, mass] = np.rint(out[row, h, mass] * 10_000) / 10_000
    return math.isfinite(total)


@dataclass
class Learner:
    feed: Floats = field(default_factory=feed.start)
    # Recent usable readings: the models' lags, and the training data of any model that is not fitted yet.
    period: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    power: Floats = field(default_factory=lambda: np.zeros(0))
    # A model that the settings no longer name stays here untouched, so that it can be switched back on.
    members: dict[str, FarmModel] = field(default_factory=dict)

    def copy(self) -> "Learner":
        members = {name: member.copy() for name, member in self.members.items()}
        return Learner(self.feed.copy(), self.period, self.power, members)

    def advance(self, rules: Rules, inputs: Inputs, outlooks: Outlooks, issue: int) -> tuple[Floats, dict[str, Issued]]:
        """Learn these readings. Returns the capacity at each, and every model's forecasts from the last `issue`."""
        assessed = feed.assess(self.feed, inputs, rules.periods_per_day)
        period, power, capacity, usable = inputs.period, assessed.power, assessed.capacity, assessed.usable
        shape, skipped = (issue, rules.steps, len(rules.levels) + MASSES), len(period) - issue
        flags = assessed.flags[skipped:]
        issued = {name: Issued(np.empty(shape), np.empty(issue, bool), flags) for name in rules.models}
        aids = self.aids(rules, inputs, outlooks)
        if usable.all():
            self._learn(rules, period, power, capacity, aids, issued)
            return capacity, issued
        for start, end in pairwise([0, *(np.flatnonzero(np.diff(usable)) + 1).tolist(), len(period)]):
            part = slice(max(start - skipped, 0), max(end - skipped, 0))
            into = {name: each.rows(part) for name, each in issued.items()}
            if usable[start]:
                rows = slice(start, end)
                self._learn(rules, period[rows], power[rows], capacity[rows], aids and aids.rows(rows), into)
            else:
                wanted = slice(max(start, skipped), end)
                self._hold(rules, period[wanted], Assessed._make(column[wanted] for column in assessed), into)
        return capacity, issued

    def aids(self, rules: Rules, inputs: Inputs, outlooks: Outlooks) -> Aids | None:
        """None for a farm that has never had any, which then pays nothing for them."""
        seen = outlooks.seen_from(inputs.period, rules.period_seconds, rules.steps)
        if seen or not np.isnan(inputs.parts[:, 0]).all() or any(member.aided for member in self.members.values()):
            return Aids(inputs.parts, seen)
        return None

    def _learn(
        self, rules: Rules, period: Ints, power: Floats, capacity: Floats, aids: Aids | None, issued: dict[str, Issued]
    ) -> None:
        if not len(period):
            return
        first = len(self.period)
        self.period, self.power = np.concatenate((self.period, period)), np.concatenate((self.power, power))
        padded = np.concatenate((np.empty(first), capacity))  # Lags are rescaled by the newest capacity.
        series = Series(self.period, self.power, padded, float(rules.periods_per_day))
        keep = len(self.period) - max(rules.steps, MAX_LAGS)
        largest = float(capacity.max())
        for name in rules.models:
            member, start = self._member(rules, name, int(period[0])), first
            while (end := next_turn(rules, member, series, start, largest)) < len(self.period):
                _run(rules, name, member, series, aids, start, end, issued[name])
                if member.fitted:
                    member.fitted, member.since = False, int(self.period[end])
                else:
                    _fit(rules, name, member, series, end)
                start = end
            _run(rules, name, member, series, aids, start, end, issued[name])
            if not member.fitted:
                keep = min(keep, int(self.period.searchsorted(member.since)))
        if keep > 0:
            self.period, self.power = self.period[keep:].copy(), self.power[keep:].copy()

    def _hold(self, rules: Rules, period: Ints, assessed: Assessed, issued: dict[str, Issued]) -> None:
        """Forecast without learning: zeros at zero capacity, and else from the last reading that was believed."""
        capacity = assessed.capacity
        for name, into in issued.items():
            member = self.members.get(name)
            into.warming_up[:] = not (member and member.fitted)
            into.values[:] = 0.0
            into.values[:, :, P_ZERO] = 1.0
            for row in np.flatnonzero(capacity > 0):
                one = slice(row, row + 1)
                series = Series(period[one], assessed.power[one], capacity[one], float(rules.periods_per_day))
                scratch = self.copy()._member(rules, name, int(period[row]))
                _run(rules, name, scratch, series, None, 0, 1, into.rows(one))
                doubt.widen(into.values[row], np.array(rules.levels), capacity[row], assessed.blind_hours[row])

    def _member(self, rules: Rules, name: str, period: int) -> FarmModel:
        model = MODELS[name]
        if name not in self.members:
            self.members[name] = FarmModel(model.start(rules.steps), model.version, period)
        member = self.members[name]
        shared, by_step = member.state
        if len(by_step) < rules.steps:
            member.state = State(shared, np.concatenate((by_step, model.start(rules.steps).by_step[len(by_step) :])))
        return member


def next_turn(rules: Rules, member: FarmModel, series: Series, start: int, largest: float) -> int:
    """The row before which the model's training next ends or begins again; the series' length if there is none."""
    if not member.fitted:
        due = max(member.since + rules.training_periods, rules.test_from, member.retry_at)
        return max(int(series.period.searchsorted(due)), start)
    if largest > member.outgrown_at and len(grown := np.flatnonzero(series.capacity[start:] > member.outgrown_at)):
        return start + int(grown[0])
    return len(series.period)


def _run(
    rules: Rules, name: str, member: FarmModel, series: Series, aids: Aids | None, start: int, end: int, into: Issued
) -> None:
    """Run rows start:end. `aids` and `into` line up with the last rows of the whole series."""
    skipped = len(series.period) - len(into.values)
    part = slice(max(start - skipped, 0), max(end - skipped, 0))
    out, model = into.values[part], MODELS[name]
    if aids and model.run_aided and start < end:
        first = len(series.period) - len(aids.parts)
        aids, series = aids.rows(slice(start - first, end - first)), series.rows(0, end)
        model.run_aided(member.state, member.aided, series, aids, start, rules.z, out)
    else:
        series = series.rows(0, end)
        model.run(member.state, series, start, rules.z, out)
    into.warming_up[part] = not member.fitted
    if not to_megawatts(*member.state, out, series.capacity):
        raise NumericalFailure(name)


def _fit(rules: Rules, name: str, member: FarmModel, series: Series, row: int) -> None:
    """End the training period just before `row`, or put that off by a day if there is too little to fit."""
    rows = slice(int(series.period.searchsorted(member.since)), row)
    capacity = np.full(row - rows.start, series.capacity[row])
    training = Series(series.period[rows], series.power[rows], capacity, float(rules.periods_per_day))
    fit, now = MODELS[name].fit, int(series.period[row])
    member.fitted = fit is None or can_fit(training)
    if not member.fitted:
        member.retry_at = now + rules.periods_per_day
        member.since = max(member.since, now - max(rules.training_periods, MAX_WAIT_DAYS * rules.periods_per_day))
    elif fit:
        member.state = fit(training, rules.steps)
        member.outgrown_at = OUTGROWN * float(series.capacity[row])
