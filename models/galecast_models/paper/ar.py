"""What the paper's autoregressive models share: the state's layout, the lags and the forecast (section 2.2)."""

import math

import numpy as np

from galecast_models.base import EPSILON, MAX_LAGS, Floats, Ints, Parameters, State, has_lags, inline, kernel, rescale
from galecast_models.normal import cdf
from galecast_models.paper.logit import inverse, logit

# Places in `shared`. COUNT is the Bayesian alpha, or the cases that NR has seen. MATRIX is each method's precision.
ORDER, NU, VARIANCE, COUNT, THETA = 0, 1, 2, 3, 4
SIDE = MAX_LAGS + 3
MATRIX = THETA + MAX_LAGS + 1
# A long run at a bound has no errors, and would drive the variance to zero.
MIN_VARIANCE = 0.01


def new_state(steps: int, theta: Floats, variance: float, nu: float) -> State:
    shared = np.zeros(MATRIX + SIDE * SIDE)
    shared[[ORDER, NU, VARIANCE]] = len(theta) - 1, nu, max(variance, MIN_VARIANCE)
    shared[THETA : THETA + len(theta)] = theta
    return State(shared, np.zeros((steps, 0)))


def start(steps: int) -> State:
    """Until the first fit: almost a random walk in the logit domain."""
    return new_state(steps, np.array([0.0, 0.98]), 0.25, 1.0)


def describe(state: State) -> Parameters:
    shared = state.shared.tolist()
    theta = shared[THETA : THETA + int(shared[ORDER]) + 1]
    return {"theta": theta, "sigma": math.sqrt(shared[VARIANCE]), "nu": shared[NU]}


@inline
def matrix_of(shared: Floats) -> Floats:
    return shared[MATRIX:].reshape(SIDE, SIDE)


@inline
def load(shared: Floats, period: Ints, power: Floats, capacity: float, row: int, y: Floats) -> bool:
    """Transform the newest reading into y[0] and its lags into y[1:]. A missing lag repeats the next newer one.

    True if no lag is missing.
    """
    order = int(shared[ORDER])
    for lag in range(order + 1):
        known = has_lags(period, row, lag)
        y[lag] = logit(rescale(power[row - lag], capacity), shared[NU]) if known else y[lag - 1]
    return has_lags(period, row, order)


@inline
def stays_at_bound(power: Floats, capacity: float, row: int) -> bool:
    """Such a case belongs to the mass at the bound. Read as a density it would pull nu up and the variance down."""
    x = rescale(power[row], capacity)
    return (x == EPSILON or x == 1 - EPSILON) and x == rescale(power[row - 1], capacity)


@inline
def residual(shared: Floats, y: Floats, u: Floats) -> float:
    """The error of the one-step forecast of y[0]. Leaves its regressors, (1, lags), in u."""
    error = y[0]
    for i in range(int(shared[ORDER]) + 1):
        u[i] = y[i] if i else 1.0
        error -= shared[THETA + i] * u[i]
    return float(error)


@kernel
def forecast(shared: Floats, y: Floats, response: Floats, z: Floats, out: Floats, at: int) -> None:
    """Iterate the mean and variance in the transformed domain. Uses up `y`; `response` is scratch."""
    order, nu = int(shared[ORDER]), shared[NU]
    low, high = logit(EPSILON, nu), logit(1 - EPSILON, nu)
    for lag in range(order):
        response[lag] = lag == 0
    variance = 0.0
    for h in range(out.shape[1]):
        variance += shared[VARIANCE] * response[0] ** 2
        mean, next_response = shared[THETA], 0.0
        for lag in range(order - 1, -1, -1):
            mean += shared[THETA + 1 + lag] * y[lag]
            next_response += shared[THETA + 1 + lag] * response[lag]
            y[lag + 1], response[lag + 1] = y[lag], response[lag]
        # An adaptive theta is at times explosive; iterating it must not leave the range of the data far behind.
        width = high - low
        y[0], response[0] = min(max(mean, low - width), high + width), min(max(next_response, -width), width)
        spread = math.sqrt(variance)
        for level in range(len(z)):
            value = y[0] + spread * z[level]
            out[at, h, level] = 0.0 if value <= low else 1.0 if value >= high else inverse(value, nu)
        out[at, h, -2] = cdf((low - y[0]) / spread)
        out[at, h, -1] = cdf((y[0] - high) / spread)


def square(state: State) -> Floats:
    """`matrix_of`, for use outside a kernel."""
    return state.shared[MATRIX:].reshape(SIDE, SIDE)
