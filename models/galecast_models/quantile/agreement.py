"""Whether a source of outlooks still agrees with the meter, and which unit it has changed to if it does not.

Doubt is a cumulative sum (Page's CUSUM) of the squared error as a multiple of the usual one, less an allowance.
Runs that differ far more than usual from the ones before add to it, and impossible values set it to ALARM at once.

From WARNING on, a source is reported but still used, since bad weather for forecasting can raise doubt that far. At
ALARM it is set aside. It is used again once its doubt is back at zero, or once it fits the meter under a usual unit.
"""

import math

import numpy as np

from galecast_models.base import EARLIER, MARGIN, VALUE, Floats, Record
from galecast_models.compiler import inline, kernel

# What a source's values may have to be divided by, to give the unit that it began with.
SPEED_UNITS = 1.0, 3.6, 1 / 3.6, 1.944, 1 / 1.944, 2.237, 1 / 2.237  # For km/h, knots and miles an hour.
POWER_UNITS = 1.0, 1e3, 1e-3, 1e6, 1e-6, 1.0, 1.0
UNITS = len(SPEED_UNITS)

WARNING, ALARM = 65.0, 130.0  # In multiples of the usual squared error, times hours.
ALLOWED, MOST_COUNTED = 2.0, 12.0  # Of those multiples.
SHORTFALL_WEIGHT = 0.6  # Power below the outlook counts for less, since a stopped turbine explains it too.
LEAST_ERROR, START_ERROR = 0.001, 0.05
ALLOWED_REVISION, LEAST_REVISION, REVISED_POINTS = 12.0, 0.5, 3  # The first is a multiple, and the second in (m/s)^2.
MEMORY_HOURS, RELEARNING_MEMORY_HOURS, MATURE_HOURS = 720.0, 72.0, 168.0
# No wind is faster than this, or than this many times its usual speed; and no farm gives this many times its capacity.
FASTEST_WIND, MOST_USUAL_SPEEDS, MOST_CAPACITIES = 60.0, 4.0, 20.0

TRIAL_HOURS, LEAST_TRIAL_HOURS = 48.0, 12.0  # The trial of units has this long a memory, and needs this much evidence.
LEAST_VARIANCE = 0.015  # A farm whose power varies less than this is stopped, or says nothing about the unit.
GOOD_FIT = 0.5  # A unit fits if its squared error is near the usual one, and at most this share of the variance.
RELEARN_HOURS = 96.0  # A source that has been set aside for this long, while the farm ran, is learned anew.

# A source that has just been added starts with zeros.
Agreement = np.dtype(
    [
        ("unit", "f8"),  # A place in SPEED_UNITS or POWER_UNITS.
        ("doubt", "f8"),
        ("is_set_aside", "f8"),
        ("hours_seen", "f8"),
        ("usual_error", "f8"),  # These three are moving averages: of the squared error,
        ("usual_speed", "f8"),  # of the speed,
        ("usual_revision", "f8"),  # and of the square of a speed less that in the run before.
        ("hours_set_aside", "f8"),  # Counted only while the farm runs.
        ("trial_hours", "f8"),
        ("trial_mean", "f8"),
        ("trial_square", "f8"),
        ("trial_errors", "f8", UNITS),  # The mean squared error under each unit.
    ],
    align=True,
)


@inline
def unit_factor(unit: float, is_power: bool) -> float:
    return POWER_UNITS[int(unit)] if is_power else SPEED_UNITS[int(unit)]


@inline
def _add_doubt(agreement: Record, amount: float) -> None:
    """Change the doubt, and set the source aside or take it back if that reaches a limit."""
    agreement.doubt = min(max(agreement.doubt + amount, 0.0), ALARM)
    if agreement.doubt == ALARM and not agreement.is_set_aside:
        agreement.is_set_aside = 1.0
        agreement.hours_set_aside = agreement.trial_hours = 0.0
    # A source that is learned anew has a usual error to match, however poor it is, so it must pass the trial.
    elif agreement.doubt == 0 and agreement.hours_set_aside < RELEARN_HOURS:
        agreement.is_set_aside = 0.0


@inline
def is_mismatched(agreement: Record) -> bool:
    return bool(agreement.is_set_aside or agreement.doubt >= WARNING)


@inline
def is_learning(agreement: Record) -> bool:
    return bool(not agreement.is_set_aside or agreement.hours_set_aside >= RELEARN_HOURS)


@inline
def _rate(agreement: Record, hours: float) -> float:
    """How far what is usual moves toward one period."""
    memory = RELEARNING_MEMORY_HOURS if agreement.is_set_aside else min(agreement.hours_seen + hours, MEMORY_HOURS)
    return float(min(hours / memory, 1.0) * is_learning(agreement))


@inline
def is_impossible(agreement: Record, value: float, is_power: bool) -> bool:
    """Whether a value, in m/s or as a share of capacity, cannot be right."""
    if is_power:
        return abs(value) > MOST_CAPACITIES
    is_mature = agreement.hours_seen > MATURE_HOURS and agreement.usual_speed > 1
    return bool(value > FASTEST_WIND or (is_mature and value > MOST_USUAL_SPEEDS * max(agreement.usual_speed, 4.0)))


@kernel
def check_runs(agreement: Record, points: Floats, is_power: bool, scale: float, hours: float) -> None:
    """Weigh what the runs themselves show at one origin. Dividing by `scale` gives m/s, or a share of capacity."""
    squares, count = 0.0, 0
    for at in range(MARGIN, len(points)):
        if is_impossible(agreement, points[at, VALUE] / scale, is_power):
            _add_doubt(agreement, ALARM)
        if not (is_power or math.isnan(points[at, EARLIER])):
            squares, count = squares + ((points[at, VALUE] - points[at, EARLIER]) / scale) ** 2, count + 1
    if count >= REVISED_POINTS:
        multiple = squares / count / (agreement.usual_revision + LEAST_REVISION)
        if agreement.hours_seen > MATURE_HOURS and multiple > ALLOWED_REVISION:
            _add_doubt(agreement, hours * (multiple - ALLOWED_REVISION))
        agreement.usual_revision += _rate(agreement, hours) * (squares / count - agreement.usual_revision)


@inline
def _squared_error(expected: float, x: float) -> float:
    """The squared error, made larger near the bounds, where errors are usually smaller."""
    level = (x + expected) / 2
    return (x - expected) ** 2 / (0.3 + 5 * level * (1 - level))


@inline
def compare(agreement: Record, speed: float, expected: float, x: float, hours: float) -> None:
    """Weigh one period of so many hours, in which the source expected one share of capacity and `x` was observed."""
    youth = max(1 - agreement.hours_seen / MATURE_HOURS, 0.0)
    usual, error = agreement.usual_error + LEAST_ERROR + START_ERROR * youth, _squared_error(expected, x)
    multiple = error / usual * (SHORTFALL_WEIGHT if x < expected else 1.0)
    _add_doubt(agreement, hours * (min(multiple, MOST_COUNTED) - ALLOWED))
    rate = _rate(agreement, hours)
    agreement.usual_error += rate * (min(error, MOST_COUNTED * usual) - agreement.usual_error)
    agreement.usual_speed += rate * (speed - agreement.usual_speed)
    agreement.hours_seen += hours


@inline
def try_units(agreement: Record, expected: Floats, x: float, hours: float) -> None:
    """Weigh what a source that is set aside expected under each unit, and take it back under one that fits."""
    agreement.trial_hours += hours
    is_relearning = agreement.hours_set_aside >= RELEARN_HOURS
    rate = hours / min(agreement.trial_hours, MATURE_HOURS if is_relearning else TRIAL_HOURS)
    agreement.trial_mean += rate * (x - agreement.trial_mean)
    agreement.trial_square += rate * (x * x - agreement.trial_square)
    best = 0
    for unit in range(UNITS):
        agreement.trial_errors[unit] += rate * (_squared_error(expected[unit], x) - agreement.trial_errors[unit])
        best = unit if agreement.trial_errors[unit] < agreement.trial_errors[best] else best
    variance = agreement.trial_square - agreement.trial_mean**2
    if variance < LEAST_VARIANCE:
        return
    agreement.hours_set_aside += hours
    limit = min(GOOD_FIT * variance, ALLOWED * (agreement.usual_error + LEAST_ERROR))
    if agreement.trial_hours >= LEAST_TRIAL_HOURS and agreement.trial_errors[best] < limit:
        agreement.unit, agreement.doubt, agreement.is_set_aside = best, 0.0, 0.0
