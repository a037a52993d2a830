"""A study of 13 simulated farms and of 128, the paper's size, each with three test years."""

import resource
import time

import numpy as np
import polars as pl

from galecast.local.simulate import simulated_power
from tests.benchmarks.common import show
from tests.commands import galecast
from tests.data import FIRST

PERIODS = 1461 * 48


def write_farms(farms, periods):
    starts = pl.from_epoch(pl.Series((FIRST - periods + np.arange(periods)) * 1800)).dt.replace_time_zone("UTC")
    rows = (
        pl.DataFrame({"farm_id": f"F{seed}", "period_start": starts, "power_mw": simulated_power(periods, 100, seed)})
        for seed in range(farms)
    )
    pl.concat(rows).write_parquet("metering.parquet")


def seconds_for(farms):
    write_farms(farms, PERIODS)
    started = time.perf_counter()
    # With a variable that is no setting, the command is a child of this process, so its memory can be read.
    galecast("study", "metering.parquet", "--disturbances", 0, env={"OPENBLAS_NUM_THREADS": "1"}, timeout=3600)
    assert pl.read_csv("study/scores.csv").n_unique(["farm_id", "year"]) == 3 * farms
    return time.perf_counter() - started


def main():
    small, large = seconds_for(13), seconds_for(128)
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    show("Study of 128 farms", f"{large:.0f} s, {memory:.1f} GB", f"13 farms: {small:.0f} s", f"{large / small:.1f}")
