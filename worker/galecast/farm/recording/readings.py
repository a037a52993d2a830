"""A farm's readings as an array, with one row for each period, in time order.

The array is stored in checkpoints. So a new column goes at the end, and is NaN in rows from an earlier release.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.farm.events import Observations, Reading
from galecast.farm.recording.outlooks import PowerSaid
from galecast_models.base import PART_FEATURES, Floats, Ints

# REVISION is the sender's number for the reading, and PUBLISHED is our own for the period's observation.
PERIOD, REVISION, METERED, DECLARED, CORRECTED, PUBLISHED, AVAILABLE = range(7)
PARTS = slice(7, 7 + PART_FEATURES)
IS_CURTAILED = PARTS.stop  # This is 1 if the owner says so, and otherwise NaN.
COLUMNS = IS_CURTAILED + 1


class Columns(NamedTuple):
    """The columns of a farm's readings that a learner takes, in time order."""

    period: Ints
    corrected: Floats
    metered: Floats  # Without the actions. Where the owner has said what was available, it is `corrected`.
    declared: Floats  # NaN where no capacity is.
    parts: Floats  # The features of each one's finer readings.
    is_lower_bound: NDArray[np.bool_]


def from_events(events: Sequence[Reading]) -> Floats:
    """The rows of some readings, before correction."""
    rows = np.array(
        [(e.period, e.revision, e.power, e.capacity, e.power, 0, e.available, *e.parts, math.nan) for e in events]
    )
    rows[[each.is_curtailed for each in events], IS_CURTAILED] = 1.0
    return rows


def from_power(period: Ints, power: Floats, declared: float | Floats = math.nan) -> Floats:
    """The rows of a series that has no actions and no finer readings."""
    rows = np.full((len(period), COLUMNS), np.nan)
    rows[:, PERIOD], rows[:, DECLARED] = period, declared
    rows[:, METERED] = rows[:, CORRECTED] = power
    rows[:, REVISION] = rows[:, PUBLISHED] = 0
    return rows


def from_stored(stored: Floats, columns: int) -> Floats:
    """The rows in a checkpoint, which may have had fewer columns."""
    return np.pad(stored.reshape(-1, columns), ((0, 0), (0, COLUMNS - columns)), constant_values=np.nan)


def between(rows: Floats, start: float, end: float = math.inf) -> Floats:
    """A view of the rows from period `start` up to, and not including, period `end`."""
    first, last = rows[:, PERIOD].searchsorted((start, end))
    return rows[first:last]


def correct(rows: Floats, volumes: Mapping[int, Sequence[float]], period_seconds: int) -> None:
    """Set CORRECTED, the power that the farm could have delivered, from each period's signed action volumes in MWh.

    Where the owner has said what was available, that counts in place of the actions.
    """
    metered, available = rows[:, METERED], rows[:, AVAILABLE]
    rows[:, CORRECTED] = np.where(available >= metered, available, metered)
    if not volumes:
        return
    for at, period in enumerate(rows[:, PERIOD].astype(int).tolist()):
        if period in volumes and math.isnan(available[at]):
            # The sum is exact, so the order in which actions arrive cannot matter.
            rows[at, CORRECTED] = metered[at] - math.fsum(volumes[period]) * 3600 / period_seconds


def lower_bounds(rows: Floats) -> NDArray[np.bool_]:
    """Whether each reading was held back by an amount that neither its available power nor a bid gives."""
    is_unexplained: NDArray[np.bool_] = np.isnan(rows[:, AVAILABLE]) & (rows[:, CORRECTED] <= rows[:, METERED])
    return ~np.isnan(rows[:, IS_CURTAILED]) & is_unexplained


def columns_of(rows: Floats) -> Columns:
    corrected = rows[:, CORRECTED].copy()
    metered = np.where(np.isnan(rows[:, AVAILABLE]), rows[:, METERED], corrected)
    # The finer readings of a period that was held back show the instructions, and not the wind.
    parts = np.where((corrected == rows[:, METERED])[:, None], rows[:, PARTS], np.nan)
    return Columns(
        rows[:, PERIOD].astype(np.int64), corrected, metered, rows[:, DECLARED].copy(), parts, lower_bounds(rows)
    )


def observations(rows: Floats, capacity: Floats, outlooks: list[PowerSaid]) -> Observations:
    """The observations that are published for these rows."""
    period, revision = rows[:, PERIOD].astype(np.int64), rows[:, PUBLISHED].astype(np.int64)
    metered, corrected = rows[:, METERED].copy(), rows[:, CORRECTED].copy()
    return Observations(period, revision, metered, corrected, capacity, lower_bounds(rows), outlooks)
