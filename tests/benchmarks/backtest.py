"""A backtest of ten simulated farms over three years, with their fleet and without."""

import statistics
import time

from tests.benchmarks.common import in_turn, ratio_of, show
from tests.benchmarks.study import write_farms
from tests.commands import galecast

FARMS, DAYS = 10, 1096


def seconds_for(model):
    started = time.perf_counter()
    galecast("backtest", "metering.parquet", "--model", model, timeout=1200)
    return time.perf_counter() - started


def main():
    write_farms(FARMS, 48 * DAYS)
    fleet, alone = in_turn(lambda: seconds_for("fleet"), lambda: seconds_for("online-quantile"))
    ours, theirs = f"{statistics.median(fleet):.0f} s", f"online-quantile: {statistics.median(alone):.0f} s"
    show("A fleet backtest", ours, theirs, ratio_of(fleet, alone))
