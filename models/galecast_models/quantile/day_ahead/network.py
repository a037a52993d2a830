"""The small network that gives `day-ahead` its starting forecast. Every farm shares it, and it never changes."""

import json
import math
from pathlib import Path

import numpy as np

from galecast_models.base import Floats
from galecast_models.compiler import inline
from galecast_models.quantile.day_ahead.features import INPUTS
from galecast_models.quantile.knots import KNOT_Z, KNOTS
from galecast_models.quantile.network import MAX_LOG_OUTPUT, activate, layer
from galecast_models.quantile.refine import stretch

HIDDEN, SUMMARY = 32, 16  # The widths of the two layers.
# The shift of the median; and the logs of the spreads below and above it, and of the weights of its two tails.
SHIFT, LOWER, UPPER, LOWER_TAIL, UPPER_TAIL = range(5)
OUTPUTS, UNIT = 5, 0.25  # The unit is on the stretched scale.

# Each has a row for each input, then a row of biases. `make network` writes the file.
WEIGHTS_FILE = Path(__file__).with_suffix(".json")
FIRST_LAYER, SECOND_LAYER, HEAD_LAYER = map(np.array, json.loads(WEIGHTS_FILE.read_text()))


@inline
def knot_quantiles(inputs: Floats, quantiles: Floats) -> None:
    """Write the knots' quantiles on the stretched scale. The first input is the level that they lie around."""
    hidden, summary, outputs = np.empty(HIDDEN), np.empty(SUMMARY), np.empty(OUTPUTS)
    layer(FIRST_LAYER, inputs[:INPUTS], hidden)
    activate(hidden)
    layer(SECOND_LAYER, hidden, summary)
    activate(summary)
    layer(HEAD_LAYER, summary, outputs)
    median = stretch(inputs[0]) + UNIT * outputs[SHIFT]
    for i in range(LOWER, OUTPUTS):
        outputs[i] = UNIT * math.exp(min(outputs[i], MAX_LOG_OUTPUT))
    for k in range(KNOTS):
        z = KNOT_Z[k]
        spread, tail = (outputs[LOWER], outputs[LOWER_TAIL]) if z < 0 else (outputs[UPPER], outputs[UPPER_TAIL])
        quantiles[k] = median + z * (spread + tail * z * z)
