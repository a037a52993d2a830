"""From one source's outlook to a farm's power. It is learned online, so any height, grid point or bias will do.

    power / capacity = heights(position + turns . effects)

`position` is the log of the wind speed, or a power outlook's share of capacity, and `heights` joins its knots with
straight lines. The effects are the direction, the time of day, and how the run before and the periods either side
differ. An extended Kalman filter learns both from the outlook for each period that has just been observed.
"""

import math

import numpy as np

from galecast_models.base import DIRECTION, EARLIER, VALUE, Fields, Floats, clip, floats_in
from galecast_models.compiler import inline, kernel
from galecast_models.quantile import kalman

KNOTS, SLOWEST, FASTEST, MOST_POWER = 24, 1.0, 40.0, 1.15
LOG_RANGE = math.log(FASTEST / SLOWEST)
HARMONICS = 3
Effects = np.dtype(
    [
        ("constant", "f8"),
        ("earlier_run", "f8"),
        ("before", "f8"),
        ("after", "f8"),
        ("day", "f8", 4),
        ("direction", "f8", 2 * HARMONICS),
    ],
    align=True,
)
EFFECTS = floats_in(Effects)
WEIGHTS = KNOTS + EFFECTS
Curve = np.dtype(
    [
        ("seen_at", "f8"),  # The last origin at which the source had a value.
        ("cases", "f8"),
        ("squared_error", "f8"),  # A moving average.
        ("weights", "f8", WEIGHTS),  # The heights, then the turns.
        ("covariance", "f8", (WEIGHTS, WEIGHTS)),
    ],
    align=True,
)

NOISE_PER_HOUR = 0.15  # Far above one error's variance, since errors last for hours.
DRIFT_DAYS = 3000.0  # In this time, the weights may wander by as much as their prior.
ERROR_DAYS, START_ERROR = 10.0, 0.05
USUAL_MIDPOINT, STEEPNESS, RATED = 7.5, 4.0, 0.95  # Of the curve that a speed outlook starts from.
REOPENED = 0.05  # More of the prior would let the curve follow each hour's error, and so hide a feed that is wrong.
HEIGHT_SPREAD, HEIGHT_SMOOTHNESS = 0.12, 0.12
TURN_SPREADS = (0.06, 0.3, 0.3, 0.3, *[0.015] * 4, *[0.015] * 2 * HARMONICS)


def prior(is_power: bool) -> Floats:
    """The state of a curve that has learned nothing."""
    position, state = np.linspace(0, 1, KNOTS), np.zeros(floats_in(Curve))
    curve, speed = state.view(Curve)[0], SLOWEST * np.exp(LOG_RANGE * position)
    generic = RATED / (1 + (USUAL_MIDPOINT / speed) ** STEEPNESS)
    curve["weights"][:KNOTS] = np.minimum(MOST_POWER * position, 1) if is_power else generic
    apart = np.subtract.outer(position, position) / HEIGHT_SMOOTHNESS
    curve["covariance"][:KNOTS, :KNOTS] = HEIGHT_SPREAD**2 * np.exp(-(apart**2) / 2)
    curve["covariance"][KNOTS:, KNOTS:] = np.diag(np.square(TURN_SPREADS))
    curve["squared_error"] = START_ERROR
    return state


@inline
def reopen(curve: Fields, prior: Fields) -> None:
    """Make a curve quick to learn again, by giving it back some of its prior."""
    for i in range(WEIGHTS):
        for j in range(WEIGHTS):
            curve.covariance[i, j] += REOPENED * prior.covariance[i, j]


@inline
def position_of(value: float, is_power: bool) -> float:
    """Where a value, in m/s or as a share of capacity, lies on the curve, from 0 to 1."""
    if math.isnan(value):
        return math.nan
    if is_power:
        return clip(value / MOST_POWER, 0, 1)
    return math.log(clip(value, SLOWEST, FASTEST) / SLOWEST) / LOG_RANGE


@inline
def top(weights: Floats) -> float:
    """The most that the curve gives."""
    highest = 0.0
    for knot in range(KNOTS):
        highest = max(highest, weights[knot])
    return min(highest, 1.0)


@inline
def midpoint(weights: Floats) -> float:
    """The speed at which the curve first gives half of its most."""
    half, knot = top(weights) / 2, 0
    while knot < KNOTS - 2 and weights[knot + 1] < half:
        knot += 1
    beyond = clip((half - weights[knot]) / max(weights[knot + 1] - weights[knot], 1e-6), 0, 1)
    position = (knot + beyond) / (KNOTS - 1) - weights[KNOTS]  # The first effect is a constant.
    return SLOWEST * math.exp(LOG_RANGE * position)


@inline
def set_harmonics(angle: float, out: Floats) -> None:
    """Fill `out` with the sine and the cosine of the angle, then of twice the angle, and so on."""
    sine, cosine = math.sin(angle), math.cos(angle)
    out[0], out[1] = sine, cosine
    for i in range(2, len(out), 2):
        out[i] = out[i - 2] * cosine + out[i - 1] * sine
        out[i + 1] = out[i - 1] * cosine - out[i - 2] * sine


@inline
def _difference(other: float, position: float) -> float:
    return 0.0 if math.isnan(other) else other - position


@kernel
def describe(points: Floats, is_power: bool, first: int, per_day: float) -> tuple[Floats, Floats]:
    """The position and the effects of each of a source's converted points, which begin at the period `first`."""
    positions, all_effects = np.empty(len(points)), np.zeros((len(points), EFFECTS))
    for at in range(len(points)):
        positions[at] = position_of(points[at, VALUE], is_power)
    records = all_effects.reshape(-1).view(Effects)
    for at, position in enumerate(positions):
        if math.isnan(position):
            continue
        effects = records[at]
        effects.constant = 1.0
        effects.earlier_run = _difference(position_of(points[at, EARLIER], is_power), position)
        effects.before = _difference(positions[max(at - 1, 0)], position)
        effects.after = _difference(positions[min(at + 1, len(positions) - 1)], position)
        set_harmonics(2 * math.pi * ((first + at) % per_day / per_day), effects.day)
        if not math.isnan(points[at, DIRECTION]):
            set_harmonics(points[at, DIRECTION], effects.direction)
    return positions, all_effects


@inline
def _read_off(weights: Floats, position: float, effects: Floats) -> tuple[float, int, float]:
    """The curve's value, the knot below, and how far the position lies toward the next."""
    for i in range(EFFECTS):
        position += weights[KNOTS + i] * effects[i]
    place = clip(position, 0, 1) * (KNOTS - 1)
    knot = min(int(place), KNOTS - 2)
    beyond = place - knot
    return weights[knot] + beyond * (weights[knot + 1] - weights[knot]), knot, beyond


@inline
def power_at(weights: Floats, position: float, effects: Floats) -> float:
    """The share of capacity that a point means, or NaN if it has no value."""
    return math.nan if math.isnan(position) else clip(_read_off(weights, position, effects)[0], 0, 1)


@inline
def learn(curve: Fields, prior: Fields, position: float, effects: Floats, x: float, per_day: float) -> None:
    """Learn from one point, and the share of capacity `x` that was observed then."""
    work = np.empty((2, WEIGHTS))
    value, knot, beyond = _read_off(curve.weights, position, effects)
    slope = (curve.weights[knot + 1] - curve.weights[knot]) * (KNOTS - 1)
    gradient = work[0]
    gradient[:KNOTS] = 0.0
    gradient[knot], gradient[knot + 1] = 1 - beyond, beyond
    for i in range(EFFECTS):
        gradient[KNOTS + i] = max(slope, 0.0) * effects[i]
    kalman.update(curve.weights, curve.covariance, gradient, x - value, NOISE_PER_HOUR * per_day / 24, work[1])
    drift = 1 / (DRIFT_DAYS * per_day)
    for i in range(WEIGHTS):
        for j in range(WEIGHTS):
            curve.covariance[i, j] += drift * (prior.covariance[i, j] - curve.covariance[i, j])
    curve.cases += 1
    rate = max(1 / (ERROR_DAYS * per_day), 1 / (curve.cases + per_day))
    curve.squared_error += rate * ((x - value) ** 2 - curve.squared_error)
