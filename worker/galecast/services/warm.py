"""Compiles the kernels, or loads them from their cache, so that the first real batch does not wait for that."""

from dataclasses import replace

import numpy as np

from galecast.farm.events import Forecasts, Reading
from galecast.farm.farm import Farm
from galecast.farm.rules import Rules
from galecast.scoring.farm_scores import Sheet
from galecast.scoring.forecasts import Block
from galecast.wire import packing, render
from galecast.wire.records import Record
from galecast.wire.scan import read_forecast
from galecast_models.registry import MODELS

_RULES = Rules(("persistence",), 2, (0.1, 0.9), 1800, 4, 2.0, 1)


def forecaster(models: tuple[str, ...]) -> None:
    rules, power = replace(_RULES, models=models), np.random.default_rng(0).uniform(1, 9, 120)
    output = Farm("", rules).apply(Reading(period, 0, 0, float(mw), 10.0) for period, mw in enumerate(power))
    packing.unpack(packing.pack("", output.forecasts[0], rules.levels, rules.period_seconds))


def scorer() -> None:
    sheet, zero, levels = Sheet({}, [(1, 0, 1.0)], 1800), np.zeros(1, np.int64), np.array(_RULES.levels)
    forecasts = Forecasts("persistence", zero, zero, zero, np.ones(1), np.ones(1, bool), np.zeros((1, 2, 4)))
    [text] = render.forecast_messages("F", forecasts, _RULES.levels, 1800)
    read_forecast(Record(0, "", 0, 0, b"F", text), 1, 2)
    sheet.enter(Block.of(forecasts, levels), is_new=True)
    sheet.pair_with_baseline()
    sheet.days("persistence", levels)


if __name__ == "__main__":
    forecaster(tuple(MODELS))
    scorer()
