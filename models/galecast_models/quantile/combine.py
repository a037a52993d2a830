"""The mean of what several sources expect, in which the more accurate ones count for far more."""

import math

import numpy as np

from galecast_models.base import PADDING, Floats, Ints, clip
from galecast_models.compiler import inline, kernel

PREFERENCE = 4  # Sources are averaged with weights of their squared error to minus this power.
LEAST_ERROR = 1e-4
ERROR_PER_HOUR = 0.005  # What a source's squared error gains for each hour that its last value is carried on.


@inline
def last_known(values: Floats) -> int:
    """The place of the last value that is not NaN, or -1."""
    at = len(values) - 1
    while at >= 0 and math.isnan(values[at]):
        at -= 1
    return at


@inline
def weight_of(squared_error: float) -> float:
    return float(max(squared_error, LEAST_ERROR) ** -PREFERENCE)


@inline
def blend(values: Floats, weights: Floats) -> float:
    """The weighted mean of what the sources say of one period. It is NaN if none of them has a value."""
    total, weight = 0.0, 0.0
    for i in range(len(values)):
        if not math.isnan(values[i]):
            total, weight = total + weights[i] * values[i], weight + weights[i]
    return total / weight if weight else math.nan


@kernel
def combine(expected: Floats, errors: Floats, hours: float) -> tuple[Floats, Ints]:
    """The sources' weighted mean by origin and period, and the last step that any of them reaches from each origin.

    `expected` is indexed by source, origin and period, and `errors` by the first two. Beyond its end, a source goes on
    from its last value and follows the changes of the sources that do reach there, with a weight that fades.
    """
    sources, rows, columns = expected.shape
    mean, reach = np.full((rows, columns), np.nan), np.zeros(rows, np.int64)
    ends, latest, changes = np.empty(sources, np.int64), np.empty(sources), np.empty(sources)
    weights, faded = np.empty(sources), np.empty(sources)
    for row in range(rows):
        for i in range(sources):
            ends[i], weights[i] = last_known(expected[i, row]), weight_of(errors[i, row])
            reach[row] = max(reach[row], ends[i] - PADDING)
        for at in range(columns):
            for i in range(sources):
                changes[i] = expected[i, row, at] - expected[i, row, at - 1] if at else math.nan
            change = blend(changes, weights)
            for i in range(sources):
                if PADDING <= ends[i] < at:
                    latest[i] = clip(latest[i] + (0.0 if math.isnan(change) else change), 0, 1)
                else:
                    latest[i] = expected[i, row, at]
                faded[i] = weight_of(errors[i, row] + ERROR_PER_HOUR * hours * max(at - ends[i], 0))
            mean[row, at] = blend(latest, faded)
    return mean, reach


@kernel
def chance_of_shutdown(chances: Floats, errors: Floats) -> Floats:
    """The sources' weighted mean chance by origin and period. Those of power have NaN, and so no say."""
    sources, rows, columns = chances.shape
    mean, weights = np.empty((rows, columns)), np.empty(sources)
    for row in range(rows):
        for i in range(sources):
            weights[i] = weight_of(errors[i, row])
        for at in range(columns):
            found = blend(chances[:, row, at], weights)
            mean[row, at] = 0.0 if math.isnan(found) else found
    return mean
