"""One gradient step on the pinball loss, which every quantile model takes to learn its shape."""

from galecast_models.base import Fields, Floats
from galecast_models.compiler import inline
from galecast_models.quantile.knots import KNOT_LEVELS, KNOT_WIDTH, KNOT_Z, KNOTS


@inline
def step(
    learned: Fields,
    quantiles: Floats,
    outcome: float,
    bounds: tuple[float, float],
    weight: float,
    rates: Floats,
    level: float,
) -> tuple[float, float]:
    """Move a record's `shape` and `tilt` toward an outcome. Returns how hard it pushes the location and the scale.

    `quantiles` are the forecast's at the knots, and are overwritten. A quantile that shares one of the `bounds` with
    the outcome has no error. `tilt` is the part of the shape that goes with `level`.
    """
    pushes, shape, tilt, (at_zero, at_full) = quantiles, learned.shape, learned.tilt, bounds
    # This loop has no branch and no running sum, so that it can take several knots at once.
    for k in range(KNOTS):
        quantile = quantiles[k]
        is_right = (outcome <= at_zero) & (quantile <= at_zero) | (outcome >= at_full) & (quantile >= at_full)
        push = weight * (KNOT_LEVELS[k] - (outcome < quantile))
        pushes[k] = push = 0.0 if is_right else push
        shape[k] += push * rates[k]
        tilt[k] += push * rates[k] * level
    location, scale = 0.0, 0.0
    for k in range(KNOTS):
        location += KNOT_WIDTH[k] * pushes[k]
        scale += KNOT_WIDTH[k] * pushes[k] * KNOT_Z[k]
    return location, scale
