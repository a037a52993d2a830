"""The report's fan charts: each farm's recent outcomes, and its forecast to the horizon."""

import contextlib
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
from sqlalchemy import Engine

from galecast.desk.gate_scores import with_portfolios
from galecast.farm import checkpoint
from galecast.farm.recording.outages import FOR_EVER
from galecast.farm.recording.outlooks import Outlooks
from galecast.report import current as current_table
from galecast.report import figures, storms
from galecast.report.page import Picture
from galecast.store import farms, gate_queries, held_runs, queries, report_queries
from galecast_models.base import VALUE

PAST = timedelta(hours=24)
RUNS_IN_USE = timedelta(days=4)
COLUMNS = "period_start", "p10_mw", "median_mw", "p90_mw"


def chart(
    engine: Engine, run: str, farm_id: str, model: str, current: pl.DataFrame | None, period: timedelta, now: datetime
) -> Picture:
    """One farm's chart, in the zone of `now`.

    `model` gives its past forecasts, and `current` has its rows of current_forecasts.
    """
    zone, now = now.tzinfo or UTC, now.astimezone(UTC)
    past = report_queries.recent(engine, run, farm_id, model, PAST // period * (1 if current is not None else 2))
    if current is not None:
        past = past.filter(pl.col("period_start") >= now - PAST) if len(past) else past
        caption = f"{farm_id}: {'; '.join(current_table.made_by(current, now))}"
        outages = _outages(engine, run, farm_id, now - PAST, current["period_start"][-1], period)
        caption += "" if outages is None else ". An outage is announced"
        by_source = _power_outlooks(engine, run, farm_id, current["period_start"], period, now)
        lines = zip(figures.OUTLOOK_LINES, by_source, strict=False)
        caption += "".join(f". The {line} line is {source}" for line, source in lines)
        stormy = [(start, start + period) for start in storms.at_risk(current)["period_start"]]
        caption += ". A storm may shut it down" * bool(stormy)
        picture = figures.recent(past, current, now, outages, list(by_source.values()), zone, stormy)
        return Picture(caption, picture, farm_id)
    latest = queries.latest_forecast(engine, run, farm_id).rows(named=True)
    ahead = [
        (row["period_start"], *np.interp(figures.RANGE, row["levels"], row["quantiles_mw"], np.nan, np.nan))
        for row in latest
    ]
    caption = f"{farm_id}: {model}"
    if latest:
        age = current_table.age(latest[0]["origin"] + period, now)
        caption += f". Its last forecast, by {latest[0]['model']}, is {age} old"
    return Picture(caption, figures.recent(past, pl.DataFrame(ahead, COLUMNS, orient="row"), zone=zone), farm_id)


def _power_outlooks(
    engine: Engine, run: str, name: str, starts: pl.Series, period: timedelta, now: datetime
) -> dict[str, pl.DataFrame]:
    """What each vendor now says of these periods, for a farm or for all of a portfolio's members."""
    members, seconds = gate_queries.members(engine, run).filter(portfolio_id=name), int(period.total_seconds())
    with engine.connect() as connection:
        held = held_runs.load(connection, run, [name, *members["farm_id"]], int((now - RUNS_IN_USE).timestamp()))
    frames, firsts = [], np.array([int(starts[0].timestamp()) // seconds])
    for farm_id, sections in held.items():
        outlooks = Outlooks()
        with contextlib.suppress(checkpoint.CorruptCheckpoint):
            for source, its_run in checkpoint.load_runs(farm_id, sections):
                outlooks.put(source, its_run)
        for source_name, is_power, points, _ in outlooks.known_by(
            np.array([int(now.timestamp())]), firsts, len(starts), seconds, 0
        ):
            columns = {
                "farm_id": farm_id,
                "source": source_name,
                "period_start": starts,
                "outlook_mw": points[0, :, VALUE],
            }
            frames += [pl.DataFrame(columns).drop_nans()] * is_power
    if not frames:
        return {}
    said = with_portfolios(pl.concat(frames), members).filter(farm_id=name).sort("source", "period_start")
    return {source: rows for (source,), rows in said.partition_by("source", as_dict=True).items()}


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
