"""What the commands and the report ask of the scores."""

from collections.abc import Collection
from datetime import datetime
from typing import Any, NamedTuple

import polars as pl
from sqlalchemy import Engine, text

from galecast.errors import refuse_unknown
from galecast.scoring.measures import TOTALS, measures, outlook_measures
from galecast.store import portfolios, replays
from galecast.store.tables import LIVE
from galecast_models.names import BASELINES, CURRENT, DAY_AHEAD_MODELS

# The condition for the rows of one run, and of some of its farms if `farms` is not null.
CHOSEN = "run = :run AND (CAST(:farms AS text[]) IS NULL OR farm_id = ANY(:farms))"
# Each measure's heading, and the factor that it is shown at.
SHOWN = {
    "crps": ("CRPS %", 100),
    "skill": ("skill %", 100),
    "crps_mw": ("CRPS MW", 1),
    "skill_mw": ("MW skill %", 100),
    "mae_mw": ("MAE MW", 1),
    "bias_mw": ("bias MW", 1),
}
OUTLOOKS_SHOWN = {
    "outlook_mae_mw": "its MAE MW",
    "mae_mw": "our MAE MW",
    "crps_mw": "our CRPS MW",
    "outlook_bias_mw": "its bias MW",
    "bias_mw": "our bias MW",
}


def shown_measures() -> list[pl.Expr]:
    return [(factor * pl.col(name).cast(pl.Float64)).alias(heading) for name, (heading, factor) in SHOWN.items()]


def frame(engine: Engine, query: str, **parameters: Any) -> pl.DataFrame:
    with engine.connect() as connection:
        connection.execute(text("SET LOCAL TIME ZONE 'UTC'"))
        # With months of scores, PostgreSQL would spend longer compiling a rolling view than running it.
        connection.execute(text("SET LOCAL jit = off"))
        result = connection.execute(text(query), parameters)
        return pl.DataFrame([tuple(row) for row in result], list(result.keys()), orient="row", infer_schema_length=None)


def farm_ids(engine: Engine, run: str) -> set[str]:
    """The ids of a run's farms and portfolios."""
    query = """
        SELECT farm_id FROM galecast.checkpoints WHERE run = :run
        UNION SELECT farm_id FROM galecast.scored_farms WHERE run = :run
    """
    with engine.connect() as connection:
        return set(connection.scalars(text(query), {"run": run}))


def check_run(engine: Engine, run: str, farms: list[str] | None) -> None:
    """Raise an error for a run or a farm that does not exist. While a run has no farms, any farm id passes."""
    if run != LIVE and not replays.find(engine, run):
        raise replays.missing(run)
    if farms and (known := farm_ids(engine, run)):
        refuse_unknown("farm", farms, known, f"The run {run!r} has seen no such id.")


def mean_scores(engine: Engine, run: str, farms: list[str] | None = None, window: int | None = None) -> pl.DataFrame:
    """Mean scores by farm, model and step, over the whole run or a rolling window. `is_portfolio` marks portfolios."""
    whole = f"""
        SELECT farm_id, model, step, {", ".join(f"sum({name}) AS {name}" for name in TOTALS)}
        FROM galecast.step_totals WHERE {CHOSEN} GROUP BY 1, 2, 3
    """
    rolling = f"""
        SELECT farm_id, model, step, n, crps, skill, crps_mw, skill_mw, mae_mw, bias_mw FROM galecast.rolling_crps
        WHERE {CHOSEN} AND window_days = :window ORDER BY 1, 2, 3
    """
    scores = frame(engine, rolling if window else whole, run=run, farms=farms or None, window=window)
    scores = (scores if window else measures(scores)).cast({"farm_id": pl.String, "model": pl.String, "step": pl.Int64})
    with engine.connect() as connection:
        return mark_portfolios(scores, portfolios.known_ids(connection, run))


def outlook_scores(engine: Engine, run: str, farms: list[str] | None = None, window: int | None = None) -> pl.DataFrame:
    """Each power outlook's mean errors beside each model's, by farm and step, on the periods that both forecast."""
    query = """
        SELECT f.farm_id, totals.* FROM galecast.scored_farms f, LATERAL (
            SELECT source, model, step, count(*) AS n,
                   sum(abs(outlook_error_mw)) AS outlook_absolute_error_mw, sum(outlook_error_mw) AS outlook_error_mw,
                   sum(abs(error_mw)) AS absolute_error_mw, sum(error_mw) AS error_mw, sum(crps_mw) AS crps_mw
            FROM galecast.outlook_scores s
            WHERE s.run = f.run AND s.farm_id = f.farm_id AND model <> ALL(:baselines)
              AND period_start > coalesce(f.newest - CAST(:window AS integer) * interval '24 hours', '-infinity')
            GROUP BY 1, 2, 3
        ) totals
        WHERE f.run = :run AND (CAST(:farms AS text[]) IS NULL OR f.farm_id = ANY(:farms))
          AND EXISTS (SELECT FROM galecast.outlook_values v WHERE v.run = f.run AND v.farm_id = f.farm_id)
    """
    return outlook_measures(
        frame(engine, query, run=run, farms=farms or None, window=window, baselines=list(BASELINES))
    )


def steps_of_outlooks(scores: pl.DataFrame, steps: Collection[int]) -> list[int]:
    """These steps, and the last that each source reaches, so that one with a short reach is shown too."""
    return sorted({*steps, *scores.group_by("source").agg(pl.max("step"))["step"]})


def shown_outlook_scores(scores: pl.DataFrame, steps: Collection[int], by_farm: bool = False) -> pl.DataFrame:
    """Outlooks' scores at some steps, under their headings. Unless `by_farm`, they are means over farms."""
    keys = ["farm_id"] * by_farm + ["source", "step", "model"]
    means = (pl.mean(name).alias(heading) for name, heading in OUTLOOKS_SHOWN.items())
    chosen = scores.filter(pl.col("step").is_in(list(steps)))
    return chosen.group_by(keys).agg(pl.sum("n").alias("forecasts"), *means).sort(keys)


def mark_portfolios(scores: pl.DataFrame, portfolio_ids: Collection[str]) -> pl.DataFrame:
    return scores.with_columns(is_portfolio=pl.col("farm_id").cast(pl.String).is_in(list(portfolio_ids)))


class FarmStates(NamedTuple):
    farm_id: str
    newest: str | None
    states: list[str]


def farm_states(engine: Engine, stale_minutes: int) -> list[FarmStates]:
    """The live farms as `status` shows them, with the longest silent first."""
    query = """
        SELECT farm_id, to_char(newest, 'YYYY-MM-DD HH24:MI') AS newest,
               ARRAY(SELECT concat_ws(' ', reason, '(' || source || ')') FROM galecast.feed_attention a
                     WHERE a.run = c.run AND a.farm_id = c.farm_id AND reason <> 'stale')
               || CASE WHEN fault IS NOT NULL THEN ARRAY['failed'] END
               || CASE WHEN retired >= coalesce(newest, 'epoch') THEN ARRAY['retired']
                       WHEN newest IS NULL OR newest < now() - make_interval(mins => :minutes) THEN ARRAY['stale'] END
               || CASE WHEN (models::jsonb -> 0 ->> 'warming_up')::boolean THEN ARRAY['warming up'] END AS states
        FROM galecast.checkpoints c WHERE run = 'live' ORDER BY c.newest NULLS FIRST, farm_id
    """
    return [FarmStates(*row) for row in frame(engine, query, minutes=stale_minutes).iter_rows()]


def outlook_sources(engine: Engine) -> pl.DataFrame:
    """What the live farms are doing with each source. Farms that do the same with it share a row."""
    query = """
        SELECT source, status, count(*), min(farm_id), to_char(max(newest_run), 'YYYY-MM-DD HH24:MI'), reason
        FROM galecast.outlook_sources WHERE run = 'live' GROUP BY source, status, reason ORDER BY source, status, reason
    """
    return frame(engine, query)


def observations(engine: Engine, farm_ids: list[str], since: datetime) -> pl.DataFrame:
    """The live outcomes of these farms over the days that a forecast from a time can reach. Times are in seconds."""
    query = """
        SELECT farm_id, date_part('epoch', period_start)::bigint AS start, corrected_mw FROM galecast.observations
        WHERE run = 'live' AND farm_id = ANY(:farms) AND NOT curtailed
          AND period_start BETWEEN CAST(:since AS timestamptz) - interval '1 day'
                               AND CAST(:since AS timestamptz) + interval '4 days'
        ORDER BY 1, 2
    """
    return frame(engine, query, farms=farm_ids, since=since)


def failures(engine: Engine) -> pl.DataFrame:
    """The live run's failures, with those of shadow models last."""
    query = """
        SELECT farm_id, fleet_id, model, cause FROM galecast.failures WHERE run = 'live'
        ORDER BY model NULLS FIRST, fleet_id, farm_id
    """
    return frame(engine, query)


def current_forecasts(engine: Engine, farms: list[str] | None = None) -> pl.DataFrame:
    """The live run's current forecasts, in order of farm and period."""
    query = """
        SELECT farm_id, period_start, model, origin, issued_at, p10_mw, median_mw, p90_mw, capacity_mw, flags
        FROM galecast.current_forecasts WHERE CAST(:farms AS text[]) IS NULL OR farm_id = ANY(:farms) ORDER BY 1, 2
    """
    return frame(engine, query, farms=farms or None)


def latest_forecast(engine: Engine, run: str, farm_id: str) -> pl.DataFrame:
    query = "SELECT * FROM galecast.latest_forecasts WHERE run = :run AND farm_id = :farm ORDER BY step"
    return frame(engine, query, run=run, farm=farm_id)


def without_portfolios(scores: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The farms' scores, and the portfolios'."""
    return scores.filter(is_portfolio=False), scores.filter(is_portfolio=True)


def by_horizon(scores: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """The current forecast's scores, the intraday models', and those of the day-ahead model and its baseline."""
    model = pl.col("model").cast(pl.String)
    is_current, is_day_ahead = model == CURRENT, model.is_in(DAY_AHEAD_MODELS)
    return scores.filter(is_current), scores.filter(~is_current & ~is_day_ahead), scores.filter(is_day_ahead)


def by_model(scores: pl.DataFrame) -> pl.DataFrame:
    """Means over farms, each farm counting once, so that a large or long-lived one does not drown the rest."""
    measures = pl.col(list(SHOWN)).cast(pl.Float64).mean()
    means = scores.group_by("model", "step").agg(pl.len().alias("farms"), pl.sum("n"), measures)
    return means.sort("step", "crps", "model")


def headline_steps(scores: pl.DataFrame) -> list[int]:
    """The steps to show: intraday, the first, the fourth and the last; a day ahead, each quarter of the horizon."""
    current, intraday, day_ahead = (sorted(each["step"].unique()) for each in by_horizon(scores))
    steps = {*intraday[:1], *intraday[-1:], *current[:1], *({4} & {*intraday, *current})}
    quarters = (
        each[(len(each) * quarter - 1) // 4] for each in (current, day_ahead) if each for quarter in (1, 2, 3, 4)
    )
    return sorted({*steps, *quarters})
