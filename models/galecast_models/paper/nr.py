"""Recursive maximum likelihood by Newton-Raphson steps on theta, the variance and nu together (section 3.2)."""

from galecast_models.base import Arrays, Floats, Model, Record, clip, named, row_in
from galecast_models.compiler import inline, kernel
from galecast_models.linalg import cholesky, solve
from galecast_models.paper import ar, static
from galecast_models.paper.ar import MIN_VARIANCE, Autoregression
from galecast_models.paper.logit import NU_MAX, NU_MIN, jacobian_slope, slope

FORGETTING = 0.9995
BURN_IN = 500  # The curvature starts at zero, so it is accumulated over this many cases before the first step.
RIDGE = 1e-3
MAX_VARIANCE = 25.0


@kernel
def gradient(model: Record, y: Floats, out: Floats) -> None:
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
def _update(model: Record, score: Floats, step: Floats, lower: Floats) -> None:
    """Take in one case's gradient, `score`. The other two are scratch."""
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
def run(arrays: Arrays, first: int, z: Floats, out: Floats) -> None:
    state, series = named(arrays)
    model = state.shared.view(Autoregression)[0]
    y, score, step, lower = ar.scratch()
    for row in range(first, len(series.period)):
        if ar.load(model, series, row, y) and not ar.stays_at_bound(series, row):
            gradient(model, y, score)
            _update(model, score, step, lower)
        at = row_in(out, series, row)
        if at >= 0:
            ar.load(model, series, row, y)  # Again, since nu has moved.
            ar.forecast(model, y, step, z, out[at])


NR = Model("nr", ar.start, run, ar.describe, static.fit)
