"""The file reader on a plain CSV: against the release, and at ten times the size."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from tests.benchmarks.common import show
from tests.release import PACKAGE, release_environment

FARMS, PERIODS, ROUNDS = 10, 25_000, 3
PROGRAM = """
import re, sys, time
from pathlib import Path
from {package}.ingest import options, reader
started = time.perf_counter()
readings = reader.read([Path(sys.argv[1])], options.ReadOptions(), 1800).readings
seconds = time.perf_counter() - started
peak = re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]  # ru_maxrss counts the parent's.
print(seconds, int(peak) / 1024, readings["power_mw"].sum())
"""


def write(path, farms):
    start = pl.from_epoch(pl.int_range(farms * PERIODS) // farms * 1800 + 1_600_000_200).dt.strftime("%FT%TZ")
    power = np.random.default_rng(0).uniform(0, 100, farms * PERIODS).round(2)
    farm = "F" + (pl.int_range(farms * PERIODS) % farms).cast(pl.String)
    pl.select(farm_id=farm, period_start=start, power_mw=pl.Series(power)).write_csv(path)


def measure(path, package="galecast", env=None):
    command = [sys.executable, "-c", PROGRAM.format(package=package), path]
    return tuple(
        map(float, subprocess.check_output(command, env={**os.environ, **(env or {})}, cwd=path.parent).split())
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write(small := Path(folder, "small.csv"), FARMS)
        write(large := Path(folder, "large.csv"), 10 * FARMS)
        rounds = [
            (measure(small), measure(small, PACKAGE, release_environment()), measure(large)) for _ in range(ROUNDS)
        ]
    ours, release, tenfold = ([*map(statistics.median, zip(*side, strict=True))] for side in zip(*rounds, strict=True))
    assert round(ours[2]) == round(release[2])
    for figure, unit in enumerate(("s", "MB")):
        mine = f"{ours[figure]:.2f} {unit}"
        show(
            "Reading 250,000 rows",
            mine,
            f"{release[figure]:.2f} {unit}",
            f"{ours[figure] / release[figure]:.2f}",
            "1.2",
        )
        show("Ten times as many", f"{tenfold[figure]:.2f} {unit}", mine, f"{tenfold[figure] / ours[figure]:.1f}", "11")
