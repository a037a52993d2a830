"""Recursive least squares with a fixed shape parameter (section 3.1)."""

from galecast_models.base import EPSILON, Arrays, Floats, Model, Record, Series, State, clip, named, row_in
from galecast_models.compiler import inline, kernel
from galecast_models.linalg import cholesky, solve
from galecast_models.paper import ar, ar_fit
from galecast_models.paper.ar import MIN_VARIANCE, Autoregression
from galecast_models.paper.logit import inverse

FORGETTING = 0.9999
MAX_STEP = 0.1  # The paper's guard: a larger change in theta, by L1 norm, is not applied.
RIDGE = 1e-4  # The matrix decays toward this, so that a run at a bound cannot make it singular.


@inline
def _update(model: Record, y: Floats, u: Floats, gain: Floats, lower: Floats) -> None:
    n, gram = int(model.order) + 1, model.precision
    error = ar.residual(model, y, u)
    for i in range(n):
        for j in range(n):
            gram[i, j] = FORGETTING * gram[i, j] + u[i] * u[j]
        gram[i, i] += (1 - FORGETTING) * RIDGE
    if cholesky(gram, n, lower):
        solve(lower, n, u, gain)
        size = 0.0
        for i in range(n):
            size += abs(gain[i] * error)
        if size < MAX_STEP:
            for i in range(n):
                model.theta[i] += gain[i] * error
    expected = clip(inverse(y[0] - error, model.nu), EPSILON, 1 - EPSILON)
    keep = 1 - (1 - FORGETTING) * 4 * expected * (1 - expected)
    model.variance = max(keep * model.variance + (1 - keep) * error**2, MIN_VARIANCE)


@kernel
def run(arrays: Arrays, first: int, z: Floats, out: Floats) -> None:
    state, series = named(arrays)
    model = state.shared.view(Autoregression)[0]
    y, u, gain, lower = ar.scratch()
    for row in range(first, len(series.period)):
        if ar.load(model, series, row, y):
            _update(model, y, u, gain, lower)
        at = row_in(out, series, row)
        if at >= 0:
            ar.forecast(model, y, u, z, out[at])


def fit(series: Series, steps: int) -> State:
    batch = ar_fit.fit(series)
    state = ar.new_state(steps, batch.theta, batch.variance, batch.nu)
    n = len(batch.theta)
    ar.fields(state)["precision"][:n, :n] = batch.gram
    return state


RLS = Model("rls", ar.start, run, ar.describe, fit)
