"""Portfolios' accuracy: a day ahead, and the current forecast's range at each lead. Run by `make quality`."""

import sys
from pathlib import Path

import polars as pl

from tests.benchmarks.current import crps
from tests.benchmarks.day_ahead import forecasts, held


def main(folder):
    for name in ("gefcom2012", "gefcom2014"):
        farms = sorted(pl.read_parquet(folder / name / "metering.parquet")["farm_id"].unique())
        books = {"all": farms, "three": farms[:3]}
        for model, delay in (("day-ahead", "0"), ("day-ahead", "30d"), ("current", "0")):
            steps = None if model == "current" else 24
            made = forecasts(folder, name, models=model, steps=steps, metering_delay=delay, portfolios=books)
            for rows in (made.filter(pl.col("step") <= 24, farm_id=book) for book in books):
                by_step = [held(rows.filter(step=step)) for step in (1, 2, 4, 6, 9, 12, 18, 24)]
                ranges = f"{held(rows):.1f} | " + " ".join(f"{share:.0f}" for share in by_step)
                print(f"| {name}, {rows['farm_id'][0]} | {model} | {delay} | {crps(rows):.2f} | {ranges} |", flush=True)


if __name__ == "__main__":
    print("| Portfolio | Model | Meter's delay | CRPS, MW | The 80% range holds | At 1, 2, 4, 6, 9, 12, 18 and 24 h |")
    main(Path(sys.argv[1]))
