"""A shared starting forecast, and each farm's own online corrections to its location, scale and shape.

For each step, with x the newest reading, r the regressors and z a level's normal score:

    quantile = x + shift + unit (b . (r, shift / unit)) + exp(w . r) (spread(z) + unit (v0 + v1 (2x - 1)))

`shift`, `spread` and its size `unit` come from the network. b, w and each level's v start at zero, and take one
gradient step on the pinball loss when an outcome arrives.
"""

import math
from functools import partial

import numpy as np
from scipy.special import ndtri

from galecast_models.base import EPSILON, MAX_LAGS, Floats, Ints, Model, Parameters, State, clip, has_lags, kernel
from galecast_models.levels import LEVELS
from galecast_models.normal import cdf
from galecast_models.quantile import features, network
from galecast_models.quantile.features import REGRESSORS

# The shape is learned at these levels whatever is published, so that changing that setting loses nothing.
KNOTS = np.array(LEVELS)
KNOT_Z = ndtri(KNOTS)
KNOT_WIDTH = np.diff([0, *(KNOTS[1:] + KNOTS[:-1]) / 2, 1])
N = len(KNOTS)

LOCATION_RATE, SCALE_RATE, SHAPE_RATE = 0.001, 0.002, 0.001
EARLY_BOOST, EARLY_CASES = 3.0, 1000

# Places in a row of `by_step`. From ORIGIN on, the rows are a ring of the origins whose outcomes are still to come.
CASES, LOCATION = 0, 1
SCALE = LOCATION + REGRESSORS + 1
SHAPE = SCALE + REGRESSORS
ORIGIN = SHAPE + 2 * N
CAPACITY, POWER, LOCAL = ORIGIN + 1, ORIGIN + 2, ORIGIN + 3
SUMMARY = LOCAL + REGRESSORS
WIDTH = SUMMARY + network.SUMMARY


def start(steps: int) -> State:
    return State(features.start(), np.zeros((steps, WIDTH)))


@kernel
def predict(heads: Floats, by_step: Floats, h: int, slot: int, q: Floats) -> tuple[float, float]:
    """Write the unsorted quantiles for step h + 1 from the origin in ring slot `slot`. Returns unit and shift/unit."""
    x = by_step[slot, POWER]
    shift, lower, upper, lower_tail, upper_tail = network.head(heads, h, by_step, slot, SUMMARY)
    size, typical = (lower + upper + lower_tail + upper_tail) / 2, network.typical_change(features.room_at(x), h + 1)
    lean = clip(shift / size, -2, 2)
    location, log_scale = by_step[h, LOCATION + REGRESSORS] * lean, 0.0
    for i in range(REGRESSORS):
        location += by_step[h, LOCATION + i] * by_step[slot, LOCAL + i]
        log_scale += by_step[h, SCALE + i] * by_step[slot, LOCAL + i]
    centre, scale = x + typical * (shift + size * location), typical * math.exp(clip(log_scale, -3, 3))
    for k in range(N):
        z = KNOT_Z[k]
        spread = z * (lower + lower_tail * z * z if z < 0 else upper + upper_tail * z * z)
        q[k] = centre + scale * (spread + size * (by_step[h, SHAPE + k] + by_step[h, SHAPE + N + k] * (2 * x - 1)))
    return typical * size, lean


@kernel
def learn(heads: Floats, by_step: Floats, h: int, slot: int, outcome: float, q: Floats) -> None:
    unit, lean = predict(heads, by_step, h, slot, q)
    by_step[h, CASES] += 1
    # Wide forecasts carry most of the CRPS, so they count for more. Later steps' errors overlap, and count for less.
    weight = min(unit / (0.03 * math.sqrt(h + 1)), 2.0) / (h + 1)
    weight *= 1 + EARLY_BOOST / (1 + by_step[h, CASES] / EARLY_CASES)
    location, scale, tilt = 0.0, 0.0, 2 * by_step[slot, POWER] - 1
    for k in range(N):
        if max(outcome, q[k]) <= EPSILON or min(outcome, q[k]) >= 1 - EPSILON:
            continue  # Both are at the same bound, so the quantile is right.
        push = weight * (KNOTS[k] - (outcome < q[k]))
        location += KNOT_WIDTH[k] * push
        scale += KNOT_WIDTH[k] * push * KNOT_Z[k]
        push *= SHAPE_RATE * (1 + KNOT_Z[k] ** 2)
        by_step[h, SHAPE + k] += push
        by_step[h, SHAPE + N + k] += push * tilt
    by_step[h, LOCATION + REGRESSORS] += LOCATION_RATE * location * lean
    for i in range(REGRESSORS):
        by_step[h, LOCATION + i] += LOCATION_RATE * location * by_step[slot, LOCAL + i]
        by_step[h, SCALE + i] += SCALE_RATE * scale * by_step[slot, LOCAL + i]


@kernel
def _write(q: Floats, knot: Ints, beyond: Floats, out: Floats, at: int, h: int) -> None:
    """Sort the knots' quantiles, and read the published levels and the masses off the lines between them."""
    for k in range(1, N):
        while k and q[k] < q[k - 1]:
            q[k - 1], q[k] = q[k], q[k - 1]
            k -= 1
    for level in range(len(knot)):
        k = knot[level]
        out[at, h, level] = q[k] + beyond[level] * (q[k + 1] - q[k])
    k = 0
    for column, bound, sign in ((-2, EPSILON, 1.0), (-1, 1 - EPSILON, -1.0)):
        while k < N - 2 and q[k + 1] <= bound:
            k += 1
        z = KNOT_Z[k] + (bound - q[k]) / max(q[k + 1] - q[k], 1e-12) * (KNOT_Z[k + 1] - KNOT_Z[k])
        out[at, h, column] = cdf(sign * z)


@kernel
def run(
    first_layer: Floats,
    second_layer: Floats,
    heads: Floats,
    shared: Floats,
    by_step: Floats,
    period: Ints,
    power: Floats,
    capacity: Floats,
    periods_per_day: float,
    first: int,
    z: Floats,
    out: Floats,
) -> None:
    steps = out.shape[1]
    inputs, hidden, q = np.empty(features.INPUTS), np.empty(network.HIDDEN), np.empty(N)
    knot, beyond = np.zeros(len(z), np.int64), np.empty(len(z))
    for level in range(len(z)):
        k = 0
        while k < N - 2 and KNOT_Z[k + 1] <= z[level]:
            k += 1
        knot[level], beyond[level] = k, (z[level] - KNOT_Z[k]) / (KNOT_Z[k + 1] - KNOT_Z[k])
    for row in range(first, len(period)):
        slot = period[row] % steps
        for h in range(steps):
            past = slot - h - 1 if slot > h else slot - h - 1 + steps
            if by_step[past, ORIGIN] == period[row] - h - 1 and by_step[past, CAPACITY] > 0:
                learn(heads, by_step, h, past, clip(power[row] / by_step[past, CAPACITY], 0, 1), q)
        regressors = by_step[slot, LOCAL:SUMMARY]
        x = features.observe(shared, period, power, capacity[row], periods_per_day, row, inputs, regressors)
        network.layer(first_layer, inputs, hidden)
        network.layer(second_layer, hidden, by_step[slot, SUMMARY:])
        by_step[slot, ORIGIN], by_step[slot, POWER] = period[row], x
        by_step[slot, CAPACITY] = capacity[row] if has_lags(period, row, MAX_LAGS) else 0.0
        at = row - len(period) + len(out)
        for h in range(steps if at >= 0 else 0):
            predict(heads, by_step, h, slot, q)
            _write(q, knot, beyond, out, at, h)


def describe(state: State) -> Parameters:
    first = state.by_step[0].tolist()
    return {"cases": first[CASES], "location": first[LOCATION:SCALE], "scale": first[SCALE:SHAPE]}


ONLINE_QUANTILE = Model("online-quantile", start, partial(run, *network.WEIGHTS), describe)
