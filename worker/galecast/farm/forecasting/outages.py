"""Changing forecasts for announced outages.

The models forecast as if nothing changed: an intraday one with what is out at its origin, and `day-ahead` with the
whole farm. The announced change is then applied to their quantiles.
"""

from typing import NamedTuple

import numpy as np

from galecast.farm import adjustments
from galecast.farm.events import Forecasts
from galecast.farm.flags import OUTAGE, OUTAGE_TOO_LARGE
from galecast.farm.learning.availability import FLAGGED_CHANGE, ExpectedOutages, OutagesAhead
from galecast.farm.rules import Rules
from galecast_models import outage
from galecast_models.base import MASSES, PADDING, Floats

LEAST_CHANGE = 0.05  # A smaller one is lost among an intraday forecast's other errors.
# The chances that an announced outage, and its announced end, come about. At the announced time they are lower by the
# share UNPUNCTUAL, which fades with this time constant.
P_OUTAGE_HAPPENS, P_END_HAPPENS = 0.9, 0.35
UNPUNCTUAL, UNPUNCTUAL_HOURS = 0.85, 0.5


class _Change(NamedTuple):
    """An announced change. Each field can be broadcast to the forecasts' origins and steps."""

    before: Floats | float
    after: Floats
    p_happens: Floats | float  # The chance that it comes about.
    p_capped: Floats | float
    expected: Floats | float


def allow_in_intraday(
    forecasts: Forecasts, rules: Rules, outages: ExpectedOutages, is_under_way: bool = False
) -> Forecasts:
    """An intraday model's forecasts from some readings, changed for the outages that are expected around each.

    `is_under_way` says that a new outage had begun when it was announced, so that it cannot begin late.
    """
    before, after = outages.unavailable[:, PADDING, None], outages.unavailable[:, PADDING + 1 :]
    has_changed = abs(after - before) >= LEAST_CHANGE
    # Where nothing changes, the readings already show the limit for the next hour or so.
    periods_since = np.where(has_changed, has_changed.cumsum(axis=1) - 1, np.arange(after.shape[1]))
    by_then = 1 - UNPUNCTUAL * np.exp(-periods_since * rules.period_seconds / 3600 / UNPUNCTUAL_HOURS)
    by_then[is_under_way & has_changed & (after > before)] = 1.0
    p_happens = by_then * np.where(has_changed & (after < before), P_END_HAPPENS, P_OUTAGE_HAPPENS)
    after = np.where(has_changed, after, before)
    return _changed(forecasts, rules, _Change(before, after, p_happens, outages.p_capped[:, None], outages.expected))


def allow_in_day_ahead(forecast: Forecasts, rules: Rules, outages: OutagesAhead) -> Forecasts:
    """One day-ahead forecast of the whole farm, changed and flagged for the outages in its steps."""
    flags = OUTAGE * (outages.unavailable.max() >= FLAGGED_CHANGE) | OUTAGE_TOO_LARGE * outages.is_too_large
    change = _Change(0.0, outages.unavailable[None], outages.p_real, outages.p_capped, np.nan)
    return _changed(forecast, rules, change)._replace(flags=forecast.flags | flags)


def _changed(forecasts: Forecasts, rules: Rules, change: _Change) -> Forecasts:
    levels, (before, after, p_happens, p_capped, expected) = np.array(rules.levels), np.broadcast_arrays(*change)
    capacity = np.broadcast_to(forecasts.capacity[:, None], after.shape)
    highest = forecasts.values[..., len(levels) - 1]
    is_changed = (capacity > 0) & ((after != before) | (highest > (1 - after) * capacity))
    if not is_changed.any():
        return forecasts
    steps, size = forecasts.values[is_changed], capacity[is_changed][:, None]
    p_happens, p_capped, shares = p_happens[is_changed], p_capped[is_changed], steps[:, :-MASSES] / size
    chances = np.column_stack((1 - p_happens, p_happens * p_capped, p_happens * (1 - p_capped)))
    unknown = adjustments.without_readings(expected[is_changed], rules.z, levels)
    outage.apply(shares, levels, before[is_changed], after[is_changed], chances, unknown)
    adjustments.set_quantiles(steps, shares * size, levels, size)
    values = forecasts.values.copy()
    values[is_changed] = steps
    return forecasts._replace(values=values)
