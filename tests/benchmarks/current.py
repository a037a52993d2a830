"""The current forecast by what it is given, and against the models that it is made from. Run by `make quality`."""

import sys
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import polars as pl

import galecast
from galecast_models.levels import LEVELS
from galecast_models.quantile.knots import KNOT_WIDTH
from tests.benchmarks.day_ahead import held


def crps(miss):
    """The mean CRPS, from the outcomes less the quantiles. The levels are on the last axis."""
    return (2 * np.maximum(np.multiply(LEVELS, miss), np.subtract(LEVELS, 1) * miss) @ KNOT_WIDTH).mean()


def crps_of(rows):
    return crps(rows.select("observed_mw").to_numpy() - rows.select("^q0.*$").to_numpy())


def read_until(folder, minutes, end):
    data, end = galecast.read(folder, period_minutes=minutes), datetime.fromisoformat(end).replace(tzinfo=UTC)
    readings = data.readings.filter(pl.col("period_start") < end)
    return galecast.Data(readings, data.actions, data.outlooks.filter(pl.col("available_at") < end))


def compare(name, data, against, steps, **options):
    """Print the current forecast's CRPS as a share of another model's, on the periods and steps that both have."""
    found = galecast.backtest(data, models=["current", against], steps=max(steps), **options)
    made = found.forecasts.drop_nulls("observed_mw").filter(pl.len().over("farm_id", "period_start", "step") == 2)
    for step in steps:
        ours, theirs = (made.filter(model=model, step=step) for model in ("current", against))
        percent, skill = found.scores.filter(model="current", step=step).select(pl.mean("crps", "skill") * 100).row(0)
        share = crps_of(ours) / crps_of(theirs)
        print(f"| {name} | {against} | {step} | {percent:.2f} | {skill:.1f} | {share:.3f} | {held(ours):.1f} |")


def at_gate(name, data, **options):
    found = galecast.backtest(data, gate="11:00", **options)
    percent, error = found.scores.select(pl.mean("crps") * 100, pl.mean("mean_mae_mw")).row(0)
    print(f"| {name} | {percent:.2f} | {error:.2f} | {held(found.forecasts.drop_nulls('observed_mw')):.1f} |")


if __name__ == "__main__":
    folder, hours = Path(sys.argv[1]), [1, 2, 3, 4, 5, 6, 9, 12, 24]
    gefcom, span = (
        read_until(folder / "gefcom2012", 60, "2011-01-01"),
        {"test_from": "2010-07-01", "period_minutes": 60},
    )
    print("| Data | Against | Step | CRPS, % | Skill | As a share | The 80% range holds |")
    meter_alone = replace(gefcom, outlooks=gefcom.outlooks.clear())
    compare("gefcom2012, the meter", meter_alone, "online-quantile", [1, 6], **span)
    compare("gefcom2012", gefcom, "online-quantile", hours, **span)
    compare("gefcom2012", gefcom, "fleet", hours[:-1], **span)
    notified = read_until(folder / "gb-notifications", 30, "2023-02-01")
    compare("gb-notifications", notified, "online-quantile", [1, 2, 4, 12], test_from="2023-01-01")
    print("| At the gate of 11:00 UTC | CRPS, % | MAE of the mean, MW | The 80% range holds |")
    at_gate("gefcom2012", gefcom, **span)
    at_gate("gefcom2012, with neighbours", gefcom, models=["current", "fleet"], **span)
    at_gate("gefcom2012, with a meter that is 7 days late", gefcom, metering_delay="7d", **span)
