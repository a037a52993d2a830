"""The reader's data as one corrected series a farm."""

import logging
import time
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from galecast.farm.farm import Farm
from galecast.farm.learning.capacity import LEARN
from galecast.farm.recording import readings
from galecast.farm.recording.grid import Points, RunsOfPoints, on_grid
from galecast.farm.recording.outages import Notice, Outages, Span
from galecast.farm.recording.outlooks import Outlooks
from galecast.farm.recording.parts import summarise
from galecast.farm.recording.readings import AVAILABLE, CORRECTED, DECLARED, IS_CURTAILED, PARTS, PERIOD
from galecast.farm.recording.window import RevisionWindow
from galecast.farm.rules import Rules
from galecast.ingest.notices import notices
from galecast.ingest.reader import Dataset
from galecast.settings import Settings
from galecast_models.base import PART_FEATURES, Floats, Ints

log = logging.getLogger(__name__)


class FarmSeries(NamedTuple):
    """One farm's whole history. `period` and `corrected` are two of the columns of `rows`."""

    farm_id: str
    rows: Floats
    period: Ints
    corrected: Floats
    outcome_periods: Ints  # Those whose readings are scored against, which leaves out lower bounds.
    outlooks: Outlooks
    outages: Outages

    @classmethod
    def of(
        cls, farm_id: str, rows: Floats, outlooks: Outlooks | None = None, outages: Outages | None = None
    ) -> "FarmSeries":
        period, corrected = rows[:, PERIOD].astype(np.int64), rows[:, CORRECTED].copy()
        outcome_periods = period[~readings.lower_bounds(rows)]
        return cls(farm_id, rows, period, corrected, outcome_periods, outlooks or Outlooks(), outages or Outages())

    def has_outcome(self, periods: Ints) -> NDArray[np.bool_]:
        """Whether each of these periods has a reading that forecasts are scored against."""
        return np.isin(periods, self.outcome_periods)

    def new_farm(self, rules: Rules) -> Farm:
        """A farm that holds the outlooks and outages, but no reading. Nothing comes late, so it needs no window."""
        rules = replace(rules, window=0, issues_current=False)
        window = RevisionWindow(self.farm_id, rules, outlooks=self.outlooks.copy(), outages=self.outages.copy())
        return Farm(self.farm_id, rules, window=window)


def farm_series(data: Dataset, settings: Settings) -> tuple[list[FarmSeries], dict[str, str]]:
    """The farms that have something to forecast, and the reason for each that has not."""
    seconds = settings.period_seconds
    volumes: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for farm_id, start, volume in data.actions.select("farm_id", "start", "volume_mwh").iter_rows():
        volumes[farm_id][start // seconds].append(volume)
    past = data.readings.filter(pl.col("start") <= time.time() + settings.reading_future_minutes * 60)
    if future := len(data.readings) - len(past):
        log.warning("%d readings are dated in the future, and are left out as the worker would leave them.", future)
    outlooks, outages = _outlooks(data.outlooks, settings), _outages(data.outages)
    farms, skipped = [], dict.fromkeys(data.farms, "all its readings are missing")
    for (farm_id,), table in sorted(past.partition_by("farm_id", as_dict=True).items()):
        rows = _rows(table, seconds)
        readings.correct(rows, volumes[farm_id], seconds)
        if (rows[~readings.lower_bounds(rows), CORRECTED] > 0).any():
            skipped.pop(farm_id, None)
            farms.append(FarmSeries.of(farm_id, rows, outlooks.get(farm_id), outages.get(farm_id)))
        else:
            skipped[farm_id] = "all its readings are zero or below" + ", or curtailed" * table["curtailed"].any()
    return farms, dict(sorted(skipped.items()))


def _rows(table: pl.DataFrame, period_seconds: int) -> Floats:
    """One farm's readings as rows, before correction."""
    metered, available, declared = (table[name].to_numpy() for name in ("power_mw", "available_mw", "capacity_mw"))
    rows = readings.from_power(table["start"].to_numpy() // period_seconds, metered, declared)
    rows[table["learn_capacity"].to_numpy(), DECLARED] = LEARN
    rows[table["curtailed"].to_numpy(), IS_CURTAILED] = 1.0
    rows[:, AVAILABLE], rows[:, PARTS] = available, _part_features(table["parts_mw"])
    return rows


def _part_features(parts: pl.Series) -> Floats:
    features, lengths = np.full((len(parts), PART_FEATURES), np.nan), parts.list.len().fill_null(0)
    for length in lengths.filter(lengths > 0).unique():
        values = parts.filter(lengths == length).explode().fill_null(np.nan).to_numpy(writable=True)
        features[(lengths == length).to_numpy()] = summarise(values.reshape(-1, length))
    return features


def _outlooks(points: pl.DataFrame, settings: Settings) -> dict[str, Outlooks]:
    """Each farm's outlooks, from points that are in order of run and then of time."""
    by_farm: dict[str, Outlooks] = defaultdict(Outlooks)
    for (farm_id, name, is_power), rows in points.partition_by("farm_id", "source", "is_power", as_dict=True).items():
        runs = rows.group_by("available_at", maintain_order=True).agg(pl.len().cast(pl.Int64), pl.first("are_starts"))
        its_runs = RunsOfPoints(*(column.to_numpy(writable=True) for column in runs))
        its_points = Points(*(rows[column].to_numpy(writable=True) for column in ("time", "value", "direction")))
        by_farm[farm_id].runs[name, is_power] = on_grid(its_runs, its_points, settings.period_seconds, settings.steps)
    return by_farm


def _outages(spans: pl.DataFrame) -> dict[str, Outages]:
    by_farm: dict[str, Outages] = defaultdict(Outages)
    for each in notices(spans):
        notice = Notice.of(each.revision, each.available_at, each.unit, map(Span._make, each.spans))
        by_farm[each.farm_id].put(each.outage_id, notice)
    return by_farm
