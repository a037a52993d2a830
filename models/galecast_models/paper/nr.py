"""Recursive maximum likelihood by Newton-Raphson steps on theta, the variance and nu together (section 3.2)."""

import numpy as np

from galecast_models.base import Floats, Ints, Model, clip, kernel
from galecast_models.paper import ar, static
from galecast_models.paper.ar import COUNT, MIN_VARIANCE, NU, ORDER, SIDE, THETA, VARIANCE
from galecast_models.paper.linalg import cholesky, solve
from galecast_models.paper.logit import NU_MAX, NU_MIN, jacobian_slope, slope

FORGETTING = 0.9995
BURN_IN = 500  # The curvature starts at zero, so it is accumulated over this many cases before the first step.
RIDGE = 1e-3
MAX_VARIANCE = 25.0


@kernel
def gradient(shared: Floats, y: Floats, out: Floats) -> None:
    """The gradient of one case's log-likelihood in (theta, variance, nu)."""
    n, nu, variance = int(shared[ORDER]) + 1, shared[NU], shared[VARIANCE]
    error = ar.residual(shared, y, out)
    error_slope = slope(y[0], nu)
    for i in range(n):
        out[i] *= error / variance
        if i:
            error_slope -= shared[THETA + i] * slope(y[i], nu)
    out[n] = (error**2 / variance - 1) / (2 * variance)
    out[n + 1] = jacobian_slope(y[0], nu) - error * error_slope / variance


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
    n, curvature = int(shared[ORDER]) + 1, ar.matrix_of(shared)
    y, h, step, lower = np.empty(SIDE), np.empty(SIDE), np.empty(SIDE), np.empty((SIDE, SIDE))
    for row in range(first, len(period)):
        if ar.load(shared, period, power, capacity[row], row, y) and not ar.stays_at_bound(power, capacity[row], row):
            gradient(shared, y, h)
            for i in range(n + 2):
                for j in range(n + 2):
                    curvature[i, j] = FORGETTING * curvature[i, j] + (1 - FORGETTING) * h[i] * h[j]
                curvature[i, i] += (1 - FORGETTING) * RIDGE
            shared[COUNT] += 1
            if shared[COUNT] > BURN_IN and cholesky(curvature, n + 2, lower):
                solve(lower, n + 2, h, step)
                for i in range(n):
                    shared[THETA + i] += (1 - FORGETTING) * step[i]
                shared[VARIANCE] = clip(shared[VARIANCE] + (1 - FORGETTING) * step[n], MIN_VARIANCE, MAX_VARIANCE)
                shared[NU] = clip(shared[NU] + (1 - FORGETTING) * step[n + 1], NU_MIN, NU_MAX)
        at = row - len(period) + len(out)
        if at >= 0:
            ar.load(shared, period, power, capacity[row], row, y)  # Again, since nu has moved.
            ar.forecast(shared, y, h, z, out, at)


NR = Model("nr", ar.start, run, ar.describe, static.fit)
