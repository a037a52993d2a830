"""Fits the network in models/network.json. `make network DATA=folder` runs this.

Only data before --until is used, so that every later year is a fair test.
"""

import argparse
import json
from datetime import UTC, datetime
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

from galecast.farm import capacity
from galecast.ingest.options import ReadOptions
from galecast.ingest.reader import read
from galecast.settings import Settings
from galecast.study.series import farm_series
from galecast_models.quantile import features, network
from galecast_models.quantile.online import KNOT_WIDTH, KNOT_Z, KNOTS

EPOCHS, BATCH, MIN_READINGS = 8, 512, 5000
STEPS = np.arange(1, network.HEADS + 1)
# Later steps have far larger losses, and would otherwise take over the shared layers.
STEP_WEIGHT = STEPS**-1.3 * np.where(STEPS == 1, 2, 1)
BASIS = np.array([np.minimum(KNOT_Z, 0), np.maximum(KNOT_Z, 0), np.minimum(KNOT_Z, 0) ** 3, np.maximum(KNOT_Z, 0) ** 3])


def examples(period, power, inflation):
    size, power, usable = capacity.track(capacity.start(), power, np.full(len(power), np.nan), 48.0)
    period, power, size = period[usable], power[usable], size[usable] * inflation
    inputs, memory, unused = np.empty((len(period), features.INPUTS)), features.start(), np.empty(features.REGRESSORS)
    x = [features.observe(memory, period, power, size[i], 48.0, i, inputs[i], unused) for i in range(len(period))]
    at = period.searchsorted(period[:, None] + STEPS).clip(max=len(period) - 1)
    outcomes = np.where(period[at] == period[:, None] + STEPS, (power[at] / size[:, None]).clip(0, 1), np.nan)
    return inputs, np.array(x)[:, None], outcomes


def views(farm, until, rng):
    """The farm as it is; with a nameplate that it never reaches; and by the hour, which is rougher, as onshore is."""
    period, power = farm.period[farm.period < until], farm.corrected[farm.period < until]
    if (power > 0).sum() >= MIN_READINGS:
        pairs = np.flatnonzero((np.diff(period) == 1) & (period[:-1] % 2 == 0))
        yield examples(period, power, 1.0)
        yield examples(period, power, rng.uniform(1, 1.3))
        yield examples(period[pairs] // 2, (power[pairs] + power[pairs + 1]) / 2, 1.0)


def loss(layers, inputs, x, outcomes):
    for index, weights in enumerate(layers):
        inputs = inputs @ weights[:-1] + weights[-1]
        inputs = (inputs + jnp.sqrt(inputs**2 + 0.25)) / 2 if index < 2 else inputs
    out = inputs.reshape(-1, network.HEADS, network.OUTPUTS)
    typical = 0.15 * jnp.sqrt((x + 0.01) * (1.01 - x) * STEPS)
    q = (x + typical * out[..., 0])[..., None] + (typical[..., None] * jnp.exp(out[..., 1:])) @ BASIS
    y = jnp.nan_to_num(outcomes)[..., None]
    pinball = jnp.maximum(KNOTS * (y - q), (KNOTS - 1) * (y - q))
    pinball = jnp.where(((y <= 0.001) & (q < 0)) | ((y >= 0.999) & (q > 1)), 0, pinball)
    return 100 * (((pinball @ KNOT_WIDTH) * jnp.isfinite(outcomes)) @ STEP_WEIGHT).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--until", default="2021-01-01")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    until = datetime.fromisoformat(arguments.until).replace(tzinfo=UTC).timestamp() // 1800
    farms, _ = farm_series(read([arguments.data], ReadOptions(), 1800), Settings())
    parts = [part for farm in farms for part in views(farm, until, rng)]
    data = [np.concatenate(column).astype("f4") for column in zip(*parts, strict=True)]

    sizes = features.INPUTS, network.HIDDEN, network.SUMMARY, network.HEADS * network.OUTPUTS
    biases = np.zeros(sizes[1]), np.zeros(sizes[2]), np.tile([0, 0, 0, -2.5, -2.5], network.HEADS)
    spreads = 0.2, sizes[1] ** -0.5, 0.01
    layers = [jnp.vstack([rng.normal(0, spreads[i], sizes[i : i + 2]), biases[i]]) for i in range(3)]
    count = EPOCHS * len(data[0]) // BATCH
    optimiser = optax.adamw(optax.cosine_onecycle_schedule(count, 6e-3, 0.1), weight_decay=0.02)

    @jax.jit
    def step(layers, state, *batch):
        changes, state = optimiser.update(jax.grad(loss)(layers, *batch), state, layers)
        return optax.apply_updates(layers, changes), state

    state = optimiser.init(layers)
    for _ in range(count):
        rows = rng.integers(len(data[0]), size=BATCH)
        layers, state = step(layers, state, *(column[rows] for column in data))
    text = json.dumps([np.array(weights, float).round(4).tolist() for weights in layers], separators=(",", ":"))
    Path(network.__file__).with_suffix(".json").write_text(text.replace("],", "],\n") + "\n")
    print(f"Fitted to {len(data[0]):,} examples from {len(parts) // 3} farms.")


if __name__ == "__main__":
    main()
