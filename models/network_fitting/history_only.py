"""The network of `history-only`, in JAX, and its fit."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from galecast_models.base import Floats, Series
from galecast_models.quantile import features, network
from galecast_models.quantile.features import ROOM_AT_BOUND
from network_fitting.descent import BASIS, Layers, activated, descend, pinball, through

EPOCHS = 8
START_SPREADS = 0.2, network.HIDDEN**-0.5, 0.01  # Of each layer's random weights.
START_OUTPUTS = network.Outputs(shift=0, lower=0, upper=0, lower_tail=-2.5, upper_tail=-2.5)
STEPS = np.arange(1, network.HEADS + 1)
# Later steps have far larger losses, and would otherwise take over the shared layers.
STEP_WEIGHT = STEPS**-1.3 * np.where(STEPS == 1, 2, 1)


class Examples(NamedTuple):
    """Training examples, with one row for each origin. Power is a fraction of capacity."""

    inputs: Floats
    x: Floats
    outcomes: Floats  # By step; NaN where there is no reading.


def examples(series: Series) -> Examples:
    period, power, capacity, _ = series
    memory = features.start().view(features.Memory)[0]
    inputs, unused = np.empty((len(period), features.INPUTS)), np.empty(1, features.Regressors)[0]
    x = [features.observe(memory, series, row, inputs[row], unused) for row in range(len(period))]
    targets = period[:, None] + STEPS
    at = period.searchsorted(targets).clip(max=len(period) - 1)
    outcomes = np.where(period[at] == targets, (power[at] / capacity[:, None]).clip(0, 1), np.nan)
    return Examples(inputs, np.array(x)[:, None], outcomes)


def outputs(layers: Layers, inputs: Any) -> Any:
    """The outputs by example and step, with the spreads and the tails' weights as logs."""
    first, second, head = layers
    summary = activated(through(second, activated(through(first, inputs))))
    return through(head, summary).reshape(-1, network.HEADS, network.OUTPUTS)


def _loss(layers: Layers, batch: Examples) -> Any:
    made, x = outputs(layers, batch.inputs), batch.x
    shift, log_spreads = made[..., 0], made[..., 1:]
    typical = network.TYPICAL_CHANGE * jnp.sqrt((x + ROOM_AT_BOUND) * (1 + ROOM_AT_BOUND - x) * STEPS)
    quantiles = (x + typical * shift)[..., None] + (typical[..., None] * jnp.exp(log_spreads)) @ BASIS
    return (pinball(quantiles, batch.outcomes) @ STEP_WEIGHT).mean()


def _start(rng: np.random.Generator) -> Layers:
    sizes = features.INPUTS, network.HIDDEN, network.SUMMARY, network.HEADS * network.OUTPUTS
    biases = np.zeros(network.HIDDEN), np.zeros(network.SUMMARY), np.tile(START_OUTPUTS, network.HEADS)
    return [jnp.vstack([rng.normal(0, START_SPREADS[i], sizes[i : i + 2]), biases[i]]) for i in range(len(biases))]


def fit(farms: Iterable[Series], rng: np.random.Generator) -> Layers:
    columns = Examples._make(np.concatenate(parts).astype("f4") for parts in zip(*map(examples, farms), strict=True))
    return descend(_loss, _start(rng), columns, EPOCHS, rng)
