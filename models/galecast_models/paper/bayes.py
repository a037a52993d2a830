"""The adaptive Bayesian method, with a fixed or a varying shape parameter (section 4)."""

import math
from functools import partial

import numpy as np

from galecast_models.base import Floats, Ints, Model, Series, State, clip, inline, kernel
from galecast_models.paper import ar, ar_fit
from galecast_models.paper.ar import COUNT, MIN_VARIANCE, NU, ORDER, SIDE, THETA, VARIANCE
from galecast_models.paper.linalg import cholesky, dot, solve
from galecast_models.paper.logit import NU_MAX, NU_MIN, jacobian_slope, slope

DECAY = 0.995
PRIOR_PRECISION = 1e-4
PRIOR_ALPHA, PRIOR_BETA = 101.0, 1.0
RESTING_PRECISION = 100.0  # The precision decays toward this, so that a run at a bound cannot make it singular.
GAMMA = 0.05
K = 0.5


@inline
def update(shared: Floats, precision: Floats, y: Floats, u: Floats, gain: Floats, lower: Floats) -> bool:
    """Decay the posterior into a prior and take in one case. Leaves the new precision's Cholesky factor in `lower`."""
    n, variance = int(shared[ORDER]) + 1, shared[VARIANCE]
    error = ar.residual(shared, y, u)
    for i in range(n):
        for j in range(n):
            precision[i, j] = DECAY * precision[i, j] + u[i] * u[j] / variance
        precision[i, i] += (1 - DECAY) * RESTING_PRECISION
    if not cholesky(precision, n, lower):
        return False
    solve(lower, n, u, gain)
    for i in range(n):
        shared[THETA + i] += gain[i] * error / variance
    # The paper's difference of quadratic forms, in a form that does not cancel.
    beta = DECAY * shared[COUNT] * variance + 0.5 * error**2 * (1 - dot(u, gain, n) / variance)
    shared[COUNT] = DECAY * shared[COUNT] + 0.5
    shared[VARIANCE] = max(beta / shared[COUNT], MIN_VARIANCE)
    return True


@kernel
def nu_step(shared: Floats, y: Floats, u: Floats, lower: Floats, k: float) -> float:
    """One Gauss-Newton step toward the nu that best explains the new case and the reconstructed sample.

    The sample is the columns of the Cholesky factor over k. It has no residual at the present nu, so it adds
    curvature and no gradient.
    """
    n, nu, variance = int(shared[ORDER]) + 1, shared[NU], shared[VARIANCE]
    error, error_slope, curvature = ar.residual(shared, y, u), slope(y[0], nu), 0.0
    for i in range(1, n):
        error_slope -= shared[THETA + i] * slope(y[i], nu)
    for column in range(n):
        response, fitted_slope = 0.0, 0.0
        for i in range(n):
            entry = lower[i, column] / k if i >= column else 0.0
            response += shared[THETA + i] * entry
            fitted_slope += shared[THETA + i] * (slope(entry, nu) if i >= column else -2 * math.log(2) / nu)
        curvature += (slope(response, nu) - fitted_slope) ** 2
    gradient = jacobian_slope(y[0], nu) - error * error_slope / variance
    return float(gradient / ((curvature + error_slope**2) / variance + 1 / nu**2))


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
    gamma: float,
    k: float,
) -> None:
    precision = ar.matrix_of(shared)
    y, u, gain, lower = np.empty(SIDE), np.empty(SIDE), np.empty(SIDE), np.empty((SIDE, SIDE))
    for row in range(first, len(period)):
        complete = ar.load(shared, period, power, capacity[row], row, y)
        updated = complete and update(shared, precision, y, u, gain, lower)
        if updated and gamma > 0 and not ar.stays_at_bound(power, capacity[row], row):
            best = clip(shared[NU] + nu_step(shared, y, u, lower, k), NU_MIN, NU_MAX)
            shared[NU] += gamma * (best - shared[NU])
            ar.load(shared, period, power, capacity[row], row, y)
        at = row - len(period) + len(out)
        if at >= 0:
            ar.forecast(shared, y, u, z, out, at)


def start(steps: int) -> State:
    state = ar.start(steps)
    state.shared[COUNT] = 10.0
    ar.square(state)[:2, :2] = 100 * np.eye(2)
    return state


def fit(series: Series, steps: int) -> State:
    """The paper's prior, centred on AR-L-nu, updated with all the training data as one batch."""
    found = ar_fit.fit(series)
    alpha, n = PRIOR_ALPHA + found.cases / 2, len(found.theta)
    state = ar.new_state(steps, found.theta, (PRIOR_BETA + found.cases * found.variance / 2) / alpha, found.nu)
    state.shared[COUNT] = alpha
    ar.square(state)[:n, :n] = PRIOR_PRECISION * np.eye(n) + found.gram / state.shared[VARIANCE]
    return state


BAYES = Model("bayes", start, partial(run, gamma=0.0, k=K), ar.describe, fit)
BAYES_NU = Model("bayes-nu", start, partial(run, gamma=GAMMA, k=K), ar.describe, fit)
