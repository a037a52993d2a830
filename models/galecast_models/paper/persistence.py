"""The baseline: the newest reading, with a Gaussian spread for each step."""

import math

import numpy as np

from galecast_models.base import (
    EPSILON,
    MASSES,
    P_FULL,
    P_ZERO,
    Arrays,
    Floats,
    Model,
    Parameters,
    Series,
    State,
    floats_in,
    named,
    rescale,
    row_in,
)
from galecast_models.compiler import kernel
from galecast_models.normal import cdf

# The spread follows about a year of errors: a baseline frozen after a short training period would flatter the rest.
MEMORY_DAYS = 365
START_SPREAD, START_COUNT = 0.07, 10.0  # A new farm's spread at step 1, and how many errors that guess is worth.

Errors = np.dtype([("variance", "f8"), ("count", "f8")], align=True)  # One for each step.


def start(steps: int) -> State:
    by_step = np.zeros((steps, floats_in(Errors)))
    errors = by_step.ravel().view(Errors)
    errors["variance"] = START_SPREAD**2 * np.arange(1, steps + 1)
    errors["count"] = START_COUNT
    return State(np.zeros(0), by_step)


@kernel
def run(arrays: Arrays, first: int, z: Floats, out: Floats) -> None:
    state, series = named(arrays)
    period, power, capacity, periods_per_day = series
    by_step, steps = state.by_step.reshape(-1).view(Errors), out.shape[1]
    for row in range(first, len(period)):
        x = rescale(power[row], capacity[row])
        for origin in range(max(row - steps, 0), row):
            h = period[row] - period[origin] - 1
            if h < steps:
                error, errors = x - rescale(power[origin], capacity[row]), by_step[h]
                errors.count = min(errors.count + 1, MEMORY_DAYS * periods_per_day)
                errors.variance += (error**2 - errors.variance) / errors.count
        at = row_in(out, series, row)
        if at < 0:
            continue
        for h in range(steps):
            spread = max(math.sqrt(by_step[h].variance), EPSILON)
            for level in range(len(z)):
                out[at, h, level] = x + spread * z[level]
            out[at, h, P_ZERO] = cdf((EPSILON - x) / spread)
            out[at, h, P_FULL] = cdf((x - 1 + EPSILON) / spread)


def fit(series: Series, steps: int) -> State:
    state = start(steps)
    PERSISTENCE.run(state, series, 0, np.zeros(0), np.zeros((0, steps, MASSES)))
    return state


def describe(state: State) -> Parameters:
    return {"sigma": math.sqrt(state.by_step[0].view(Errors)[0]["variance"])}


PERSISTENCE = Model("persistence", start, run, describe, fit)
