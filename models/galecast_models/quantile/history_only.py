"""`history-only`: a shared starting forecast, and each farm's own online corrections to its location, scale and shape.

For each step, with x the newest reading, r the regressors and z a level's normal score:

    quantile = x + shift + unit (location . r + lean shift / unit)
             + exp(scale . r) (spread(z) + unit (shape + tilt (2x - 1)))

`shift`, `spread` and its size `unit` come from the network. The corrections start at zero, and take one gradient step
on the pinball loss when an outcome arrives.
"""

import math
from typing import NamedTuple

import numpy as np

from galecast_models.base import (
    EPSILON,
    MAX_LAGS,
    Fields,
    Floats,
    Parameters,
    Series,
    State,
    clip,
    floats_in,
    has_lags,
)
from galecast_models.compiler import inline, kernel
from galecast_models.model import IntradayModel, drive
from galecast_models.quantile import features, knots, network, pinball
from galecast_models.quantile.features import REGRESSORS, Memory, Regressors
from galecast_models.quantile.knots import KNOT_Z, KNOTS

LOCATION_RATE, SCALE_RATE, SHAPE_RATE = 0.001, 0.002, 0.001
SHAPE_RATES = SHAPE_RATE * (1 + KNOT_Z**2)
EARLY_BOOST, EARLY_CASES = 3.0, 1000  # A new farm learns faster; the boost has halved after this many cases.
USUAL_UNIT, MAX_WEIGHT = 0.03, 2.0  # A case's weight is its unit against the usual one at step 1, up to this.
MAX_LEAN, MAX_LOG_SCALE = 2.0, 3.0

# What has been learned for one step.
Corrections = np.dtype(
    [
        ("cases", "f8"),
        ("location", "f8", REGRESSORS),
        ("lean", "f8"),
        ("scale", "f8", REGRESSORS),
        ("shape", "f8", KNOTS),
        ("tilt", "f8", KNOTS),
    ],
    align=True,
)
# What was known at a recent origin, kept until its outcomes have come.
KeptOrigin = np.dtype(
    [
        ("period", "f8"),
        ("capacity", "f8"),  # Zero if a lag was missing, so that nothing is learned from it.
        ("x", "f8"),
        ("regressors", "f8", REGRESSORS),
        ("summary", "f8", network.SUMMARY),
    ],
    align=True,
)
# Row h of the state has step h + 1's corrections, and one slot of the ring of origins.
Row = np.dtype([("corrections", Corrections), ("origin", KeptOrigin)], align=True)


class Views(NamedTuple):
    """A state's arrays, as the records above."""

    memory: Fields  # An array of one, since a kernel cannot return a single record.
    rows: Fields


@inline
def views_of(shared: Floats, by_step: Floats) -> Views:
    return Views(shared.view(Memory), by_step.reshape(-1).view(Row))


def start(steps: int) -> State:
    return State(features.start(), np.zeros((steps, floats_in(Row))))


@inline
def knot_quantiles(corrections: Fields, origin: Fields, h: int, quantiles: Floats) -> tuple[float, float]:
    """Write the knots' quantiles for step h + 1, unsorted. Returns unit, and shift / unit."""
    start = network.head(origin.summary, h)
    size = (start.lower + start.upper + start.lower_tail + start.upper_tail) / 2
    typical = network.typical_change(features.room_at(origin.x), h + 1)
    lean = clip(start.shift / size, -MAX_LEAN, MAX_LEAN)
    location, log_scale = corrections.lean * lean, 0.0
    for i in range(REGRESSORS):
        location += corrections.location[i] * origin.regressors[i]
        log_scale += corrections.scale[i] * origin.regressors[i]
    centre = origin.x + typical * (start.shift + size * location)
    scale = typical * math.exp(clip(log_scale, -MAX_LOG_SCALE, MAX_LOG_SCALE))
    level = 2 * origin.x - 1
    for k in range(KNOTS):
        z = KNOT_Z[k]
        spread = z * (start.lower + start.lower_tail * z * z if z < 0 else start.upper + start.upper_tail * z * z)
        quantiles[k] = centre + scale * (spread + size * (corrections.shape[k] + corrections.tilt[k] * level))
    return typical * size, lean


@inline
def gradient_step(corrections: Fields, origin: Fields, h: int, outcome: float, quantiles: Floats) -> None:
    """Move step h + 1's corrections toward an outcome. `quantiles` is space to work in."""
    unit, lean = knot_quantiles(corrections, origin, h, quantiles)
    corrections.cases += 1
    # Wide forecasts carry most of the CRPS, so they count for more. Later steps' errors overlap, and count for less.
    weight = min(unit / (USUAL_UNIT * math.sqrt(h + 1)), MAX_WEIGHT) / (h + 1)
    weight *= 1 + EARLY_BOOST / (1 + corrections.cases / EARLY_CASES)
    bounds, level = (EPSILON, 1 - EPSILON), 2 * origin.x - 1
    location, scale = pinball.step(corrections, quantiles, outcome, bounds, weight, SHAPE_RATES, level)
    corrections.lean += LOCATION_RATE * location * lean
    for i in range(REGRESSORS):
        corrections.location[i] += LOCATION_RATE * location * origin.regressors[i]
        corrections.scale[i] += SCALE_RATE * scale * origin.regressors[i]


@inline
def origin_slot(rows: Fields, period: int, h: int) -> int:
    """The slot of the origin whose step h + 1 is this period, or -1 if there is nothing to learn from."""
    slot = (period - h - 1) % len(rows)
    past = rows[slot].origin
    return slot if past.period == period - h - 1 and past.capacity > 0 else -1


@inline
def note_origin(memory: Fields, origin: Fields, series: Series, row: int) -> None:
    """Take in a reading, and keep what is known at it until its outcomes have come."""
    inputs, hidden = np.empty(features.INPUTS), np.empty(network.HIDDEN)
    origin.period = series.period[row]
    origin.capacity = series.capacity[row] if has_lags(series.period, row, MAX_LAGS) else 0.0
    origin.x = features.observe(memory, series, row, inputs, origin.regressors.view(Regressors)[0])
    network.summarise(inputs, hidden, origin.summary)


@kernel
def update(state: Views, series: Series, row: int) -> None:
    """Learn from each earlier origin that forecast this reading, and then note the reading as an origin itself."""
    rows, period, quantiles = state.rows, series.period[row], np.empty(KNOTS)
    for h in range(len(rows)):
        slot = origin_slot(rows, period, h)
        if slot >= 0:
            past = rows[slot].origin
            gradient_step(rows[h].corrections, past, h, clip(series.power[row] / past.capacity, 0, 1), quantiles)
    note_origin(state.memory[0], rows[period % len(rows)].origin, series, row)


@inline
def predict(state: Views, series: Series, row: int, z: Floats, out: Floats) -> None:
    rows, quantiles = state.rows, np.empty(KNOTS)
    origin = rows[series.period[row] % len(rows)].origin
    below, beyond = knots.place_levels(z)
    for h in range(len(out)):
        knot_quantiles(rows[h].corrections, origin, h, quantiles)
        knots.write(quantiles, below, beyond, out[h])


@kernel
def run(shared: Floats, by_step: Floats, series: Series, first: int, z: Floats, out: Floats) -> None:
    drive(update, predict, views_of(shared, by_step), series, first, z, out)


def describe(state: State) -> Parameters:
    first = state.by_step[0].view(Row)[0]["corrections"]
    location = [*first["location"].tolist(), float(first["lean"])]
    return {"cases": float(first["cases"]), "location": location, "scale": first["scale"].tolist()}


HISTORY_ONLY = IntradayModel("history-only", start, run, describe)
