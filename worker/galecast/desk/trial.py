"""The trial of a vendor: its error at the gate, ours without it, and ours with it, on the same periods."""

import numpy as np
import polars as pl

from galecast.desk.days import Gate
from galecast.desk.gate_scores import with_days
from galecast_models.statistics import block_bootstrap

# Errors last for days, so days are drawn in blocks. With only a few blocks, a bootstrap is far too sure of itself.
BLOCK_DAYS, LEAST_DAYS, DRAWS = 7, 56, 2000
ERRORS = {"outlook_mae_mw": "outlook_mw", "without_mae_mw": "mean_mw", "with_mae_mw": "mean_mw_with"}
SHOWN = {
    "days": "days",
    "outlook_mae_mw": "its MAE MW",
    "without_mae_mw": "ours without",
    "with_mae_mw": "ours with",
    "gain_low_mw": "gain from",
    "gain_high_mw": "to",
    "with_it": "with it, ours is",
    "against_it": "against it, ours is",
}


def compare(without: pl.DataFrame, with_it: pl.DataFrame, said: pl.DataFrame, gate: Gate) -> pl.DataFrame:
    """A row for each farm, portfolio and model. `said` is what one source had said at the gate."""
    keys = "farm_id", "model", "period_start"
    rows = with_days(without, gate).join(with_it.select(*keys, mean_mw_with="mean_mw"), keys)
    rows = rows.join(said, ["farm_id", "period_start"])
    errors = {name: (pl.col(column) - pl.col("observed_mw")).abs().sum() for name, column in ERRORS.items()}
    by_day = rows.group_by("farm_id", "source", "model", "day").agg(n=pl.len(), **errors)
    groups = by_day.sort("farm_id", "model", "day").partition_by("farm_id", "source", "model")
    return pl.DataFrame([_of_one(each) for each in groups], infer_schema_length=None)


def _of_one(by_day: pl.DataFrame) -> dict[str, object]:
    count = int(by_day["n"].sum())
    found: dict[str, object] = {name: by_day[name][0] for name in ("farm_id", "source", "model")}
    found |= {"n": count, "days": len(by_day)} | {name: by_day[name].to_numpy().sum() / count for name in ERRORS}
    low, high, with_it = _gain(by_day, "without_mae_mw", "with_mae_mw")
    against_it = _gain(by_day, "outlook_mae_mw", "without_mae_mw")[2]
    return found | {"gain_low_mw": low, "gain_high_mw": high, "with_it": with_it, "against_it": against_it}


def _gain(by_day: pl.DataFrame, before: str, after: str) -> tuple[float | None, float | None, str]:
    """The 95% interval of the fall in MAE from one forecast to another, and what that says in words."""
    if len(by_day) < LEAST_DAYS:
        return None, None, "too few days to say"
    sums = by_day.select(pl.col(before) - pl.col(after), "n").to_numpy()
    gains, counts = block_bootstrap(sums, BLOCK_DAYS, DRAWS, np.random.default_rng(0)).T
    low, high = np.quantile(gains / counts, [0.025, 0.975]).tolist()
    return low, high, "better" if low > 0 else "worse" if high < 0 else "within chance"
