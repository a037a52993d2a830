"""AR-L and AR-L-nu: fitted once, never updated (section 5.3)."""

from functools import partial

from galecast_models.base import Fields, Floats, Series, State
from galecast_models.compiler import inline, kernel
from galecast_models.model import IntradayModel, drive
from galecast_models.paper import ar, ar_fit
from galecast_models.paper.ar import Autoregression


@inline
def update(model: Fields, series: Series, row: int) -> None:
    """Learn nothing: these models keep the parameters of their fit."""


@kernel
def run(shared: Floats, by_step: Floats, series: Series, first: int, z: Floats, out: Floats) -> None:
    drive(update, ar.predict, shared.view(Autoregression)[0], series, first, z, out)


def fit(series: Series, steps: int, nu: float | None = None) -> State:
    batch = ar_fit.fit(series, nu)
    return ar.new_state(steps, batch.theta, batch.variance, batch.nu)


AR_L = IntradayModel("ar-l", ar.start, run, ar.describe, partial(fit, nu=1.0))
AR_L_NU = IntradayModel("ar-l-nu", ar.start, run, ar.describe, fit)
