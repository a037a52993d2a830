"""A study of the paper's size: 128 farms and three test years, by repeating a folder's farms or simulating them."""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from galecast.local.simulate import simulated_power
from tests.benchmarks.common import show
from tests.commands import galecast
from tests.data import FIRST

PERIODS = 1461 * 48

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    if sys.argv[1:]:
        farms = pl.read_parquet(Path(sys.argv[1]) / "metering.parquet").partition_by("farm_id")
    else:
        starts = pl.from_epoch(pl.Series((FIRST - PERIODS + np.arange(PERIODS)) * 1800)).dt.replace_time_zone("UTC")
        farms = [
            pl.DataFrame({"period_start": starts, "power_mw": simulated_power(PERIODS, 100, seed)})
            for seed in range(32)
        ]
    fleet = pl.concat(farms[i % len(farms)].with_columns(farm_id=pl.lit(f"F{i}")) for i in range(128))
    fleet.write_parquet(folder / "metering.parquet")
    started = time.perf_counter()
    galecast("study", folder / "metering.parquet", "--out", folder, "--disturbances", 0, timeout=3600)
    seconds, memory = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    cases = pl.read_csv(folder / "scores.csv").n_unique(["farm_id", "year"])
    show(f"Study, {cases} farm-years, 8 methods", f"{seconds:.0f} s, {memory:.1f} GB", "", "", "300 s, 4 GB")
