"""What the commands and the report ask of the forecasts that stood at a gate."""

from datetime import datetime, time

import polars as pl
from sqlalchemy import Engine

from galecast.store.queries import frame

_TIME = pl.Datetime("us", "UTC")


def scores(
    engine: Engine,
    run: str,
    farms: list[str] | None,
    gate: time,
    zone: str,
    window: int | None = None,
    since: datetime | None = None,
) -> pl.DataFrame:
    """The rows of gate_scores: from a time on, or for so many days before the day of each farm's newest outcome."""
    query = """
        SELECT g.* FROM galecast.scored_farms f, LATERAL (
            SELECT farm_id, model, period_start, mean_mw, observed_mw, crps, crps_mw
            FROM galecast.gate_scores(:gate, :zone) s
            WHERE s.run = f.run AND s.farm_id = f.farm_id AND period_start >= coalesce(
                CAST(:since AS timestamptz),
                ((f.newest AT TIME ZONE :zone)::date - CAST(:window AS integer))::timestamp AT TIME ZONE :zone,
                '-infinity')
            OFFSET 0
        ) g
        WHERE f.run = :run AND (CAST(:farms AS text[]) IS NULL OR f.farm_id = ANY(:farms))
    """
    found = frame(engine, query, run=run, farms=farms or None, gate=gate, zone=zone, window=window, since=since)
    numbers = pl.col("mean_mw", "observed_mw", "crps", "crps_mw").cast(pl.Float64)
    return found.cast({"farm_id": pl.String, "model": pl.String, "period_start": _TIME}).with_columns(numbers)


def outlooks(engine: Engine, run: str, gate: time, zone: str, since: datetime | None) -> pl.DataFrame:
    """What each power outlook's newest run at the gate said of each period from a time on."""
    query = """
        SELECT farm_id, source, period_start, power_mw[newest] AS outlook_mw
        FROM galecast.outlook_values,
             width_bucket(date_part('epoch', galecast.gate_before(period_start, :gate, :zone))::bigint, available_at)
                 AS newest
        WHERE run = :run AND newest > 0 AND period_start >= :since
    """
    found = frame(engine, query, run=run, gate=gate, zone=zone, since=since)
    return found.cast({"farm_id": pl.String, "source": pl.String, "period_start": _TIME, "outlook_mw": pl.Float64})


def members(engine: Engine, run: str) -> pl.DataFrame:
    found = frame(
        engine, "SELECT portfolio_id, farm_id, share FROM galecast.portfolio_members WHERE run = :run", run=run
    )
    return found.cast({"portfolio_id": pl.String, "farm_id": pl.String, "share": pl.Float64})


def period_seconds(engine: Engine) -> int:
    return int(frame(engine, "SELECT coalesce(max(period_seconds), 0) FROM galecast.layouts").item())
