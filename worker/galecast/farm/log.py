"""A farm's log: a row of floats for each reading since its base. New columns go at the end, and are NaN in old rows."""

import numpy as np

from galecast.farm.events import Observations
from galecast.farm.feed import Inputs
from galecast_models.base import PART_FACTS, Floats

# PUBLISHED is our own revision counter for the period's observation.
PERIOD, REVISION, METERED, DECLARED, CORRECTED, PUBLISHED, AVAILABLE = range(7)
PARTS = slice(7, 7 + PART_FACTS)
COLUMNS = PARTS.stop


def restore(stored: Floats, columns: int) -> Floats:
    return np.pad(stored.reshape(-1, columns), ((0, 0), (0, COLUMNS - columns)), constant_values=np.nan)


def free_parts(parts: Floats, corrected: Floats, metered: Floats) -> Floats:
    """The finer readings of a period that was held back show the instructions, not the wind."""
    return np.where((corrected == metered)[..., None], parts, np.nan)


def inputs(rows: Floats) -> Inputs:
    """`rows` may also be several versions of the same periods, and then so is each column."""
    corrected = rows[..., CORRECTED].copy()
    metered = np.where(np.isnan(rows[..., AVAILABLE]), rows[..., METERED], corrected)
    parts = free_parts(rows[..., PARTS], corrected, rows[..., METERED])
    return Inputs(rows[..., PERIOD].astype(np.int64), corrected, metered, rows[..., DECLARED].copy(), parts)


def observations(rows: Floats, capacity: Floats) -> Observations:
    period, revision = rows[:, PERIOD].astype(np.int64), rows[:, PUBLISHED].astype(np.int64)
    return Observations(period, revision, rows[:, METERED].copy(), rows[:, CORRECTED].copy(), capacity)
