"""Scenarios from forecasts: whole paths, which can be added over time as quantiles cannot."""

import re
import zlib
from collections.abc import Iterator

import numpy as np
import polars as pl

from galecast.errors import GalecastError
from galecast_models import scenarios
from galecast_models.base import Floats, Ints

KEYS = "farm_id", "issued_at", "period_start"
SCHEMA: dict[str, pl.DataType | type[pl.DataType]] = {
    "farm_id": pl.String,
    "issued_at": pl.Datetime("us", "UTC"),
    "scenario": pl.Int32,
    "period_start": pl.Datetime("us", "UTC"),
    "power_mw": pl.Float64,
}


def paths(
    farm_id: str, issued_at: int, starts: Ints, levels: Floats, quantiles: Floats, count: int, seed: int
) -> Floats:
    """One forecast's paths in MW, by scenario and period. `issued_at` is in ms, and `starts` are in seconds.

    Each forecast has a stream of random numbers of its own, so its paths do not depend on what else is asked for.
    """
    rng = np.random.default_rng([seed, zlib.crc32(farm_id.encode()), issued_at])
    return scenarios.draw(quantiles, levels, starts / 3600, count, rng).round(3)


def of_frame(forecasts: pl.DataFrame, count: int, seed: int) -> pl.DataFrame:
    """The scenarios of every forecast in a frame like a backtest's."""
    if not (isinstance(count, int | np.integer) and isinstance(seed, int | np.integer) and count > 0 and seed >= 0):
        raise GalecastError("count must be a whole number from 1, and seed one from 0.")
    names = sorted((name for name in forecasts.columns if re.fullmatch(r"q0\.\d+", name)), key=lambda q: float(q[1:]))
    if not names or not set(KEYS) <= set(forecasts.columns):
        raise GalecastError(
            "scenarios need the columns farm_id, issued_at and period_start, and quantiles such as q0.1. Give rows "
            "from read_forecasts, or from a backtest's forecasts."
        )
    keys = forecasts.select(pl.col("farm_id").cast(pl.String), *(_in_utc(forecasts, name) for name in KEYS[1:]))
    if keys.null_count().sum_horizontal().item():
        raise GalecastError("some rows have no farm_id, issued_at or period_start. Leave them out.")
    if keys.is_duplicated().any():
        raise GalecastError("some periods are forecast twice at one time. Choose one model, as in model='current'.")
    rows = keys.hstack(forecasts.select(names)).sort(KEYS)
    return pl.concat([pl.DataFrame(schema=SCHEMA), *_of_each_forecast(rows, names, count, seed)], rechunk=True)


def _in_utc(forecasts: pl.DataFrame, name: str) -> pl.Expr:
    kind = forecasts.schema[name]
    if not (isinstance(kind, pl.Datetime) and kind.time_zone):
        raise GalecastError(f"{name} must hold times that have a zone, as read_forecasts and backtest give them.")
    return pl.col(name).dt.convert_time_zone("UTC").dt.cast_time_unit("us")


def _of_each_forecast(rows: pl.DataFrame, names: list[str], count: int, seed: int) -> Iterator[pl.DataFrame]:
    levels, quantiles = np.array([float(name[1:]) for name in names]), rows.select(names).to_numpy().astype(float)
    issued_at, starts = (rows[name].dt.epoch("us").to_numpy() for name in KEYS[1:])
    firsts = rows.select(pl.struct(KEYS[:2]).is_first_distinct().arg_true()).to_series().to_list()
    for first, end in zip(firsts, [*firsts[1:], len(rows)], strict=False):
        # A forecast from before a change of GALECAST_LEVELS lacks some of the frame's columns.
        farm_id, has_level = rows["farm_id"][first], ~np.isnan(quantiles[first:end]).any(axis=0)
        if not has_level.any():
            raise GalecastError(f"a forecast of {farm_id!r} has rows with no quantiles. Leave them out.")
        given = starts[first:end] // 10**6, levels[has_level], quantiles[first:end, has_level]
        drawn = paths(farm_id, int(issued_at[first]) // 1000, *given, count, seed)
        columns = {
            "scenario": np.arange(1, count + 1).repeat(end - first),
            "period_start": np.tile(starts[first:end], count),
            "power_mw": drawn.ravel(),
        }
        frame = pl.DataFrame(columns).with_columns(farm_id=pl.lit(farm_id), issued_at=pl.lit(int(issued_at[first])))
        yield frame.select(pl.col(name).cast(kind) for name, kind in SCHEMA.items())
