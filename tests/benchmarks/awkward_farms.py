"""Forecast quality where fleets are awkward, by unclipped CRPS in MW. Run by `make quality`."""

import sys
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import polars as pl

from galecast.farm.events import Action, Reading
from galecast.farm.farm import Farm
from galecast.farm.flags import CAPACITY_MISMATCH, FROZEN, IMPLAUSIBLE, NAMES
from galecast.farm.learning import feed
from galecast.farm.recording.readings import CORRECTED, DECLARED, METERED, columns_of, from_power
from galecast.farm.rules import Rules
from galecast.ingest.options import ReadOptions
from galecast.ingest.reader import read
from galecast.local.simulate import simulated_power
from galecast.settings import Settings
from galecast.study import backtest
from galecast.study.series import FarmSeries, farm_series
from galecast_models.levels import LEVELS
from galecast_models.scoring import evaluate
from tests.data import FIRST

SETTINGS = Settings()
RULES, STEPS, OURS = Rules.of(SETTINGS), (1, 4, 12), "online-quantile"


def period(year, month=1):
    return int(datetime(year, month, 1, tzinfo=UTC).timestamp()) // 1800


def between(farm, start, end):
    rows = slice(*farm.period.searchsorted([start, end]))
    return FarmSeries.of(farm.farm_id, farm.rows[rows], farm.outlooks)


def scores(farm, rules=RULES):
    """Every forecast's CRPS in MW, those at zero capacity too."""
    frames = []
    for issued in backtest.forecasts(farm, rules):
        frames.append(backtest.score(farm, rules, issued._replace(capacity=np.maximum(issued.capacity, 1e-9))))
    return pl.concat(frames).filter(pl.col("step").is_in(STEPS))


def totals(frame, start=0, end=2**40):
    rows = frame.filter(pl.col("period").is_between(start, end - 1)).group_by("model", "step").agg(pl.mean("crps_mw"))
    return {(model, step): crps for model, step, crps in rows.iter_rows()}


def skill(found, model=OURS, baseline=None):
    return np.array([100 * (1 - found[model, step] / (baseline or found)["persistence", step]) for step in STEPS])


def show(case, *cells):
    print(
        f"| {case} | " + " | ".join(" / ".join(f"{v:.1f}" for v in np.atleast_1d(cell)) for cell in cells) + " |",
        flush=True,
    )


def show_mean(case, results):
    ours = np.array([skill(found) for found in results])
    show(case, ours.mean(axis=0), np.mean([skill(found, "bayes-nu") for found in results], axis=0))
    if len(results) > 1:
        print(f"  {len(results)} cases; ahead at step 1 in {(ours[:, 0] > 0).sum()}; worst {ours[:, 0].min():.1f}")


def new_farms(farms):
    early, young, old = [], [], []
    for farm in farms.values():
        for month in (1, 4, 7, 10):
            start = period(2023, month)
            fresh, seasoned = (between(farm, first, start + 60 * 48) for first in (start, start - 365 * 48))
            if len(seasoned.period) < 0.9 * 425 * 48 or (fresh.corrected[: 14 * 48] > 0).mean() < 0.3:
                continue
            new, baseline = scores(fresh), totals(scores(seasoned), start + 14 * 48)
            early.append(totals(new, end=start + 14 * 48))
            young.append(skill(totals(new, start + 14 * 48), baseline=baseline))
            old.append(skill(baseline))
    show_mean("New farm, days 1 to 14", early)
    show("New farm, days 15 to 60; then the same days after a year", np.mean(young, axis=0), np.mean(old, axis=0))


def declared_drop(farm):
    start, end, size = period(2023, 3), period(2023, 5), np.quantile(farm.corrected, 0.999)
    share = np.where((farm.period >= start) & (farm.period < end), 0.4, 1.0)
    rows = farm.rows.copy()
    rows[:, [METERED, CORRECTED]] *= share[:, None]
    rows[:, DECLARED] = size * share
    dropped = FarmSeries.of(farm.farm_id, rows)
    return totals(scores(between(dropped, period(2022), end)), start)


def curtailment(farm, data):
    """Step 1 against the corrected outcome, of the forecast that went out with each reading."""
    start, end, rules = period(2021, 4), period(2022, 4), replace(RULES, models=(OURS,))
    mine = (pl.col("farm_id") == farm.farm_id) & (pl.col("start") < end * 1800)
    readings = [
        Reading(s // 1800, 0, 0, mw, np.nan) for s, mw in data.readings.filter(mine)["start", "power_mw"].rows()
    ]
    actions = [
        Action(s // 1800, 0, 0, side, name, mwh) for _, s, side, mwh, name, *_ in data.actions.filter(mine).rows()
    ]
    outcomes, results = dict(zip(farm.period.tolist(), farm.corrected.tolist(), strict=True)), []
    for delay in (-0.5, 0.5, 1.5, 2.5, None):  # In periods after the reading. At 1.5, it comes just before the second.
        events = sorted(
            [*readings, *(actions if delay else [])], key=lambda e: e.period + (delay if isinstance(e, Action) else 0)
        )
        standing = {
            o + 1: v[0]
            for f in Farm("", rules).apply(events).forecasts
            for o, revision, v in zip(f.origin.tolist(), f.revision, f.values, strict=True)
            if revision == 0
        }
        targets = [target for target in standing if start <= target < end and target in outcomes]
        values, truth = np.array([standing[t] for t in targets]), np.array([outcomes[t] for t in targets])
        results.append(evaluate(values, np.array(LEVELS), truth, np.ones(len(truth)))[1].mean())
    show(f"{farm.farm_id}, CRPS in MW: actions first; 30, 60 and 90 minutes late; never", *results)


def false_alarms(name, farms):
    """The share of forecasts with each flag, in per cent, and the farms that have most."""
    flags = {farm.farm_id: feed.assess(feed.start(), columns_of(farm.rows), 48).flags for farm in farms}
    every = np.concatenate(list(flags.values()))
    shares = [
        f"{NAMES[flag]} {100 * np.mean(every & flag > 0):.3f}" for flag in (FROZEN, IMPLAUSIBLE, CAPACITY_MISMATCH)
    ]
    by_farm = sorted(((100 * np.mean(found > 0), farm_id) for farm_id, found in flags.items()), reverse=True)
    worst = ", ".join(f"{farm_id} {share:.2f}" for share, farm_id in by_farm[:6])
    print(f"| {name} | {', '.join(shares)} | {worst} |", flush=True)


def main():
    data = read([Path(sys.argv[1], "gb-offshore")], ReadOptions(), 1800)
    farms = {farm.farm_id: farm for farm in farm_series(data, SETTINGS)[0]}
    print("Skill at steps 1 / 4 / 12: online-quantile, then bayes-nu")
    new_farms(farms)
    for name, start, end in (
        ("Hornsea_Two", 0, period(2023)),
        ("Triton_Knoll", 0, period(2022)),
        ("Gwynt_y_Mor", 0, 2**40),
    ):
        show_mean(name, [totals(scores(farms[name]), start, end)])
    steady = [farm for farm in farms.values() if len(between(farm, period(2022), period(2023, 5)).period) > 20_000]
    show_mean("Declared drop to 40%", [declared_drop(farm) for farm in steady])
    units = [
        unit
        for unit in farm_series(read([Path(sys.argv[1], "gb-units-2023")], ReadOptions(), 1800), SETTINGS)[0]
        if len(unit.period) > 1000
    ]
    false_alarms("GB offshore", farms.values())
    false_alarms("GB units", units)
    if (folder := Path(sys.argv[1], "nz-onshore")).is_dir():
        false_alarms("New Zealand", farm_series(read([folder], ReadOptions(), 1800), SETTINGS)[0])
    show_mean("GB units, 2023", [totals(scores(unit)) for unit in units])
    n, fine = 144 * 180, replace(RULES, period_seconds=600)
    powers = (simulated_power(n, 100, seed, 10) for seed in range(8))
    simulated = [FarmSeries.of("", from_power(3 * FIRST + np.arange(n), power)) for power in powers]
    show_mean("10-minute periods, simulated", [totals(scores(farm, fine)) for farm in simulated])
    for name in ("Beatrice", "Moray_East"):
        curtailment(farms[name], data)


if __name__ == "__main__":
    main()
