"""The small network that gives `online-quantile` its starting forecast. Every farm shares it, and it never changes."""

import json
import math
from importlib import resources

import numpy as np

from galecast_models.base import Floats, inline

HIDDEN, SUMMARY = 32, 24
HEADS = 12  # One a step. Later steps use the last, stretched by `typical_change`.
OUTPUTS = 5  # The shift of the median; then the logs of the lower and upper spreads, and of the two tails' weights.

# Each layer has a row for each input, then a row of biases. `make network` writes the file.
_layers = json.loads(resources.files("galecast_models.quantile").joinpath("network.json").read_text())
WEIGHTS: tuple[Floats, Floats, Floats] = (np.array(_layers[0]), np.array(_layers[1]), np.array(_layers[2]))


@inline
def layer(weights: Floats, inputs: Floats, out: Floats) -> None:
    for j in range(len(out)):
        out[j] = weights[-1, j]
    for i in range(len(inputs)):
        for j in range(len(out)):
            out[j] += inputs[i] * weights[i, j]
    for j in range(len(out)):
        out[j] = (out[j] + math.sqrt(out[j] * out[j] + 0.25)) / 2


@inline
def head(weights: Floats, h: int, summaries: Floats, row: int, start: int) -> tuple[float, float, float, float, float]:
    """The outputs for step h + 1, from the summary that is stored at summaries[row, start:]."""
    at = OUTPUTS * min(h, HEADS - 1)
    a, b, c, d, e = weights[-1, at], weights[-1, at + 1], weights[-1, at + 2], weights[-1, at + 3], weights[-1, at + 4]
    for i in range(SUMMARY):
        value = summaries[row, start + i]
        a += value * weights[i, at]
        b += value * weights[i, at + 1]
        c += value * weights[i, at + 2]
        d += value * weights[i, at + 3]
        e += value * weights[i, at + 4]
    return a, math.exp(min(b, 5.0)), math.exp(min(c, 5.0)), math.exp(min(d, 5.0)), math.exp(min(e, 5.0))


@inline
def typical_change(room: float, step: int) -> float:
    """The unit of the outputs."""
    return 0.15 * room * math.sqrt(step)
