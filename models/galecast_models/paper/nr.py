"""Recursive maximum likelihood by Newton-Raphson steps on theta, the variance and nu together (section 3.2)."""

from galecast_models.base import Fields, Floats, Series, clip
from galecast_models.compiler import inline, kernel
from galecast_models.linalg import cholesky, solve
from galecast_models.model import IntradayModel, drive
from galecast_models.paper import ar, static
from galecast_models.paper.ar import MIN_VARIANCE, Autoregression
from galecast_models.paper.logit import NU_MAX, NU_MIN, jacobian_slope, slope

FORGETTING = 0.9995
BURN_IN = 500  # The curvature starts at zero, so it is accumulated over this many cases before the first step.
RIDGE = 1e-3
MAX_VARIANCE = 25.0


@kernel
def gradient(model: Fields, y: Floats, out: Floats) -> None:
    """The gradient of one case's log-likelihood in (theta, variance, nu)."""
    n, nu, variance = int(model.order) + 1, model.nu, model.variance
    error = ar.residual(model, y, out)
    error_slope = slope(y[0], nu)
    for i in range(n):
        out[i] *= error / variance
        if i:
            error_slope -= model.theta[i] * slope(y[i], nu)
    out[n] = (error**2 / variance - 1) / (2 * variance)
    out[n + 1] = jacobian_slope(y[0], nu) - error * error_slope / variance


@inline
def update(model: Fields, series: Series, row: int) -> None:
    y, score, step, lower = ar.scratch()
    if not ar.load(model, series, row, y) or ar.stays_at_bound(series, row):
        return
    gradient(model, y, score)
    n, curvature = int(model.order) + 1, model.precision
    for i in range(n + 2):
        for j in range(n + 2):
            curvature[i, j] = FORGETTING * curvature[i, j] + (1 - FORGETTING) * score[i] * score[j]
        curvature[i, i] += (1 - FORGETTING) * RIDGE
    model.count += 1
    if model.count > BURN_IN and cholesky(curvature, n + 2, lower):
        solve(lower, n + 2, score, step)
        for i in range(n):
            model.theta[i] += (1 - FORGETTING) * step[i]
        model.variance = clip(model.variance + (1 - FORGETTING) * step[n], MIN_VARIANCE, MAX_VARIANCE)
        model.nu = clip(model.nu + (1 - FORGETTING) * step[n + 1], NU_MIN, NU_MAX)


@kernel
def run(shared: Floats, by_step: Floats, series: Series, first: int, z: Floats, out: Floats) -> None:
    drive(update, ar.predict, shared.view(Autoregression)[0], series, first, z, out)


NR = IntradayModel("nr", ar.start, run, ar.describe, static.fit)
