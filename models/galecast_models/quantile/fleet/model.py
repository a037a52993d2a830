"""The model `fleet`, a period at a time.

The ridge and the network each advise on a farm's own forecast, and `refine` learns how far to trust them. That trust
starts at zero, so useless neighbours change next to nothing.
"""

import math

import numpy as np

from galecast_models.base import MASSES, Fields, Floats, Ints, clip
from galecast_models.compiler import inline, kernel
from galecast_models.quantile import knots, refine
from galecast_models.quantile.fleet import network, ridge
from galecast_models.quantile.fleet.state import (
    FIRST_NEIGHBOUR,
    INPUTS,
    NEIGHBOURS,
    REGRESSORS,
    SCALES,
    SPREADS,
    FleetOrigin,
    Pending,
    PlainArrays,
    Recent,
    Regressors,
    Scales,
    Step,
    Track,
)
from galecast_models.quantile.knots import KNOT_Z, KNOTS
from galecast_models.quantile.refine import MIDDLE, stretch

DRIFT_DAYS = 3000.0
# Past a bound, quantiles go on at this share of the distance from it to the nearest one inside, for each normal score.
BEYOND_BOUND, LEAST_DISTANCE = 0.2, 0.005


@inline
def _unclip(quantiles: Floats) -> None:
    """Extend published quantiles beyond the bounds at which they stop, so that a shift does not lift a mass as one."""
    low, high = 0, KNOTS - 1
    while low < KNOTS - 1 and quantiles[low] <= 0:
        low += 1
    while high > 0 and quantiles[high] >= 1:
        high -= 1
    for k in range(low - 1):
        quantiles[k] = BEYOND_BOUND * max(quantiles[low], LEAST_DISTANCE) * (KNOT_Z[k] - KNOT_Z[low - 1])
    for k in range(high + 2, KNOTS):
        quantiles[k] = 1 + BEYOND_BOUND * max(1 - quantiles[high], LEAST_DISTANCE) * (KNOT_Z[k] - KNOT_Z[high + 1])


@inline
def _describe(pending: Fields, origin: Fields, h: int, quantiles: Floats, regressors: Floats, scales: Floats) -> float:
    """Fill the three arrays for `refine`. Returns the unit."""
    x, s = regressors.view(Regressors)[0], scales.view(Scales)[0]
    unit, median, shift = refine.unit_of(pending.quantiles), pending.quantiles[MIDDLE], pending.shift
    quantiles[:] = pending.quantiles
    x.network, x.shift = pending.network_shift * unit, shift * unit
    x.recent_shift = origin.recent_shift * unit
    x.usual_shift = shift * (math.sqrt(unit * refine.usual_unit(h)) - unit)
    x.large_shift, x.shift_by_level = x.shift * (abs(shift) - 0.4), x.shift * median
    x.unused, x.unit = 0.0, unit
    s.network, s.roughness = 6 * pending.network_scale, 2 * origin.roughness
    s.shift, s.shift_by_level = 3 * abs(shift) - 0.7, 3 * shift * median
    return unit


@inline
def _learn(state: PlainArrays, farm: int, period: int, power: float, per_day: float, work: Floats) -> None:
    _, _, _, _, recent, all_steps, all_origins, all_pending = state
    by_step, origins, pending = all_steps[farm], all_origins[farm], all_pending[farm]
    steps = len(by_step)
    quantiles, regressors, scales = work[0], work[1, :REGRESSORS], work[2, :SCALES]
    for h in range(steps):
        ring = (period - h - 1) % steps
        origin, step = origins[ring].view(FleetOrigin)[0], by_step[h].view(Step)[0]
        if origin.period != period - h - 1:
            continue
        kept, outcome = pending[ring, h].view(Pending)[0], clip(power / origin.capacity, 0, 1)
        unit = _describe(kept, origin, h, quantiles, regressors, scales)
        error = (stretch(outcome) - quantiles[MIDDLE]) / unit
        ridge.add_error(step.products, origin.inputs, error, origin.weight)
        if h == 0:
            ridge.add_recent(recent[farm].view(Recent)[0], origin.inputs, error - kept.shift, origin.weight, per_day)
        refine.learn(step.refinement, h, regressors, scales, quantiles, outcome, work[3])
        refine.drift(step.refinement, SPREADS, 1 / (DRIFT_DAYS * per_day))


@inline
def _keep(by_step: Floats, inputs: Floats, forecast: Floats, pending: Floats) -> float:
    """Hold a farm's own forecast, with the ridge's shifts. Returns its mean unit against the usual one."""
    weight = 0.0
    for h in range(len(pending)):
        kept = pending[h].view(Pending)[0]
        kept.quantiles[:] = forecast[h]
        _unclip(kept.quantiles)
        weight += refine.begin(kept.quantiles)[1] / refine.usual_unit(h) / len(pending)
        kept.shift = np.dot(by_step[h].view(Step)[0].weights, inputs)
    return weight


@inline
def _take_origin(state: PlainArrays, mean: Floats, farm: int, period: int, power: float, per_day: float) -> None:
    """Learn from a farm's reading, and gather what its neighbours say at that origin."""
    tracks, neighbours, pairs, squares, recent, all_steps, origins, _ = state
    origin, width = origins[farm, period % origins.shape[1]].view(FleetOrigin)[0], _width(neighbours[farm])
    _learn(state, farm, period, power, per_day, np.empty((4, KNOTS)))
    if (period + tracks[farm].view(Track)[0].phase) % max(int(ridge.SOLVE_DAYS * per_day), 1) == 0:
        ridge.solve(squares[farm], all_steps[farm], width)
    origin.roughness = ridge.gather(tracks, mean, neighbours[farm], pairs[farm], farm, per_day, origin.inputs)
    origin.recent_shift = ridge.recent_shift(recent[farm].view(Recent)[0], origin.inputs, width)


@inline
def _width(neighbours: Ints) -> int:
    """How many of the ridge's inputs a farm with these neighbours uses."""
    return int((FIRST_NEIGHBOUR + (neighbours >= 0).sum()) * INPUTS)


@kernel
def update(
    state: PlainArrays, mean: Floats, period: int, per_day: float, given: tuple[Ints, Floats, Floats, Floats]
) -> None:
    """Learn from some farms' readings, and keep their own forecasts, once `ridge.follow` has seen the whole round.

    `mean` is the fleet's Track. `given` is the farms' rows, power and capacity, and their quantiles at the knots, as
    shares of capacity. A farm's second call for a period learns nothing.
    """
    tracks, neighbours, pairs, squares, _, all_steps, origins, all_pending = state
    farms, power, capacity, forecasts = given
    own, around = np.empty(network.OWN_INPUTS), np.empty((NEIGHBOURS, network.NEIGHBOUR_INPUTS))
    ring = period % origins.shape[1]
    for i, farm in enumerate(farms):
        by_step, pending, origin = all_steps[farm], all_pending[farm, ring], origins[farm, ring].view(FleetOrigin)[0]
        is_new = origin.period != period
        if is_new:
            _take_origin(state, mean, farm, period, power[i], per_day)
        origin.period, origin.capacity = period, capacity[i]
        weight = _keep(by_step, origin.inputs, forecasts[i], pending)
        if is_new:
            origin.weight = min(weight, ridge.MAX_WEIGHT)
            ridge.add_inputs(squares[farm], origin.inputs, _width(neighbours[farm]), origin.weight)
        learned = pairs[farm], by_step, origins[farm, ring], pending
        count = network.describe(tracks, farm, neighbours[farm], learned, own, around)
        network.advise(own, around[:count], pending)


@kernel
def predict(state: PlainArrays, farms: Ints, period: int, z: Floats) -> Floats:
    """These farms' refined forecasts by step, from the period that `update` last took. This changes nothing."""
    _, _, _, _, _, all_steps, origins, all_pending = state
    steps = origins.shape[1]
    out = np.empty((len(farms), steps, len(z) + MASSES))
    quantiles, regressors, scales = np.empty(KNOTS), np.empty(REGRESSORS), np.empty(SCALES)
    below, beyond = knots.place_levels(z)
    for i, farm in enumerate(farms):
        origin, pending = origins[farm, period % steps].view(FleetOrigin)[0], all_pending[farm, period % steps]
        for h in range(steps):
            _describe(pending[h].view(Pending)[0], origin, h, quantiles, regressors, scales)
            refine.apply(all_steps[farm, h].view(Step)[0].refinement, h, regressors, scales, quantiles)
            refine.finish(quantiles)
            knots.write(quantiles, below, beyond, out[i, h])
    return out
