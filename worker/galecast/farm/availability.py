"""What announced outages mean for a farm's learning and forecasts, once its readings have had their say.

The models forecast as if nothing changed: an intraday one with what is out at its origin, and `day-ahead` with the
whole farm. The announced change is then applied to their quantiles.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from galecast.farm import doubt
from galecast.farm.events import NEVER, Forecasts
from galecast.farm.flags import OUTAGE, OUTAGE_TOO_LARGE
from galecast.farm.outages import Outages
from galecast.farm.rules import Rules
from galecast_models import outage
from galecast_models.base import MARGIN, MASSES, Floats, Ints, Series
from galecast_models.outage import CAPS, FALSE, SCALES, Belief

MOST_OUT_FOR_LEARNING = 0.1  # With more out, a reading says too little of the whole farm's power curve.
FLAGGED_CHANGE, FLAGGED_OUT = 0.15, 0.5  # A forecast has the flag `outage` from these shares of capacity on.
LEAST_CHANGE = 0.05  # A smaller one is lost among an intraday forecast's other errors.
# The chances that an announced outage, and its announced end, come about. At the announced time they are lower by the
# share UNPUNCTUAL, which fades with this time constant.
OUTAGE_HOLDS, END_HOLDS = 0.9, 0.35
UNPUNCTUAL, UNPUNCTUAL_HOURS = 0.85, 0.5


class Believed(NamedTuple):
    """The outages around each of some readings, less what the readings have refuted."""

    out: Floats  # The share of capacity, by reading and by period, from MARGIN before the reading's to its last step.
    caps: Floats  # The chance that it caps export, and does not scale it.
    expected: Floats  # What the outlooks expect of the whole farm, by step. NaN where they have not said.
    flags: Ints

    def last_row(self) -> "Believed":
        return Believed._make(column[-1:].copy() for column in self)

    def limit(self, expected: Floats) -> Floats:
        """What outlooks expect of the farm as it is: with each past period's outage, and then with the newest's."""
        out = self.out[:, np.minimum(np.arange(expected.shape[1]), MARGIN)]
        limited = self.caps[:, None] * np.minimum(expected, 1 - out) + (1 - self.caps[:, None]) * expected * (1 - out)
        return np.where(out > 0, limited, expected)

    def apply(self, forecasts: Forecasts, rules: Rules) -> None:
        """Change intraday forecasts from these readings, in place."""
        before, after = self.out[:, MARGIN, None], self.out[:, MARGIN + 1 :]
        has_changed = abs(after - before) >= LEAST_CHANGE
        # Where nothing changes, the readings already show the limit for the next hour or so.
        periods_since = np.where(has_changed, has_changed.cumsum(axis=1) - 1, np.arange(rules.steps))
        by_then = 1 - UNPUNCTUAL * np.exp(-periods_since * rules.period_seconds / 3600 / UNPUNCTUAL_HOURS)
        holds = by_then * np.where(has_changed & (after < before), END_HOLDS, OUTAGE_HOLDS)
        change = _Change(before, np.where(has_changed, after, before), holds, self.caps[:, None], self.expected)
        _apply(forecasts, rules, change)


@dataclass
class Availability:
    """What a farm's readings have shown of its announced outages."""

    belief: Floats = field(default_factory=outage.start)
    newest: int = NEVER  # The period of the newest reading in an announced outage.

    def copy(self) -> "Availability":
        return Availability(self.belief.copy(), self.newest)

    def update(self, rules: Rules, readings: Series, out: Floats, expected: Floats | None) -> Believed:
        """Weigh the notices by some readings. `out` and `expected` are laid out around each, from MARGIN before."""
        expected = np.full(out.shape, np.nan) if expected is None else expected[:, : out.shape[1]]
        x, hours = readings.power / readings.capacity, rules.period_seconds / 3600
        chances = outage.update(self.belief, x, out[:, MARGIN].copy(), expected[:, MARGIN].copy(), hours)
        self.newest = int(readings.period[out[:, MARGIN] > 0].max(initial=self.newest))
        is_refuted, out = chances[:, FALSE] > 0.5, out.copy()
        out[is_refuted, :MARGIN] = 0.0
        out[is_refuted, MARGIN:] = _without_present_outage(out[is_refuted, MARGIN:])
        caps = chances[:, CAPS] / (chances[:, CAPS] + chances[:, SCALES])
        return Believed(out, caps, expected[:, MARGIN + 1 :].copy(), _flags(out))

    def note_no_outage(self) -> None:
        """Do as `update` does for readings with nothing announced."""
        belief = self.belief.view(Belief)[0]
        belief["present"], belief["out"] = belief["usual"], 0.0

    def apply_day_ahead(self, forecast: Forecasts, rules: Rules, outages: Outages) -> None:
        """Change one day-ahead forecast of the whole farm, in place."""
        belief, origin = self.belief.view(Belief)[0], int(forecast.origin[0])
        is_refuted = belief["present"][FALSE] > 0.5 and belief["out"] >= outage.LEAST_OUT
        first, known_by = self.newest if is_refuted else origin, (forecast.origin + 2) * rules.period_seconds - 1
        width = origin - first + 1 + rules.day_ahead_steps
        announced = outages.announced(known_by, np.array([first]), width, rules.period_seconds, forecast.capacity)
        out = (_without_present_outage(announced.out) if is_refuted else announced.out)[:, -rules.day_ahead_steps :]
        caps = belief["present"][CAPS] / (belief["present"][CAPS] + belief["present"][SCALES])
        _apply(forecast, rules, _Change(0.0, out, 1 - belief["usual"][FALSE], caps, np.nan))
        forecast.flags[:] |= OUTAGE * (out.max() >= FLAGGED_CHANGE) | OUTAGE_TOO_LARGE * announced.is_too_large


def of_whole_farm(readings: Series, out: Floats) -> Series:
    """Readings as the whole farm would have given them, and NaN where too much of it was out to say."""
    return readings._replace(power=readings.power / np.where(out <= MOST_OUT_FOR_LEARNING, 1 - out, np.nan))


def _without_present_outage(out: Floats) -> Floats:
    """What is announced by row and period, less the outage of the first period for as long as that lasts."""
    return out - np.minimum.accumulate(out, axis=1)


def _flags(out: Floats) -> Ints:
    return np.where((np.ptp(out, axis=1) >= FLAGGED_CHANGE) | (out.max(axis=1) >= FLAGGED_OUT), OUTAGE, 0)


class _Change(NamedTuple):
    """An announced change. Each field can be broadcast to the forecasts' origins and steps."""

    before: Floats | float
    after: Floats
    holds: Floats | float  # The chance that it comes about.
    caps: Floats | float
    expected: Floats | float


def _apply(forecasts: Forecasts, rules: Rules, change: _Change) -> None:
    levels, (before, after, holds, caps, expected) = np.array(rules.levels), np.broadcast_arrays(*change)
    capacity = np.broadcast_to(forecasts.capacity[:, None], after.shape)
    highest = forecasts.values[..., len(levels) - 1]
    is_changed = (capacity > 0) & ((after != before) | (highest > (1 - after) * capacity))
    if not is_changed.any():
        return
    values, size = forecasts.values[is_changed], capacity[is_changed][:, None]
    holds, caps, shares = holds[is_changed], caps[is_changed], values[:, :-MASSES] / size
    chances = np.column_stack((1 - holds, holds * caps, holds * (1 - caps)))
    unknown = doubt.without_readings(expected[is_changed], rules.z, levels)
    outage.apply(shares, levels, before[is_changed], after[is_changed], chances, unknown)
    doubt.set_quantiles(values, shares * size, levels, size)
    forecasts.values[is_changed] = values
