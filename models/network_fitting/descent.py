"""What the three fits share: the layers in JAX, the pinball loss, and gradient descent."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from galecast_models.quantile.knots import KNOT_LEVELS, KNOT_WIDTH, KNOT_Z
from galecast_models.quantile.network import SOFTNESS
from galecast_models.quantile.refine import EDGE, EDGE_SLOPE, SOFTENING

BATCH = 512
PEAK_RATE, WARM_UP_SHARE, WEIGHT_DECAY = 6e-3, 0.1, 0.02
AT_BOUND = 0.001  # An outcome this near a bound costs nothing for a quantile beyond it.
# What the two spreads and the two tails' weights multiply, at each knot.
BASIS = np.array([np.minimum(KNOT_Z, 0), np.maximum(KNOT_Z, 0), np.minimum(KNOT_Z, 0) ** 3, np.maximum(KNOT_Z, 0) ** 3])

Layers = list[Any]  # Of jax arrays.


def through(weights: Any, values: Any) -> Any:
    return values @ weights[:-1] + weights[-1]


def activated(values: Any) -> Any:
    return (values + jnp.sqrt(values**2 + SOFTNESS)) / 2


def unstretched(stretched: Any) -> Any:
    """Shares of capacity, as `refine.unstretch` gives them."""
    inside = jnp.clip(stretched, -EDGE, EDGE)
    return 0.5 + 0.5 * inside * jnp.sqrt(2 + 4 * SOFTENING - inside**2) + (stretched - inside) / EDGE_SLOPE


def pinball(quantiles: Any, outcomes: Any) -> Any:
    """The loss of each forecast, whose knots are on the last axis, in per cent. It is zero for an outcome of NaN."""
    outcome = jnp.nan_to_num(outcomes)[..., None]
    losses = jnp.maximum(KNOT_LEVELS * (outcome - quantiles), (KNOT_LEVELS - 1) * (outcome - quantiles))
    beyond_bound = ((outcome <= AT_BOUND) & (quantiles < 0)) | ((outcome >= 1 - AT_BOUND) & (quantiles > 1))
    return 100 * (jnp.where(beyond_bound, 0, losses) @ KNOT_WIDTH) * jnp.isfinite(outcomes)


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


def load(path: Path) -> Layers:
    return [jnp.array(weights) for weights in json.loads(path.read_text())]
