"""What the paper's autoregressive models share: the state's layout, the lags and the forecast (section 2.2).

As in the paper, y is power on the generalised logit scale, newest first, and u is the regressors: 1, then the lags.
"""

import math

import numpy as np

from galecast_models.base import (
    EPSILON,
    MAX_LAGS,
    P_FULL,
    P_ZERO,
    Fields,
    Floats,
    Parameters,
    Series,
    State,
    clip,
    floats_in,
    has_lags,
    rescale,
)
from galecast_models.compiler import inline, kernel
from galecast_models.normal import cdf
from galecast_models.paper.logit import inverse, logit

MAX_PARAMETERS = MAX_LAGS + 3  # The lags' coefficients, the intercept, the variance and nu.
MIN_VARIANCE = 0.01  # A long run at a bound has no errors, and would drive the variance to zero.
# Until the first fit: almost a random walk in the logit domain.
START_THETA, START_VARIANCE = (0.0, 0.98), 0.25

Autoregression = np.dtype(
    [
        ("order", "f8"),
        ("nu", "f8"),
        ("variance", "f8"),
        ("count", "f8"),  # The Bayesian alpha, or the cases that NR has seen.
        ("theta", "f8", MAX_LAGS + 1),  # The intercept, then the lags' coefficients.
        ("precision", "f8", (MAX_PARAMETERS, MAX_PARAMETERS)),  # Each method's own; only its leading block is used.
    ],
    align=True,
)


def fields(state: State) -> Fields:
    return state.shared.view(Autoregression)[0]


def new_state(steps: int, theta: Floats, variance: float, nu: float) -> State:
    state = State(np.zeros(floats_in(Autoregression)), np.zeros((steps, 0)))
    model = fields(state)
    model["order"] = len(theta) - 1
    model["nu"] = nu
    model["variance"] = max(variance, MIN_VARIANCE)
    model["theta"][: len(theta)] = theta
    return state


def start(steps: int) -> State:
    return new_state(steps, np.array(START_THETA), START_VARIANCE, 1.0)


def describe(state: State) -> Parameters:
    model = fields(state)
    theta = model["theta"][: int(model["order"]) + 1].tolist()
    return {"theta": theta, "sigma": math.sqrt(model["variance"]), "nu": float(model["nu"])}


@inline
def scratch() -> tuple[Floats, Floats, Floats, Floats]:
    """Three vectors and a matrix to work in, cut from one allocation."""
    block = np.empty((3 + MAX_PARAMETERS, MAX_PARAMETERS))
    return block[0], block[1], block[2], block[3:]


@inline
def load(model: Fields, series: Series, row: int, y: Floats) -> bool:
    """Transform the newest reading into y[0] and its lags into y[1:]. A missing lag repeats the next newer one.

    True if no lag is missing.
    """
    order, capacity = int(model.order), series.capacity[row]
    for lag in range(order + 1):
        known = has_lags(series.period, row, lag)
        y[lag] = logit(rescale(series.power[row - lag], capacity), model.nu) if known else y[lag - 1]
    return has_lags(series.period, row, order)


@inline
def stays_at_bound(series: Series, row: int) -> bool:
    """Whether this reading and the one before are at the same bound.

    Such a case belongs to the mass at the bound. Read as a density, it would pull nu up and the variance down.
    """
    x = rescale(series.power[row], series.capacity[row])
    before = rescale(series.power[row - 1], series.capacity[row])
    return (x == EPSILON or x == 1 - EPSILON) and x == before


@inline
def residual(model: Fields, y: Floats, u: Floats) -> float:
    """The error of the one-step forecast of y[0]. Leaves its regressors in u."""
    error = y[0]
    for i in range(int(model.order) + 1):
        u[i] = y[i] if i else 1.0
        error -= model.theta[i] * u[i]
    return float(error)


@kernel
def predict(model: Fields, series: Series, row: int, z: Floats, out: Floats) -> None:
    """Forecast by iterating the mean and the variance on the transformed scale."""
    y, response, _, _ = scratch()
    load(model, series, row, y)
    order, nu = int(model.order), model.nu
    low, high = logit(EPSILON, nu), logit(1 - EPSILON, nu)
    width = high - low
    for lag in range(order):
        response[lag] = lag == 0
    variance = 0.0
    for h in range(len(out)):
        variance += model.variance * response[0] ** 2
        mean, next_response = model.theta[0], 0.0
        for lag in range(order - 1, -1, -1):
            mean += model.theta[1 + lag] * y[lag]
            next_response += model.theta[1 + lag] * response[lag]
            y[lag + 1] = y[lag]
            response[lag + 1] = response[lag]
        # An adaptive theta is at times explosive; iterating it must not leave the range of the data far behind.
        y[0] = clip(mean, low - width, high + width)
        response[0] = clip(next_response, -width, width)
        spread = math.sqrt(variance)
        for level in range(len(z)):
            value = y[0] + spread * z[level]
            out[h, level] = 0.0 if value <= low else 1.0 if value >= high else inverse(value, nu)
        out[h, P_ZERO] = cdf((low - y[0]) / spread)
        out[h, P_FULL] = cdf((y[0] - high) / spread)
