"""Choosing each farm's neighbours, by how alike their recent changes have been."""

import numpy as np

from galecast_models.base import Floats
from galecast_models.quantile.fleet.state import NEIGHBOURS, Arrays, set_neighbour

HISTORY_PERIODS, CHANGE_HOURS, CHOOSE_EVERY = 1000, 2, 250
# A swap forgets what was learned of a neighbour, so it needs a clear case. A young farm has little to forget.
LEAST_GAIN, SWAPS = 0.1, 3


def fill(arrays: Arrays) -> None:
    """Give every farm all the others as neighbours, if the fleet is small enough for that."""
    if len(farms := range(len(arrays.neighbours))) <= NEIGHBOURS + 1:
        for row, own in enumerate(arrays.neighbours.tolist()):
            absent = (farm for farm in farms if farm != row and farm not in own)
            for place, farm in zip((place for place, held in enumerate(own) if held < 0), absent, strict=False):
                set_neighbour(arrays, row, place, farm)


def choose(arrays: Arrays, levels: Floats, periods_per_day: int) -> None:
    """Choose each farm's neighbours. `levels` has each farm's recent periods in order, with NaN where it has none."""
    lag = max(CHANGE_HOURS * periods_per_day // 24, 1)
    changes = np.nan_to_num(levels[:, lag:] - levels[:, :-lag]).astype(np.float32)
    changes /= np.maximum(np.linalg.norm(changes, axis=1, keepdims=True), 1e-9)
    likeness = changes @ changes.T
    np.fill_diagonal(likeness, -np.inf)
    for row in np.flatnonzero(changes.any(axis=1)).tolist():
        own, alike, swaps = arrays.neighbours[row], likeness[row], 0
        for farm in np.argsort(-alike, kind="stable")[:NEIGHBOURS]:
            if farm in own or alike[farm] == -np.inf:
                continue
            place = int(np.where(own < 0, -np.inf, alike[own]).argmin())
            if own[place] >= 0:
                swaps += 1
                if swaps > SWAPS or alike[farm] < alike[own[place]] + LEAST_GAIN:
                    break
            set_neighbour(arrays, row, place, farm)
