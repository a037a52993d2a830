"""A shadow model's failure: that model alone starts afresh, and the farm's other models go on."""

import contextlib
from dataclasses import replace

import numpy as np

from galecast.errors import cause_of
from galecast.farm.events import Forecasts
from galecast.farm.learning.farm_model import FarmModel
from galecast.farm.rules import Rules
from galecast_models.base import MASSES, NewReadings, Series

# A flag that is never published. It marks a row that only keeps a failed model's forecasts in line with the others'.
WITHHELD = 1 << 62


def update(
    model: FarmModel, rules: Rules, readings: NewReadings, predict_each: bool
) -> tuple[FarmModel, list[Forecasts]]:
    """The model once it has learned these readings, and its forecasts. It starts afresh after any that it fails on."""
    with contextlib.suppress(Exception):
        learned = model.copy()
        return learned, learned.update(rules, readings, predict_each)
    # Going again one reading at a time finds the reading that fails, so the result does not depend on the batch.
    forecasts = []
    for row in range(readings.first, len(readings.series.period)):
        try:
            forecasts += model.update(rules, readings.between(row, row + 1), predict_each)
        except Exception as error:
            reading = readings.series.rows(row, row + 1)
            model = afresh(model.name, rules, reading, error)
            forecasts += [withheld(model.name, rules, reading)] if predict_each else []
    return model, forecasts


def afresh(name: str, rules: Rules, series: Series, error: Exception) -> FarmModel:
    """A model that has learned nothing, in place of one that failed on the series' last reading."""
    period = int(series.period[-1])
    failure = f"{cause_of(error)}, on the reading of {rules.start_of(period):%Y-%m-%d %H:%M} UTC"
    return replace(FarmModel.new(name, rules.steps, period + 1), failure=failure)


def withheld(name: str, rules: Rules, series: Series) -> Forecasts:
    """Rows in place of the forecasts from these readings."""
    values = np.zeros((len(series.period), rules.steps, len(rules.levels) + MASSES))
    rows = Forecasts.unissued(name, series.period, series.capacity, True, values)
    return rows._replace(flags=np.full(len(values), WITHHELD))


def without_withheld(forecasts: list[Forecasts]) -> list[Forecasts]:
    kept = []
    for each in forecasts:
        if (is_kept := each.flags < WITHHELD).any():
            kept.append(each if is_kept.all() else each.rows(is_kept))
    return kept
