"""Compiles the kernels, or loads them from their cache, so that the first real batch does not wait for that."""

import sys
from dataclasses import replace

import numpy as np

from galecast.farm.events import Forecasts, OutlookRun, Reading
from galecast.farm.farm import Farm
from galecast.farm.flags import FROZEN
from galecast.farm.grid import Points, RunsOfPoints, on_grid
from galecast.farm.parts import features_of
from galecast.farm.rules import Rules
from galecast.fleet.events import BaseForecast, FleetOutput, Observed
from galecast.fleet.fleet import Fleet
from galecast.scoring.farm_scores import FarmScores
from galecast.scoring.forecasts import Outcome
from galecast.settings import Settings
from galecast.wire.decode_outputs import OutputDecoder
from galecast.wire.forecast_messages import ForecastMessages
from galecast.wire.records import Record
from galecast_models.names import BASELINE
from galecast_models.quantile.knots import KNOTS
from galecast_models.registry import MODELS

_SETTINGS = Settings.model_construct(steps=2, levels=(0.1, 0.9), training_days=2.0)
_RULES = Rules.of(_SETTINGS)


def _messages(forecasts: Forecasts) -> ForecastMessages:
    return ForecastMessages("F", forecasts, _RULES.levels, _RULES.period_seconds)


def forecaster(models: tuple[str, ...]) -> None:
    power = np.random.default_rng(0).uniform(1, 9, _RULES.training_periods + 24)
    farm = Farm("F", replace(_RULES, models=models))
    readings = [Reading(period, 0, 0, float(mw), 10.0) for period, mw in enumerate(power)]
    messages = _messages(farm.apply(readings).forecasts[0])
    messages.newest()
    messages.pack()


def outlooks() -> None:
    """Compile what a farm needs once it has outlooks or finer readings.

    A worker leaves this until a farm does, because it takes twice as long as all the rest.
    """
    times = (2 + np.arange(8)) * _RULES.period_seconds
    one_run = RunsOfPoints(times[:1].copy(), np.array([len(times)]), np.ones(1, bool))
    [run] = on_grid(
        one_run, Points(times, np.ones(len(times)), np.ones(len(times))), _RULES.period_seconds, _RULES.steps
    )
    first, *later = (Reading(period, 0, 0, 1.0, 10.0, parts=features_of([1.0, 2.0])) for period in range(1, 6))
    Farm("F", _RULES).apply([first, OutlookRun(1, 0, "", False, run), *later])


def scorer() -> None:
    zero = np.zeros(1, np.int64)
    text = _messages(
        Forecasts(BASELINE, zero, zero, zero, np.ones(1), np.ones(1, bool), zero, np.zeros((1, 2, 4)))
    ).newest()
    decoder = OutputDecoder(_SETTINGS, 1)
    decoder.add(Record(0, "", 0, 0, b"F", text))
    farms, _ = decoder.finish()
    [forecasts] = farms["F"].forecasts
    scores = FarmScores({}, [Outcome(1, 0, 1.0)], _RULES.period_seconds)
    scores.score(forecasts, is_new=True)
    scores.day_totals(BASELINE, forecasts.levels)


def fleet() -> None:
    scorer()  # For reading forecasts.
    new, output = Fleet.new(_RULES), FleetOutput([], [])
    new.set_portfolios({"P": ("F",)})
    for period, flags in enumerate((0, FROZEN), 1):
        own = BaseForecast("F", period, 0, 0, 10.0, False, flags, np.ones(KNOTS, "<f4").tobytes())
        new.apply(period, [Observed("F", period, 1.0, 1.0), own], output)


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["worker", "fleet"]
    if "worker" in wanted:
        forecaster(tuple(MODELS))
        outlooks()
    if "fleet" in wanted:
        fleet()
