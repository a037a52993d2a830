"""The archive's forecasts, as a frame like a backtest's."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import polars as pl
from sqlalchemy import Engine

from galecast.errors import refuse_unknown
from galecast.farm.recording import readings
from galecast.farm.rules import Rules
from galecast.settings import Settings
from galecast.store import archive, queries
from galecast.study import forecast_file
from galecast.study.series import FarmSeries


def frame(engine: Engine, settings: Settings, as_of: datetime, farm_ids: list[str] | None) -> pl.DataFrame:
    """The forecasts that stood at a time, for the periods that had not ended, with any outcomes since."""
    with engine.connect() as connection:
        in_service = archive.ids_in_service(connection)
        found = list(archive.standing(connection, in_service if farm_ids is None else set(farm_ids), as_of.timestamp()))
    with_forecast = [each.farm_id for each in found]
    refuse_unknown("farm", farm_ids or (), {*in_service, *with_forecast}, "The live run has no such farm or portfolio.")
    outcomes = queries.observations(engine, with_forecast, as_of).partition_by("farm_id", as_dict=True)
    tables = []
    for kept in found:
        rules = replace(Rules.of(settings), levels=kept.levels, period_seconds=kept.period_seconds)
        rules = replace(rules, test_from=int(as_of.timestamp()) // kept.period_seconds)
        rows = readings.from_power(np.zeros(0, np.int64), np.zeros(0))
        if (own := outcomes.get((kept.farm_id,))) is not None:
            rows = readings.from_power(own["start"].to_numpy() // kept.period_seconds, own["corrected_mw"].to_numpy())
        forecast, details = kept.current
        tables.append(forecast_file.table(FarmSeries.of(kept.farm_id, rows), rules, forecast, np.array(details.flags)))
    tables = tables or [forecast_file.schema(Rules.of(settings)).empty_table()]
    frames = (pl.DataFrame(table).with_columns(pl.col("farm_id", "model").cast(pl.String)) for table in tables)
    return pl.concat(frames, how="diagonal").sort("farm_id", "period_start")
