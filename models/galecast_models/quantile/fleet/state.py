"""What the model `fleet` keeps for each farm. Levels are on `refine`'s stretched scale."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from galecast_models.base import Floats, Ints, floats_in
from galecast_models.quantile import refine
from galecast_models.quantile.knots import KNOTS

VERSION = 2  # Raise it when a layout or its meaning changes.
NEIGHBOURS = 30
MEAN_RATES = (0.3, 0.05)
SOON = 3  # The place of step 4, or of the last if there are fewer, stands for the later steps.
GAIN_SPREAD, SMALL_SPREAD = 0.6, 0.05

# What a farm shows its neighbours.
NeighbourInputs = np.dtype(
    [
        ("surprise", "f8"),  # Its newest reading, against its own forecast of it.
        ("above_means", "f8", len(MEAN_RATES)),
        ("next_change", "f8"),  # As its own forecast has it, with its outlooks and finer readings.
        ("soon_change", "f8"),
        ("gap", "f8"),  # Its median for soon less the other farm's, against the usual.
    ],
    align=True,
)
Track = np.dtype(
    [
        ("period", "f8"),  # Of its newest reading that could be believed.
        ("phase", "f8"),  # Farms are solved in different periods, so that no round has to solve them all.
        ("level", "f8"),
        ("expected", "f8"),  # For the period after.
        ("expected_soon", "f8"),
        ("means", "f8", len(MEAN_RATES)),
        ("roughness", "f8"),
        ("surprise_before", "f8"),
        ("inputs", NeighbourInputs),
    ],
    align=True,
)
# A farm and one of its neighbours. The products and squares are moving averages, of their levels above the quick mean.
Pair = np.dtype([(name, "f8") for name in ("period", "count", "usual_gap", "product", "squares")], align=True)
INPUTS = floats_in(NeighbourInputs)
# A farm's own inputs come first, then those of the fleet's mean, then each neighbour's.
OWN, MEAN, FIRST_NEIGHBOUR = range(3)
SLOTS = FIRST_NEIGHBOUR + NEIGHBOURS
WIDTH = SLOTS * INPUTS

Regressors = np.dtype(
    [
        ("network", "f8"),  # The network's shift, times the forecast's unit.
        ("shift", "f8"),  # The ridge's.
        ("recent_shift", "f8"),
        ("usual_shift", "f8"),  # The ridge's, times the usual unit.
        ("large_shift", "f8"),
        ("shift_by_level", "f8"),
        ("unused", "f8"),  # Always zero. This and the field of Pending keep the layout that is stored.
        ("unit", "f8"),
    ],
    align=True,
)
Scales = np.dtype(
    [("own", "f8", refine.OWN_SCALES), *((name, "f8") for name in ("network", "roughness", "shift", "shift_by_level"))],
    align=True,
)
REGRESSORS, SCALES = floats_in(Regressors), floats_in(Scales)
SPREADS = np.array([*[GAIN_SPREAD] * (REGRESSORS - 1), SMALL_SPREAD])
Step = np.dtype(
    [
        ("products", "f8", WIDTH),  # Sums of input times error.
        ("weights", "f8", WIDTH),
        ("refinement", refine.record_type(REGRESSORS, SCALES - refine.OWN_SCALES)),
    ],
    align=True,
)
# Quick moving averages of each input times the ridge's error at step 1, and of its square.
Recent = np.dtype([("products", "f8", WIDTH), ("squares", "f8", WIDTH)], align=True)
# An origin, and each of its steps, kept until the outcomes have come.
FleetOrigin = np.dtype(
    [
        *((name, "f8") for name in ("period", "capacity", "weight", "roughness", "recent_shift")),
        ("inputs", "f8", WIDTH),
    ],
    align=True,
)
Pending = np.dtype(
    [
        ("quantiles", "f8", KNOTS),  # The farm's own.
        ("shift", "f8"),  # The ridge's, in their unit.
        ("network_shift", "f8"),
        ("network_scale", "f8"),
        ("unused", "f8"),
    ],
    align=True,
)


class Arrays(NamedTuple):
    """A fleet's learned state. Each array has a row for each farm."""

    tracks: Floats  # A Track.
    neighbours: Ints  # Rows of these arrays, with no gaps, and then -1.
    pairs: Floats  # [slot]: a Pair.
    squares: Floats  # Sums of input times input: the lower triangle, row after row.
    recent: Floats  # A Recent.
    by_step: Floats  # [step]: a Step.
    origins: Floats  # [ring]: a FleetOrigin.
    pending: Floats  # [ring, step]: a Pending.


# As they enter a kernel: Numba is slow to type a named tuple.
PlainArrays = tuple[Floats, Ints, Floats, Floats, Floats, Floats, Floats, Floats]
_ROW, _COLUMN = np.tril_indices(WIDTH)  # Of each of `squares`.


def start(names: Sequence[str], steps: int) -> Arrays:
    farms, tracks = len(names), np.zeros((len(names), floats_in(Track)))
    tracks.view(Track)["phase"][:, 0] = [zlib.crc32(name.encode()) for name in names]
    by_step = np.zeros((farms, steps, floats_in(Step)))
    by_step.view(Step)["refinement"]["covariance"] = np.diag(SPREADS**2)
    return Arrays(
        tracks,
        np.full((farms, NEIGHBOURS), -1),
        np.zeros((farms, SLOTS, floats_in(Pair))),
        np.zeros((farms, len(_ROW))),
        np.zeros((farms, floats_in(Recent))),
        by_step,
        np.zeros((farms, steps, floats_in(FleetOrigin))),
        np.zeros((farms, steps, steps, floats_in(Pending))),
    )


_SQUARES_OF_SLOT = [np.flatnonzero((slot == _ROW // INPUTS) | (slot == _COLUMN // INPUTS)) for slot in range(SLOTS)]
_DIAGONAL = np.flatnonzero(_ROW == _COLUMN)


def set_neighbour(arrays: Arrays, farm: int, place: int, neighbour: int) -> None:
    """Put another farm in a neighbour's place, and forget what was learned of the one before."""
    slot = FIRST_NEIGHBOUR + place
    inputs = slice(slot * INPUTS, (slot + 1) * INPUTS)
    arrays.neighbours[farm, place] = neighbour
    arrays.pairs[farm, slot] = arrays.squares[farm, _SQUARES_OF_SLOT[slot]] = 0.0
    steps, recent = arrays.by_step[farm].view(Step), arrays.recent[farm].view(Recent)
    recent["products"][..., inputs] = recent["squares"][..., inputs] = 0.0
    steps["products"][..., inputs] = steps["weights"][..., inputs] = 0.0
    arrays.origins[farm].view(FleetOrigin)["inputs"][..., inputs] = 0.0


def reliance(arrays: Arrays, farm: int) -> Floats:
    """Each neighbour's share of the ridge's squared shift, over all steps, as if their inputs were independent."""
    weights = arrays.by_step[farm].view(Step)["weights"].reshape(-1, WIDTH)
    by_slot = ((weights**2).sum(axis=0) * arrays.squares[farm, _DIAGONAL]).reshape(SLOTS, INPUTS).sum(axis=1)
    return np.asarray(by_slot[FIRST_NEIGHBOUR:] / max(by_slot[FIRST_NEIGHBOUR:].sum(), 1e-300))
