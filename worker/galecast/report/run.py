"""The report on a live run or a replay."""

from datetime import UTC, datetime
from pathlib import Path

import polars as pl
from sqlalchemy import Engine

from galecast.errors import GalecastError
from galecast.report import figures, page
from galecast.report.page import Grid, Picture, Section
from galecast.store import queries
from galecast.store import scores as store

FAN_CHARTS, FARM_ROWS, FAN_PERIODS = 6, 200, 96
MEASURES = (
    "CRPS % is in per cent of capacity, and skill is the cut in it against persistence. The columns in MW are not "
    "clipped to capacity, so a broken feed shows in them. MAE and bias are of the median."
)


def write(engine: Engine, run: str, farms: list[str] | None, path: Path, credit: str = "") -> None:
    queries.check_run(engine, run)
    if (scores := queries.mean_scores(engine, run, farms)).is_empty():
        raise GalecastError(
            f"the run {run!r} has no scores for those farms yet. Run `galecast score`, or check --farm."
        )
    query = (
        "SELECT farm_id, date_part('epoch', newest)::bigint, period_seconds FROM galecast.scored_farms WHERE run = :run"
    )
    clocks = {farm_id: clock for farm_id, *clock in queries.frame(engine, query, run=run).iter_rows()}
    minutes = next(iter(clocks.values()))[1] // 60
    means, steps = queries.by_model(scores), queries.headline_steps(scores)
    best = means.row(0, named=True)
    skill = "" if best["skill"] is None else f", which is {100 * best['skill']:.1f}% better than persistence"
    answer = (
        f"{best['model']} is the most accurate {best['step'] * minutes} minutes ahead. "
        f"Over {best['n']:,} forecasts for "
        f"{best['farms']} farm{'s' * (best['farms'] > 1)}, "
        f"its CRPS is {100 * best['crps']:.2f}% of capacity{skill}."
    )
    percent = queries.shown_measures()
    table = means.filter(pl.col("step").is_in(steps)).select("step", "model", pl.col("n").alias("forecasts"), *percent)
    accuracy: list[Picture | Grid] = [Grid("Means over farms", table)]
    if len(steps) > 1:
        accuracy.append(Picture("Skill by lead time", figures.skill_by_step(means, minutes)))
    curves = queries.calibration(engine, run, steps, farms)
    panels = {f"{step * minutes} minutes ahead": curves.filter(step=step) for step in steps}
    shown = (farms or scores["farm_id"].unique(maintain_order=True).to_list())[: len(farms or []) or FAN_CHARTS]
    fans: list[Picture | Grid] = [
        fan for farm in shown if farm in clocks and (fan := _fan(engine, run, farm, best["model"], *clocks[farm]))
    ]
    by_farm = scores.filter(step=steps[0]).select("farm_id", "model", percent[1]).pivot("model", index="farm_id")
    by_farm = by_farm.sort(best["model"], nulls_last=True).head(FARM_ROWS)
    sections = [
        Section("Accuracy", MEASURES, accuracy),
        Section("Recent forecasts", "The median, with the 50% and 90% intervals. Times are UTC.", fans),
        Section(
            "Calibration",
            "A calibrated forecast lies on the diagonal.",
            [Picture("All farms", figures.reliability(panels))],
        ),
        Section(
            "By farm",
            f"Worst first, up to {FARM_ROWS} farms.",
            [Grid(f"Skill in per cent at step {steps[0]}", by_farm)],
        ),
    ]
    page.write(path, f"Galecast: {run}", answer, sections, credit)


def _quantiles(levels: list[float], values: list[float]) -> dict[str, float]:
    return {f"q{level:g}": value for level, value in zip(levels, values, strict=False)}


def _fan(engine: Engine, run: str, farm_id: str, fallback: str, newest: int, seconds: int) -> Picture | None:
    latest = queries.latest_forecast(engine, run, farm_id)
    model = latest["model"][0] if len(latest) else fallback
    span = {farm_id: store.Span(newest - FAN_PERIODS * seconds, newest)}
    with engine.connect() as connection:
        outcomes = store.read_outcomes(connection, run, span, seconds)[farm_id]
        blocks = [block for _, block in store.read_forecasts(connection, run, span) if block.model == model]
    # The first issue of each forecast, so that nothing shown knew of a later revision.
    issues = [
        (revision, origin + int(block.steps[0]), _quantiles(block.levels.tolist(), values))
        for block in blocks
        for origin, revision, values in zip(
            block.origin.tolist(), block.revision.tolist(), block.values[:, 0].tolist(), strict=True
        )
    ]
    first = {target: quantiles for _, target, quantiles in sorted(issues, key=lambda issue: -issue[0])}
    if not (shown := sorted(first.keys() & outcomes.keys())):
        return None
    rows = [
        {
            "period_start": datetime.fromtimestamp(p * seconds, UTC),
            "observed_mw": outcomes[p].mw if p in outcomes else None,
            **first.get(p, {}),
        }
        for p in range(shown[0], shown[-1] + 1)
    ]
    ahead = [
        {"period_start": r["period_start"], **_quantiles(r["levels"], r["quantiles_mw"])}
        for r in latest.rows(named=True)
    ]
    past = pl.DataFrame(rows, infer_schema_length=None)
    return Picture(f"{farm_id}, {model}", figures.fan(past, pl.DataFrame(ahead) if len(ahead) > 1 else None))
