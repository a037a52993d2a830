"""Prepares the two GEFCom data sets for the day-ahead network, and fits it. `make network` runs this.

Only what comes before each set's test period is used.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from galecast.farm.farm import Farm
from galecast.farm.forecasting import day_ahead
from galecast.farm.recording.outlooks import Outlooks, latest_issue_time
from galecast.farm.rules import Rules
from galecast.ingest.options import ReadOptions
from galecast.ingest.reader import read
from galecast.settings import Settings
from galecast.study.series import FarmSeries, farm_series
from galecast.study.timeline import by_origin
from galecast_models.quantile.day_ahead import fitting, network
from galecast_models.quantile.day_ahead.features import INPUTS, Inputs
from galecast_models.quantile.day_ahead.fitting import Examples
from galecast_models.quantile.day_ahead.model import DAY_AHEAD
from galecast_models.quantile.fitting import save

UNTIL = {"gefcom2012": datetime(2010, 7, 1, tzinfo=UTC), "gefcom2014": datetime(2012, 7, 1, tzinfo=UTC)}
SETTINGS = Settings.model_construct(period_minutes=60)
HOUR, DAY, CAPACITY = 3600, 86_400, 100.0
NEW_FARM_HOURS = 30 * 24


def _examples(series: FarmSeries, delay_seconds: int) -> Iterator[Examples]:
    """What the network is shown when the live code forecasts this farm. The network has no effect on that."""
    rules = replace(Rules.of(SETTINGS), models=(), issues_current=False)
    farm = Farm(series.farm_id, rules)
    outcomes = dict(zip(series.period.tolist(), (series.corrected / CAPACITY).clip(0, 1).tolist(), strict=True))
    for origin, events in by_origin(series, rules, delay_seconds):
        if origin > series.period[-1]:
            return
        if farm.apply(events).forecasts:
            known_by, steps = latest_issue_time(origin, HOUR), rules.day_ahead_steps
            weather = day_ahead.weather(farm.head, rules, farm.window.outlooks, origin, steps, known_by, CAPACITY)
            inputs = DAY_AHEAD.inputs(day_ahead.state_of(farm.head, rules), weather.at_origin)
            outcome = np.array([outcomes.get(origin + step, np.nan) for step in range(1, len(inputs) + 1)])
            is_usable = (inputs.view(Inputs)["gap_hours"][:, 0] == 0) & ~np.isnan(outcome)
            yield Examples(inputs[is_usable, :INPUTS], outcome[is_usable])


def _variants(farm: FarmSeries, others: list[FarmSeries], rng: np.random.Generator) -> Iterator[tuple[FarmSeries, int]]:
    """The farm with its own sources, with one, with its neighbours' too, and when it was new; each with a delay."""
    own = farm.outlooks.runs
    wider = own | {(other.farm_id, False): other.outlooks.runs[min(other.outlooks.runs)] for other in others}
    yield from ((farm, delay) for delay in (0, 7 * DAY))
    yield farm._replace(outlooks=Outlooks({min(own): own[min(own)]})), int(rng.integers(4)) * HOUR
    yield from ((farm._replace(outlooks=Outlooks(wider)), delay) for delay in (0, 7 * DAY))
    for delay in (0, 0, DAY, 7 * DAY):
        start = int(rng.integers(len(farm.rows) - NEW_FARM_HOURS))
        yield FarmSeries.of(farm.farm_id, farm.rows[start : start + NEW_FARM_HOURS], farm.outlooks), delay


def examples(folder: Path, rng: np.random.Generator) -> Iterator[Examples]:
    for name, until in UNTIL.items():
        data = read([folder / name], ReadOptions(), HOUR)
        data.readings = data.readings.filter(data.readings["start"] < until.timestamp()).with_columns(
            capacity_mw=CAPACITY
        )
        farms, _ = farm_series(data, SETTINGS)
        for farm in farms:
            for series, delay in _variants(farm, [other for other in farms if other is not farm], rng):
                yield from _examples(series, delay)


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    columns = Examples(*map(np.concatenate, zip(*examples(Path(sys.argv[1]), generator), strict=True)))
    save(fitting.fit(columns, generator), network.WEIGHTS_FILE)
    print(f"Fitted to {len(columns.outcome):,} examples.")
