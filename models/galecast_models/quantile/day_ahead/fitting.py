"""Fits the day-ahead network, on the pinball loss. It needs jax and optax, which `make network` installs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from galecast_models.base import Floats
from galecast_models.quantile import fitting
from galecast_models.quantile.day_ahead import network
from galecast_models.quantile.day_ahead.features import INPUTS
from galecast_models.quantile.fitting import BASIS, Layers, activated, through
from galecast_models.quantile.knots import KNOT_LEVELS, KNOT_WIDTH
from galecast_models.quantile.refine import EDGE, EDGE_SLOPE, SOFTENING

EPOCHS = 1  # More passes fit the training months better, and later months worse.
START_SPREADS = 0.2, network.HIDDEN**-0.5, 0.01  # Of each layer's random weights.
START_OUTPUTS = 0, 0, 0, -3, -3


class Examples(NamedTuple):
    """Training examples, with one row for each step of each forecast."""

    inputs: Floats
    outcome: Floats  # As a share of capacity.


def quantiles(layers: Layers, inputs: Any) -> Any:
    """The knots' quantiles as shares of capacity, as `network.knot_quantiles` and `refine.finish` compute them."""
    first, second, head = layers
    outputs, level = through(head, activated(through(second, activated(through(first, inputs))))), inputs[:, :1]
    centre = jnp.sqrt(level + SOFTENING) - jnp.sqrt(1 + SOFTENING - level)
    stretched = centre + network.UNIT * (outputs[:, :1] + jnp.exp(outputs[:, 1:]) @ BASIS)
    inside = stretched.clip(-EDGE, EDGE)
    return 0.5 + 0.5 * inside * jnp.sqrt(2 + 4 * SOFTENING - inside**2) + (stretched - inside) / EDGE_SLOPE


def loss(layers: Layers, batch: Examples) -> Any:
    forecast, outcome = quantiles(layers, batch.inputs), batch.outcome[:, None]
    losses = jnp.maximum(KNOT_LEVELS * (outcome - forecast), (KNOT_LEVELS - 1) * (outcome - forecast))
    beyond_bound = ((outcome <= fitting.AT_BOUND) & (forecast < 0)) | (
        (outcome >= 1 - fitting.AT_BOUND) & (forecast > 1)
    )
    return 100 * (jnp.where(beyond_bound, 0, losses) @ KNOT_WIDTH).mean()


def fit(examples: Examples, rng: np.random.Generator) -> Layers:
    sizes = INPUTS, network.HIDDEN, network.SUMMARY, network.OUTPUTS
    biases = np.zeros(network.HIDDEN), np.zeros(network.SUMMARY), np.array(START_OUTPUTS)
    start = [jnp.vstack([rng.normal(0, START_SPREADS[i], sizes[i : i + 2]), biases[i]]) for i in range(len(biases))]
    return fitting.descend(loss, start, Examples(*(column.astype("f4") for column in examples)), EPOCHS, rng)
