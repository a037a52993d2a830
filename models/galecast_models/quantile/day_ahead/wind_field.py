"""A second opinion on the power, from the wind at all of a farm's sources together.

A power curve sees one source. The differences between them, such as the shear and the turn of the wind from one grid
point to the next, show the kind of weather, and what that means differs from site to site. So this is a ridge
regression on random Fourier features of those, learned by a Kalman filter. It predicts the error of a usual power
curve, on the stretched scale.
"""

import math
import zlib

import numpy as np

from galecast_models.base import Fields, Floats, Ints, Source, floats_in
from galecast_models.compiler import inline, kernel
from galecast_models.quantile import kalman
from galecast_models.quantile.curve import RATED, STEEPNESS
from galecast_models.quantile.refine import stretch
from galecast_models.quantile.snapshot import EAST, NORTH, SPEED

WAVES, LINES = 80, 24  # Each of some random directions gives a cosine. The first few also give a straight line.
FEATURES = WAVES + LINES + 2
MEAN_INPUTS, SOURCE_INPUTS = 7, 3
NEAR_HOURS, FAR_HOURS = 1.0, 4.0  # The wind is a mean over this long either side.
# How much each input counts in the distance between two hours. Speeds are multiples of each source's usual one.
VECTOR_SCALE, SPEED_SCALE, TIME_SCALE, TREND_SCALE, VECTOR_GAP_SCALE, SPEED_GAP_SCALE = 1.0, 2.0, 0.5, 1.3, 0.28, 0.32
MIDPOINT = 1.25  # Of the usual power curve.
SMALL_GAP = 0.03  # Larger gaps count by their root, so that two heights of one point tell as much as distant points.

NOISE, LEAST_ERROR = 14.0, 0.15  # A case's noise is in proportion to its error, so that the filter fits the median.
DRIFT_HOURS = 24 * 3000.0  # In this time, the weights may wander by as much as their prior.

# Each input's part in the directions is WAVES numbers in a row from this table. NumPy promises that this generator
# never changes, and what farms have learned depends on that.
_RANDOM = np.random.RandomState(0)
PLACES = 8191
DIRECTIONS = _RANDOM.normal(size=(MEAN_INPUTS + SOURCE_INPUTS) * WAVES + PLACES)
PHASES = _RANDOM.uniform(0, 2 * math.pi, WAVES)

# The covariance is most of a farm's state, and singles halve it.
WindField = np.dtype(
    [("hours_learned", "f8"), ("weights", "f8", FEATURES), ("covariance", "f4", (FEATURES, FEATURES))], align=True
)


def start() -> Floats:
    numbers = np.zeros(floats_in(WindField))
    numbers.view(WindField)[0]["covariance"] = np.eye(FEATURES)
    return numbers


def places_of(sources: list[Source]) -> Ints:
    """Where in the table each source's inputs begin. That follows from its name, so that others may come and go."""
    return np.array([MEAN_INPUTS * WAVES + zlib.crc32(name.encode()) % PLACES for name, _ in sources], np.int64)


@inline
def _mean_wind(levels: Floats, first: int, last: int) -> tuple[float, float, float]:
    """One source's mean speed from one place to another, and the mean of its vector. They are NaN if it has none."""
    count, speed, east, north = 0.0, 0.0, 0.0, 0.0
    for at in range(max(first, 0), min(last + 1, len(levels))):
        value = levels[at, SPEED]
        if not math.isnan(value):
            count, speed = count + 1, speed + value
            east, north = east + value * levels[at, EAST], north + value * levels[at, NORTH]
    return speed / count, east / count, north / count


@inline
def _add(projections: Floats, place: int, value: float) -> None:
    directions = DIRECTIONS[place : place + WAVES]
    for j in range(WAVES):
        projections[j] += directions[j] * value


@inline
def _compressed(gap: float) -> float:
    return gap / math.sqrt(abs(gap) + SMALL_GAP)


@kernel
def describe(
    levels: Floats, weights: Floats, places: Ints, at: int, time_of_day: float, per_hour: float, features: Floats
) -> float:
    """Fill the features of the period at `at`, and return the usual power there, stretched, or NaN with no wind.

    `levels` is by source, period and channel, and `weights` are the sources' in their mean.
    """
    near, far = max(int(NEAR_HOURS * per_hour), 1), max(int(FAR_HOURS * per_hour), 1)
    winds, total = np.full((len(levels), SOURCE_INPUTS), np.nan), 0.0
    speed, east, north, before, after = 0.0, 0.0, 0.0, 0.0, 0.0
    for i, weight in enumerate(weights):
        if not math.isnan(levels[i, at, SPEED]):
            winds[i, 0], winds[i, 1], winds[i, 2] = _mean_wind(levels[i], at - near, at + near)
            total, speed = total + weight, speed + weight * winds[i, 0]
            east, north = east + weight * winds[i, 1], north + weight * winds[i, 2]
            before += weight * _mean_wind(levels[i], at - far, at)[0]
            after += weight * _mean_wind(levels[i], at, at + far)[0]
    if not total:
        return math.nan
    speed, east, north, before, after = speed / total, east / total, north / total, before / total, after / total
    projections = np.zeros(WAVES)
    time_inputs = TIME_SCALE * math.sin(time_of_day), TIME_SCALE * math.cos(time_of_day)
    trends = TREND_SCALE * (after - before), TREND_SCALE * ((after + before) / 2 - speed)
    means = SPEED_SCALE * (speed - 1), VECTOR_SCALE * east, VECTOR_SCALE * north
    for row, value in enumerate(means + time_inputs + trends):
        _add(projections, row * WAVES, value)
    for i, place in enumerate(places):
        if not math.isnan(winds[i, 0]):
            _add(projections, place, SPEED_GAP_SCALE * _compressed(winds[i, 0] - speed))
            _add(projections, place + WAVES, VECTOR_GAP_SCALE * _compressed(winds[i, 1] - east))
            _add(projections, place + 2 * WAVES, VECTOR_GAP_SCALE * _compressed(winds[i, 2] - north))
    usual = RATED / (1 + (MIDPOINT / speed) ** STEEPNESS)
    for j in range(WAVES):
        features[j] = math.cos(projections[j] + PHASES[j]) * math.sqrt(2 / WAVES)
    for j in range(LINES):  # Near a bound, the power responds less to anything.
        features[WAVES + j] = projections[j] * 2 * math.sqrt(usual * (1 - usual) / LINES)
    features[-2], features[-1] = stretch(usual), 1.0
    return stretch(usual)


@inline
def correction(field: Fields, features: Floats) -> float:
    total = 0.0
    for j in range(FEATURES):
        total += field.weights[j] * features[j]
    return total


@inline
def learn(field: Fields, features: Floats, usual: float, x: float) -> None:
    """Learn from one hour, in which the share of capacity `x` was observed."""
    error = stretch(x) - usual - correction(field, features)
    noise = NOISE * max(abs(error), LEAST_ERROR)
    kalman.update(field.weights, field.covariance, features, error, noise, np.empty(FEATURES))
    for j in range(FEATURES):
        field.covariance[j, j] += max(1 - field.covariance[j, j], 0.0) / DRIFT_HOURS
    field.hours_learned += 1
