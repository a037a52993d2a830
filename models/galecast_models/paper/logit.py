"""The generalised logit transform, y = ln(x^nu / (1 - x^nu)) (Shen, Browell and Castro-Camilo 2025, section 2.1)."""

import math

import numpy as np

from galecast_models.base import Floats
from galecast_models.compiler import inline, kernel

NU_MIN, NU_MAX = 0.1, 3.0


@inline
def logit(x: float, nu: float) -> float:
    raised = nu * math.log(x)
    return raised - math.log(1 - math.exp(raised))


@inline
def inverse(y: float, nu: float) -> float:
    return math.exp(-math.log(1 + math.exp(-y)) / nu)


@inline
def slope(y: float, nu: float) -> float:
    """dy/dnu at fixed x, which is ln x / (1 - x^nu), written in y so that it holds for any size of y."""
    if y > 30:
        return -1 / nu
    if y < -30:
        return y / nu
    odds = math.exp(y)
    return -math.log1p(1 / odds) * (1 + odds) / nu


@inline
def jacobian_slope(y: float, nu: float) -> float:
    """d/dnu of ln(nu / (x (1 - x^nu))), the term that the transform adds to the log-likelihood."""
    return 1 / nu + slope(y, nu) / (1 + math.exp(-y))


@kernel
def transform(x: Floats, nu: float) -> Floats:
    y = np.empty(len(x))
    for i in range(len(x)):
        y[i] = logit(x[i], nu)
    return y
