"""What finer readings and outlooks are worth, beside LightGBM on the same inputs. Run by `make quality`.

Skill is by unclipped CRPS in MW against our own persistence, as a mean over farms. LightGBM is fitted for each farm,
step and level on everything before the second half of the test period, and is scored on that half.
"""

import sys
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import lightgbm
import numpy as np

from galecast.farm.recording.outlooks import Outlooks
from galecast.farm.recording.readings import columns_of
from galecast.farm.rules import Rules
from galecast.ingest.options import ReadOptions
from galecast.ingest.reader import read
from galecast.settings import Settings
from galecast.study.series import farm_series
from galecast_models.base import DIRECTION, EARLIER, PADDING, VALUE
from galecast_models.levels import LEVELS
from galecast_models.scoring import evaluate
from tests.benchmarks.awkward_farms import show

SETS = (
    ("gefcom2012", "2010-07-01", 60, (1, 2, 4, 6)),
    ("nz-onshore", "2021-01-01", 90, (1,)),
    ("turbine-10min", "2018-04-01", 30, (1,)),
)
OURS, ALONE, BASELINE = MODELS = "online-quantile", "history-only", "persistence"
TREES = {"objective": "quantile", "learning_rate": 0.06, "num_leaves": 15, "min_data_in_leaf": 50, "verbose": -1}
TREES |= {"num_threads": 1}  # On tables this small, threads only get in each other's way.
TREE_COUNT = 150


def forecast(farm, rules, outlooks=None):
    farm = farm if outlooks is None else farm._replace(outlooks=outlooks)
    return {each.model: each for each in farm.new_farm(rules).apply_rows(farm.rows).forecasts}


def origins(farm, step, start, end=2**40):
    period = farm.period
    rows = np.flatnonzero(period[step:] - period[:-step] == step)
    return rows[(period[rows] >= start) & (period[rows] < end)]


def crps(farm, step, rows, quantiles):
    padded = np.pad(quantiles[:, : len(LEVELS)], ((0, 0), (0, 2)))
    return evaluate(padded, np.array(LEVELS), farm.corrected[rows + step], np.ones(len(rows)))[1].mean()


def skill(farm, issued, model, steps, *span, against=BASELINE):
    def score(name, step):
        rows = origins(farm, step, *span)
        return crps(farm, step, rows, issued[name].values[rows, step - 1])

    return [100 * (1 - score(model, step) / score(against, step)) for step in steps]


def trees(farm, rules, issued, step, middle):
    power, per_day = farm.corrected, rules.periods_per_day
    changes = [power - np.roll(power, lag) for lag in range(1, 7)]
    columns = [power, *changes, np.abs(np.diff(changes, axis=0)).mean(axis=0), farm.period % per_day]
    columns += list(columns_of(farm.rows).parts.T)
    for outlook in farm.outlooks.seen_from(farm.period, rules.period_seconds, rules.steps):
        points, at = outlook.points, PADDING + step
        columns += [*points[:, at - PADDING : at + PADDING + 1, VALUE].T, points[:, PADDING, VALUE]]
        columns += [points[:, at, VALUE] - points[:, PADDING, VALUE], points[:, at, DIRECTION], points[:, at, EARLIER]]
    table, train, test = np.column_stack(columns), origins(farm, step, 0, middle - step), origins(farm, step, middle)
    data = lightgbm.Dataset(table[train], power[train + step] - power[train])
    fits = (lightgbm.train(TREES | {"alpha": level}, data, TREE_COUNT) for level in LEVELS)
    quantiles = np.sort([power[test] + fit.predict(table[test]) for fit in fits], axis=0).T.clip(0, power.max())
    return 100 * (
        1 - crps(farm, step, test, quantiles) / crps(farm, step, test, issued[BASELINE].values[test, step - 1])
    )


def spoilt(outlooks, how, start):
    """`start` is when an outlook that stops does so, in seconds."""
    rng, [(source, runs)] = np.random.default_rng(0), outlooks.runs.items()

    def with_values(run, change):
        return run._replace(values=change(np.frombuffer(run.values, "<f4").reshape(-1, 2)).astype("<f4").tobytes())

    changes = {
        "is noise": lambda run: with_values(run, lambda v: rng.uniform(0, [15, 6.28], v.shape)),
        "is 100 times too large": lambda run: with_values(run, lambda v: v * [100, 1]),
        "ends after 3 hours": lambda run: with_values(run, lambda v: v[: PADDING + 4]),
        "comes 36 hours late": lambda run: run._replace(available_at=run.available_at + 36 * 3600),
        "stops": lambda run: run if run.available_at < start else None,
    }
    return Outlooks({source: [*filter(None, map(changes[how], runs))]})


def robustness(farms, rules, steps, start):
    rules = replace(rules, models=(OURS, ALONE))
    for how in ("is noise", "is 100 times too large", "ends after 3 hours", "comes 36 hours late", "stops"):
        issued = (forecast(farm, rules, spoilt(farm.outlooks, how, start * rules.period_seconds)) for farm in farms)
        gains = [skill(farm, each, OURS, steps, start, against=ALONE) for farm, each in zip(farms, issued, strict=True)]
        show(f"The outlook {how}: the worst farm's gain on {ALONE}", np.min(gains, axis=0))
    gains = []
    for farm in farms:
        for first in range(start, start + 360 * rules.periods_per_day, 90 * rules.periods_per_day):
            rows = slice(*farm.period.searchsorted([first, first + 30 * rules.periods_per_day]))
            new = farm.of("", farm.rows[rows], farm.outlooks)
            gains.append(skill(new, forecast(new, rules), OURS, steps, 0, against=ALONE))
    show(
        f"The first 30 days of {len(gains)} new farms: the mean gain, and the worst",
        np.mean(gains, 0),
        np.min(gains, 0),
    )


def main():
    print(f"Skill: {ALONE} and {OURS} in the first half; the same in the second half; LightGBM in the second half")
    for name, test_from, minutes, steps in SETS:
        settings = Settings(period_minutes=minutes, steps=max(steps), shadow_models=MODELS)
        rules = Rules.of(settings, datetime.fromisoformat(test_from).replace(tzinfo=UTC))
        farms, _ = farm_series(read([Path(sys.argv[1], name)], ReadOptions(), settings.period_seconds), settings)
        farms = [farm for farm in farms if farm.period[0] < rules.test_from - 80 * rules.periods_per_day]
        results = []
        for farm in farms:
            issued, middle = forecast(farm, rules), (rules.test_from + farm.period[-1]) // 2
            halves = (rules.test_from, middle), (middle,)
            ours = [skill(farm, issued, model, steps, *half) for half in halves for model in (ALONE, OURS)]
            results.append([*ours, [trees(farm, rules, issued, step, middle) for step in steps]])
        show(f"{name}, {len(farms)} farms", *np.mean(results, axis=0))
        if len(farms[0].outlooks):
            robustness(farms, rules, steps, rules.test_from)


if __name__ == "__main__":
    main()
