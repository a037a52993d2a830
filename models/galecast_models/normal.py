"""The standard normal distribution, for kernels."""

import math

from galecast_models.compiler import inline


@inline
def cdf(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2))
