"""Recursive least squares with a fixed shape parameter (section 3.1)."""

from galecast_models.base import EPSILON, Fields, Floats, Series, State, clip
from galecast_models.compiler import inline, kernel
from galecast_models.linalg import cholesky, solve
from galecast_models.model import IntradayModel, drive
from galecast_models.paper import ar, ar_fit
from galecast_models.paper.ar import MIN_VARIANCE, Autoregression
from galecast_models.paper.logit import inverse

FORGETTING = 0.9999
MAX_STEP = 0.1  # The paper's guard: a larger change in theta, by L1 norm, is not applied.
RIDGE = 1e-4  # The matrix decays toward this, so that a run at a bound cannot make it singular.


@inline
def update(model: Fields, series: Series, row: int) -> None:
    y, u, gain, lower = ar.scratch()
    if not ar.load(model, series, row, y):
        return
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
def run(shared: Floats, by_step: Floats, series: Series, first: int, z: Floats, out: Floats) -> None:
    drive(update, ar.predict, shared.view(Autoregression)[0], series, first, z, out)


def fit(series: Series, steps: int) -> State:
    batch = ar_fit.fit(series)
    state = ar.new_state(steps, batch.theta, batch.variance, batch.nu)
    n = len(batch.theta)
    ar.fields(state)["precision"][:n, :n] = batch.gram
    return state


RLS = IntradayModel("rls", ar.start, run, ar.describe, fit)
