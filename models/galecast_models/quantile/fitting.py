"""Fits the network, on the pinball loss. It needs jax and optax, which `make network` installs."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from galecast_models.base import Floats, Series
from galecast_models.quantile import features, network
from galecast_models.quantile.features import ROOM_AT_BOUND
from galecast_models.quantile.knots import KNOT_LEVELS, KNOT_WIDTH, KNOT_Z

EPOCHS, BATCH = 8, 512
PEAK_RATE, WARM_UP_SHARE, WEIGHT_DECAY = 6e-3, 0.1, 0.02
START_SPREADS = 0.2, network.HIDDEN**-0.5, 0.01  # Of each layer's random weights.
START_OUTPUTS = network.Outputs(shift=0, lower=0, upper=0, lower_tail=-2.5, upper_tail=-2.5)
AT_BOUND = 0.001  # An outcome this near a bound costs nothing for a quantile beyond it.
STEPS = np.arange(1, network.HEADS + 1)
# Later steps have far larger losses, and would otherwise take over the shared layers.
STEP_WEIGHT = STEPS**-1.3 * np.where(STEPS == 1, 2, 1)
# What the two spreads and the two tails' weights multiply, at each knot.
BASIS = np.array([np.minimum(KNOT_Z, 0), np.maximum(KNOT_Z, 0), np.minimum(KNOT_Z, 0) ** 3, np.maximum(KNOT_Z, 0) ** 3])

Layers = list[Any]  # Of jax arrays.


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


def through(weights: Any, values: Any) -> Any:
    return values @ weights[:-1] + weights[-1]


def activated(values: Any) -> Any:
    return (values + jnp.sqrt(values**2 + network.SOFTNESS)) / 2


def pinball(quantiles: Any, outcomes: Any) -> Any:
    """The loss of quantiles by example, step and knot."""
    outcome = jnp.nan_to_num(outcomes)[..., None]
    losses = jnp.maximum(KNOT_LEVELS * (outcome - quantiles), (KNOT_LEVELS - 1) * (outcome - quantiles))
    beyond_bound = ((outcome <= AT_BOUND) & (quantiles < 0)) | ((outcome >= 1 - AT_BOUND) & (quantiles > 1))
    by_step = (jnp.where(beyond_bound, 0, losses) @ KNOT_WIDTH) * jnp.isfinite(outcomes)
    return 100 * (by_step @ STEP_WEIGHT).mean()


def _loss(layers: Layers, batch: Examples) -> Any:
    first, second, head = layers
    summary, x = activated(through(second, activated(through(first, batch.inputs)))), batch.x
    outputs = through(head, summary).reshape(-1, network.HEADS, network.OUTPUTS)
    shift, log_spreads = outputs[..., 0], outputs[..., 1:]
    typical = network.TYPICAL_CHANGE * jnp.sqrt((x + ROOM_AT_BOUND) * (1 + ROOM_AT_BOUND - x) * STEPS)
    quantiles = (x + typical * shift)[..., None] + (typical[..., None] * jnp.exp(log_spreads)) @ BASIS
    return pinball(quantiles, batch.outcomes)


def _start(rng: np.random.Generator) -> Layers:
    sizes = features.INPUTS, network.HIDDEN, network.SUMMARY, network.HEADS * network.OUTPUTS
    biases = np.zeros(network.HIDDEN), np.zeros(network.SUMMARY), np.tile(START_OUTPUTS, network.HEADS)
    return [jnp.vstack([rng.normal(0, START_SPREADS[i], sizes[i : i + 2]), biases[i]]) for i in range(len(biases))]


def fit(farms: Iterable[Series], rng: np.random.Generator) -> Layers:
    columns = Examples._make(np.concatenate(parts).astype("f4") for parts in zip(*map(examples, farms), strict=True))
    return descend(_loss, _start(rng), columns, EPOCHS, rng)


def descend(loss: Callable[..., Any], layers: Layers, columns: Any, epochs: int, rng: np.random.Generator) -> Layers:
    """Fit layers by gradient descent.

    `columns` is a named tuple of arrays with a row for each example. `loss` takes the layers and some such rows.
    """
    batches = epochs * len(columns[0]) // BATCH
    schedule = optax.cosine_onecycle_schedule(batches, PEAK_RATE, WARM_UP_SHARE)
    optimiser = optax.adamw(schedule, weight_decay=WEIGHT_DECAY)

    def step(layers: Layers, state: Any, batch: Any) -> tuple[Layers, Any]:
        changes, state = optimiser.update(jax.grad(loss)(layers, batch), state, layers)
        return optax.apply_updates(layers, changes), state

    state, compiled_step = optimiser.init(layers), jax.jit(step)
    for _ in range(batches):
        rows = rng.integers(len(columns[0]), size=BATCH)
        layers, state = compiled_step(layers, state, columns._make(column[rows] for column in columns))
    return layers


def save(layers: Layers, path: Path) -> None:
    text = json.dumps([np.array(weights, float).round(4).tolist() for weights in layers], separators=(",", ":"))
    path.write_text(text.replace("],", "],\n") + "\n")
