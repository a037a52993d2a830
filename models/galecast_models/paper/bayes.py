"""The adaptive Bayesian method, with a fixed or a varying shape parameter (section 4)."""

import math

import numpy as np

from galecast_models.base import Fields, Floats, Series, State, clip
from galecast_models.compiler import inline, kernel
from galecast_models.linalg import cholesky, dot, solve
from galecast_models.model import IntradayModel, drive
from galecast_models.paper import ar, ar_fit
from galecast_models.paper.ar import MIN_VARIANCE, Autoregression
from galecast_models.paper.logit import NU_MAX, NU_MIN, jacobian_slope, slope

DECAY = 0.995
PRIOR_PRECISION = 1e-4
PRIOR_ALPHA, PRIOR_BETA = 101.0, 1.0
START_ALPHA, START_PRECISION = 10.0, 100.0  # Until the first fit.
RESTING_PRECISION = 100.0  # The precision decays toward this, so that a run at a bound cannot make it singular.
NU_RATE = 0.05  # The paper's gamma.
SAMPLE_SCALE = 0.5  # The paper's k, which it leaves unstated.


@inline
def update_posterior(model: Fields, y: Floats, u: Floats, gain: Floats, lower: Floats) -> bool:
    """Decay the posterior into a prior and take in one case. Leaves the new precision's Cholesky factor in `lower`."""
    n, variance, precision = int(model.order) + 1, model.variance, model.precision
    error = ar.residual(model, y, u)
    for i in range(n):
        for j in range(n):
            precision[i, j] = DECAY * precision[i, j] + u[i] * u[j] / variance
        precision[i, i] += (1 - DECAY) * RESTING_PRECISION
    if not cholesky(precision, n, lower):
        return False
    solve(lower, n, u, gain)
    for i in range(n):
        model.theta[i] += gain[i] * error / variance
    # The paper's difference of quadratic forms, in a form that does not cancel.
    beta = DECAY * model.count * variance + 0.5 * error**2 * (1 - dot(u, gain, n) / variance)
    model.count = DECAY * model.count + 0.5
    model.variance = max(beta / model.count, MIN_VARIANCE)
    return True


@kernel
def nu_step(model: Fields, y: Floats, u: Floats, lower: Floats) -> float:
    """One Gauss-Newton step toward the nu that best explains the new case and the reconstructed sample.

    The sample is the columns of the Cholesky factor over SAMPLE_SCALE. It has no residual at the present nu, so it
    adds curvature and no gradient.
    """
    n, nu, variance = int(model.order) + 1, model.nu, model.variance
    error = ar.residual(model, y, u)
    error_slope = slope(y[0], nu)
    for i in range(1, n):
        error_slope -= model.theta[i] * slope(y[i], nu)
    slope_at_zero = -2 * math.log(2) / nu
    curvature = 0.0
    for column in range(n):
        response, fitted_slope = 0.0, 0.0
        for i in range(n):
            entry = lower[i, column] / SAMPLE_SCALE if i >= column else 0.0
            response += model.theta[i] * entry
            fitted_slope += model.theta[i] * (slope(entry, nu) if i >= column else slope_at_zero)
        curvature += (slope(response, nu) - fitted_slope) ** 2
    gradient = jacobian_slope(y[0], nu) - error * error_slope / variance
    return float(gradient / ((curvature + error_slope**2) / variance + 1 / nu**2))


@inline
def update(model: Fields, series: Series, row: int) -> None:
    y, u, gain, lower = ar.scratch()
    if ar.load(model, series, row, y):
        update_posterior(model, y, u, gain, lower)


@inline
def update_with_nu(model: Fields, series: Series, row: int) -> None:
    y, u, gain, lower = ar.scratch()
    is_updated = ar.load(model, series, row, y) and update_posterior(model, y, u, gain, lower)
    if is_updated and not ar.stays_at_bound(series, row):
        best = clip(model.nu + nu_step(model, y, u, lower), NU_MIN, NU_MAX)
        model.nu += NU_RATE * (best - model.nu)


@kernel
def run(shared: Floats, by_step: Floats, series: Series, first: int, z: Floats, out: Floats) -> None:
    drive(update, ar.predict, shared.view(Autoregression)[0], series, first, z, out)


@kernel
def run_with_nu(shared: Floats, by_step: Floats, series: Series, first: int, z: Floats, out: Floats) -> None:
    drive(update_with_nu, ar.predict, shared.view(Autoregression)[0], series, first, z, out)


def start(steps: int) -> State:
    state = ar.start(steps)
    model = ar.fields(state)
    model["count"] = START_ALPHA
    model["precision"][:2, :2] = START_PRECISION * np.eye(2)
    return state


def fit(series: Series, steps: int) -> State:
    """The paper's prior, centred on AR-L-nu, updated with all the training data as one batch."""
    batch = ar_fit.fit(series)
    alpha = PRIOR_ALPHA + batch.cases / 2
    beta = PRIOR_BETA + batch.cases * batch.variance / 2
    state = ar.new_state(steps, batch.theta, beta / alpha, batch.nu)
    model, n = ar.fields(state), len(batch.theta)
    model["count"] = alpha
    model["precision"][:n, :n] = PRIOR_PRECISION * np.eye(n) + batch.gram / model["variance"]
    return state


BAYES = IntradayModel("bayes", start, run, ar.describe, fit)
BAYES_NU = IntradayModel("bayes-nu", start, run_with_nu, ar.describe, fit)
