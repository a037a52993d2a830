"""The reader's data as one corrected series a farm."""

import logging
import time
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import polars as pl

from galecast.farm.actions import correct
from galecast.farm.capacity import LEARN
from galecast.farm.feed import Inputs
from galecast.farm.log import free_parts
from galecast.farm.outlooks import Outlooks, Points, on_grid
from galecast.farm.parts import summarise
from galecast.ingest.outlooks import runs
from galecast.ingest.reader import Dataset
from galecast.settings import Settings
from galecast_models.base import PART_FACTS, Floats, Ints

log = logging.getLogger(__name__)


class FarmSeries(NamedTuple):
    farm_id: str
    period: Ints
    corrected: Floats
    metered: Floats
    declared: Floats
    parts: Floats
    outlooks: Outlooks

    @classmethod
    def of(cls, farm_id: str, inputs: Inputs, outlooks: Outlooks | None = None) -> "FarmSeries":
        return cls(farm_id, *inputs, outlooks or Outlooks())

    @property
    def inputs(self) -> Inputs:
        return Inputs(self.period, self.corrected, self.metered, self.declared, self.parts)


def farm_series(data: Dataset, settings: Settings) -> tuple[list[FarmSeries], dict[str, str]]:
    """The farms that have something to forecast, and the reason for each that has not."""
    seconds = settings.period_seconds
    volumes: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for farm_id, start, volume in data.actions.select("farm_id", "start", "volume_mwh").iter_rows():
        volumes[farm_id][start // seconds].append(volume)
    readings = data.readings.filter(pl.col("start") <= time.time() + settings.reading_future_minutes * 60)
    if future := len(data.readings) - len(readings):
        log.warning("%d readings are dated in the future, and are left out as the worker would leave them.", future)
    outlooks = _outlooks(data.outlooks, settings)
    farms, skipped = [], dict.fromkeys(data.farms, "all its readings are missing")
    for (farm_id,), rows in sorted(readings.partition_by("farm_id", as_dict=True).items()):
        inputs = _inputs(rows, volumes[farm_id], seconds)
        if (inputs.corrected > 0).any():
            skipped.pop(farm_id, None)
            farms.append(FarmSeries.of(farm_id, inputs, outlooks.get(farm_id)))
        else:
            skipped[farm_id] = "all its readings are zero or below"
    return farms, dict(sorted(skipped.items()))


def _inputs(rows: pl.DataFrame, volumes: dict[int, list[float]], seconds: int) -> Inputs:
    period = rows["start"].to_numpy() // seconds
    metered, available, declared = (
        rows[name].fill_null(np.nan).to_numpy(writable=True) for name in ("power_mw", "available_mw", "capacity_mw")
    )
    declared[rows["learn_capacity"].to_numpy()] = LEARN
    power, metered = metered, np.fmax(metered, available)
    corrected = metered.copy()
    for row in np.flatnonzero(np.isin(period, list(volumes)) & np.isnan(available)):
        corrected[row] = correct(metered[row], volumes[period[row]], seconds)
    return Inputs(period, corrected, metered, declared, free_parts(_part_facts(rows["parts_mw"]), corrected, power))


def _part_facts(parts: pl.Series) -> Floats:
    facts, lengths = np.full((len(parts), PART_FACTS), np.nan), parts.list.len().fill_null(0)
    for length in lengths.filter(lengths > 0).unique():
        values = parts.filter(lengths == length).explode().fill_null(np.nan).to_numpy(writable=True)
        facts[(lengths == length).to_numpy()] = summarise(values.reshape(-1, length))
    return facts


def _outlooks(points: pl.DataFrame, settings: Settings) -> dict[str, Outlooks]:
    by_farm: dict[str, Outlooks] = defaultdict(Outlooks)
    for run in runs(points):
        given = Points(np.array(run.times), np.array(run.values), np.array(run.directions, float), run.are_starts)
        on_periods = on_grid(run.available_at, given, settings.period_seconds, settings.steps)
        by_farm[run.farm_id].put((run.source, run.is_power), on_periods)
    return by_farm
