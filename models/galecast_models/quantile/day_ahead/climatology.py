"""`climatology`: the quantiles of all that a farm has lately produced. It is the best guess with no outlook at all."""

import numpy as np

from galecast_models.base import EPSILON, Floats
from galecast_models.compiler import inline
from galecast_models.quantile.knots import KNOT_LEVELS, KNOTS

# The first bin holds the mass at zero, and the last that at capacity. They reach past the bounds, as quantiles may.
EDGES = np.concatenate(([-EPSILON], np.linspace(EPSILON, 1 - EPSILON, 50), [1 + EPSILON]))
BINS = len(EDGES) - 1
MEMORY_DAYS, PRIOR_DAYS = 365.0, 5.0
PRIOR = np.diff(EDGES.clip(0, 1) ** 0.55)  # A farm that gives about 35% of its capacity.


@inline
def update(shares: Floats, x: float, days_learned: float, days: float) -> None:
    """Count one reading, which lasted so many days, into each bin's share of the time."""
    rate = days / min(days_learned + PRIOR_DAYS, MEMORY_DAYS)
    for i in range(BINS):
        shares[i] += rate * ((EDGES[i] <= x < EDGES[i + 1]) - shares[i])


@inline
def knot_quantiles(shares: Floats) -> Floats:
    quantiles, i, below = np.empty(KNOTS), 0, 0.0
    for k in range(KNOTS):
        while i < BINS - 1 and below + shares[i] < KNOT_LEVELS[k]:
            below, i = below + shares[i], i + 1
        quantiles[k] = EDGES[i] + (EDGES[i + 1] - EDGES[i]) * min((KNOT_LEVELS[k] - below) / shares[i], 1.0)
    return quantiles
