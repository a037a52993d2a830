"""All that a farm has learned: how far to believe its feed, and the state of each model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from galecast.farm import adjustments, storms
from galecast.farm.events import NEVER, Forecasts, joined_by_model
from galecast.farm.flags import OUTAGE_TOO_LARGE
from galecast.farm.learning import day_ahead, feed, shadow
from galecast.farm.learning.availability import Availability, ExpectedOutages, spans
from galecast.farm.learning.farm_model import FarmModel
from galecast.farm.learning.feed import Assessed
from galecast.farm.learning.sources import Expected, Sources
from galecast.farm.recording.outages import Announced, Outages
from galecast.farm.recording.outlooks import Outlooks
from galecast.farm.recording.readings import Columns
from galecast.farm.rules import Rules
from galecast_models.base import (
    MASSES,
    MAX_LAGS,
    P_ZERO,
    PADDING,
    Covariates,
    Floats,
    Ints,
    NewReadings,
    Outlook,
    Series,
    State,
)
from galecast_models.quantile.day_ahead.model import DAY_AHEAD
from galecast_models.registry import MODELS


class Learned(NamedTuple):
    """What came of learning some readings."""

    period: Ints
    capacity: Floats  # At each reading.
    forecasts: list[Forecasts]  # Each model's, from each reading, if they were asked for. They allow for no outage.
    outages: ExpectedOutages | None  # Around each reading. None if the farm holds no notice.


class _Stretch(NamedTuple):
    """What came of learning some readings in a row that were all usable, or all not."""

    flags: Ints
    forecasts: list[Forecasts]
    outages: ExpectedOutages | None


@dataclass
class Learner:
    """A farm's state after some corrected readings, in time order. Its models learn only from believed ones."""

    feed: Floats = field(default_factory=feed.start)
    end: int = NEVER  # It has taken the readings of the periods before this one.
    # These two hold the recent usable readings: the models' lags, and the training data of any that is not fitted yet.
    period: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    power: Floats = field(default_factory=lambda: np.zeros(0))
    # A model that the settings no longer name stays here untouched, so that it can be switched back on.
    models: dict[str, FarmModel] = field(default_factory=dict)
    sources: Sources = field(default_factory=Sources)
    day_ahead: State | None = None  # None until the farm has an outlook.
    availability: Availability | None = None  # None until the farm has had an outage notice.
    # These three are of the newest reading. They are not stored, since a farm's window has that reading.
    newest: Assessed | None = None
    expected_outages: ExpectedOutages | None = None
    p_shutdown: Floats | None = None  # In one row, by step.

    @property
    def capacity(self) -> float:
        """The capacity at the newest reading."""
        return float(self.newest.capacity[0]) if self.newest else 0.0

    @property
    def capacity_in_force(self) -> float | None:
        """The capacity after the newest reading. None while the farm has neither produced nor declared one."""
        capacity = feed.capacity_in_force(self.feed)
        return capacity if capacity or feed.declared(self.feed) == 0 else None

    @property
    def may_not_have_shown_capacity(self) -> bool:
        return feed.may_not_have_shown_capacity(self.feed)

    def copy(self) -> "Learner":
        models = {name: each.copy() for name, each in self.models.items()}
        return replace(
            self,
            feed=self.feed.copy(),
            models=models,
            sources=self.sources.copy(),
            day_ahead=self.day_ahead and self.day_ahead.copy(),
            availability=self.availability and self.availability.copy(),
        )

    def update(
        self, rules: Rules, columns: Columns, outlooks: Outlooks, outages: Outages, predict_each: bool = False
    ) -> Learned:
        """Learn from these readings. With `predict_each`, also give what `predict` would after each one."""
        if not (count := len(columns.period)):
            return Learned(columns.period, np.zeros(0), [], None)
        assessed = feed.assess(self.feed, columns, rules.periods_per_day)
        seen, stretches = outlooks.seen_from(columns.period, rules.period_seconds, rules.steps), []
        is_cut = assessed.usable[1:] != assessed.usable[:-1]
        if outages.notices:
            is_cut |= np.diff(spans(rules, columns.period)) != 0
        for start, end in pairwise([0, *(is_cut.nonzero()[0] + 1).tolist(), count]):
            alike = assessed.rows(start, end)
            announced, self.p_shutdown = _announced(rules, alike, outages), None
            if alike.usable[0]:
                whole = self._of_whole_farm(rules, alike.series(rules), announced)
                expected = self._update_sources(rules, whole, [each.rows(start, end) for each in seen], outlooks)
                stretches.append(self._learn(rules, alike, columns.parts[start:end], expected, announced, predict_each))
            else:
                stretches.append(self._pass_over(rules, alike, announced, predict_each))
        assessed = assessed._replace(flags=assessed.flags | np.concatenate([each.flags for each in stretches]))
        found = ExpectedOutages.joined(some) if (some := [each.outages for each in stretches if each.outages]) else None
        self.end, self.newest = int(columns.period[-1]) + 1, assessed.last_row()
        self.expected_outages = found and found.last_row()
        forecasts = joined_by_model([each for stretch in stretches for each in stretch.forecasts])
        return Learned(columns.period, assessed.capacity, _flagged(forecasts, assessed), found)

    def predict(self, rules: Rules, names: tuple[str, ...] = ()) -> list[Forecasts]:
        """Each model's forecast from the newest reading, if there is one, before any outage is allowed for.

        Only a shadow model's failure changes anything.
        """
        if not self.newest:
            return []
        predict = self._from_newest if self.newest.usable[0] else _from_unusable
        forecasts = self._of_each_model(names or rules.models, rules, self.newest, predict)
        return _flagged(_with_storms(forecasts, rules, self.p_shutdown), self.newest)

    def predict_published(self, rules: Rules) -> Forecasts:
        """The first of the forecasts that `predict` gives. This changes nothing."""
        return self.predict(rules, rules.models[:1])[0]

    def _of_whole_farm(self, rules: Rules, readings: Series, announced: Announced | None) -> Series:
        if not announced:
            return readings
        self.availability = self.availability or Availability()
        return self.availability.of_whole_farm(rules, readings, announced.unavailable[:, PADDING].copy())

    def _update_sources(self, rules: Rules, series: Series, seen: list[Outlook], outlooks: Outlooks) -> Expected | None:
        """Teach the sources and the day-ahead model. Returns what the outlooks expect, if the farm has any."""
        if not (seen or self.sources.states):
            return None
        expected = self.sources.update(series, seen, rules.steps)
        if rules.day_ahead_steps:
            self.day_ahead = self.day_ahead or DAY_AHEAD.start(rules.periods_per_day)
            day_ahead.update(self.day_ahead, rules, series, outlooks, expected.statuses)
        return expected

    def _learn(
        self,
        rules: Rules,
        usable: Assessed,
        parts: Floats,
        expected: Expected | None,
        announced: Announced | None,
        predict_each: bool,
    ) -> _Stretch:
        """Weigh the announced outages by some usable readings, and teach the intraday models."""
        covariates, outages = _covariates(rules, parts, expected), None
        if announced and self.availability:
            outages = self.availability.update(
                rules, usable.series(rules), announced.unavailable, covariates and covariates.expected
            )
            covariates = covariates and covariates._replace(expected=outages.limit(covariates.expected))
        elif self.availability:
            self.availability.note_no_outage()
        flags = _outage_flags(usable, announced, outages) | (expected.flags if expected else 0)
        forecasts = joined_by_model(self._update_models(rules, usable, covariates, predict_each))
        if expected:
            forecasts = _with_storms(forecasts, rules, expected.p_shutdown)
            self.p_shutdown = expected.p_shutdown[-1:].copy()
        return _Stretch(flags, forecasts, outages)

    def _pass_over(self, rules: Rules, unusable: Assessed, announced: Announced | None, predict_each: bool) -> _Stretch:
        """Forecast from readings that nothing may learn from."""
        outages = announced and (self.availability or Availability()).since_last_reading(announced.unavailable)
        forecasts = self._of_each_model(rules.models, rules, unusable, _from_unusable) if predict_each else []
        return _Stretch(_outage_flags(unusable, announced, outages), forecasts, outages)

    def _update_models(
        self, rules: Rules, usable: Assessed, covariates: Covariates | None, predict_each: bool
    ) -> list[Forecasts]:
        lags, forecasts = len(self.period), []
        period, power = np.concatenate((self.period, usable.period)), np.concatenate((self.power, usable.power))
        # A model rescales lags by the capacity of the reading that they precede, so their own is never read.
        capacity = np.concatenate((np.zeros(lags), usable.capacity))
        readings = NewReadings(Series(period, power, capacity, float(rules.periods_per_day)), lags, covariates)
        keep_from = max(len(period) - max(rules.steps, MAX_LAGS), 0)
        for name in rules.models:
            model = self.models.get(name) or FarmModel.new(name, rules.steps, int(usable.period[0]))
            if name in rules.shadow_models:
                model, new = shadow.update(model, rules, readings, predict_each)
            else:
                new = model.update(rules, readings, predict_each)
            self.models[name] = model
            forecasts += new
            if not model.fitted:
                keep_from = min(keep_from, int(period.searchsorted(model.since)))
        self.period, self.power = period[keep_from:].copy(), power[keep_from:].copy()
        return forecasts

    def _of_each_model(
        self,
        names: tuple[str, ...],
        rules: Rules,
        origins: Assessed,
        predict: Callable[[FarmModel, Rules, Assessed], Forecasts],
    ) -> list[Forecasts]:
        """Each model's forecasts from some readings. A shadow model that fails to make them starts afresh."""
        forecasts = []
        for name in names:
            model = self.models.get(name) or FarmModel.new(name, rules.steps, int(origins.period[0]))
            try:
                forecasts.append(predict(model, rules, origins))
            except Exception as error:
                if name not in rules.shadow_models:
                    raise
                self.models[name] = shadow.afresh(name, rules, origins.series(rules), error)
                forecasts.append(shadow.withheld(name, rules, origins.series(rules)))
        return forecasts

    def _from_newest(self, model: FarmModel, rules: Rules, newest: Assessed) -> Forecasts:
        """A model's forecast from the newest reading, which is usable."""
        if model.failure and model.since > newest.period[0]:  # It failed on this reading, and has learned none since.
            return shadow.withheld(model.name, rules, newest.series(rules))
        capacity = np.full(len(self.period), self.capacity)
        return model.predict(rules, Series(self.period, self.power, capacity, float(rules.periods_per_day)))


def _from_unusable(model: FarmModel, rules: Rules, unusable: Assessed) -> Forecasts:
    """A model's forecasts from readings that no model may learn from.

    At zero capacity they are zeros. Otherwise they start from the last reading that was believed, and widen with the
    time since then.
    """
    series, levels = unusable.series(rules), np.array(rules.levels)
    values = np.zeros((len(series.period), rules.steps, len(levels) + MASSES))
    values[:, :, P_ZERO] = 1.0
    for row in np.flatnonzero(series.capacity > 0).tolist():
        values[row] = model.predict_supposing(rules, series.rows(row, row + 1)).values[0]
        adjustments.widen(values[row], levels, series.capacity[row], unusable.blind_hours[row])
    return Forecasts.unissued(model.name, series.period, series.capacity, not model.fitted, values)


def _with_storms(forecasts: list[Forecasts], rules: Rules, p_shutdown: Floats | None) -> list[Forecasts]:
    """The models' forecasts from some readings, with those that take outlooks limited for storms."""
    if p_shutdown is None:
        return forecasts
    return [
        storms.allow_for(each, rules, p_shutdown) if MODELS[each.model].takes_covariates else each for each in forecasts
    ]


def _covariates(rules: Rules, parts: Floats, expected: Expected | None) -> Covariates | None:
    """The covariates of some readings. None if there are no outlooks and no finer readings, which spares work."""
    if not expected:
        return None if np.isnan(parts[:, 0]).all() else Covariates.of_parts(parts, rules.steps)
    return Covariates(parts, expected.power, expected.reach)


def _announced(rules: Rules, readings: Assessed, outages: Outages) -> Announced | None:
    """What was announced to be out around each reading, or None if the farm holds no notice."""
    if not outages.notices:
        return None
    known_by, width = (readings.period + 1) * rules.period_seconds, PADDING + 1 + rules.steps
    return outages.announced(known_by, readings.period - PADDING, width, rules.period_seconds, readings.capacity)


def _outage_flags(readings: Assessed, announced: Announced | None, outages: ExpectedOutages | None) -> Ints:
    if not (announced and outages):
        return np.zeros(len(readings.period), np.int64)
    return outages.flags | OUTAGE_TOO_LARGE * announced.is_too_large


def _flagged(forecasts: list[Forecasts], origins: Assessed) -> list[Forecasts]:
    """These forecasts, with the flags of the readings that they start from."""
    return [each._replace(flags=each.flags | origins.flags) for each in forecasts]
