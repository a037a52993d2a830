"""Scenarios against added quantiles, for a day's energy, four-hour blocks and hourly changes. Run by `make quality`."""

import sys
from pathlib import Path

import numpy as np
import polars as pl

import galecast
from galecast_models.levels import LEVELS
from tests.benchmarks.current import crps

COUNT, LOW, HIGH = 500, LEVELS.index(0.1), LEVELS.index(0.9)
# Each case has a data set, the start of its test period, the first of 24 steps, and the meter's delay.
CASES = ("gefcom2014", "2012-07-01", 1, "0"), ("gefcom2014", "2012-07-01", 1, "30d"), ("europe", "2014-01-01", 11, "7d")
QUANTITIES = {
    "A day's energy": lambda hours: hours.sum(axis=-1),
    "Four hours' energy": lambda hours: hours.reshape(*hours.shape[:-1], -1, 4).sum(axis=-1),
    "The change over an hour": np.diff,
}


def scores(quantiles, outcomes):
    """The CRPS, and the per cent of outcomes in the 80% range. The levels are on the last axis."""
    miss = outcomes[..., None] - quantiles
    return f"{crps(miss):.2f} | {100 * ((miss[..., LOW] >= 0) & (miss[..., HIGH] <= 0)).mean():.1f}"


def compare(folder, name, test_from, first, delay):
    options = {"test_from": test_from, "steps": first + 23, "metering_delay": delay, "period_minutes": 60}
    made = galecast.backtest(folder / name, models="day-ahead", **options).forecasts.drop_nulls("observed_mw")
    made = made.filter(pl.col("step") >= first, model="day-ahead").filter(pl.len().over("farm_id", "issued_at") == 24)
    made = made.sort("farm_id", "issued_at", "period_start")
    drawn = (galecast.scenarios(rows, COUNT, 0)["power_mw"].to_numpy() for rows in made.partition_by("farm_id"))
    paths, outcomes = np.concatenate(list(drawn)).reshape(-1, COUNT, 24), made["observed_mw"].to_numpy().reshape(-1, 24)
    quantiles = made.select("^q0.*$").to_numpy().reshape(-1, 24, len(LEVELS)).swapaxes(1, 2)
    for what, of in QUANTITIES.items():
        ours = scores(np.moveaxis(np.quantile(of(paths), LEVELS, axis=1), 0, -1), of(outcomes))
        added = scores(np.sort(np.moveaxis(of(quantiles), 1, -1)), of(outcomes))
        print(f"| {name}, {delay} | {what} | {ours} | {added} |", flush=True)


if __name__ == "__main__":
    print("| Data, and the meter's delay | Of | Scenarios' CRPS | Their 80% range holds | Added quantiles' | Theirs |")
    for case in CASES:
        compare(Path(sys.argv[1]), *case)
