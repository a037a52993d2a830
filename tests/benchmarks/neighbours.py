"""What `fleet` gains or loses when neighbours are of no use: python -m tests.benchmarks.neighbours DATA_FOLDERS."""

import os
import sys
import tempfile
from pathlib import Path

import polars as pl

import galecast

SETS = {"nz-onshore": (30, "2021-01-01", [1, 4, 12]), "gefcom2012": (60, "2010-07-01", [1, 4, 6])}


def moved_apart(data):
    """Each farm is two more weeks behind, so that none shares its weather with another."""
    delay = pl.duration(weeks=2 * pl.col("farm_id").rank("dense"))
    frames = (frame.with_columns(pl.col(pl.Datetime) + delay) for frame in (data.readings, data.actions, data.outlooks))
    return galecast.Data(*frames)


def report(case, data, minutes, test_from, steps):
    options = {"models": "fleet", "period_minutes": minutes, "test_from": test_from, "steps": steps[-1]}
    scores = galecast.backtest(data, **options).scores.filter(pl.col("step").is_in(steps))
    skill = scores.pivot("model", index=["farm_id", "step"], values="skill")
    gain = 100 * (pl.col("fleet") - pl.col("online-quantile"))
    found = skill.group_by("step").agg(mean=gain.mean(), worst=gain.min()).sort("step")
    cells = (" / ".join(f"{value:.2f}" for value in found[name]) for name in ("mean", "worst"))
    print(f"| {case} | {' / '.join(map(str, steps))} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    for name, options in SETS.items():
        data = galecast.read(Path(sys.argv[1], name), period_minutes=options[0])
        report(f"{name}, weeks apart", moved_apart(data), *options)
        with tempfile.NamedTemporaryFile(suffix=".csv") as fleets:
            data.readings.select("farm_id", fleet_id="farm_id").unique().write_csv(fleets.name)
            os.environ["GALECAST_FLEETS"] = fleets.name
            report(f"{name}, each alone", data, *options)
            del os.environ["GALECAST_FLEETS"]
