"""All that a farm has learned: how far to believe its feed, and the state of each model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from galecast.farm import doubt, feed, shadow
from galecast.farm.availability import Availability, ExpectedOutages, of_whole_farm
from galecast.farm.day_ahead import DayAhead
from galecast.farm.events import NEVER, Forecasts, joined_by_model
from galecast.farm.farm_model import FarmModel
from galecast.farm.feed import Assessed, Inputs
from galecast.farm.flags import OUTAGE_TOO_LARGE
from galecast.farm.outages import Outages
from galecast.farm.outlooks import Outlooks
from galecast.farm.rules import Rules
from galecast.farm.sources import Expected, Sources
from galecast_models.base import (
    MARGIN,
    MASSES,
    MAX_LAGS,
    P_ZERO,
    Covariates,
    Floats,
    Ints,
    NewReadings,
    Outlook,
    Series,
)

HEEDS_OUTAGES = "online-quantile"  # The other intraday models are kept as they are, for comparison.


class Learned(NamedTuple):
    """What came of learning some readings."""

    period: Ints
    capacity: Floats  # At each reading.
    forecasts: list[Forecasts]  # Each model's, from each reading, if they were asked for.


@dataclass
class Learner:
    """It takes corrected readings in time order. Its models learn only from those that the feed's checks believe."""

    feed: Floats = field(default_factory=feed.start)
    end: int = NEVER  # It has taken the readings of the periods before this one.
    # These two hold the recent usable readings: the models' lags, and the training data of any that is not fitted yet.
    period: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    power: Floats = field(default_factory=lambda: np.zeros(0))
    # A model that the settings no longer name stays here untouched, so that it can be switched back on.
    models: dict[str, FarmModel] = field(default_factory=dict)
    sources: Sources = field(default_factory=Sources)
    day_ahead: DayAhead | None = None  # None until the farm has an outlook.
    availability: Availability | None = None  # None until the farm has had an outage notice.
    # These two are of the newest reading. They are not stored, since a farm's window has that reading.
    newest: Assessed | None = None
    expected_outages: ExpectedOutages | None = None

    @property
    def capacity(self) -> float:
        """The capacity at the newest reading."""
        return float(self.newest.capacity[0]) if self.newest else 0.0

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
        self, rules: Rules, inputs: Inputs, outlooks: Outlooks, outages: Outages, predict_each: bool = False
    ) -> Learned:
        """Learn from these readings. With `predict_each`, also give what `predict` would after each one."""
        if not (count := len(inputs.period)):
            return Learned(inputs.period, np.zeros(0), [])
        assessed = feed.assess(self.feed, inputs, rules.periods_per_day)
        seen, forecasts = outlooks.seen_from(inputs.period, rules.period_seconds, rules.steps), []
        [changes] = (assessed.usable[1:] != assessed.usable[:-1]).nonzero()
        for start, end in pairwise([0, *(changes + 1).tolist(), count]):
            alike = assessed.rows(start, end)
            announced, covariates = _announced(rules, alike, outages), None
            if is_usable := alike.usable[0]:
                series = of_whole_farm(alike.series(rules), announced)
                expected = self._update_sources(rules, series, [each.rows(start, end) for each in seen], outlooks)
                covariates = _covariates(rules, alike, inputs.parts[start:end], expected)
            expected_outages = self._update_availability(rules, alike, announced, covariates)
            if is_usable:
                new = self._update_models(rules, alike, covariates, predict_each)
            else:
                new = self._of_each_model(rules, alike, _from_unusable) if predict_each else []
            forecasts += _with_outages(new, rules, expected_outages)
            self.expected_outages = expected_outages and expected_outages.last_row()
        self.end, self.newest = int(inputs.period[-1]) + 1, assessed.last_row()
        return Learned(inputs.period, assessed.capacity, _flagged(joined_by_model(forecasts), assessed))

    def predict(self, rules: Rules) -> list[Forecasts]:
        """Each model's forecast from the newest reading, if there is one. Only a shadow's failure changes anything."""
        if not self.newest:
            return []
        if self.newest.usable[0]:
            forecasts = self._of_each_model(rules, self.newest, self._from_newest)
        else:
            forecasts = self._of_each_model(rules, self.newest, _from_unusable)
        return _flagged(_with_outages(forecasts, rules, self.expected_outages), self.newest)

    def predict_day_ahead(
        self, rules: Rules, origin: int, outlooks: Outlooks, outages: Outages, capacity: float | None = None
    ) -> list[Forecasts]:
        """The day-ahead forecast and its baseline, unless the farm's capacity is unknown. This changes nothing."""
        if not (capacity := capacity or feed.capacity_in_force(self.feed)) and feed.declared(self.feed) != 0:
            return []
        forecasts = (self.day_ahead or DayAhead.new(rules)).predict(rules, origin, outlooks, self.sources, capacity)
        if outages.notices:
            (self.availability or Availability()).apply_day_ahead(forecasts[0], rules, outages)
        return forecasts

    def _update_sources(self, rules: Rules, series: Series, seen: list[Outlook], outlooks: Outlooks) -> Expected | None:
        """Teach the sources and the day-ahead model. Returns what the outlooks expect, if the farm has any."""
        if not (seen or self.sources.states):
            return None
        expected = self.sources.update(series, seen, rules.steps)
        if rules.day_ahead_steps:
            self.day_ahead = self.day_ahead or DayAhead.new(rules)
            self.day_ahead.update(rules, series, outlooks, expected.statuses)
        return expected

    def _update_availability(
        self, rules: Rules, alike: Assessed, announced: Floats | None, covariates: Covariates | None
    ) -> ExpectedOutages | None:
        """Weigh the announced outages by the readings, and limit what the covariates expect to match."""
        if announced is None:
            if self.availability and alike.usable[0]:
                self.availability.note_no_outage()
            return None
        self.availability = self.availability or Availability()
        if alike.usable[0]:
            found = self.availability.update(rules, alike.series(rules), announced, covariates and covariates.expected)
        else:
            found = self.availability.since_last_reading(announced)
        if covariates:
            covariates.expected[:] = found.limit(covariates.expected)
        alike.flags[:] |= found.flags
        return found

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
        self, rules: Rules, origins: Assessed, predict: Callable[[FarmModel, Rules, Assessed], Forecasts]
    ) -> list[Forecasts]:
        """Each model's forecasts from some readings. A shadow model that fails to make them starts afresh."""
        forecasts = []
        for name in rules.models:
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
        doubt.widen(values[row], levels, series.capacity[row], unusable.blind_hours[row])
    return Forecasts.unissued(model.name, series.period, series.capacity, not model.fitted, values)


def _covariates(rules: Rules, usable: Assessed, parts: Floats, expected: Expected | None) -> Covariates | None:
    """The covariates of some readings, which take on the outlooks' flags.

    None if there are no outlooks and no finer readings, so that the models can skip that work.
    """
    if not expected:
        return None if np.isnan(parts[:, 0]).all() else Covariates.of_parts(parts, rules.steps)
    usable.flags[:] |= expected.flags
    return Covariates(parts, expected.power, expected.reach)


def _announced(rules: Rules, readings: Assessed, outages: Outages) -> Floats | None:
    """The share that was announced to be out around each reading, or None if the farm holds no notice.

    A reading is flagged if a notice was left out.
    """
    if not outages.notices:
        return None
    known_by, width = (readings.period + 1) * rules.period_seconds, MARGIN + 1 + rules.steps
    announced = outages.announced(known_by, readings.period - MARGIN, width, rules.period_seconds, readings.capacity)
    readings.flags[:] |= OUTAGE_TOO_LARGE * announced.is_too_large
    return announced.unavailable


def _with_outages(forecasts: list[Forecasts], rules: Rules, outages: ExpectedOutages | None) -> list[Forecasts]:
    """The models' forecasts from some readings, changed for the outages that are expected at each."""
    forecasts = joined_by_model(forecasts) if outages else forecasts
    for each in forecasts:
        if outages and each.model == HEEDS_OUTAGES:
            outages.apply(each, rules)
    return forecasts


def _flagged(forecasts: list[Forecasts], origins: Assessed) -> list[Forecasts]:
    """These forecasts, with the flags of the readings that they start from."""
    return [each._replace(flags=each.flags | origins.flags) for each in forecasts]
