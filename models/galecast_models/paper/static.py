"""AR-L and AR-L-nu: fitted once, never updated (section 5.3)."""

from functools import partial

from galecast_models.base import Arrays, Floats, Model, Series, State, named
from galecast_models.compiler import kernel
from galecast_models.paper import ar, ar_fit
from galecast_models.paper.ar import Autoregression


@kernel
def run(arrays: Arrays, first: int, z: Floats, out: Floats) -> None:
    state, series = named(arrays)
    model = state.shared.view(Autoregression)[0]
    y, scratch, _, _ = ar.scratch()
    unwanted = len(series.period) - len(out)
    for at in range(len(out)):
        ar.load(model, series, unwanted + at, y)
        ar.forecast(model, y, scratch, z, out[at])


def fit(series: Series, steps: int, nu: float | None = None) -> State:
    batch = ar_fit.fit(series, nu)
    return ar.new_state(steps, batch.theta, batch.variance, batch.nu)


AR_L = Model("ar-l", ar.start, run, ar.describe, partial(fit, nu=1.0))
AR_L_NU = Model("ar-l-nu", ar.start, run, ar.describe, fit)
