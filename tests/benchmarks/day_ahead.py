"""The day-ahead model on the GEFCom sets and the European one: its loss and its range. Run by `make quality`."""

import sys
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import polars as pl

import galecast
from galecast_models.levels import LEVELS

CAPACITY = 100
PERCENTILES = np.arange(1, 100) / 100
# The first day of each, and the year after it.
TEST_PERIODS = {"gefcom2012": ("2010-07-01", 2011), "gefcom2014": ("2012-07-01", 2013), "europe": ("2014-01-01", 2015)}


def forecasts(folder, name, outlooks=None, **options):
    """The forecasts in a set's test period that have an outcome."""
    first, end = TEST_PERIODS[name]
    data = galecast.read(folder / name, period_minutes=60)
    options = {"models": "day-ahead", "test_from": first, "period_minutes": 60} | options
    made = galecast.backtest(data, outlooks=outlooks and outlooks(data.outlooks), **options).forecasts
    made = made.filter(pl.col("period_start") < datetime(end, 1, 1, tzinfo=UTC), model=options["models"])
    return made.drop_nulls("observed_mw")


def pinball(rows):
    """The mean loss over the 99 percentiles, as a fraction of capacity."""
    onto_percentiles = np.array([np.interp(PERCENTILES, LEVELS, row) for row in np.eye(len(LEVELS))])
    miss = (rows.select("observed_mw").to_numpy() - rows.select("^q0.*$").to_numpy() @ onto_percentiles) / CAPACITY
    return np.maximum(PERCENTILES * miss, (PERCENTILES - 1) * miss).mean()


def held(rows):
    """The share of outcomes in the 80% range, in per cent."""
    return 100 * rows["observed_mw"].is_between(rows["q0.1"], rows["q0.9"]).mean()


def with_neighbours(outlooks):
    high = outlooks.filter(source="ecmwf-100m")
    farms = high["farm_id"].unique()
    others = (high.filter(pl.col("farm_id") != f).with_columns(source="farm_id", farm_id=pl.lit(f)) for f in farms)
    return pl.concat([outlooks, *others])


def losses(folder):
    for name, first, last, delay, outlooks in (
        ("gefcom2014", 1, 24, "30d", None),
        ("gefcom2014", 1, 24, "30d", with_neighbours),
        ("gefcom2014", 1, 24, "0", None),
        ("gefcom2012", 13, 36, "7d", None),
        ("europe", 11, 34, "7d", None),
    ):
        rows = forecasts(folder, name, outlooks, steps=last, metering_delay=delay).filter(pl.col("step") >= first)
        sources = "with its neighbours' sources" if outlooks else "own sources"
        print(f"| {name}, {sources} | {delay} | {first} to {last} | {pinball(rows):.4f} | {held(rows):.1f} |")


if __name__ == "__main__":
    losses(Path(sys.argv[1]))
