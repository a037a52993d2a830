"""Each compiled network against the JAX one that its weights came from. `make network` writes those outputs."""

import json
from pathlib import Path

import numba
import numpy as np
import pytest

from galecast_models.base import floats_in
from galecast_models.quantile import network
from galecast_models.quantile.day_ahead import network as day_ahead
from galecast_models.quantile.fleet import network as fleet
from galecast_models.quantile.fleet.state import Pending

BY_JAX = json.loads(Path(__file__).with_name("network_outputs.json").read_text())
CLOSE = {"rel": 1e-3, "abs": 1e-4}  # JAX works in singles.


def cases(name):
    return zip(*map(np.array, [*BY_JAX[name]["inputs"], BY_JAX[name]["outputs"]]), strict=True)


def test_history_only():
    @numba.njit
    def outputs(inputs):
        summary = np.empty(network.SUMMARY)
        network.summarise(inputs, np.empty(network.HIDDEN), summary)
        return [network.head(summary, h) for h in range(network.HEADS)]

    for inputs, expected in cases("history-only"):
        found = np.array(outputs(inputs))
        assert np.column_stack((found[:, 0], np.log(found[:, 1:]))) == pytest.approx(expected, **CLOSE)


def test_day_ahead():
    compiled = numba.njit(lambda inputs, out: day_ahead.knot_quantiles(inputs, out))
    for inputs, expected in cases("day-ahead"):
        found = np.empty(len(expected))
        compiled(inputs, found)
        assert found == pytest.approx(expected, **CLOSE)


def test_fleet():
    for own, neighbours, outputs in cases("fleet"):
        pending, expected = np.zeros((network.HEADS, floats_in(Pending))), outputs[..., 0]
        steps = pending.view(Pending)[:, 0]
        steps["shift"] = 0.5
        fleet.advise(own, neighbours, pending)
        shifts = expected[:, fleet.SHIFT] + (1 + expected[:, fleet.GAIN]) * 0.5
        assert steps["network_shift"] == pytest.approx(shifts, **CLOSE)
        assert steps["network_scale"] == pytest.approx(expected[:, fleet.SCALE], **CLOSE)
