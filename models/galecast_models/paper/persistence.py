"""The baseline: the newest reading, with a Gaussian spread for each step."""

import math

import numpy as np

from galecast_models.base import EPSILON, Floats, Ints, Model, Parameters, Series, State, kernel, rescale
from galecast_models.normal import cdf

VARIANCE, COUNT = 0, 1
# The spread follows about a year of errors: a baseline frozen after a short training period would flatter the rest.
MEMORY_DAYS = 365


def start(steps: int) -> State:
    return State(np.zeros(0), np.column_stack([0.07**2 * np.arange(1, steps + 1), np.full(steps, 10.0)]))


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
    steps = out.shape[1]
    for row in range(first, len(period)):
        x = rescale(power[row], capacity[row])
        for origin in range(max(row - steps, 0), row):
            h = period[row] - period[origin] - 1
            if h < steps:
                error = x - rescale(power[origin], capacity[row])
                by_step[h, COUNT] = min(by_step[h, COUNT] + 1, MEMORY_DAYS * periods_per_day)
                by_step[h, VARIANCE] += (error**2 - by_step[h, VARIANCE]) / by_step[h, COUNT]
        at = row - len(period) + len(out)
        for h in range(steps if at >= 0 else 0):
            spread = max(math.sqrt(by_step[h, VARIANCE]), EPSILON)
            for level in range(len(z)):
                out[at, h, level] = x + spread * z[level]
            out[at, h, -2] = cdf((EPSILON - x) / spread)
            out[at, h, -1] = cdf((x - 1 + EPSILON) / spread)


def fit(series: Series, steps: int) -> State:
    state = start(steps)
    period, power, capacity, per_day = series
    run(*state, period, power, capacity, per_day, 0, np.zeros(0), np.zeros((0, steps, 2)))
    return state


def describe(state: State) -> Parameters:
    return {"sigma": math.sqrt(state.by_step[0, VARIANCE])}


PERSISTENCE = Model("persistence", start, run, describe, fit)
