"""Batch estimation of the autoregressive models: lag order, least squares and the shape parameter."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from galecast_models.base import EPSILON, MAX_LAGS, Floats, Ints, Series
from galecast_models.paper.logit import NU_MAX, NU_MIN, transform

MIN_CASES, MIN_SHARE = 50, 0.4  # Of consecutive readings between the bounds.
SIGNIFICANT_Z = 1.96


class Fit(NamedTuple):
    """The parameters that a batch fit gives."""

    theta: Floats
    variance: float
    nu: float
    gram: Floats  # The sum of u u' over the cases, where u is (1, lags).
    cases: int


def _complete(period: Ints, lags: int) -> Ints:
    return np.flatnonzero(period[lags:] - period[:-lags] == lags) + lags


def _rescaled(series: Series) -> Floats:
    return np.clip(series.power / series.capacity, EPSILON, 1 - EPSILON)


def can_fit(series: Series) -> bool:
    """Whether the farm was really running: a fit to a few test runs before commissioning would mislead for years."""
    x = _rescaled(series)[_complete(series.period, 1)]
    return int(((x > EPSILON) & (x < 1 - EPSILON)).sum()) >= max(MIN_CASES, MIN_SHARE * len(x))


def _least_squares(y: Floats, rows: Ints, order: int, nu: float) -> Fit:
    design = np.stack([np.ones(len(rows)), *(y[rows - lag] for lag in range(1, order + 1))])
    gram = design @ design.T
    theta = np.linalg.lstsq(gram, design @ y[rows], rcond=1e-12)[0]
    variance = float(np.mean((y[rows] - theta @ design) ** 2))
    return Fit(theta, max(variance, 1e-12), nu, gram, len(rows))


def lag_order(series: Series) -> int:
    """The last lag, up to six, whose partial autocorrelation in the logit domain is significant at 5%."""
    y = transform(_rescaled(series), 1.0)
    for order in range(MAX_LAGS, 1, -1):
        rows = _complete(series.period, order)
        if len(rows) < MIN_CASES:
            continue
        partial_autocorrelation = _least_squares(y, rows, order, 1.0).theta[-1]
        if abs(partial_autocorrelation) > SIGNIFICANT_Z / len(rows) ** 0.5:
            return order
    return 1


def fit(series: Series, nu: float | None = None) -> Fit:
    """Maximum likelihood. Theta and the variance have closed forms given nu, so only nu is searched for."""
    order = lag_order(series)
    x, rows = _rescaled(series), _complete(series.period, order)

    def loss(shape: float) -> float:
        variance = _least_squares(transform(x, shape), rows, order, shape).variance
        return float(0.5 * np.log(variance) - np.log(shape) + np.mean(np.log1p(-(x[rows] ** shape))))

    if nu is None:
        nu = float(minimize_scalar(loss, bounds=(NU_MIN, NU_MAX), method="bounded", options={"xatol": 1e-3}).x)
    return _least_squares(transform(x, nu), rows, order, nu)
