"""The default models' skill and calibration on each data set, as `galecast backtest` gives them: `make quality`."""

import sys
from datetime import UTC, datetime
from pathlib import Path

import polars as pl

from galecast.fleet.membership import Membership
from galecast.ingest.options import ReadOptions
from galecast.ingest.reader import read
from galecast.jobs.progress import silent
from galecast.settings import Settings
from galecast.study.backtest import Plan, backtest
from galecast.study.choices import rules_for, usable_farms

OURS = "online-quantile"
# Each case has a data set, the start of its test period, the period's minutes, the steps to show and the models.
CASES = (
    ("gb-offshore", "2021-01-01", 30, (1, 4, 12), (OURS, "bayes-nu", "fleet")),
    ("nz-onshore", "2021-01-01", 30, (1, 4, 12), (OURS, "fleet")),
    ("gefcom2012", "2010-07-01", 60, (1, 2, 6), ("history-only", OURS, "fleet")),
    ("gb-notifications", "2023-01-01", 30, (1, 4, 12), ("history-only", OURS)),
    ("turbine-10min", "2018-04-01", 30, (1, 4, 12), ("history-only", OURS)),
)
PORTFOLIOS = {
    "close": ("Galloper", "Greater_Gabbard", "Gunfleet_Sands_I", "London_Array", "Thanet"),
    "apart": ("Aberdeen_Bay", "Barrow", "Dudgeon", "Gwynt_y_Mor", "Rampion", "Westermost_Rough"),
}


def coverage(table):
    """For each farm and model, the outcomes, and those of them in the 80% range."""
    rows = pl.DataFrame(table).drop_nulls("observed_mw").with_columns(pl.col("farm_id", "model").cast(pl.String))
    # At a bound, a quantile and an outcome often tie, so only forecasts whose range is clear of both are counted.
    rows = rows.filter(pl.col("q0.1") > 0, pl.col("q0.9") < pl.col("q0.99"))
    inside = pl.col("observed_mw").is_between("q0.1", "q0.9")
    return rows.group_by("farm_id", "model").agg(outcomes=pl.len(), inside=inside.sum())


def report(folder, name, test_from, minutes, steps, models):
    settings = Settings(period_minutes=minutes, steps=steps[-1])
    rules = rules_for(settings, models, datetime.fromisoformat(test_from).replace(tzinfo=UTC))
    farms, _ = usable_farms(read([folder / name], ReadOptions(), settings.period_seconds), settings, ())
    membership, counts = Membership({}, PORTFOLIOS if name == "gb-offshore" else {}), []
    scores, *_ = backtest(Plan(farms, rules, models, membership), lambda table: counts.append(coverage(table)), silent)
    for is_portfolio, model in [*((False, model) for model in models), (True, "fleet")]:
        chosen = (pl.col("farm_id").is_in(list(PORTFOLIOS)) == is_portfolio) & (pl.col("model") == model)
        if len(rows := scores.filter(chosen, pl.col("step").is_in(steps))):
            means = rows.group_by("step").agg(pl.mean("skill", "crps")).sort("step")
            skill, crps = (" / ".join(f"{100 * value:.1f}" for value in means[each]) for each in ("skill", "crps"))
            held = pl.concat(counts).filter(chosen).select(100 * pl.sum("inside") / pl.sum("outcomes")).item()
            what = f"{rows['farm_id'].n_unique()} {'portfolios' if is_portfolio else 'farms'}"
            print(f"| {name}, {what} | {model} | {skill} | {100 * rows['skill'].min():.1f} | {crps} | {held:.1f} |")


if __name__ == "__main__":
    print("| Data | Model | Mean skill by step | Lowest skill of any farm and step | CRPS % | The 80% range holds |")
    for case in CASES:
        report(Path(sys.argv[1]), *case)
