"""The baseline: the newest reading, with a Gaussian spread for each step."""

import math

import numpy as np

from galecast_models.base import (
    EPSILON,
    P_FULL,
    P_ZERO,
    Fields,
    Floats,
    NewReadings,
    Parameters,
    Series,
    State,
    floats_in,
    rescale,
)
from galecast_models.compiler import inline, kernel
from galecast_models.model import IntradayModel, drive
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


@inline
def update(by_step: Fields, series: Series, row: int) -> None:
    """Add this reading's error at each step to that step's variance."""
    period, power, capacity, periods_per_day = series
    x = rescale(power[row], capacity[row])
    for origin in range(max(row - len(by_step), 0), row):
        h = period[row] - period[origin] - 1
        if h < len(by_step):
            error, errors = x - rescale(power[origin], capacity[row]), by_step[h]
            errors.count = min(errors.count + 1, MEMORY_DAYS * periods_per_day)
            errors.variance += (error**2 - errors.variance) / errors.count


@inline
def predict(by_step: Fields, series: Series, row: int, z: Floats, out: Floats) -> None:
    x = rescale(series.power[row], series.capacity[row])
    for h in range(len(out)):
        spread = max(math.sqrt(by_step[h].variance), EPSILON)
        for level in range(len(z)):
            out[h, level] = x + spread * z[level]
        out[h, P_ZERO] = cdf((EPSILON - x) / spread)
        out[h, P_FULL] = cdf((x - 1 + EPSILON) / spread)


@kernel
def run(shared: Floats, by_step: Floats, series: Series, first: int, z: Floats, out: Floats) -> None:
    drive(update, predict, by_step.reshape(-1).view(Errors), series, first, z, out)


def fit(series: Series, steps: int) -> State:
    state = start(steps)
    PERSISTENCE.update(state, NewReadings(series))
    return state


def describe(state: State) -> Parameters:
    return {"sigma": math.sqrt(state.by_step[0].view(Errors)[0]["variance"])}


PERSISTENCE = IntradayModel("persistence", start, run, describe, fit)
