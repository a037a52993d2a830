"""AR-L and AR-L-nu: fitted once, never updated (section 5.3)."""

from functools import partial

import numpy as np

from galecast_models.base import Floats, Ints, Model, Series, State, kernel
from galecast_models.paper import ar, ar_fit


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
    y, scratch = np.empty(ar.SIDE), np.empty(ar.SIDE)
    for at in range(len(out)):
        row = len(period) - len(out) + at
        ar.load(shared, period, power, capacity[row], row, y)
        ar.forecast(shared, y, scratch, z, out, at)


def fit(series: Series, steps: int, nu: float | None = None) -> State:
    found = ar_fit.fit(series, nu)
    return ar.new_state(steps, found.theta, found.variance, found.nu)


AR_L = Model("ar-l", ar.start, run, ar.describe, partial(fit, nu=1.0))
AR_L_NU = Model("ar-l-nu", ar.start, run, ar.describe, fit)
