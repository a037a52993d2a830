"""A small network for what the ridge cannot see: which neighbours matter now, and how they change the spread.

Every farm shares it, and it never changes. One layer looks at each neighbour alike and says how much attention it
gets, so their number and order do not matter. What it makes of them is pooled, and passes through two more layers.
"""

import json
import math
from pathlib import Path

import numpy as np

from galecast_models.base import Fields, Floats, Ints, floats_in
from galecast_models.compiler import inline, kernel
from galecast_models.quantile import refine
from galecast_models.quantile.features import squash
from galecast_models.quantile.fleet.state import (
    FIRST_NEIGHBOUR,
    INPUTS,
    MEAN,
    NEIGHBOURS,
    OWN,
    SOON,
    FleetOrigin,
    Pair,
    Pending,
    Step,
    Track,
)
from galecast_models.quantile.network import HEADS, activate, layer
from galecast_models.quantile.refine import HIGH, LOW, MIDDLE

POOLED, HIDDEN, SUMMARY = 20, 48, 32  # The layers' widths. The first has one more output, for the attention.
LEAST_ATTENTION = 0.5  # Added to the pool's divisor, so that neighbours who all matter little give little.
SHIFT, GAIN, SCALE = range(3)  # A step's outputs. The gain is on the ridge's shift, and the scale is a logarithm.
OUTPUTS, MAX_OUTPUT = 3, 2.0

# The inputs, in the order that it was fitted on. A pair of values is for step 1 and for SOON.
Own = np.dtype(
    [
        ("inputs", "f8", INPUTS),
        ("mean_inputs", "f8", INPUTS),
        ("level", "f8"),
        ("level_squared", "f8"),
        ("roughness", "f8"),
        ("surprise_before", "f8"),
        ("recent_shift", "f8"),
        ("shifts", "f8", 2),
        ("units", "f8", 2),
        ("skews", "f8", 2),
    ],
    align=True,
)
Neighbour = np.dtype(
    [
        ("inputs", "f8", INPUTS),  # The surprise is first.
        ("shifts", "f8", 2),  # Its part of the ridge's.
        ("weight", "f8"),  # The size of its weights in the ridge.
        ("level", "f8"),
        ("above", "f8"),
        ("roughness", "f8"),
        ("surprise_before", "f8"),
        ("likeness", "f8"),
    ],
    align=True,
)
OWN_INPUTS, NEIGHBOUR_INPUTS = floats_in(Own), floats_in(Neighbour)

# Each has a row for each input, then a row of biases. `make network` writes the file.
WEIGHTS_FILE = Path(__file__).with_suffix(".json")
CONTEXT_LAYER, NEIGHBOUR_LAYER, FIRST_LAYER, SECOND_LAYER, HEAD_LAYER = map(
    np.array, json.loads(WEIGHTS_FILE.read_text())
)


@inline
def _describe_own(track: Fields, origin: Fields, pending: Floats, own: Fields) -> None:
    inputs, own.recent_shift = origin.inputs, 3 * origin.recent_shift
    own.inputs[:] = inputs[OWN * INPUTS : (OWN + 1) * INPUTS]
    own.mean_inputs[:] = inputs[MEAN * INPUTS : (MEAN + 1) * INPUTS]
    own.level, own.level_squared = track.level, track.level**2
    own.roughness, own.surprise_before = 2 * track.roughness, track.surprise_before
    for i, h in enumerate((0, min(SOON, len(pending) - 1))):
        kept = pending[h].view(Pending)[0]
        quantiles, unit = kept.quantiles, refine.unit_of(kept.quantiles)
        own.shifts[i] = 2 * kept.shift
        own.units[i] = math.log(unit / refine.usual_unit(h))
        own.skews[i] = (quantiles[HIGH] + quantiles[LOW] - 2 * quantiles[MIDDLE]) / unit


@kernel
def describe(
    tracks: Floats,
    farm: int,
    neighbours: Ints,
    learned: tuple[Floats, Floats, Floats, Floats],
    own: Floats,
    rows: Floats,
) -> int:
    """Fill `own`, and one of `rows` for each neighbour that has a reading now. Returns how many have.

    `learned` is the farm's pairs and steps, and the newest origin with its pending steps. The bare factors bring
    each input to about 0 ± 1.
    """
    pairs, by_step, stored_origin, pending = learned
    origin = stored_origin.view(FleetOrigin)[0]
    inputs = origin.inputs
    track, count = tracks[farm].view(Track)[0], 0
    _describe_own(track, origin, pending, own.view(Own)[0])
    first, soon = by_step[0].view(Step)[0], by_step[min(SOON, len(by_step) - 1)].view(Step)[0]
    for place in range(NEIGHBOURS):
        pair, at = pairs[FIRST_NEIGHBOUR + place].view(Pair)[0], (FIRST_NEIGHBOUR + place) * INPUTS
        if pair.period != track.period:
            continue
        other, row = tracks[neighbours[place]].view(Track)[0], rows[count].view(Neighbour)[0]
        if other.period != track.period:  # A revision must not see a neighbour that has moved on to a later period.
            continue
        next_shift = soon_shift = squares = 0.0
        for i in range(INPUTS):
            row.inputs[i] = inputs[at + i]
            next_shift += first.weights[at + i] * inputs[at + i]
            soon_shift += soon.weights[at + i] * inputs[at + i]
            squares += first.weights[at + i] ** 2
        row.shifts[0], row.shifts[1] = 5 * next_shift, 5 * soon_shift
        row.weight = 5 * math.sqrt(squares)
        row.level, row.above = other.level, squash(3 * (other.level - track.level))
        row.roughness, row.surprise_before = 2 * other.roughness, other.surprise_before
        row.likeness = 3 * pair.product / (pair.squares + 0.01)
        count += 1
    return count


@kernel
def advise(own: Floats, neighbours: Floats, pending: Floats) -> None:
    """Write each pending step's network_shift and network_scale."""
    context, made = np.empty(POOLED + 1), np.empty(POOLED + 1)
    joined, total_attention = np.zeros(OWN_INPUTS + 2 * POOLED), LEAST_ATTENTION
    layer(CONTEXT_LAYER, own, context)
    for row in neighbours:
        layer(NEIGHBOUR_LAYER, row, made)
        made += context
        activate(made)
        attention = made[POOLED] ** 2
        total_attention += attention
        for j in range(POOLED):
            joined[OWN_INPUTS + j] += attention * made[j]
            joined[OWN_INPUTS + POOLED + j] += attention * made[j] * row[0]  # Signed by its surprise.
    joined /= total_attention
    joined[:OWN_INPUTS] = own
    hidden, summary, outputs = np.empty(HIDDEN), np.empty(SUMMARY), np.empty(HEADS * OUTPUTS)
    layer(FIRST_LAYER, joined, hidden)
    activate(hidden)
    layer(SECOND_LAYER, hidden, summary)
    activate(summary)
    layer(HEAD_LAYER, summary, outputs)
    for j in range(len(outputs)):
        outputs[j] = min(max(outputs[j], -MAX_OUTPUT), MAX_OUTPUT)
    for h in range(len(pending)):
        kept, head = pending[h].view(Pending)[0], outputs[OUTPUTS * min(h, HEADS - 1) :]
        kept.network_shift = head[SHIFT] + (1 + head[GAIN]) * kept.shift
        kept.network_scale = head[SCALE]
