"""The fleet's network, in JAX, and its fit."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from galecast_models.quantile.fleet import network
from galecast_models.quantile.fleet.network import HIDDEN, POOLED, SUMMARY
from galecast_models.quantile.knots import KNOT_Z
from galecast_models.quantile.network import HEADS
from galecast_models.quantile.refine import HIGH, LEAST_UNIT, LOW, MIDDLE
from network_fitting.descent import Layers, activated, descend, pinball, through, unstretched
from network_fitting.fleet_examples import Example
from network_fitting.history_only import STEP_WEIGHT

EPOCHS = 12
# Each layer's inputs and outputs, and the spread of its random start.
LAYERS = (
    (network.OWN_INPUTS, POOLED + 1, 0.1),
    (network.NEIGHBOUR_INPUTS, POOLED + 1, 0.25),
    (network.OWN_INPUTS + 2 * POOLED, HIDDEN, 0.2),
    (HIDDEN, SUMMARY, HIDDEN**-0.5),
    (SUMMARY, HEADS * network.OUTPUTS, 0.005),
)


def outputs(layers: Layers, own: Any, neighbours: Any, present: Any) -> Any:
    """The outputs by example and step. The arguments are an Example's columns."""
    context, neighbour, first, second, head = layers
    made = activated(through(neighbour, neighbours) + through(context, own)[:, None])
    attention = made[..., POOLED:] ** 2 * present[..., None]
    weighted = attention / (attention.sum(axis=1, keepdims=True) + network.LEAST_ATTENTION) * made[..., :POOLED]
    joined = jnp.hstack([own, weighted.sum(axis=1), (weighted * neighbours[..., :1]).sum(axis=1)])
    summary = activated(through(second, activated(through(first, joined))))
    return through(head, summary).reshape(-1, HEADS, network.OUTPUTS, 1)


def _loss(layers: Layers, batch: Example) -> Any:
    """The pinball loss of the quantiles that `refine` would give, if it trusted the network alone and in full."""
    made, given = outputs(layers, batch.own, batch.neighbours, batch.present), batch.quantiles
    median, unit = (
        given[..., MIDDLE, None],
        jnp.maximum((given[..., HIGH] - given[..., LOW]) / 2, LEAST_UNIT)[..., None],
    )
    shift = made[:, :, network.SHIFT] + (1 + made[:, :, network.GAIN]) * batch.shifts[..., None]
    moved = abs(shift) / (abs(shift) + 1)
    spread = (1 - moved) * (given - median) + moved * unit * KNOT_Z
    stretched = median + unit * shift + jnp.exp(made[:, :, network.SCALE]) * spread
    return (pinball(unstretched(stretched), batch.outcomes) @ STEP_WEIGHT).mean()


def fit(examples: Iterable[Example], rng: np.random.Generator) -> Layers:
    columns = Example._make(map(np.array, zip(*examples, strict=True)))
    start = [jnp.vstack([rng.normal(0, spread, (rows, width)), np.zeros(width)]) for rows, width, spread in LAYERS]
    return descend(_loss, start, columns, EPOCHS, rng)
