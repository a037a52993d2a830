"""Scores of a quantile forecast, read as its quantiles joined by straight lines, with flat tails."""

import numpy as np

from galecast_models.base import EPSILON, P_FULL, P_ZERO, Floats, clip
from galecast_models.compiler import inline, kernel


@inline
def _pinball_area(start: float, end: float, miss_start: float, miss_end: float) -> float:
    """The integral of miss (level - [miss < 0]) over levels start to end, where the miss is linear and of one sign."""
    below = 1.0 if miss_start + miss_end < 0 else 0.0
    a, b = start - below, end - below
    return (end - start) * (miss_start * (2 * a + b) + miss_end * (a + 2 * b))


@kernel
def crps(quantiles: Floats, levels: Floats, outcome: float, low: float, high: float) -> float:
    """CRPS = 2 x the integral of the pinball loss over all levels (Gneiting and Ranjan 2011), taken exactly.

    Quantiles and outcome are first clipped to [low, high].
    """
    outcome = clip(outcome, low, high)
    total, level, miss = 0.0, 0.0, outcome - clip(quantiles[0], low, high)
    for i in range(len(levels) + 1):
        next_level = levels[i] if i < len(levels) else 1.0
        next_miss = outcome - clip(quantiles[min(i, len(levels) - 1)], low, high)
        if miss * next_miss < 0:
            crossing = level + (next_level - level) * miss / (miss - next_miss)
            total += _pinball_area(level, crossing, miss, 0.0)
            level, miss = crossing, 0.0
        total += _pinball_area(level, next_level, miss, next_miss)
        level, miss = next_level, next_miss
    return total / 3


@kernel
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
def quantile_at(quantiles: Floats, levels: Floats, level: float) -> float:
    above = 0
    while above < len(levels) and levels[above] < level:
        above += 1
    if above == 0 or above == len(levels):
        return float(quantiles[max(above - 1, 0)])
    short = (levels[above] - level) / (levels[above] - levels[above - 1])
    return float(quantiles[above] - short * (quantiles[above] - quantiles[above - 1]))


@kernel
def medians(forecasts: Floats, levels: Floats) -> Floats:
    return np.array([quantile_at(forecast, levels, 0.5) for forecast in forecasts])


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
    for i in range(len(outcomes)):
        low, high = EPSILON * capacity[i], (1 - EPSILON) * capacity[i]
        clipped[i] = crps(forecasts[i], levels, outcomes[i], low, high) / capacity[i]
        unclipped[i] = crps(forecasts[i], levels, outcomes[i], -np.inf, np.inf)
        pit_low, pit_high = pit_range(forecasts[i], levels, outcomes[i], capacity[i])
        for j in range(len(levels)):
            below[j] += share_below(pit_low, pit_high, levels[j]) / len(outcomes)
    return clipped, unclipped, below
