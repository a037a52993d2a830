"""The network of `day-ahead`, in JAX, and its fit."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from galecast_models.quantile.day_ahead import network
from galecast_models.quantile.day_ahead.features import INPUTS
from galecast_models.quantile.refine import SOFTENING
from network_fitting.day_ahead_examples import Examples
from network_fitting.descent import BASIS, Layers, activated, descend, pinball, through, unstretched

EPOCHS = 6
START_SPREADS = 0.2, network.HIDDEN**-0.5, 0.01  # Of each layer's random weights.
START_OUTPUTS = 0, 0, 0, -3, -3


def outputs(layers: Layers, inputs: Any) -> Any:
    """The knots' quantiles by example, on the stretched scale."""
    first, second, head = layers
    made, level = through(head, activated(through(second, activated(through(first, inputs))))), inputs[:, :1]
    centre = jnp.sqrt(level + SOFTENING) - jnp.sqrt(1 + SOFTENING - level)
    return centre + network.UNIT * (made[:, :1] + jnp.exp(made[:, 1:]) @ BASIS)


def loss(layers: Layers, batch: Examples) -> Any:
    return pinball(unstretched(outputs(layers, batch.inputs)), batch.outcome).mean()


def fit(examples: Examples, rng: np.random.Generator) -> Layers:
    sizes = INPUTS, network.HIDDEN, network.SUMMARY, network.OUTPUTS
    biases = np.zeros(network.HIDDEN), np.zeros(network.SUMMARY), np.array(START_OUTPUTS)
    start = [jnp.vstack([rng.normal(0, START_SPREADS[i], sizes[i : i + 2]), biases[i]]) for i in range(len(biases))]
    return descend(loss, start, examples, EPOCHS, rng)
