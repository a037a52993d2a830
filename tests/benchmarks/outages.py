"""What outage notices are worth: Hornsea's real ones, and ones that are put into GEFCom 2014. Run by `make quality`."""

import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl

import galecast
from galecast.farm.rules import Rules
from galecast.ingest.options import ReadOptions
from galecast.ingest.reader import read
from galecast.settings import Settings
from galecast.study.series import farm_series
from galecast_models.levels import LEVELS
from galecast_models.scoring import evaluate
from tests.benchmarks.day_ahead import CAPACITY, pinball

LARGE_MW, FIRST_LATER_YEAR, NAMEPLATE_MW = 300, 2022, 2000
RULES = Rules.of(Settings(shadow_models=()))


def crps_by_step(farm):
    """CRPS in MW by origin and step, with NaN where there is no outcome."""
    [issued] = farm.new_farm(RULES).apply_rows(farm.rows).forecasts
    targets = (issued.origin[:, None] + np.arange(1, RULES.steps + 1)).ravel()
    outcomes = farm.corrected[farm.period.searchsorted(targets).clip(max=len(farm.period) - 1)]
    values = issued.values.reshape(len(targets), -1)
    crps = evaluate(values, np.array(LEVELS), outcomes, np.full(len(targets), float(NAMEPLATE_MW)))[1]
    return np.where(np.isin(targets, farm.period), crps, np.nan).reshape(-1, RULES.steps)


def hornsea(folder):
    options = ReadOptions(mapping=folder / "hornsea-remit/units.csv")
    data = read([folder / "gb-offshore"], ReadOptions(), 1800)
    data.outages = read([folder / "hornsea-remit/remit.json"], options, 1800).outages
    farms = [farm for farm in farm_series(data, Settings())[0] if len(farm.outages)]
    told = np.concatenate([crps_by_step(farm) for farm in farms])
    untold = np.concatenate([crps_by_step(farm._replace(outages=type(farm.outages)())) for farm in farms])
    changes = np.concatenate([announced_change(farm) for farm in farms])
    # These starts leave at least as much less available than the farm was giving at the origin.
    binds = np.concatenate([farm.corrected[:, None] - announced_available(farm) >= LARGE_MW for farm in farms])
    kinds = {"all": np.isfinite(changes), "starts": changes >= LARGE_MW, "ends": changes <= -LARGE_MW}
    kinds["starts that bind"] = kinds["starts"] & binds
    is_later = (
        np.concatenate([farm.period for farm in farms]) * 1800
        >= datetime(FIRST_LATER_YEAR, 1, 1, tzinfo=UTC).timestamp()
    )
    for years, rows in (("Earlier", is_later == 0), ("Later", is_later), ("All", is_later >= 0)):
        for name, cases in kinds.items():
            chosen = cases & rows[:, None] & ~np.isnan(told)
            cuts = 100 * (1 - told.sum(axis=0, where=chosen) / untold.sum(axis=0, where=chosen))
            print(f"| {years} years, {name} | {chosen[:, -1].sum():,} | {' '.join(f'{cut:.2f}' for cut in cuts)} |")


def announced_out(farm):
    """The MW that were announced to be out at each origin, and at its steps."""
    size = np.full(len(farm.period), float(NAMEPLATE_MW))
    return (
        NAMEPLATE_MW
        * farm.outages.announced((farm.period + 1) * 1800, farm.period, RULES.steps + 1, 1800, size).unavailable
    )


def announced_change(farm):
    return (out := announced_out(farm))[:, 1:] - out[:, :1]


def announced_available(farm):
    [observed] = farm.new_farm(RULES).apply_rows(farm.rows).observations
    return (observed.capacity[:, None] - announced_out(farm)[:, 1:]).clip(0)


def gefcom(folder):
    """Half of each farm is out from the 8th to the 15th of each month, on two days' notice."""
    data = galecast.read(folder / "gefcom2014", period_minutes=60)
    starts = [datetime(2012, month, 8, tzinfo=UTC) for month in range(1, 13)]
    notices = pl.DataFrame(
        [
            (farm, str(start), start - timedelta(2), start, start + timedelta(7), CAPACITY / 2)
            for farm in data.readings["farm_id"].unique()
            for start in starts
        ],
        ["farm_id", "outage_id", "available_at", "start", "end", "unavailable_mw"],
        orient="row",
    )
    is_out, power = pl.col("period_start").dt.day().is_between(8, 14), pl.col("power_mw")
    cases = {
        "turbines out, announced": (power / 2, notices),
        "turbines out, not announced": (power / 2, None),
        "export capped, announced": (power.clip(upper_bound=CAPACITY / 2), notices),
        "every notice false": (power, notices),
    }

    def loss(in_outage, outages, delay):
        readings = data.readings.with_columns(power_mw=pl.when(is_out).then(in_outage).otherwise(power))
        options = {"models": "day-ahead", "steps": 24, "test_from": "2012-07-01", "period_minutes": 60}
        made = galecast.backtest(readings, outlooks=data.outlooks, outages=outages, metering_delay=delay, **options)
        return pinball(made.forecasts.filter(model="day-ahead").drop_nulls("observed_mw"))

    for delay in ("0", "30d"):
        usual = loss(power, None, delay)
        for name, case in cases.items():
            print(f"| {name} | {delay} | {loss(*case, delay) / usual:.3f} |", flush=True)


if __name__ == "__main__":
    for part in (hornsea, gefcom):
        part(Path(sys.argv[1]))
