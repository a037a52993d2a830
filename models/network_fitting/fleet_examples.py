"""What the fleet's network saw at an origin, for fitting it."""

from typing import NamedTuple

import numpy as np

from galecast_models.base import Floats, Singles
from galecast_models.quantile.fleet import network
from galecast_models.quantile.fleet.state import NEIGHBOURS, Arrays, FleetOrigin, Pending


class Example(NamedTuple):
    """What the fleet's network was shown for one farm at one origin."""

    own: Singles
    neighbours: Singles
    present: Singles  # 1 for each row of `neighbours` that holds one.
    quantiles: Singles  # [step]: the farm's own, stretched.
    shifts: Singles  # [step]: the ridge's.
    outcomes: Singles  # [step]: as shares of capacity, and NaN where there is no reading.


def example(arrays: Arrays, farm: int, period: int, outcomes_mw: Floats) -> Example | None:
    """A farm's training example, taken just after a period was run. None if the farm took no part in it."""
    ring = period % arrays.origins.shape[1]
    origin, pending = arrays.origins[farm, ring].view(FleetOrigin)[0], arrays.pending[farm, ring]
    if origin["period"] != period:
        return None
    own, around = np.empty(network.OWN_INPUTS), np.zeros((NEIGHBOURS, network.NEIGHBOUR_INPUTS))
    learned = arrays.pairs[farm], arrays.by_step[farm], arrays.origins[farm, ring], pending
    present = np.arange(NEIGHBOURS) < network.describe(
        arrays.tracks, farm, arrays.neighbours[farm], learned, own, around
    )
    kept, outcomes = pending.view(Pending)[:, 0], (outcomes_mw / origin["capacity"]).clip(0, 1)
    columns = own, around, present, kept["quantiles"], kept["shift"], outcomes
    return Example._make(column.astype(np.float32) for column in columns)
