"""Recursive least squares with a fixed shape parameter (section 3.1)."""

import numpy as np

from galecast_models.base import EPSILON, Floats, Ints, Model, Series, State, clip, kernel
from galecast_models.paper import ar, ar_fit
from galecast_models.paper.ar import MIN_VARIANCE, NU, ORDER, SIDE, THETA, VARIANCE
from galecast_models.paper.linalg import cholesky, solve
from galecast_models.paper.logit import inverse

FORGETTING = 0.9999
MAX_STEP = 0.1  # The paper's guard: a larger change in theta, by L1 norm, is not applied.
RIDGE = 1e-4  # The matrix decays toward this, so that a run at a bound cannot make it singular.


@kernel
def run(
    shared: Floats,
    by_step: Floats,
    period: Ints,
    power: Floats,
    capacity: Floats,
    periods_per_day: float,
    first: int,
    z: Floats,
    out: Floats,
) -> None:
    n, gram = int(shared[ORDER]) + 1, ar.matrix_of(shared)
    y, u, gain, lower = np.empty(SIDE), np.empty(SIDE), np.empty(SIDE), np.empty((SIDE, SIDE))
    for row in range(first, len(period)):
        if ar.load(shared, period, power, capacity[row], row, y):
            error = ar.residual(shared, y, u)
            for i in range(n):
                for j in range(n):
                    gram[i, j] = FORGETTING * gram[i, j] + u[i] * u[j]
                gram[i, i] += (1 - FORGETTING) * RIDGE
            if cholesky(gram, n, lower):
                solve(lower, n, u, gain)
                size = 0.0
                for i in range(n):
                    size += abs(gain[i] * error)
                for i in range(n if size < MAX_STEP else 0):
                    shared[THETA + i] += gain[i] * error
            expected = clip(inverse(y[0] - error, shared[NU]), EPSILON, 1 - EPSILON)
            keep = 1 - (1 - FORGETTING) * 4 * expected * (1 - expected)
            shared[VARIANCE] = max(keep * shared[VARIANCE] + (1 - keep) * error**2, MIN_VARIANCE)
        at = row - len(period) + len(out)
        if at >= 0:
            ar.forecast(shared, y, u, z, out, at)


def fit(series: Series, steps: int) -> State:
    found = ar_fit.fit(series)
    state, n = ar.new_state(steps, found.theta, found.variance, found.nu), len(found.theta)
    ar.square(state)[:n, :n] = found.gram
    return state


RLS = Model("rls", ar.start, run, ar.describe, fit)
