"""Statistics for comparing forecasts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from galecast_models.base import Floats


class Boxplot(NamedTuple):
    """A functional boxplot of some curves."""

    depth: Floats
    outlier: NDArray[np.bool_]
    median: Floats
    central: Floats  # Its lower and upper curves, as with `envelope`.
    envelope: Floats


def band_depth(curves: Floats) -> Floats:
    """Modified band depth (Lopez-Pintado and Romo 2009): how much of a curve lies between a random pair."""
    n, ordered = len(curves), np.sort(curves, axis=0)
    if n < 2:
        return np.ones(n)
    below = np.array(
        [np.searchsorted(column, values, "left") for column, values in zip(ordered.T, curves.T, strict=True)]
    )
    above = n - np.array(
        [np.searchsorted(column, values, "right") for column, values in zip(ordered.T, curves.T, strict=True)]
    )
    return np.asarray(1 - ((below * (below - 1) + above * (above - 1)) / (n * (n - 1))).mean(axis=0))


def functional_boxplot(curves: Floats) -> Boxplot:
    """Sun and Genton 2011: the deepest half is the central region; a curve 1.5 of its widths outside is an outlier."""
    depth = band_depth(curves)
    deepest = curves[np.argsort(-depth, kind="stable")[: (len(curves) + 1) // 2]]
    low, high = deepest.min(axis=0), deepest.max(axis=0)
    outlier = ((curves < low - 1.5 * (high - low)) | (curves > high + 1.5 * (high - low))).any(axis=1)
    rest = curves[~outlier]
    return Boxplot(depth, outlier, deepest[0], np.array([low, high]), np.array([rest.min(axis=0), rest.max(axis=0)]))


def diebold_mariano(difference: Floats, lags: int) -> tuple[float, float]:
    """The statistic and two-sided p-value for a mean loss difference of zero, with Newey-West variance."""
    n, centred = len(difference), difference - difference.mean()
    variance = centred @ centred + 2 * sum(
        (1 - k / (lags + 1)) * centred[k:] @ centred[:-k] for k in range(1, min(lags + 1, n))
    )
    if variance <= 0:
        return 0.0, 1.0
    statistic = float(difference.sum() / np.sqrt(variance))
    return statistic, float(2 * ndtr(-abs(statistic)))


def block_bootstrap(rows: Floats, block: int, draws: int, rng: np.random.Generator) -> Floats:
    """Column sums of `draws` resamples, each made of circular blocks of consecutive rows."""
    n = len(rows)
    starts = rng.integers(n, size=(draws, -(-n // block), 1))
    picks = ((starts + np.arange(block)) % n).reshape(draws, -1)[:, :n]
    return np.array([rows[pick].sum(axis=0) for pick in picks])
