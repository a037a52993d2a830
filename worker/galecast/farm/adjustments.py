"""Changes to a published forecast, for when the newest readings cannot be taken at their word.

Each takes one origin's values, [step] of MW quantiles and then the masses, and changes them in place.
"""

import numpy as np

from galecast_models.base import EPSILON, MASSES, P_FULL, P_ZERO, Floats

FORGET_HOURS = 12.0  # The time constant with which a reading stops saying anything about the wind.
OUTLOOK_SPREAD = 0.2  # Of an outlook's error, on the scale arcsin(sqrt(x)), where x is a share of capacity.


def widen(values: Floats, levels: Floats, capacity: float, blind_hours: float) -> None:
    """Move quantiles toward what holds for any farm at any time: the arcsine law, which gathers at both bounds."""
    anywhere = capacity * np.sin(np.pi / 2 * levels) ** 2
    weight = 1 - np.exp(-((blind_hours / FORGET_HOURS) ** 2))  # Slow at first, since many alarms end within hours.
    set_quantiles(values, (1 - weight) * values[:, :-MASSES] + weight * anywhere, levels, capacity)


def without_readings(expected: Floats, z: Floats, levels: Floats) -> Floats:
    """Quantiles, as shares of capacity, around what outlooks expect. Where that is NaN, they are the arcsine law's."""
    angle = (np.arcsin(np.sqrt(expected))[:, None] + OUTLOOK_SPREAD * z).clip(0, np.pi / 2)
    return np.sin(np.where(np.isnan(angle), np.pi / 2 * levels, angle)) ** 2


def raise_to_earlier(values: Floats, earlier: Floats, age: int, levels: Floats, capacity: float) -> None:
    """Raise each quantile to that for the same period in `earlier`, the forecast from `age` periods before.

    Readings that may be curtailed are only lower bounds.
    """
    steps = len(values)
    lead = np.arange(1, steps + 1) + age
    quantiles = earlier[np.minimum(lead, steps) - 1, :-MASSES]
    # Past the horizon, the last step's spread grows as a random walk's would.
    median = _medians(quantiles, levels)
    quantiles = median + (quantiles - median) * np.sqrt(np.maximum(lead / steps, 1))[:, None]
    set_quantiles(values, np.maximum(values[:, :-MASSES], quantiles), levels, capacity)


def _medians(quantiles: Floats, levels: Floats) -> Floats:
    """A column with each step's median."""
    return np.array([[np.interp(0.5, levels, step)] for step in quantiles])


def set_quantiles(values: Floats, quantiles: Floats, levels: Floats, capacity: float | Floats) -> None:
    """Write new quantiles, with the masses to match, rounded as any forecast is."""
    at_zero = quantiles <= EPSILON * capacity
    at_full = (quantiles >= (1 - EPSILON) * capacity) & ~at_zero  # With no capacity, the two bounds are one.
    values[:, :-MASSES] = np.where(at_zero, 0.0, np.where(at_full, capacity, quantiles)).round(3)
    values[:, P_ZERO] = np.where(at_zero, levels, 0.0).max(axis=1).round(4)
    values[:, P_FULL] = (1 - np.where(at_full, levels, 1.0).min(axis=1)).round(4)
