"""Each neighbour gives a few inputs, and a ridge regression on them predicts the error of a farm's own forecast.

The error is in that forecast's unit. All steps share one matrix of sums, which is solved now and then. Who leads whom
turns with the wind, so what the ridge has lately missed is also regressed on each input alone, with a short memory.
"""

import math

import numpy as np

from galecast_models import linalg
from galecast_models.base import Fields, Floats, Ints, clip
from galecast_models.compiler import inline, kernel
from galecast_models.quantile.features import squash
from galecast_models.quantile.fleet.state import (
    FIRST_NEIGHBOUR,
    INPUTS,
    MEAN,
    MEAN_RATES,
    OWN,
    SLOTS,
    SOON,
    NeighbourInputs,
    Pair,
    Step,
    Track,
)
from galecast_models.quantile.refine import stretch

GAP_DAYS, ROUGHNESS_RATE = 20.0, 0.3
HALF_LIFE_DAYS, SOLVE_DAYS = 500.0, 3.0
RIDGE = 60.0  # At step 1.
RIDGE_GROWTH = 1.5  # For each further step, as a share of that.
RECENT_DAYS, RECENT_RIDGE = 2.0, 0.05
MAX_ERROR = 2.0  # An error counts for at most this many of its forecast's units.
MAX_WEIGHT = 1.5  # A case's weight is its forecast's unit against the usual one, up to this.

# The bare factors below are not tuned: they bring each input to about 0 ± 1. Changing one needs a new network.


@inline
def _take_reading(track: Fields, period: int, level: float) -> None:
    adjacent = track.period == period - 1
    track.surprise_before = track.inputs.surprise if adjacent else 0.0
    track.inputs.surprise = squash(10 * (level - track.expected)) if adjacent else 0.0
    track.roughness += ROUGHNESS_RATE * (abs(track.inputs.surprise) - track.roughness)
    for i in range(len(MEAN_RATES)):
        rate = 1 - (1 - MEAN_RATES[i]) ** (period - track.period)
        track.means[i] += rate * (level - track.means[i])
        track.inputs.above_means[i] = squash(5 * (level - track.means[i]))
    track.period, track.level = period, level


@kernel
def follow(tracks: Floats, farms: Ints, period: int, shares: Floats, medians: Floats) -> None:
    """Take in these farms' readings, and their medians by step, as shares of capacity. Only a first reading counts."""
    for i, farm in enumerate(farms):
        track = tracks[farm].view(Track)[0]
        if track.period < period:
            _take_reading(track, period, stretch(clip(shares[i], 0, 1)))
        track.expected = stretch(medians[i, 0])
        track.expected_soon = stretch(medians[i, min(SOON, medians.shape[1] - 1)])
        track.inputs.next_change = squash(20 * (track.expected - track.level))
        track.inputs.soon_change = squash(10 * (track.expected_soon - track.level))


@inline
def _compare(pair: Fields, own: Fields, other: Fields, gap: float, per_day: float) -> None:
    pair.period = own.period
    pair.count += 1
    rate = max(1 / (GAP_DAYS * per_day), 1 / pair.count)
    ours, theirs = own.inputs.above_means[0], other.inputs.above_means[0]
    pair.usual_gap += rate * (gap - pair.usual_gap)
    pair.product += rate * (ours * theirs - pair.product)
    pair.squares += rate * ((ours**2 + theirs**2) / 2 - pair.squares)


@kernel
def gather(
    tracks: Floats, mean: Floats, neighbours: Ints, pairs: Floats, farm: int, per_day: float, out: Floats
) -> float:
    """Fill a farm's inputs; those of a neighbour that has no reading now are zero. Returns how rough it is around."""
    own, roughness, count = tracks[farm].view(Track)[0], 0.0, 0.0
    out[:] = 0.0
    for slot in range(SLOTS):
        row = farm if slot < FIRST_NEIGHBOUR else neighbours[slot - FIRST_NEIGHBOUR]
        if row < 0:
            break
        other = (mean if slot == MEAN else tracks[row]).view(Track)[0]
        if other.period != own.period:
            continue
        pair = pairs[slot].view(Pair)[0]
        gap = own.expected_soon if slot == OWN else other.expected_soon - own.expected_soon
        _compare(pair, own, other, gap, per_day)
        inputs = out[slot * INPUTS : (slot + 1) * INPUTS].view(NeighbourInputs)
        inputs[0] = other.inputs
        inputs[0].gap = squash(3 * (gap - pair.usual_gap))
        if slot >= FIRST_NEIGHBOUR:
            nearness = 1 / (0.15 + abs(inputs[0].gap)) ** 2  # Farms at the same level are likelier to share a wind.
            roughness += nearness * other.roughness
            count += nearness
    return math.log((roughness / count + 0.1) / (own.roughness + 0.1)) if count else 0.0


@inline
def add_inputs(squares: Floats, inputs: Floats, width: int, weight: float) -> None:
    for a in range(width):
        weighted, row = weight * inputs[a], squares[a * (a + 1) // 2 :]
        for b in range(a + 1):
            row[b] += weighted * inputs[b]


@inline
def add_error(products: Floats, inputs: Floats, error: float, weight: float) -> None:
    weighted = weight * clip(error, -MAX_ERROR, MAX_ERROR)
    for i in range(len(products)):
        products[i] += weighted * inputs[i]


@inline
def add_recent(recent: Fields, inputs: Floats, missed: float, weight: float, per_day: float) -> None:
    rate, weighted = min(1 / (RECENT_DAYS * per_day), 1.0), weight * clip(missed, -MAX_ERROR, MAX_ERROR)
    products, squares = recent.products, recent.squares
    for i in range(len(inputs)):
        products[i] += rate * (weighted * inputs[i] - products[i])
        squares[i] += rate * (inputs[i] ** 2 - squares[i])


@inline
def recent_shift(recent: Fields, inputs: Floats, width: int) -> float:
    total, products, squares = 0.0, recent.products, recent.squares
    for i in range(width):
        total += inputs[i] * products[i] / (squares[i] + RECENT_RIDGE)
    return squash(2 * total / math.sqrt(width))


@kernel
def _cholesky(matrix: Floats) -> Floats:
    """The lower factor, or NaN if there is none. An exception would stop the other farms in the middle of a round."""
    try:
        return np.linalg.cholesky(matrix)  # type: ignore[return-value]
    except Exception:
        return np.full_like(matrix, np.nan)


@kernel
def solve(squares: Floats, by_step: Floats, width: int) -> None:
    """Solve a farm's ridge regressions.

    Steps 1, 2 to 3, 4 to 7 and so on each share a ridge, and so a factorisation.
    """
    decay = 0.5 ** (SOLVE_DAYS / HALF_LIFE_DAYS)
    squares *= decay
    matrix = np.empty((width, width))
    for a in range(width):
        for b in range(a + 1):
            matrix[a, b] = matrix[b, a] = squares[a * (a + 1) // 2 + b]
    lower: Floats = matrix
    for h in range(len(by_step)):
        if (h + 1) & h == 0:
            lower = _cholesky(matrix + RIDGE * (1 + RIDGE_GROWTH * h) * np.eye(width))
        step = by_step[h].view(Step)[0]
        step.products[:] *= decay
        linalg.solve(lower, width, step.products, step.weights)
