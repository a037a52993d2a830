"""What announced outages mean for a farm's learning and forecasts, once its readings have had their say.

The models forecast as if nothing changed: an intraday one with what is out at its origin, and `day-ahead` with the
whole farm. The announced change is then applied to their quantiles.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.farm import doubt
from galecast.farm.events import NEVER, Forecasts
from galecast.farm.flags import OUTAGE, OUTAGE_TOO_LARGE
from galecast.farm.outages import Outages
from galecast.farm.outlooks import latest_issue_time
from galecast.farm.rules import Rules
from galecast_models import outage
from galecast_models.base import MARGIN, MASSES, Floats, Ints, Series
from galecast_models.outage import CAPS, FALSE, SCALES, Belief

MOST_OUT_FOR_LEARNING = 0.1  # With more out, a reading says too little of the whole farm's power curve.
FLAGGED_CHANGE, FLAGGED_OUT = 0.15, 0.5  # A forecast has the flag `outage` from these shares of capacity on.
LEAST_CHANGE = 0.05  # A smaller one is lost among an intraday forecast's other errors.
# The chances that an announced outage, and its announced end, come about. At the announced time they are lower by the
# share UNPUNCTUAL, which fades with this time constant.
P_OUTAGE_HAPPENS, P_END_HAPPENS = 0.9, 0.35
UNPUNCTUAL, UNPUNCTUAL_HOURS = 0.85, 0.5


class ExpectedOutages(NamedTuple):
    """The announced outages around each of some readings, less those that the readings have refuted."""

    unavailable: Floats  # Shares of capacity, by reading and by period, from MARGIN before each to its last step.
    p_capped: Floats  # The chance that it caps export, and does not scale it.
    expected: Floats  # What the outlooks expect of the whole farm, by step. NaN where they have not said.
    flags: Ints

    @classmethod
    def of(cls, announced: Floats, chances: Floats, expected: Floats) -> "ExpectedOutages":
        """What is announced around each reading, weighed by the chance of each case at that reading."""
        is_refuted, unavailable = _is_refuted(chances), announced.copy()
        unavailable[is_refuted, :MARGIN] = 0.0
        unavailable[is_refuted, MARGIN:] = _without_present_outage(unavailable[is_refuted, MARGIN:])
        return cls(unavailable, _chance_of_cap(chances), expected, _flags(unavailable))

    def last_row(self) -> "ExpectedOutages":
        return ExpectedOutages._make(column[-1:].copy() for column in self)

    def limit(self, expected: Floats) -> Floats:
        """What outlooks expect of the farm as it is: with each past period's outage, and then with the newest's."""
        unavailable = self.unavailable[:, np.minimum(np.arange(expected.shape[1]), MARGIN)]
        p_capped, available = self.p_capped[:, None], 1 - unavailable
        limited = p_capped * np.minimum(expected, available) + (1 - p_capped) * expected * available
        return np.where(unavailable > 0, limited, expected)

    def apply(self, forecasts: Forecasts, rules: Rules) -> None:
        """Change intraday forecasts from these readings, in place."""
        before, after = self.unavailable[:, MARGIN, None], self.unavailable[:, MARGIN + 1 :]
        has_changed = abs(after - before) >= LEAST_CHANGE
        # Where nothing changes, the readings already show the limit for the next hour or so.
        periods_since = np.where(has_changed, has_changed.cumsum(axis=1) - 1, np.arange(rules.steps))
        by_then = 1 - UNPUNCTUAL * np.exp(-periods_since * rules.period_seconds / 3600 / UNPUNCTUAL_HOURS)
        p_happens = by_then * np.where(has_changed & (after < before), P_END_HAPPENS, P_OUTAGE_HAPPENS)
        change = _Change(before, np.where(has_changed, after, before), p_happens, self.p_capped[:, None], self.expected)
        _apply(forecasts, rules, change)


@dataclass
class Availability:
    """What a farm's readings have shown of its announced outages."""

    belief: Floats = field(default_factory=outage.start)
    newest: int = NEVER  # The period of the newest reading in an announced outage.

    def copy(self) -> "Availability":
        return Availability(self.belief.copy(), self.newest)

    def update(self, rules: Rules, readings: Series, unavailable: Floats, expected: Floats | None) -> ExpectedOutages:
        """Weigh the notices by some readings. The other arrays begin MARGIN periods before each reading."""
        expected = np.full(unavailable.shape, np.nan) if expected is None else expected[:, : unavailable.shape[1]]
        x, hours = readings.power / readings.capacity, rules.period_seconds / 3600
        chances = outage.update(self.belief, x, unavailable[:, MARGIN].copy(), expected[:, MARGIN].copy(), hours)
        self.newest = int(readings.period[unavailable[:, MARGIN] > 0].max(initial=self.newest))
        return ExpectedOutages.of(unavailable, chances, expected[:, MARGIN + 1 :].copy())

    def note_no_outage(self) -> None:
        """Learn that nothing is announced for the newest reading, so that no outage is under way."""
        outage.update(self.belief, np.zeros(1), np.zeros(1), np.full(1, np.nan), 0.0)

    def since_last_reading(self, unavailable: Floats) -> ExpectedOutages:
        """The outages around readings that cannot be believed, as changes from the last reading that could be."""
        belief, unavailable = self.belief.view(Belief)[0], unavailable.copy()
        unavailable[:, : MARGIN + 1] = belief["unavailable"]
        chances = np.tile(belief["present"], (len(unavailable), 1))
        return ExpectedOutages.of(unavailable, chances, np.full_like(unavailable[:, MARGIN + 1 :], np.nan))

    def apply_day_ahead(self, forecast: Forecasts, rules: Rules, outages: Outages) -> None:
        """Change one day-ahead forecast of the whole farm, in place."""
        belief, origin = self.belief.view(Belief)[0], int(forecast.origin[0])
        is_refuted = _is_refuted(belief["present"]) and belief["unavailable"] >= outage.LEAST_OUT
        first = self.newest if is_refuted else origin
        known_by = latest_issue_time(forecast.origin, rules.period_seconds)
        width = origin - first + 1 + rules.day_ahead_steps
        announced = outages.announced(known_by, np.array([first]), width, rules.period_seconds, forecast.capacity)
        unavailable = _without_present_outage(announced.unavailable) if is_refuted else announced.unavailable
        unavailable = unavailable[:, -rules.day_ahead_steps :]
        p_capped = _chance_of_cap(belief["present"])
        _apply(forecast, rules, _Change(0.0, unavailable, 1 - belief["usual"][FALSE], p_capped, np.nan))
        forecast.flags[:] |= OUTAGE * (unavailable.max() >= FLAGGED_CHANGE) | OUTAGE_TOO_LARGE * announced.is_too_large


def of_whole_farm(readings: Series, announced: Floats | None) -> Series:
    """Readings as the whole farm would have given them, and NaN where too much of it was out to say."""
    if announced is None:
        return readings
    unavailable = announced[:, MARGIN]
    available = np.where(unavailable <= MOST_OUT_FOR_LEARNING, 1 - unavailable, np.nan)
    return readings._replace(power=readings.power / available)


def _is_refuted(chances: Floats) -> NDArray[np.bool_]:
    """Whether the readings show that the present outage is probably not real."""
    return chances[..., FALSE] > 0.5


def _chance_of_cap(chances: Floats) -> Floats:
    """The chance that the present outage caps export, if it is real."""
    return chances[..., CAPS] / (chances[..., CAPS] + chances[..., SCALES])


def _without_present_outage(unavailable: Floats) -> Floats:
    """What is announced by row and period, less the outage of the first period for as long as that lasts."""
    return unavailable - np.minimum.accumulate(unavailable, axis=1)


def _flags(unavailable: Floats) -> Ints:
    is_large = (np.ptp(unavailable, axis=1) >= FLAGGED_CHANGE) | (unavailable.max(axis=1) >= FLAGGED_OUT)
    return np.where(is_large, OUTAGE, 0)


class _Change(NamedTuple):
    """An announced change. Each field can be broadcast to the forecasts' origins and steps."""

    before: Floats | float
    after: Floats
    p_happens: Floats | float  # The chance that it comes about.
    p_capped: Floats | float
    expected: Floats | float


def _apply(forecasts: Forecasts, rules: Rules, change: _Change) -> None:
    levels, (before, after, p_happens, p_capped, expected) = np.array(rules.levels), np.broadcast_arrays(*change)
    capacity = np.broadcast_to(forecasts.capacity[:, None], after.shape)
    highest = forecasts.values[..., len(levels) - 1]
    is_changed = (capacity > 0) & ((after != before) | (highest > (1 - after) * capacity))
    if not is_changed.any():
        return
    values, size = forecasts.values[is_changed], capacity[is_changed][:, None]
    p_happens, p_capped, shares = p_happens[is_changed], p_capped[is_changed], values[:, :-MASSES] / size
    chances = np.column_stack((1 - p_happens, p_happens * p_capped, p_happens * (1 - p_capped)))
    unknown = doubt.without_readings(expected[is_changed], rules.z, levels)
    outage.apply(shares, levels, before[is_changed], after[is_changed], chances, unknown)
    doubt.set_quantiles(values, shares * size, levels, size)
    forecasts.values[is_changed] = values
