"""`fleet`: a farm's forecast, refined by what its neighbours have just done.

Each neighbour gives a few inputs. A ridge regression on them predicts the given forecast's error, in that forecast's
own unit; all steps share one matrix of sums, which is solved now and then. `refine` then learns how far to trust the
result, and the spread around it. All that is learned starts at zero, so useless neighbours change next to nothing.
"""

import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from galecast_models.base import Floats, Ints, Record, clip, floats_in
from galecast_models.compiler import inline, kernel
from galecast_models.quantile import knots, refine
from galecast_models.quantile.knots import KNOT_Z, KNOTS
from galecast_models.quantile.refine import MIDDLE, OWN_SCALES, stretch

NEIGHBOURS = 30
MEAN_RATES = (0.3, 0.05)
GAP_DAYS, ROUGHNESS_RATE = 20.0, 0.3
HALF_LIFE_DAYS, SOLVE_DAYS = 500.0, 2.0
RIDGE = 60.0  # Times the step.
MAX_ERROR, MAX_WEIGHT = 2.0, 1.5  # In units; and a case's weight is its unit against the usual one.
GAIN_SPREAD, SMALL_SPREAD, DRIFT_DAYS = 0.6, 0.05, 3000.0

# What a farm shows its neighbours, on the stretched scale.
Inputs = np.dtype(
    [
        ("surprise", "f8"),  # Its newest reading, against its own forecast of it.
        ("above_means", "f8", len(MEAN_RATES)),
        ("gap", "f8"),  # Its level less the other farm's, against the usual.
    ],
    align=True,
)
Track = np.dtype(
    [
        ("period", "f8"),  # Of its newest reading that could be believed.
        ("phase", "f8"),  # Farms are solved in different periods, so that no round has to solve them all.
        ("level", "f8"),
        ("expected", "f8"),  # For the period after.
        ("means", "f8", len(MEAN_RATES)),
        ("roughness", "f8"),
        ("inputs", Inputs),
    ],
    align=True,
)
INPUTS = floats_in(Inputs)
# A farm's own inputs come first, then those of the fleet's mean, then each neighbour's.
OWN, MEAN, FIRST_NEIGHBOUR = range(3)
SLOTS = FIRST_NEIGHBOUR + NEIGHBOURS
WIDTH = SLOTS * INPUTS

Regressors = np.dtype(
    [
        ("shift", "f8"),  # The ridge's, times the forecast's unit.
        ("usual_shift", "f8"),  # Times the usual unit.
        ("large_shift", "f8"),
        ("shift_by_level", "f8"),
        ("shift_by_roughness", "f8"),
        ("members", "f8"),  # For a portfolio: the sum of its members' medians, less its own.
        ("unit", "f8"),
    ],
    align=True,
)
Scales = np.dtype(
    [("own", "f8", OWN_SCALES), ("roughness", "f8"), ("shift", "f8"), ("shift_by_level", "f8")], align=True
)
REGRESSORS, SCALES = floats_in(Regressors), floats_in(Scales)
SPREADS = np.array([*[GAIN_SPREAD] * (REGRESSORS - 1), SMALL_SPREAD])
Step = np.dtype(
    [
        ("products", "f8", WIDTH),  # Sums of input times error.
        ("weights", "f8", WIDTH),
        ("refinement", refine.record_type(REGRESSORS, SCALES - OWN_SCALES)),
    ],
    align=True,
)
# An origin, and each of its steps, kept until the outcomes have come.
Origin = np.dtype(
    [("period", "f8"), ("capacity", "f8"), ("weight", "f8"), ("roughness", "f8"), ("inputs", "f8", WIDTH)], align=True
)
Pending = np.dtype([("quantiles", "f8", KNOTS), ("shift", "f8"), ("members", "f8")], align=True)


class Arrays(NamedTuple):
    """Each has a row for each farm."""

    tracks: Floats  # A Track.
    neighbours: Ints  # Rows of these arrays, with no gaps, and then -1.
    usual_gaps: Floats  # [slot]: the mean gap, and its count.
    squares: Floats  # Sums of input times input: the lower triangle.
    by_step: Floats  # [step]: a Step.
    origins: Floats  # [ring]: an Origin.
    pending: Floats  # [ring, step]: a Pending.


def start(names: Sequence[str], steps: int) -> Arrays:
    farms, tracks = len(names), np.zeros((len(names), floats_in(Track)))
    tracks.view(Track)["phase"][:, 0] = [zlib.crc32(name.encode()) for name in names]
    by_step = np.zeros((farms, steps, floats_in(Step)))
    by_step.view(Step)["refinement"]["covariance"] = np.diag(SPREADS**2)
    return Arrays(
        tracks,
        np.full((farms, NEIGHBOURS), -1),
        np.zeros((farms, SLOTS, 2)),
        np.zeros((farms, WIDTH, WIDTH)),
        by_step,
        np.zeros((farms, steps, floats_in(Origin))),
        np.zeros((farms, steps, steps, floats_in(Pending))),
    )


def set_neighbour(arrays: Arrays, farm: int, place: int, neighbour: int) -> None:
    """Forget what was learned of the one before."""
    slot = FIRST_NEIGHBOUR + place
    inputs = slice(slot * INPUTS, (slot + 1) * INPUTS)
    arrays.neighbours[farm, place], arrays.usual_gaps[farm, slot] = neighbour, 0.0
    arrays.squares[farm, inputs] = arrays.squares[farm, :, inputs] = 0.0
    steps = arrays.by_step[farm].view(Step)
    steps["products"][..., inputs] = steps["weights"][..., inputs] = 0.0
    arrays.origins[farm].view(Origin)["inputs"][..., inputs] = 0.0


def reliance(arrays: Arrays, farm: int) -> Floats:
    """Each neighbour's share of the squared shift, over all steps, as if their inputs were independent."""
    weights = arrays.by_step[farm].view(Step)["weights"].reshape(-1, WIDTH)
    by_slot = ((weights**2).sum(axis=0) * np.diag(arrays.squares[farm])).reshape(SLOTS, INPUTS).sum(axis=1)
    return np.asarray(by_slot[FIRST_NEIGHBOUR:] / max(by_slot[FIRST_NEIGHBOUR:].sum(), 1e-300))


@inline
def _squash(value: float) -> float:
    return math.copysign(math.log(1 + abs(value)), value)


@inline
def _follow(track: Record, period: int, level: float) -> None:
    adjacent = track.period == period - 1
    surprise = level - track.expected if adjacent else 0.0
    track.inputs.surprise = _squash(10 * surprise)
    track.roughness += ROUGHNESS_RATE * (abs(track.inputs.surprise) - track.roughness)
    for i in range(len(MEAN_RATES)):
        track.means[i] += max(MEAN_RATES[i], 1 - (1 - MEAN_RATES[i]) ** (period - track.period)) * (
            level - track.means[i]
        )
        track.inputs.above_means[i] = _squash(5 * (level - track.means[i]))
    track.period, track.level = period, level


@kernel
def follow(tracks: Floats, farms: Ints, period: int, shares: Floats, medians: Floats) -> None:
    """Take in these farms' readings and their step 1 medians, as shares of capacity. Only the first counts."""
    for i, farm in enumerate(farms):
        track = tracks[farm].view(Track)[0]
        if track.period < period:
            _follow(track, period, stretch(clip(shares[i], 0, 1)))
        track.expected = stretch(medians[i])


@inline
def _gather(
    tracks: Floats, mean: Floats, neighbours: Ints, usual_gaps: Floats, farm: int, per_day: float, out: Floats
) -> float:
    """Fill a farm's inputs; those of a neighbour that has no reading now are zero. Returns how rough it is around."""
    own, roughness, count = tracks[farm].view(Track)[0], 0.0, 0
    out[:] = 0.0
    for slot in range(SLOTS):
        row = farm if slot < FIRST_NEIGHBOUR else neighbours[slot - FIRST_NEIGHBOUR]
        if row < 0:
            break
        other = (mean if slot == MEAN else tracks[row]).view(Track)[0]
        if other.period != own.period:
            continue
        inputs, usual = out[slot * INPUTS : (slot + 1) * INPUTS].view(Inputs)[0], usual_gaps[slot]
        gap = own.level if slot == OWN else other.level - own.level
        usual[1] += 1
        usual[0] += max(1 / (GAP_DAYS * per_day), 1 / usual[1]) * (gap - usual[0])
        inputs.surprise, inputs.gap = other.inputs.surprise, _squash(3 * (gap - usual[0]))
        inputs.above_means[:] = other.inputs.above_means
        if slot >= FIRST_NEIGHBOUR:
            nearness = 1 / (0.15 + abs(inputs.gap)) ** 2  # Farms at the same level are likelier to be in the same wind.
            roughness, count = roughness + nearness * other.roughness, count + nearness
    return math.log((roughness / count + 0.1) / (own.roughness + 0.1)) if count else 0.0


@inline
def _unclip(quantiles: Floats) -> None:
    """Published quantiles stop at the bounds. Carry them on, so that a shift does not lift a whole mass as one."""
    low, high = 0, KNOTS - 1
    while low < KNOTS - 1 and quantiles[low] <= 0:
        low += 1
    while high > 0 and quantiles[high] >= 1:
        high -= 1
    for k in range(low - 1):
        quantiles[k] = 0.2 * max(quantiles[low], 0.005) * (KNOT_Z[k] - KNOT_Z[low - 1])
    for k in range(high + 2, KNOTS):
        quantiles[k] = 1 + 0.2 * max(1 - quantiles[high], 0.005) * (KNOT_Z[k] - KNOT_Z[high + 1])


@inline
def _describe(pending: Record, origin: Record, h: int, quantiles: Floats, regressors: Floats, scales: Floats) -> float:
    """Fill the three arrays for `refine`. Returns the unit."""
    x, s = regressors.view(Regressors)[0], scales.view(Scales)[0]
    quantiles[:] = pending.quantiles
    unit, median, shift = refine.unit_of(quantiles), quantiles[MIDDLE], pending.shift
    x.shift, x.usual_shift = shift * unit, shift * (math.sqrt(unit * refine.usual_unit(h)) - unit)
    x.large_shift, x.shift_by_level = x.shift * (abs(shift) - 0.4), x.shift * median
    x.shift_by_roughness = x.shift * origin.roughness
    x.members = 0.0 if math.isnan(pending.members) else stretch(pending.members) - median
    x.unit = unit
    s.roughness, s.shift, s.shift_by_level = 2 * origin.roughness, 3 * abs(shift) - 0.7, 3 * shift * median
    return unit


@kernel
def _solve(squares: Floats, by_step: Floats, width: int, decay: float) -> None:
    """Steps 1, 2 to 3, 4 to 7 and so on each share a ridge, and so a factorisation."""
    squares *= decay
    inverse: Floats = np.empty((width, width))
    for h in range(len(by_step)):
        if (h + 1) & h == 0:
            lower = np.tril(squares[:width, :width])
            inverse[:] = np.linalg.inv(lower + np.tril(lower, -1).T + RIDGE * (1.5 * h + 1) * np.eye(width))
        step = by_step[h].view(Step)[0]
        step.products[:] *= decay
        step.weights[:width] = (inverse * step.products[:width]).sum(axis=1)


@inline
def _learn(
    by_step: Floats, origins: Floats, pending: Floats, period: int, power: float, per_day: float, work: Floats
) -> None:
    steps = len(by_step)
    quantiles, regressors, scales = work[0, :KNOTS], work[1, :REGRESSORS], work[2, :SCALES]
    for h in range(steps):
        ring = (period - h - 1) % steps
        origin, step = origins[ring].view(Origin)[0], by_step[h].view(Step)[0]
        if origin.period != period - h - 1:
            continue
        outcome = clip(power / origin.capacity, 0, 1)
        unit = _describe(pending[ring, h].view(Pending)[0], origin, h, quantiles, regressors, scales)
        error = origin.weight * clip((stretch(outcome) - quantiles[MIDDLE]) / unit, -MAX_ERROR, MAX_ERROR)
        products, inputs = step.products, origin.inputs
        for i in range(WIDTH):
            products[i] += error * inputs[i]
        refine.learn(step.refinement, h, regressors, scales, quantiles, outcome, work[3])
        refine.drift(step.refinement, SPREADS, 1 / (DRIFT_DAYS * per_day))


@kernel
def run(
    state: tuple[Floats, Ints, Floats, Floats, Floats, Floats, Floats],
    mean: Floats,
    period: int,
    per_day: float,
    given: tuple[Ints, Floats, Floats, Floats, Floats],
    z: Floats,
    out: Floats,
) -> None:
    """Learn from some farms' readings, and refine their forecasts, once `follow` has seen the whole round.

    `mean` is the fleet's Track. `given` is the farms' rows, power and capacity; their quantiles at the knots, as shares
    of capacity; and for each step, a portfolio's members' median. A farm's second call for a period only forecasts.
    """
    tracks, neighbours, usual_gaps, all_squares, all_steps, all_origins, all_pending = state
    farms, power, capacity, forecasts, members = given
    work, steps, solve_every = np.empty((4, KNOTS)), out.shape[1], max(int(SOLVE_DAYS * per_day), 1)
    quantiles, regressors, scales = work[0, :KNOTS], work[1, :REGRESSORS], work[2, :SCALES]
    below, beyond = knots.place_levels(z)
    for i, farm in enumerate(farms):
        by_step, squares, pending = all_steps[farm], all_squares[farm], all_pending[farm, period % steps]
        origin = all_origins[farm, period % steps].view(Origin)[0]
        width, is_new = (FIRST_NEIGHBOUR + (neighbours[farm] >= 0).sum()) * INPUTS, origin.period != period
        if is_new:
            _learn(by_step, all_origins[farm], all_pending[farm], period, power[i], per_day, work)
            if (period + tracks[farm].view(Track)[0].phase) % solve_every == 0:
                _solve(squares, by_step, width, 0.5 ** (SOLVE_DAYS / HALF_LIFE_DAYS))
            origin.roughness = _gather(tracks, mean, neighbours[farm], usual_gaps[farm], farm, per_day, origin.inputs)
        origin.period, origin.capacity = period, capacity[i]
        inputs, weight = origin.inputs, 0.0
        for h in range(steps):
            step, kept = by_step[h].view(Step)[0], pending[h].view(Pending)[0]
            kept.quantiles[:] = forecasts[i, h]
            _unclip(kept.quantiles)
            weight += refine.begin(kept.quantiles)[1] / refine.usual_unit(h) / steps
            kept.shift, kept.members = np.dot(step.weights, inputs), members[i, h]
            _describe(kept, origin, h, quantiles, regressors, scales)
            refine.apply(step.refinement, h, regressors, scales, quantiles)
            refine.finish(quantiles)
            knots.write(quantiles, below, beyond, out[i, h])
        if is_new:
            origin.weight = min(weight, MAX_WEIGHT)
            for a in range(width):
                weighted, row = origin.weight * inputs[a], squares[a]
                for b in range(a + 1):
                    row[b] += weighted * inputs[b]
