"""The fixed levels at which quantiles are learned, and the reading of published levels off them."""

import numpy as np
from scipy.special import ndtri

from galecast_models.base import EPSILON, P_FULL, P_ZERO, Floats, Ints, level_widths
from galecast_models.compiler import inline, kernel
from galecast_models.levels import LEVELS
from galecast_models.normal import cdf

# The shape is learned at these levels whatever is published, so that changing that setting loses nothing.
KNOT_LEVELS = np.array(LEVELS)
KNOT_Z = ndtri(KNOT_LEVELS)
KNOT_WIDTH = level_widths(KNOT_LEVELS)
KNOTS = len(KNOT_LEVELS)


@inline
def sort(quantiles: Floats) -> None:
    for k in range(1, KNOTS):  # By insertion, since they are nearly always in order already.
        while k and quantiles[k] < quantiles[k - 1]:
            quantiles[k - 1], quantiles[k] = quantiles[k], quantiles[k - 1]
            k -= 1


@inline
def place_levels(z: Floats) -> tuple[Ints, Floats]:
    """For each published level, in rising order: the knot below it, and how far it lies toward the next."""
    below, beyond = np.empty(len(z), np.int64), np.empty(len(z))
    k = 0
    for level in range(len(z)):
        while k < KNOTS - 2 and KNOT_Z[k + 1] <= z[level]:
            k += 1
        below[level] = k
        beyond[level] = (z[level] - KNOT_Z[k]) / (KNOT_Z[k + 1] - KNOT_Z[k])
    return below, beyond


@inline
def _normal_score(quantiles: Floats, x: float) -> float:
    """Where x lies on the lines between the knots' sorted quantiles."""
    k = 0
    while k < KNOTS - 2 and quantiles[k + 1] <= x:
        k += 1
    beyond = (x - quantiles[k]) / max(quantiles[k + 1] - quantiles[k], 1e-12)
    return float(KNOT_Z[k] + beyond * (KNOT_Z[k + 1] - KNOT_Z[k]))


@kernel
def write(quantiles: Floats, below: Ints, beyond: Floats, out: Floats) -> None:
    """Sort the knots' quantiles, and read the published levels and the masses off the lines between them."""
    sort(quantiles)
    for level in range(len(below)):
        k = below[level]
        out[level] = quantiles[k] + beyond[level] * (quantiles[k + 1] - quantiles[k])
    out[P_ZERO] = cdf(_normal_score(quantiles, EPSILON))
    out[P_FULL] = cdf(-_normal_score(quantiles, 1 - EPSILON))


@kernel
def write_all(quantiles: Floats, z: Floats, out: Floats) -> None:
    below, beyond = place_levels(z)
    for row in range(len(quantiles)):
        for h in range(quantiles.shape[1]):
            write(quantiles[row, h], below, beyond, out[row, h])
