"""The small network that gives `online-quantile` its starting forecast. Every farm shares it, and it never changes."""

import json
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from galecast_models.base import Floats
from galecast_models.compiler import inline

HIDDEN, SUMMARY = 32, 24  # The widths of the two layers.
HEADS = 12  # One a step. Later steps use the last, stretched by `typical_change`.
SOFTNESS = 0.25  # Of the activation's corner.
MAX_LOG_OUTPUT = 5.0
TYPICAL_CHANGE = 0.15

# Each has a row for each input, then a row of biases. `make network` writes the file.
WEIGHTS_FILE = Path(__file__).with_suffix(".json")
FIRST_LAYER, SECOND_LAYER, HEAD_LAYER = map(np.array, json.loads(WEIGHTS_FILE.read_text()))


class Outputs(NamedTuple):
    """One step's starting forecast, in units of `typical_change`. The network gives the logs of all but the shift."""

    shift: float  # Of the median.
    lower: float  # The spread below the median.
    upper: float
    lower_tail: float  # The weight of the cubic term below the median.
    upper_tail: float


OUTPUTS = len(Outputs._fields)


@inline
def layer(weights: Floats, inputs: Floats, out: Floats) -> None:
    for j in range(len(out)):
        out[j] = weights[-1, j]
    for i in range(len(inputs)):
        for j in range(len(out)):
            out[j] += inputs[i] * weights[i, j]


@inline
def activate(values: Floats) -> None:
    for j in range(len(values)):
        values[j] = (values[j] + math.sqrt(values[j] * values[j] + SOFTNESS)) / 2


@inline
def summarise(inputs: Floats, hidden: Floats, summary: Floats) -> None:
    """Run the layers that all steps share. `hidden` is scratch."""
    layer(FIRST_LAYER, inputs, hidden)
    activate(hidden)
    layer(SECOND_LAYER, hidden, summary)
    activate(summary)


@inline
def _positive(log: float) -> float:
    return math.exp(min(log, MAX_LOG_OUTPUT))


@inline
def head(summary: Floats, h: int) -> Outputs:
    """The outputs for step h + 1."""
    at = OUTPUTS * min(h, HEADS - 1)
    shift = HEAD_LAYER[-1, at]
    lower, upper = HEAD_LAYER[-1, at + 1], HEAD_LAYER[-1, at + 2]
    lower_tail, upper_tail = HEAD_LAYER[-1, at + 3], HEAD_LAYER[-1, at + 4]
    for i in range(SUMMARY):
        shift += summary[i] * HEAD_LAYER[i, at]
        lower += summary[i] * HEAD_LAYER[i, at + 1]
        upper += summary[i] * HEAD_LAYER[i, at + 2]
        lower_tail += summary[i] * HEAD_LAYER[i, at + 3]
        upper_tail += summary[i] * HEAD_LAYER[i, at + 4]
    return Outputs(shift, _positive(lower), _positive(upper), _positive(lower_tail), _positive(upper_tail))


@inline
def typical_change(room: float, step: int) -> float:
    """The unit of the outputs."""
    return TYPICAL_CHANGE * room * math.sqrt(step)
