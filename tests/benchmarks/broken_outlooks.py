"""What a broken feed of outlooks costs, how soon it is flagged, and how often a healthy one is. Run by `make quality`.

Each farm's feed is broken at several dates. The cost is CRPS at six hours over the next week, against `history-only`.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from galecast.farm.flags import OUTLOOK_MISMATCH, OUTLOOK_STALE
from galecast.farm.recording.outlooks import Outlooks
from galecast.farm.rules import Rules
from galecast.ingest.options import ReadOptions
from galecast.ingest.reader import read
from galecast.settings import Settings
from galecast.study.series import farm_series
from galecast_models.levels import LEVELS
from galecast_models.scoring import evaluate

OURS, ALONE = MODELS = "online-quantile", "history-only"
SETS = {"gefcom2012": 60, "gefcom2014": 60, "gb-notifications": 30}
FIRST_BREAK_DAYS, BREAKS_APART_DAYS, BREAKS, WEEKS = 120, 60, 4, 4


def load(folder, minutes):
    settings = Settings(period_minutes=minutes, steps=360 // minutes, shadow_models=MODELS)
    return farm_series(read([folder], ReadOptions(), settings.period_seconds), settings)[0], Rules.of(settings)


def scaled(run, factor):
    return run._replace(values=(np.frombuffer(run.values, "<f4").reshape(-1, 2) * [factor, 1]).astype("<f4").tobytes())


def broken(farm, other, how, since):
    """The farm's outlooks, with those from `since` on spoilt. `other` is the farm that they may be swapped with."""
    found = {}
    for source, runs in farm.outlooks.runs.items():
        later = [
            run for run in (other if how == "swapped" else farm).outlooks.runs[source] if run.available_at >= since
        ]
        if how == "in another unit":
            later = [scaled(run, 1000 if source[1] else 3.6) for run in later]
        found[source] = [run for run in runs if run.available_at < since] + later * (how != "stopped")
    return Outlooks(found)


def weekly_crps(farm, forecasts, rules, start):
    outcomes = np.interp(forecasts.origin + rules.steps, farm.period, farm.corrected)
    crps = evaluate(forecasts.values[:, -1].copy(), np.array(LEVELS), outcomes, np.ones(len(outcomes)))[1]
    crps *= np.isin(forecasts.origin + rules.steps, farm.period)
    return np.bincount((forecasts.origin - start) // (7 * rules.periods_per_day), crps, WEEKS)


def trials(farms, rules):
    """For each way of breaking: each trial's weekly CRPS with the feed and without, and its hours until a flag."""
    found = {how: [] for how in ("healthy", "in another unit", "swapped", "stopped")}
    for farm, other in zip(farms, farms[len(farms) // 2 :] + farms, strict=False):
        running, done = farm.new_farm(rules), 0
        for days in range(FIRST_BREAK_DAYS, FIRST_BREAK_DAYS + BREAKS * BREAKS_APART_DAYS, BREAKS_APART_DAYS):
            start = farm.period[0] + days * rules.periods_per_day
            first, end = farm.period.searchsorted([start, start + 7 * WEEKS * rules.periods_per_day])
            running.apply_rows(farm.rows[done:first], publish=False)
            done = first
            for how, results in found.items():
                trial = farm._replace(outlooks=broken(farm, other, how, (start + 1) * rules.period_seconds)).new_farm(
                    rules
                )
                trial.base, trial.head = running.head.copy(), running.head.copy()
                ours, alone = trial.apply_rows(farm.rows[first:end]).forecasts
                flagged = ours.origin[ours.flags & (OUTLOOK_STALE | OUTLOOK_MISMATCH) > 0]
                hours = (flagged[0] - start) * rules.period_seconds / 3600 if len(flagged) else np.inf
                results.append((*(weekly_crps(farm, each, rules, start) for each in (ours, alone)), hours))
    return found


def main():
    for name, minutes in SETS.items():
        farms, rules = load(Path(sys.argv[1], name), minutes)
        alone = replace(rules, models=("persistence",), steps=rules.steps)
        flags = np.concatenate([farm.new_farm(alone).apply_rows(farm.rows).forecasts[0].flags for farm in farms])
        stale, mismatch = (100 * np.mean(flags & flag > 0) for flag in (OUTLOOK_STALE, OUTLOOK_MISMATCH))
        print(f"{name}: {stale:.2f}% of healthy forecasts are flagged stale, and {mismatch:.2f}% mismatched")
        for how, results in trials(farms, rules).items():
            ours, theirs, hours = map(np.array, zip(*results, strict=True))
            weeks, worst = ours.sum(axis=0) / theirs.sum(axis=0), (ours[:, 0] / theirs[:, 0].clip(1e-9)).max()
            print(
                f"  {how}: week 1 {weeks[0]:.2f}, at worst {worst:.2f}; week {WEEKS} {weeks[-1]:.2f}; "
                f"median hours to a flag {np.median(hours):.0f}; flagged in the week {np.mean(hours < 168):.0%}"
            )


if __name__ == "__main__":
    main()
