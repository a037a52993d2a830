"""Random inputs for each network, with what JAX makes of them, so that the tests need not install it."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from galecast_models.quantile import features
from galecast_models.quantile import network as history_only_network
from galecast_models.quantile.day_ahead import features as day_ahead_features
from galecast_models.quantile.day_ahead import network as day_ahead_network
from galecast_models.quantile.fleet import network as fleet_network
from network_fitting import day_ahead, fleet, history_only
from network_fitting.descent import load

FILE = Path(__file__).parents[2] / "tests" / "models" / "network_outputs.json"
CASES, NEIGHBOURS = 3, 4


def write() -> None:
    rng = np.random.default_rng(0)

    def drawn(*shape: int, lowest: float = -1.0) -> Any:
        return rng.uniform(lowest, 1, (CASES, *shape)).round(2)

    def case(outputs: Any, *inputs: Any) -> dict[str, Any]:
        return {"inputs": [each.tolist() for each in inputs], "outputs": np.array(outputs, float).round(5).tolist()}

    recent, ahead = drawn(features.INPUTS), drawn(day_ahead_features.INPUTS, lowest=0)
    own, neighbours = drawn(fleet_network.OWN_INPUTS), drawn(NEIGHBOURS, fleet_network.NEIGHBOUR_INPUTS)
    advice = fleet.outputs(load(fleet_network.WEIGHTS_FILE), own, neighbours, np.ones((CASES, NEIGHBOURS)))
    cases = {
        "history-only": case(history_only.outputs(load(history_only_network.WEIGHTS_FILE), recent), recent),
        "fleet": case(advice, own, neighbours),
        "day-ahead": case(day_ahead.outputs(load(day_ahead_network.WEIGHTS_FILE), ahead), ahead),
    }
    FILE.write_text(json.dumps(cases, separators=(",", ":")).replace("]]},", "]]},\n") + "\n")
