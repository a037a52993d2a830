"""One step of a Kalman filter whose weights drift slowly: a ridge regression that forgets."""

from galecast_models.base import Floats
from galecast_models.compiler import inline


@inline
def update(weights: Floats, covariance: Floats, regressors: Floats, error: float, noise: float, gain: Floats) -> None:
    """Update a regression by one case of the Kalman filter. `noise` is its error's variance, and `gain` is scratch."""
    n, variance = len(weights), noise
    gain[:n] = 0.0
    for i in range(n):
        if regressors[i] != 0:
            for j in range(n):
                gain[j] += covariance[i, j] * regressors[i]
    for i in range(n):
        variance += gain[i] * regressors[i]
    inverse = 1 / variance
    for i in range(n):
        weights[i] += gain[i] * error * inverse
        for j in range(n):
            covariance[i, j] -= gain[i] * gain[j] * inverse  # In this order it stays exactly symmetric.
