"""What the day-ahead network is told of one target period: the power that the sources expect around it, and more."""

import math
from typing import NamedTuple

import numpy as np

from galecast_models.base import Fields, Floats, Ints, clip, floats_in
from galecast_models.compiler import inline, kernel
from galecast_models.quantile.combine import weight_of
from galecast_models.quantile.day_ahead import wind_field
from galecast_models.quantile.day_ahead.wind_field import FEATURES, WindField
from galecast_models.quantile.refine import unstretch
from galecast_models.quantile.snapshot import (
    AVERAGED_CHANNELS,
    BEFORE,
    EAST,
    GIVEN,
    HIGHER,
    IS_POWER,
    LEVEL,
    LOWER,
    NORTH,
    TRUST,
)

EDGES_HOURS = 1.0, 3.0, 7.0  # The spans either side of a target end this far from it.
AROUND_HOURS = 7  # The outlooks are needed for this long either side of a target.
FRESH_HOURS = 24  # A reading says nothing of a target that is further off than this.
RECENT_HOURS = 6.0  # The recent error is a mean over this time, up to the newest reading.
FADES_HOURS = 1.5, 5.0, 20.0
GIVEN_ERROR_HOURS = 2.5
YOUNG_DAYS, DAYS_A_YEAR = 10.0, 365.2425
# A source counts for more at some hours than at others, so its leaning has a constant, a sine and a cosine of the time.
LEANING_TERMS, OFFSET_HOURS = 3, 2.0
# The level starts this far toward the wind field's opinion. It has half of that after so many hours of learning.
FIELD_WEIGHT, FIELD_YOUNG_HOURS = 0.5, 700.0

Target = np.dtype(
    [
        ("level", "f8"),  # The sources' weighted mean, smoothed a little, and moved by the leanings.
        ("room", "f8"),
        ("peak", "f8"),  # From here to `lowest`, each is a difference from that mean.
        ("before", "f8", len(EDGES_HOURS)),
        ("after", "f8", len(EDGES_HOURS)),
        ("lower", "f8"),
        ("higher", "f8"),
        ("earlier_run", "f8"),
        ("highest", "f8"),
        ("lowest", "f8"),
        ("revision", "f8"),  # The mean size of the difference from the run before.
        ("has_earlier_run", "f8"),
        ("disagreement", "f8"),  # Among the sources.
        ("has_several", "f8"),
        ("field", "f8"),  # The wind field's opinion, less the mean.
        ("field_maturity", "f8"),
        ("turning", "f8"),  # How much the wind's direction changes over the hours around.
        ("share_of_power", "f8"),  # The weight that power outlooks have in the mean.
        ("lead", "f8"),
        ("usual_error", "f8"),
        ("youth", "f8"),
        ("fades", "f8", len(FADES_HOURS)),  # From here on, each is zero unless there is a recent reading.
        ("newest_error", "f8", 2),
        ("recent_error", "f8", 2),
        ("to_reading", "f8", 2),
        ("is_stopped", "f8"),
        ("time_of_day", "f8"),  # An angle. The network is not given this or what follows.
        ("time_of_year", "f8"),  # An angle.
        ("direction", "f8"),  # An angle, or NaN.
        ("given", "f8"),  # The mean of the power outlooks as they were given, with their newest error fading.
        ("trust", "f8"),
        ("gap_hours", "f8"),  # To the nearest period that a source has a value for.
    ],
    align=True,
)
NUMBERS = floats_in(Target)
INPUTS = NUMBERS - 6  # The network is given the fields before `time_of_day`.


class Periods(NamedTuple):
    """A row of consecutive periods, with what is known of them when one forecast is issued."""

    levels: Floats  # By source, period and channel.
    errors: Floats  # Each source's usual squared error.
    places: Ints  # Each source's, in the wind field.
    field: Floats  # A WindField.
    # How far the level moves toward each source, beyond its weight in the mean, and then toward the field. By term.
    leanings: Floats
    readings: Floats  # Shares of capacity by period, and NaN where there is none or it is after the origin.
    first: int  # The row's first period.
    origin: int  # Its place in the row. It may lie before the first.
    per_hour: float
    days_learned: float


def periods_in(hours: float, periods_per_day: float) -> int:
    return max(math.ceil(hours * periods_per_day / 24), 1)


@inline
def _mean(values: Floats, first: int, last: int) -> float:
    """The mean from one place to another. Places beyond the ends count as the ends."""
    total = 0.0
    for at in range(first, last + 1):
        total += values[min(max(at, 0), len(values) - 1)]
    return total / (last + 1 - first)


@inline
def weights_of(known: Periods) -> Floats:
    weights = np.empty(len(known.errors))
    for i, error in enumerate(known.errors):
        weights[i] = weight_of(error)
    return weights


@inline
def _combine(known: Periods, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The sources' weighted mean by channel and period, their weighted variance, and the best one's usual error."""
    sources, columns, _ = known.levels.shape
    mean, variance, error = np.zeros((AVERAGED_CHANNELS, columns)), np.zeros(columns), np.ones(columns)
    for at in range(columns):
        total, squares = 0.0, 0.0
        for i in range(sources):
            level = known.levels[i, at, LEVEL]
            if not math.isnan(level):
                total, squares = total + weights[i], squares + weights[i] * level**2
                error[at] = min(error[at], known.errors[i])
                for channel in range(AVERAGED_CHANNELS):
                    mean[channel, at] += weights[i] * known.levels[i, at, channel]
        for channel in range(AVERAGED_CHANNELS):
            mean[channel, at] /= total  # This is NaN if no source has a value.
        variance[at] = max(squares / total - mean[LEVEL, at] ** 2, 0.0) if total else 0.0
    return mean, variance, error


@inline
def _fill_gaps(mean: Floats, error: Floats) -> Floats:
    """Give each period that has no value those of the nearest that has. Returns how many periods away that is."""
    columns = mean.shape[1]
    gaps, nearest = np.full(columns, np.inf), np.arange(columns)
    for direction in (1, -1):
        last = -1
        for step in range(columns):
            at = step if direction == 1 else columns - 1 - step
            last = last if math.isnan(mean[LEVEL, at]) else at
            if last >= 0 and abs(at - last) < gaps[at]:
                gaps[at], nearest[at] = abs(at - last), last
    for at in range(columns):
        error[at] = error[nearest[at]]
        for channel in range(AVERAGED_CHANNELS):
            mean[channel, at] = mean[channel, nearest[at]]
    return gaps


@inline
def _describe_surroundings(x: Fields, mean: Floats, at: int, smooth: float, per_hour: float) -> None:
    level, inner = mean[LEVEL], 0
    x.peak = 3 * (level[at] - smooth)
    for i in range(len(EDGES_HOURS)):
        outer = max(int(EDGES_HOURS[i] * per_hour), 1)
        inner = min(inner + 1, outer)
        x.before[i] = 3 * (_mean(level, at - outer, at - inner) - smooth)
        x.after[i] = 3 * (_mean(level, at + inner, at + outer) - smooth)
        inner = outer
    near, middle = max(int(EDGES_HOURS[0] * per_hour), 1), max(int(EDGES_HOURS[1] * per_hour), 1)
    x.lower = 4 * (_mean(mean[LOWER], at - near, at + near) - smooth)
    x.higher = 4 * (_mean(mean[HIGHER], at - near, at + near) - smooth)
    x.earlier_run = 4 * (_mean(mean[BEFORE], at - near, at + near) - smooth)
    for other in range(max(at - middle, 0), min(at + middle + 1, len(level))):
        x.highest, x.lowest = max(x.highest, 3 * (level[other] - smooth)), min(x.lowest, 3 * (level[other] - smooth))
        x.revision += 6 * abs(mean[BEFORE, other] - level[other]) / (2 * middle + 1)
    x.has_earlier_run = x.revision > 1e-9
    steadiness = math.hypot(_mean(mean[EAST], at - middle, at + middle), _mean(mean[NORTH], at - middle, at + middle))
    x.turning = 2 * math.sqrt(max(1 - steadiness, 0.0)) if steadiness else 0.0


@inline
def _describe_reading(x: Fields, known: Periods, mean: Floats, gaps: Floats, at: int) -> None:
    level = mean[LEVEL]
    newest = min(known.origin, len(level) - 1)
    earliest = max(known.origin - max(int(RECENT_HOURS * known.per_hour), 1) + 1, 0)
    while newest >= earliest and math.isnan(known.readings[newest]):
        newest -= 1
    hours = (at - newest) / known.per_hour
    if newest < earliest or hours >= FRESH_HOURS:
        return
    total, count = 0.0, 0
    for other in range(earliest, newest + 1):
        if not math.isnan(known.readings[other]) and gaps[other] <= known.per_hour:
            total, count = total + known.readings[other] - level[other], count + 1
    reading, recent = known.readings[newest], total / max(count, 1)
    error = (reading - level[newest]) * (gaps[newest] <= known.per_hour)
    for i in range(len(FADES_HOURS)):
        x.fades[i] = math.exp(-hours / FADES_HOURS[i]) * (1 - (hours / FRESH_HOURS) ** 4)
    for i in range(2):
        x.newest_error[i], x.recent_error[i] = 6 * error * x.fades[i], 6 * recent * x.fades[i + 1]
        x.to_reading[i] = 6 * (reading - x.level) * x.fades[i]
    if mean[IS_POWER, newest] and not gaps[newest]:
        x.given += (reading - mean[GIVEN, newest] / mean[IS_POWER, newest]) * math.exp(-hours / GIVEN_ERROR_HOURS)
    x.is_stopped = 2 * x.fades[2] * (reading < 0.01) * clip(-4 * recent, 0, 1)


@inline
def _offset(levels: Floats, mean: Floats, at: int, near: int) -> float:
    """How far one source lies from the sources' mean, on average over the places near this one."""
    total = 0.0
    for other in range(max(at - near, 0), min(at + near + 1, len(mean))):
        if not math.isnan(levels[other, LEVEL]):
            total += levels[other, LEVEL] - mean[other]
    return total / (2 * near + 1)


@inline
def time_of_day(known: Periods, at: int) -> float:
    per_day = 24 * known.per_hour
    return 2 * math.pi * ((known.first + at) % per_day / per_day)


@inline
def _field_offset(x: Fields, known: Periods, weights: Floats, at: int, smooth: float) -> float:
    """How far the wind field's opinion lies from the sources' mean, scaled down while the field is young."""
    field, features = known.field.view(WindField)[0], np.empty(FEATURES)
    if not field.hours_learned:
        return 0.0
    usual = wind_field.describe(known.levels, weights, known.places, at, x.time_of_day, known.per_hour, features)
    if math.isnan(usual):
        return 0.0
    x.field_maturity = field.hours_learned / (field.hours_learned + FIELD_YOUNG_HOURS)
    opinion = clip(unstretch(usual + wind_field.correction(field, features)), 0, 1)
    offset: float = (opinion - smooth) * x.field_maturity * (1 - x.share_of_power)
    x.field = 8 * offset
    return offset


@inline
def _describe_level(x: Fields, known: Periods, weights: Floats, mean: Floats, at: int, offsets: Floats) -> float:
    """Fill the level, and the offsets that the leanings multiply. Returns the level before they have moved it."""
    near, around = max(int(EDGES_HOURS[0] * known.per_hour), 1), max(int(OFFSET_HOURS * known.per_hour), 1)
    smooth = _mean(mean[LEVEL], at - near, at + near)
    to_field = _field_offset(x, known, weights, at, smooth)
    level, terms = smooth + FIELD_WEIGHT * to_field, (1.0, 0.5 * math.sin(x.time_of_day), 0.5 * math.cos(x.time_of_day))
    for i in range(len(offsets)):
        offset = _offset(known.levels[i], mean[LEVEL], at, around) if i < len(weights) else to_field
        for term in range(LEANING_TERMS):
            offsets[i, term] = offset * terms[term]
            level += known.leanings[i, term] * offsets[i, term]
    x.level = clip(level, 0, 1)
    x.room = 2 * math.sqrt(x.level * (1 - x.level))
    return smooth


@kernel
def describe(known: Periods, first: int, count: int) -> tuple[Floats, Floats]:
    """Each of `count` targets from the place `first` on, as a Target; and what the leanings multiply at each."""
    weights = weights_of(known)
    mean, variance, error = _combine(known, weights)
    gaps, near = _fill_gaps(mean, error), max(int(EDGES_HOURS[0] * known.per_hour), 1)
    numbers, offsets = np.zeros((count, NUMBERS)), np.zeros((count, len(known.leanings), LEANING_TERMS))
    for row in range(count):
        x, at = numbers[row].view(Target)[0], first + row
        x.gap_hours = gaps[at] / known.per_hour
        if math.isinf(x.gap_hours):
            continue
        x.time_of_day = time_of_day(known, at)
        x.time_of_year = 2 * math.pi * ((known.first + at) / (24 * known.per_hour) / DAYS_A_YEAR % 1)
        east, north = mean[EAST, at], mean[NORTH, at]
        x.direction = math.atan2(east, north) if east or north else math.nan
        x.trust, x.share_of_power, x.given = mean[TRUST, at], mean[IS_POWER, at], mean[GIVEN, at] / mean[IS_POWER, at]
        smooth = _describe_level(x, known, weights, mean, at, offsets[row])
        _describe_surroundings(x, mean, at, smooth, known.per_hour)
        present = 0
        for level in known.levels[:, at, LEVEL]:
            present += not math.isnan(level)
        x.disagreement, x.has_several = 8 * math.sqrt(_mean(variance, at - near, at + near)), present > 1
        x.lead = min((at - known.origin) / known.per_hour / 24, 2.0)
        x.usual_error = clip(math.log(max(error[at], 1e-4) / 0.025), -1.5, 1.5)
        x.youth = YOUNG_DAYS / (YOUNG_DAYS + known.days_learned)
        _describe_reading(x, known, mean, gaps, at)
    return numbers, offsets
