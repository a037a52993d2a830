"""Scores of a quantile forecast, read as its quantiles joined by straight lines, with flat tails."""

import numpy as np

from galecast_models.base import EPSILON, P_FULL, P_ZERO, Floats, clip
from galecast_models.compiler import inline, kernel

Place = tuple[int, int, float]  # The levels on each side of another, and how far it falls short of the upper one.


@kernel
def pinball_weights(levels: Floats) -> Floats:
    """For each quantile, what a MW of miss adds to the integral of the pinball loss: if too low, and if too high."""
    weights = np.zeros((len(levels), 2))
    for i in range(len(levels) + 1):
        start, end = levels[i - 1] if i else 0.0, levels[i] if i < len(levels) else 1.0
        for knot, near, far in ((max(i - 1, 0), start, end), (min(i, len(levels) - 1), end, start)):
            too_low = (end - start) * (2 * near + far) / 6
            weights[knot, 0] += too_low
            weights[knot, 1] += (end - start) / 2 - too_low
    return weights


@inline
def crps(quantiles: Floats, levels: Floats, weights: Floats, outcome: float, low: float, high: float) -> float:
    """CRPS = 2 x the integral of the pinball loss over all levels (Gneiting and Ranjan 2011), taken exactly.

    Quantiles and outcome are first clipped to [low, high]. `weights` are the levels' `pinball_weights`.
    """
    outcome = clip(outcome, low, high)
    total = before = 0.0
    for i in range(len(levels)):
        miss = outcome - clip(quantiles[i], low, high)
        total += max(miss * weights[i, 0], -miss * weights[i, 1])
        if miss * before < 0:  # The weights cut the corner that the loss has where the miss changes sign.
            total += (levels[i] - levels[i - 1]) * miss * before / (2 * abs(miss - before))
        before = miss
    return 2 * total


@inline
def pit_range(forecast: Floats, levels: Floats, outcome: float, capacity: float) -> tuple[float, float]:
    """The forecast's CDF just below and at the outcome. `forecast` is the quantiles, then the two masses."""
    n = len(levels)
    at_zero, at_full = outcome <= EPSILON * capacity, outcome >= (1 - EPSILON) * capacity
    outcome = 0.0 if at_zero else capacity if at_full else outcome
    under = 0
    while under < n and forecast[under] < outcome:
        under += 1
    tied = under
    while tied < n and forecast[tied] == outcome:
        tied += 1
    if at_zero:
        return 0.0, max(forecast[P_ZERO], levels[tied - 1] if tied else 0.0)
    if at_full:
        return min(1 - forecast[P_FULL], levels[under] if under < n else 1.0), 1.0
    if tied > under:
        return levels[under] if under else 0.0, levels[tied - 1] if tied < n else 1.0
    if under == 0 or under == n:
        return under / n, under / n
    share = (outcome - forecast[under - 1]) / (forecast[under] - forecast[under - 1])
    pit = levels[under - 1] + share * (levels[under] - levels[under - 1])
    return pit, pit


@inline
def place_of(levels: Floats, level: float) -> Place:
    above = 0
    while above < len(levels) and levels[above] < level:
        above += 1
    if above == 0 or above == len(levels):
        return max(above - 1, 0), max(above - 1, 0), 0.0
    return above - 1, above, (levels[above] - level) / (levels[above] - levels[above - 1])


@inline
def quantile_at(quantiles: Floats, place: Place) -> float:
    below, above, short = place
    return float(quantiles[above] - short * (quantiles[above] - quantiles[below]))


@kernel
def medians(forecasts: Floats, levels: Floats) -> Floats:
    middle = place_of(levels, 0.5)
    return np.array([quantile_at(forecast, middle) for forecast in forecasts])


@inline
def share_below(pit_low: float, pit_high: float, level: float) -> float:
    """How much of an outcome counts as below the quantile at `level`: a tie is spread evenly over its mass."""
    if pit_high <= level:
        return 1.0
    return 0.0 if pit_low >= level else (level - pit_low) / (pit_high - pit_low)


@kernel
def evaluate(forecasts: Floats, levels: Floats, outcomes: Floats, capacity: Floats) -> tuple[Floats, Floats, Floats]:
    """Each forecast's CRPS as a fraction of capacity and in MW, and the share of outcomes below each level."""
    clipped, unclipped, below = np.empty(len(outcomes)), np.empty(len(outcomes)), np.zeros(len(levels))
    weights = pinball_weights(levels)
    for i in range(len(outcomes)):
        low, high = EPSILON * capacity[i], (1 - EPSILON) * capacity[i]
        clipped[i] = crps(forecasts[i], levels, weights, outcomes[i], low, high) / capacity[i]
        unclipped[i] = crps(forecasts[i], levels, weights, outcomes[i], -np.inf, np.inf)
        pit_low, pit_high = pit_range(forecasts[i], levels, outcomes[i], capacity[i])
        for j in range(len(levels)):
            below[j] += share_below(pit_low, pit_high, levels[j]) / len(outcomes)
    return clipped, unclipped, below
