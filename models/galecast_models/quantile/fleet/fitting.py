"""Fits the fleet's network, on the pinball loss. It needs jax and optax, which `make network` installs."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from galecast_models.quantile import fitting
from galecast_models.quantile.fitting import Layers, activated, through
from galecast_models.quantile.fleet import network
from galecast_models.quantile.fleet.examples import Example
from galecast_models.quantile.fleet.network import HIDDEN, POOLED, SUMMARY
from galecast_models.quantile.knots import KNOT_Z
from galecast_models.quantile.network import HEADS
from galecast_models.quantile.refine import EDGE, EDGE_SLOPE, HIGH, LEAST_UNIT, LOW, MIDDLE, SOFTENING

EPOCHS = 12
# Each layer's inputs and outputs, and the spread of its random start.
LAYERS = (
    (network.OWN_INPUTS, POOLED + 1, 0.1),
    (network.NEIGHBOUR_INPUTS, POOLED + 1, 0.25),
    (network.OWN_INPUTS + 2 * POOLED, HIDDEN, 0.2),
    (HIDDEN, SUMMARY, HIDDEN**-0.5),
    (SUMMARY, HEADS * network.OUTPUTS, 0.005),
)


def _outputs(layers: Layers, batch: Example) -> Any:
    """The network's outputs, as `network.advise` computes them."""
    context, neighbour, first, second, head = layers
    made = activated(through(neighbour, batch.neighbours) + through(context, batch.own)[:, None])
    attention = made[..., POOLED:] ** 2 * batch.present[..., None]
    weighted = attention / (attention.sum(axis=1, keepdims=True) + network.LEAST_ATTENTION) * made[..., :POOLED]
    joined = jnp.hstack([batch.own, weighted.sum(axis=1), (weighted * batch.neighbours[..., :1]).sum(axis=1)])
    summary = activated(through(second, activated(through(first, joined))))
    return through(head, summary).reshape(-1, HEADS, network.OUTPUTS, 1)


def _loss(layers: Layers, batch: Example) -> Any:
    """The pinball loss of the quantiles that `refine` would give, if it trusted the network alone and in full."""
    outputs, given = _outputs(layers, batch), batch.quantiles
    median, unit = (
        given[..., MIDDLE, None],
        jnp.maximum((given[..., HIGH] - given[..., LOW]) / 2, LEAST_UNIT)[..., None],
    )
    shift = outputs[:, :, network.SHIFT] + (1 + outputs[:, :, network.GAIN]) * batch.shifts[..., None]
    moved = abs(shift) / (abs(shift) + 1)
    spread = (1 - moved) * (given - median) + moved * unit * KNOT_Z
    stretched = median + unit * shift + jnp.exp(outputs[:, :, network.SCALE]) * spread
    inside = jnp.clip(stretched, -EDGE, EDGE)
    quantiles = 0.5 + 0.5 * inside * jnp.sqrt(2 + 4 * SOFTENING - inside**2) + (stretched - inside) / EDGE_SLOPE
    return fitting.pinball(quantiles, batch.outcomes)


def fit(examples: Iterable[Example], rng: np.random.Generator) -> Layers:
    columns = Example._make(map(np.array, zip(*examples, strict=True)))
    start = [jnp.vstack([rng.normal(0, spread, (rows, width)), np.zeros(width)]) for rows, width, spread in LAYERS]
    return fitting.descend(_loss, start, columns, EPOCHS, rng)
