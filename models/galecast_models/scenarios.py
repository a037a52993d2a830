"""Whole paths from one forecast's quantiles, by a Gaussian copula.

The normal scores of two periods have the correlation

    (1 - slow_share) exp(-hours apart / fast_hours) + slow_share exp(-hours apart / slow_hours)

since most of an error passes within hours, and a part of it lasts all day.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from galecast_models.base import Floats

CORRELATION = {"fast_hours": 3.0, "slow_hours": 24.0, "slow_share": 0.25}


def draw(quantiles: Floats, levels: Floats, hours: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Paths by scenario and period. `quantiles` is by period and level, and `hours` has each period's time.

    Between its levels a forecast is a straight line, and beyond them it is flat.
    """
    scores = rng.standard_normal((count, len(hours))) @ _factor(tuple((hours - hours[0]).tolist())).T
    by_period = zip(ndtr(scores).T, quantiles, strict=True)
    return np.array([np.interp(chances, levels, of_period) for chances, of_period in by_period]).T


@lru_cache(maxsize=16)
def _factor(hours: tuple[float, ...]) -> Floats:
    """The Cholesky factor of the correlations. Most forecasts have the same periods, so it is kept."""
    apart, share = abs(np.subtract.outer(hours, hours)), CORRELATION["slow_share"]
    fast, slow = (np.exp(-apart / CORRELATION[name]) for name in ("fast_hours", "slow_hours"))
    return np.asarray(np.linalg.cholesky((1 - share) * fast + share * slow), float)
