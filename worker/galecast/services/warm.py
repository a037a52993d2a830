"""Compiles the kernels, or loads them from their cache, before a service joins its group.

A kernel that compiled later would hold up every farm, while the probes said that all was well. So each service first
does a little of every kind of its work.
"""

import math
import sys
from dataclasses import replace

import numpy as np

from galecast.farm.events import Action, Event, Forecasts, OutageNotice, OutlookRun, Reading, as_it_would_come
from galecast.farm.farm import Farm
from galecast.farm.flags import FROZEN
from galecast.farm.recording.grid import Points, RunsOfPoints, on_grid
from galecast.farm.recording.outages import Notice, Span
from galecast.farm.recording.parts import features_of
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
_POWER = np.random.default_rng(0).uniform(1, 9, _RULES.training_periods + 24).tolist()  # Enough to train on.


def _messages(forecasts: Forecasts) -> ForecastMessages:
    return ForecastMessages("F", forecasts, _RULES.levels, _RULES.period_seconds)


def _every_kind_of_event() -> list[Event]:
    """Readings that have finer ones, with a run of each kind, a notice and an action among them."""
    count, seconds, parts = len(_POWER), _RULES.period_seconds, features_of([1.0, 2.0])
    readings = [Reading(period, 0, 0, mw, math.nan, parts=parts) for period, mw in enumerate(_POWER)]
    times = seconds * np.arange(count - 12, count + 12)
    one_run = RunsOfPoints(times[:1].copy(), np.array([len(times)]), np.ones(1, bool))
    [run] = on_grid(one_run, Points(times, np.ones(len(times)), np.ones(len(times))), seconds, _RULES.steps)
    notice = Notice.of(0, int(times[0]), None, [Span(int(times[6]), int(times[-1]), 5.0)])
    return [
        *readings[:-12],
        *(OutlookRun(count - 13, 0, "", is_power, run) for is_power in (False, True)),
        OutageNotice(count - 13, 0, "", notice),
        *readings[-12:],
        Action(count - 1, 0, 0, "bid", "", -1.0),
    ]


def forecaster(models: tuple[str, ...]) -> None:
    farm = Farm("F", replace(_RULES, models=models))
    events = (as_it_would_come(event, _RULES.period_seconds) for event in _every_kind_of_event())
    messages = _messages(farm.apply(events).forecasts[0])
    messages.newest()
    messages.pack()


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
    new, output = Fleet.new(_RULES), FleetOutput.empty()
    new.portfolios.declare({"P": {"F": 1.0}})
    for period, mw in enumerate(_POWER, 1):
        flags = FROZEN * (period == len(_POWER))
        own = BaseForecast("F", period, 0, 0, 10.0, False, flags, np.full(KNOTS, mw, "<f4").tobytes())
        new.apply(period, [Observed("F", period, mw, mw), own], output)
    _messages(next(iter(output.forecasts()))[1]).pack()


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["worker", "fleet"]
    if "worker" in wanted:
        forecaster(tuple(MODELS))
    if "fleet" in wanted:
        fleet()
