"""Mean scores at the gate, from rows that have one forecast for each period, as a backtest's and SQL's do."""

import polars as pl
from sqlalchemy import Engine

from galecast.desk import days
from galecast.desk.days import Gate
from galecast.store import gate_queries

KEYS = "farm_id", "model"
ERROR = pl.col("mean_mw") - pl.col("observed_mw")
# Each measure's heading.
SHOWN = {
    "n": "periods",
    "crps_mw": "CRPS MW",
    "mean_mae_mw": "MAE MW",
    "mean_bias_mw": "bias MW",
    "days": "whole days",
    "energy_mae_mwh": "day's MAE MWh",
    "energy_bias_mwh": "day's bias MWh",
}
OUTLOOKS_SHOWN = {
    "n": "periods",
    "outlook_mae_mw": "its MAE MW",
    "mean_mae_mw": "our MAE MW",
    "outlook_bias_mw": "its bias MW",
    "mean_bias_mw": "our bias MW",
}


def of_run(
    engine: Engine, run: str, farms: list[str] | None, gate: Gate, window: int | None
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The mean scores of the live run or of a replay, and those of its power outlooks."""
    rows = gate_queries.scores(engine, run, farms, gate.at, gate.zone.key, window)
    said = gate_queries.outlooks(engine, run, gate.at, gate.zone.key, rows.select(pl.min("period_start")).item())
    said = with_portfolios(said, gate_queries.members(engine, run))
    return measures(rows, gate, gate_queries.period_seconds(engine)), beside_outlooks(rows, said)


def with_days(rows: pl.DataFrame, gate: Gate) -> pl.DataFrame:
    """The rows that have an outcome, each with the local day in which its period starts."""
    day = pl.col("period_start").dt.convert_time_zone(gate.zone.key).dt.date()
    return rows.drop_nulls("observed_mw").with_columns(day=day)


def measures(rows: pl.DataFrame, gate: Gate, period_seconds: int) -> pl.DataFrame:
    """CRPS, and the errors of the mean and of the day's energy. The energy is only of days that have every period."""
    rows = with_days(rows, gate)
    by_day = rows.group_by(*KEYS, "day").agg(pl.len(), energy_error=ERROR.sum() * period_seconds / 3600)
    edges = {day: days.bounds(day, gate.zone) for day in by_day["day"].unique()}
    counts = {day: -start // period_seconds - -end // period_seconds for day, (start, end) in edges.items()}
    whole = by_day.filter(pl.col("len") == pl.Series([counts[day] for day in by_day["day"]], dtype=pl.UInt32))
    error = pl.col("energy_error")
    energy = whole.group_by(KEYS).agg(days=pl.len(), energy_mae_mwh=error.abs().mean(), energy_bias_mwh=error.mean())
    means = rows.group_by(KEYS).agg(
        pl.len().alias("n"), pl.mean("crps", "crps_mw"), mean_mae_mw=ERROR.abs().mean(), mean_bias_mw=ERROR.mean()
    )
    return means.join(energy, KEYS, "left").with_columns(pl.col("days").fill_null(0)).sort(KEYS)


def beside_outlooks(rows: pl.DataFrame, said: pl.DataFrame) -> pl.DataFrame:
    """Each power outlook's errors beside our mean's. `said` has farm_id, source, period_start and outlook_mw."""
    both = rows.drop_nulls("observed_mw").join(said, ["farm_id", "period_start"])
    theirs = pl.col("outlook_mw") - pl.col("observed_mw")
    found = both.group_by("farm_id", "source", "model").agg(
        n=pl.len(),
        outlook_mae_mw=theirs.abs().mean(),
        mean_mae_mw=ERROR.abs().mean(),
        crps_mw=pl.mean("crps_mw"),
        outlook_bias_mw=theirs.mean(),
        mean_bias_mw=ERROR.mean(),
    )
    return found.sort("farm_id", "source", "model")


def with_portfolios(said: pl.DataFrame, members: pl.DataFrame) -> pl.DataFrame:
    """What the sources said of farms, and its sum for each portfolio wherever a source has every member.

    `members` has portfolio_id, farm_id and share.
    """
    rows = members.with_columns(size=pl.len().over("portfolio_id")).join(said, "farm_id")
    sums = rows.group_by(pl.col("portfolio_id").alias("farm_id"), "source", "period_start").agg(
        (pl.col("share") * pl.col("outlook_mw")).sum().alias("outlook_mw"), is_whole=pl.len() == pl.first("size")
    )
    return pl.concat([said, sums.filter("is_whole").select(said.columns)])
