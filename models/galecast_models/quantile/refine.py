"""Refines a quantile forecast with regressors that it did not know of. It starts by changing nothing.

It works on a stretched scale, on which errors are about as large near the bounds as in the middle:

    quantile = median + location . x + exp(scale . s) (spread + unit (shape + tilt level))

`median`, `spread` and its size `unit` are the given forecast's. A Kalman filter learns `location`, with errors weighted
so that it fits the median. The rest take gradient steps on the pinball loss.
"""

import math
from typing import Any

import numpy as np

from galecast_models.base import EPSILON, Fields, Floats, clip
from galecast_models.compiler import inline
from galecast_models.quantile import kalman, pinball
from galecast_models.quantile.knots import KNOT_LEVELS, KNOT_Z, KNOTS

SOFTENING = 0.01  # Keeps the stretch finite at the bounds.
EDGE = math.sqrt(1 + SOFTENING) - math.sqrt(SOFTENING)
EDGE_SLOPE = 0.5 / math.sqrt(1 + SOFTENING) + 0.5 / math.sqrt(SOFTENING)
AT_ZERO, AT_FULL = (math.sqrt(x + SOFTENING) - math.sqrt(1 + SOFTENING - x) for x in (EPSILON, 1 - EPSILON))
LOW, MIDDLE, HIGH = (int(np.abs(KNOT_LEVELS - level).argmin()) for level in (0.15, 0.5, 0.85))
LEAST_UNIT, USUAL_UNIT = 0.005, 0.07  # A forecast's unit is half its 70% range. The usual one is that of step 1.

LEAST_ERROR = 0.4  # In units. A case's noise is in proportion to its error, down to this.
NOISE_PER_STEP = 0.2
SCALE_RATE, SHAPE_RATE = 0.006, 0.001
SHAPE_RATES = SHAPE_RATE * (1 + KNOT_Z**2)
EARLY_BOOST, EARLY_CASES = 5.0, 1000
MAX_WEIGHT, MAX_LOG_SCALE = 2.0, 3.0
OWN_SCALES = 4  # The scale's first regressors, which are filled here.


def record_type(regressors: int, scales: int) -> np.dtype[Any]:
    """What is learned for one step."""
    fields: list[Any] = [
        ("cases", "f8"),
        ("location", "f8", regressors),
        ("covariance", "f8", (regressors, regressors)),
        ("scale", "f8", OWN_SCALES + scales),
        ("shape", "f8", KNOTS),
        ("tilt", "f8", KNOTS),
    ]
    return np.dtype(fields, align=True)


@inline
def stretch(x: float) -> float:
    """Close to the arcsine of the root, but quicker, and straight beyond the bounds."""
    inside = clip(x, 0, 1)
    return math.sqrt(inside + SOFTENING) - math.sqrt(1 + SOFTENING - inside) + EDGE_SLOPE * (x - inside)


@inline
def unstretch(u: float) -> float:
    inside = clip(u, -EDGE, EDGE)
    return 0.5 + 0.5 * inside * math.sqrt(2 + 4 * SOFTENING - inside * inside) + (u - inside) / EDGE_SLOPE


@inline
def unit_of(quantiles: Floats) -> float:
    return float(max((quantiles[HIGH] - quantiles[LOW]) / 2, LEAST_UNIT))


@inline
def begin(quantiles: Floats) -> tuple[float, float]:
    """Stretch the knots' sorted quantiles in place. Returns their median and their unit."""
    for k in range(KNOTS):
        quantiles[k] = stretch(quantiles[k])
    return quantiles[MIDDLE], unit_of(quantiles)


@inline
def usual_unit(h: int) -> float:
    return USUAL_UNIT * math.sqrt(h + 1)


@inline
def apply(learned: Fields, h: int, regressors: Floats, scales: Floats, quantiles: Floats) -> tuple[float, float]:
    """Refine stretched quantiles in place. Returns their new centre and unit."""
    median, unit = quantiles[MIDDLE], unit_of(quantiles)
    shift = 0.0
    for i in range(len(regressors)):
        shift += learned.location[i] * regressors[i]
    centre, moved = median + shift, abs(shift) / (abs(shift) + unit)
    level = clip(centre, -EDGE, EDGE)
    scales[0], scales[1], scales[2], scales[3] = 1.0, math.log(unit / usual_unit(h)), 3 * moved - 1, 2 * level**2 - 0.5
    log_scale = 0.0
    for i in range(len(scales)):
        log_scale += learned.scale[i] * scales[i]
    scale = math.exp(clip(log_scale, -MAX_LOG_SCALE, MAX_LOG_SCALE))
    for k in range(KNOTS):
        # The further the centre has moved, the less the old skew says.
        spread = (1 - moved) * (quantiles[k] - median) + moved * unit * KNOT_Z[k]
        quantiles[k] = centre + scale * (spread + unit * (learned.shape[k] + learned.tilt[k] * level))
    return centre, unit * scale


@inline
def finish(quantiles: Floats) -> None:
    for k in range(KNOTS):
        quantiles[k] = unstretch(quantiles[k])


@inline
def share_a_bound(a: float, b: float) -> bool:
    """Whether two stretched values are both at zero, or both at capacity."""
    return max(a, b) <= AT_ZERO or min(a, b) >= AT_FULL


@inline
def learn(
    learned: Fields, h: int, regressors: Floats, scales: Floats, quantiles: Floats, outcome: float, gain: Floats
) -> None:
    """Take one outcome, as a share of capacity. `quantiles` is as for `apply`, and is overwritten, as is `gain`."""
    centre, unit = apply(learned, h, regressors, scales, quantiles)
    learned.cases += 1
    target, level = stretch(outcome), clip(centre, -EDGE, EDGE)
    if not share_a_bound(target, centre):
        # Errors at later steps overlap, so each says less.
        noise = NOISE_PER_STEP * (h + 1) * max(abs(target - centre), LEAST_ERROR * unit)
        kalman.update(learned.location, learned.covariance, regressors, target - centre, noise, gain)
    weight = min(unit / usual_unit(h), MAX_WEIGHT) / math.sqrt(h + 1)
    weight *= 1 + EARLY_BOOST / (1 + learned.cases / EARLY_CASES)
    _, widen = pinball.step(learned, quantiles, target, (AT_ZERO, AT_FULL), weight, SHAPE_RATES, level)
    for i in range(len(scales)):
        learned.scale[i] += SCALE_RATE * widen * scales[i]


@inline
def drift(learned: Fields, spreads: Floats, rate: float) -> None:
    """Let the location's weights go on moving: their variances return toward the prior's."""
    for i in range(len(learned.location)):
        learned.covariance[i, i] += rate * max(spreads[i] ** 2 - learned.covariance[i, i], 0.0)
