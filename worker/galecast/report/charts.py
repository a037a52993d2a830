"""The report's fan charts: each farm's recent outcomes, and its forecast to the horizon."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
from sqlalchemy import Engine

from galecast.farm.recording.outages import FOR_EVER
from galecast.report import current as current_table
from galecast.report import figures
from galecast.report.page import Picture
from galecast.store import farms, queries, report_queries

PAST = timedelta(hours=24)
COLUMNS = "period_start", "p10_mw", "median_mw", "p90_mw"


def chart(
    engine: Engine, run: str, farm_id: str, model: str, current: pl.DataFrame | None, period: timedelta, now: datetime
) -> Picture:
    """One farm's chart. `model` gives its past forecasts, and `current` has its rows of current_forecasts."""
    past = report_queries.recent(engine, run, farm_id, model, PAST // period * (1 if current is not None else 2))
    if current is not None:
        past = past.filter(pl.col("period_start") >= now - PAST) if len(past) else past
        caption = f"{farm_id}: {current_table.made_by(current, now)}"
        outages = _outages(engine, run, farm_id, now - PAST, current["period_start"][-1], period)
        caption += "" if outages is None else ". An outage is announced"
        return Picture(caption, figures.recent(past, current, now, outages), farm_id)
    latest = queries.latest_forecast(engine, run, farm_id).rows(named=True)
    ahead = [
        (row["period_start"], *np.interp(figures.RANGE, row["levels"], row["quantiles_mw"], np.nan, np.nan))
        for row in latest
    ]
    caption = f"{farm_id}: {model}"
    if latest:
        age = current_table.age(latest[0]["origin"] + period, now)
        caption += f". Its last forecast, by {latest[0]['model']}, is {age} old"
    return Picture(caption, figures.recent(past, pl.DataFrame(ahead, COLUMNS, orient="row")), farm_id)


def _outages(
    engine: Engine, run: str, farm_id: str, start: datetime, end: datetime, period: timedelta
) -> pl.DataFrame | None:
    """What the newest notices leave available in each period of a span, or None if they take nothing out."""
    with engine.connect() as connection:
        outages, capacity = farms.outages(connection, run, farm_id)
    seconds = int(period.total_seconds())
    periods = np.arange(int(start.timestamp()) // seconds, int(end.timestamp()) // seconds + 1)
    announced = outages.announced(np.array([FOR_EVER - 1]), periods[:1], len(periods), seconds, np.array([capacity]))
    [unavailable] = announced.unavailable
    starts = pl.from_epoch(pl.Series(periods * seconds)).dt.replace_time_zone("UTC")
    available = capacity * (1 - unavailable)
    frame = pl.DataFrame({"period_start": starts, "capacity_mw": capacity, "available_mw": available})
    return frame if unavailable.any() else None
