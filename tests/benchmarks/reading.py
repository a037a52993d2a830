"""The file reader on a plain CSV: and on one of ten times the size."""

import subprocess
import sys

import numpy as np
import polars as pl

from tests.benchmarks.common import in_turn, show

FARMS, PERIODS = 10, 10_000
PROGRAM = """
import re, sys, time
from pathlib import Path
from galecast.ingest import options
from galecast.ingest import reader
started = time.perf_counter()
readings = reader.read([Path(sys.argv[1])], options.ReadOptions(), 1800).readings
seconds = time.perf_counter() - started
peak = re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]  # ru_maxrss counts the parent's.
print(seconds, int(peak) / 1024, len(readings))
"""


def write(path, farms):
    start = pl.from_epoch(pl.int_range(farms * PERIODS) // farms * 1800 + 1_600_000_200).dt.strftime("%FT%TZ")
    power = np.random.default_rng(0).uniform(0, 100, farms * PERIODS).round(2)
    farm = "F" + (pl.int_range(farms * PERIODS) % farms).cast(pl.String)
    pl.select(farm_id=farm, period_start=start, power_mw=pl.Series(power)).write_csv(path)


def measure(path):
    seconds, megabytes, rows = map(float, subprocess.check_output([sys.executable, "-c", PROGRAM, path]).split())
    assert rows >= FARMS * PERIODS
    return seconds, megabytes


def main():
    write("small.csv", FARMS)
    write("large.csv", 10 * FARMS)
    small, large = (
        np.median(side, axis=0) for side in in_turn(lambda: measure("small.csv"), lambda: measure("large.csv"))
    )
    ours, theirs = (f"{seconds:.1f} s, {megabytes:.0f} MB" for seconds, megabytes in (large, small))
    show("Reading 1,000,000 rows", ours, f"a tenth: {theirs}", "{:.1f}, {:.1f}".format(*large / small))
