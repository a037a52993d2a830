"""The current forecast against the models that it is made from. Run by `make quality`."""

import sys
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import polars as pl

import galecast
from galecast_models.levels import LEVELS
from tests.benchmarks.day_ahead import held

WIDTHS = np.diff([0, *(np.add(LEVELS[1:], LEVELS[:-1]) / 2), 1])


def crps(rows):
    miss = rows.select("observed_mw").to_numpy() - rows.select("^q0.*$").to_numpy()
    return (2 * np.maximum(np.multiply(LEVELS, miss), np.subtract(LEVELS, 1) * miss) @ WIDTHS).mean()


def compare(folder, name, minutes, first, end, against, steps):
    """Print the current forecast's CRPS as a share of another model's, on the periods and steps that both have."""
    data, end = galecast.read(folder / name, period_minutes=minutes), datetime.fromisoformat(end).replace(tzinfo=UTC)
    readings, outlooks = (
        data.readings.filter(pl.col("period_start") < end),
        data.outlooks.filter(pl.col("available_at") < end),
    )
    options = {"models": ["current", against], "test_from": first, "steps": max(steps), "period_minutes": minutes}
    made = galecast.backtest(galecast.Data(readings, data.actions, outlooks), **options).forecasts
    made = made.drop_nulls("observed_mw").filter(pl.len().over("farm_id", "period_start", "step") == 2)
    for step in steps:
        ours, theirs = (made.filter(model=model, step=step) for model in ("current", against))
        print(
            f"| {name} | {against} | {step} | {crps(ours):.2f} | {crps(ours) / crps(theirs):.3f} | {held(ours):.1f} |"
        )


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    print("| Data | Against | Step | CRPS, MW | As a share | The 80% range holds |")
    compare(folder, "gefcom2012", 60, "2010-07-01", "2011-01-01", "online-quantile", [1, 2, 3, 4, 5, 6, 9, 12, 24])
    compare(folder, "gefcom2012", 60, "2010-07-01", "2011-01-01", "fleet", [1, 2, 3, 4, 5, 6, 9, 12])
    compare(folder, "gb-notifications", 30, "2023-01-01", "2023-02-01", "online-quantile", [1, 2, 4, 12])
