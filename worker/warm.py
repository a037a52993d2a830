"""Compiles the kernels, or loads them from their cache, so that the first real batch does not wait for that."""

from dataclasses import replace

import numpy as np

from models.registry import MODELS
from worker import render
from worker.farm.events import Forecasts, Reading
from worker.farm.farm import Farm
from worker.farm.rules import Rules
from worker.scoring.block import Block
from worker.scoring.sheet import Sheet

_RULES = Rules(("persistence",), 2, (0.1, 0.9), 1800, 4, 2.0, 1)


def forecaster(models: tuple[str, ...]) -> None:
    rules, power = replace(_RULES, models=models), np.random.default_rng(0).uniform(1, 9, 120)
    output = Farm("", rules).apply(Reading(period, 0, 0, float(mw), 10.0) for period, mw in enumerate(power))
    render.forecast_messages("", output.forecasts[0], rules)


def scorer() -> None:
    sheet, zero, levels = Sheet({}, [(1, 0, 1.0)], 1800), np.zeros(1, np.int64), np.array(_RULES.levels)
    forecasts = Forecasts("persistence", zero, zero, zero, np.ones(1), np.ones(1, bool), np.zeros((1, 2, 4)))
    sheet.enter(Block.of(forecasts, levels), is_new=True)
    sheet.pair_with_baseline()
    sheet.days("persistence", levels)


if __name__ == "__main__":
    forecaster(tuple(MODELS))
    scorer()
