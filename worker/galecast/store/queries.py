"""What the commands and the report ask of the scores."""

from typing import Any

import polars as pl
from sqlalchemy import Engine, text

from galecast.errors import GalecastError
from galecast.store.tables import LIVE

# Each measure's heading, and the factor that it is shown at.
SHOWN = {
    "crps": ("CRPS %", 100),
    "skill": ("skill %", 100),
    "crps_mw": ("CRPS MW", 1),
    "skill_mw": ("MW skill %", 100),
    "mae_mw": ("MAE MW", 1),
    "bias_mw": ("bias MW", 1),
}


def shown_measures() -> list[pl.Expr]:
    return [(factor * pl.col(name).cast(pl.Float64)).alias(heading) for name, (heading, factor) in SHOWN.items()]


def frame(engine: Engine, query: str, **parameters: Any) -> pl.DataFrame:
    with engine.connect() as connection:
        connection.execute(text("SET LOCAL TIME ZONE 'UTC'"))
        result = connection.execute(text(query), parameters)
        return pl.DataFrame([tuple(row) for row in result], list(result.keys()), orient="row", infer_schema_length=None)


def check_run(engine: Engine, run: str) -> None:
    if run != LIVE and frame(engine, "SELECT 1 AS found FROM galecast.replays WHERE run = :run", run=run).is_empty():
        raise GalecastError(f"there is no replay named {run!r}. See `galecast replays list`.")


def mean_scores(engine: Engine, run: str, farms: list[str] | None = None, window: int | None = None) -> pl.DataFrame:
    """By farm, model and step: over the whole run, or over one of the rolling windows."""
    chosen = "run = :run AND (CAST(:farms AS text[]) IS NULL OR farm_id = ANY(:farms))"
    whole = f"""
        SELECT farm_id, model, step, sum(n) AS n, sum(crps) / sum(n) AS crps,
               1 - sum(paired_crps) / nullif(sum(baseline_crps), 0) AS skill,
               sum(crps_mw) / sum(n) AS crps_mw,
               1 - sum(paired_crps_mw) / nullif(sum(baseline_crps_mw), 0) AS skill_mw,
               sum(absolute_error_mw) / nullif(sum(medians), 0) AS mae_mw,
               sum(error_mw) / nullif(sum(medians), 0) AS bias_mw
        FROM galecast.step_totals
        WHERE {chosen} GROUP BY 1, 2, 3 ORDER BY 1, 2, 3
    """
    rolling = f"""
        SELECT farm_id, model, step, n, crps, skill, crps_mw, skill_mw, mae_mw, bias_mw FROM galecast.rolling_crps
        WHERE {chosen} AND window_days = :window ORDER BY 1, 2, 3
    """
    return frame(engine, rolling if window else whole, run=run, farms=farms or None, window=window)


def calibration(engine: Engine, run: str, steps: list[int], farms: list[str] | None = None) -> pl.DataFrame:
    query = """
        SELECT model, step, level, sum(below[step][i]::float8) / sum(counts[step]) AS observed_share
        FROM galecast.day_scores, unnest(CAST(:steps AS integer[])) AS step,
             unnest(levels) WITH ORDINALITY AS l (level, i)
        WHERE run = :run AND (CAST(:farms AS text[]) IS NULL OR farm_id = ANY(:farms)) AND counts[step] > 0
        GROUP BY 1, 2, 3 ORDER BY 1, 2, 3
    """
    return frame(engine, query, run=run, steps=steps, farms=farms or None)


def latest_forecast(engine: Engine, run: str, farm_id: str) -> pl.DataFrame:
    query = "SELECT * FROM galecast.latest_forecasts WHERE run = :run AND farm_id = :farm ORDER BY step"
    return frame(engine, query, run=run, farm=farm_id)


def by_model(scores: pl.DataFrame) -> pl.DataFrame:
    """Means over farms, each farm counting once, so that a large or long-lived one does not drown the rest."""
    measures = pl.col(list(SHOWN)).cast(pl.Float64).mean()
    means = scores.group_by("model", "step").agg(pl.len().alias("farms"), pl.sum("n"), measures)
    return means.sort("step", "crps", "model")


def headline_steps(scores: pl.DataFrame) -> list[int]:
    steps = sorted(scores["step"].unique())
    return sorted({steps[0], steps[-1], *([4] if 4 in steps else [])})
