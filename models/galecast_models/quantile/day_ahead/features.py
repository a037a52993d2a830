"""What the day-ahead network is told of one target period: the power that the sources expect around it, and more."""

import math
from typing import NamedTuple

import numpy as np

from galecast_models.base import Floats, Record, clip, floats_in
from galecast_models.compiler import inline, kernel
from galecast_models.quantile.source import BEFORE, CHANNELS, EAST, HIGHER, LEVEL, LOWER, NORTH, blend, weight_of

EDGES_HOURS = 1.0, 3.0, 7.0  # The spans either side of a target end this far from it.
AROUND_HOURS, FRESH_HOURS = 7, 24  # A reading says nothing of a target that is further off than the second.
RECENT_HOURS = 6.0  # The recent error is a mean over this time, up to the newest reading.
FADES_HOURS = 1.5, 5.0, 20.0
YOUNG_DAYS, DAYS_A_YEAR = 10.0, 365.2425
# A source counts for more at some hours than at others, so its leaning has a constant, a sine and a cosine of the time.
LEANING_TERMS, OFFSET_HOURS = 3, 2.0

Inputs = np.dtype(
    [
        ("level", "f8"),  # The sources' weighted mean, smoothed a little, and moved toward the better sources.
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
        ("gap_hours", "f8"),  # To the nearest period that a source has a value for.
    ],
    align=True,
)
NUMBERS = floats_in(Inputs)
INPUTS = NUMBERS - 4  # The network's.


class Known(NamedTuple):
    """What is known when one forecast is issued, for a row of consecutive periods."""

    levels: Floats  # By source, period and channel.
    errors: Floats  # Each source's usual squared error.
    leanings: Floats  # How far the level moves toward each source, beyond its weight in the mean. By source and term.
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
def _combine(known: Known) -> tuple[Floats, Floats, Floats]:
    """The sources' weighted mean by channel and period, their weighted variance, and the best one's usual error."""
    sources, columns, _ = known.levels.shape
    mean, variance, error = np.zeros((CHANNELS, columns)), np.zeros(columns), np.ones(columns)
    weights = np.array([weight_of(each) for each in known.errors])
    values = np.empty(sources)
    for at in range(columns):
        for channel in range(CHANNELS):
            for i in range(sources):
                value = known.levels[i, at, channel]
                values[i] = known.levels[i, at, LEVEL] if math.isnan(value) else value
            mean[channel, at] = blend(values, weights)
        if not math.isnan(mean[LEVEL, at]):
            for i in range(sources):
                values[i] = known.levels[i, at, LEVEL] ** 2
                error[at] = error[at] if math.isnan(values[i]) else min(error[at], known.errors[i])
            variance[at] = max(blend(values, weights) - mean[LEVEL, at] ** 2, 0.0)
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
        for channel in range(CHANNELS):
            mean[channel, at] = mean[channel, nearest[at]]
    return gaps


@inline
def _describe_surroundings(x: Record, mean: Floats, at: int, smooth: float, per_hour: float) -> None:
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
    x.has_earlier_run = x.revision > 0


@inline
def _describe_reading(x: Record, known: Known, level: Floats, gaps: Floats, at: int) -> None:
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
    x.is_stopped = 2 * x.fades[2] * (reading < 0.01) * clip(-4 * recent, 0, 1)


@inline
def _offset(levels: Floats, mean: Floats, at: int, near: int) -> float:
    """How far one source lies from the sources' mean, on average over the places near this one."""
    total = 0.0
    for other in range(max(at - near, 0), min(at + near + 1, len(mean))):
        if not math.isnan(levels[other, LEVEL]):
            total += levels[other, LEVEL] - mean[other]
    return total / (2 * near + 1)


@kernel
def describe(known: Known, first: int, count: int) -> tuple[Floats, Floats]:
    """The Inputs of `count` targets from the place `first` on, and what the leanings multiply at each."""
    mean, variance, error = _combine(known)
    gaps, sources = _fill_gaps(mean, error), len(known.errors)
    numbers, offsets = np.zeros((count, NUMBERS)), np.zeros((count, sources, LEANING_TERMS))
    near, per_day = max(int(EDGES_HOURS[0] * known.per_hour), 1), 24 * known.per_hour
    for row in range(count):
        x, at = numbers[row].view(Inputs)[0], first + row
        x.gap_hours = gaps[at] / known.per_hour
        if math.isinf(x.gap_hours):
            continue
        x.time_of_day = 2 * math.pi * ((known.first + at) % per_day / per_day)
        x.time_of_year = 2 * math.pi * ((known.first + at) / per_day / DAYS_A_YEAR % 1)
        east, north = mean[EAST, at], mean[NORTH, at]
        x.direction = math.atan2(east, north) if east or north else math.nan
        smooth = level = _mean(mean[LEVEL], at - near, at + near)
        present, terms = 0, (1.0, 0.5 * math.sin(x.time_of_day), 0.5 * math.cos(x.time_of_day))
        for i in range(sources):
            present += not math.isnan(known.levels[i, at, LEVEL])
            offset = _offset(known.levels[i], mean[LEVEL], at, max(int(OFFSET_HOURS * known.per_hour), 1))
            for term in range(LEANING_TERMS):
                offsets[row, i, term] = offset * terms[term]
                level += known.leanings[i, term] * offsets[row, i, term]
        x.level = clip(level, 0, 1)
        x.room = 2 * math.sqrt(x.level * (1 - x.level))
        _describe_surroundings(x, mean, at, smooth, known.per_hour)
        x.disagreement, x.has_several = 8 * math.sqrt(_mean(variance, at - near, at + near)), present > 1
        x.lead = min((at - known.origin) / known.per_hour / 24, 2.0)
        x.usual_error = clip(math.log(max(error[at], 1e-4) / 0.025), -1.5, 1.5)
        x.youth = YOUNG_DAYS / (YOUNG_DAYS + known.days_learned)
        _describe_reading(x, known, mean[LEVEL], gaps, at)
    return numbers, offsets
