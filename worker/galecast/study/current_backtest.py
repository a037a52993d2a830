"""The model `current` in a backtest: what a live farm would have issued at each event."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from galecast.farm.events import Forecasts, Output, Refinement, as_it_would_come
from galecast.farm.rules import Rules
from galecast.fleet.events import refined
from galecast.study.series import FarmSeries
from galecast.study.timeline import Timeline, last_revisions
from galecast_models.base import Ints
from galecast_models.names import BASELINE


class Issued(NamedTuple):
    """Some of a farm's current forecasts, and its baseline's from about the same origins."""

    current: Forecasts
    step_flags: Ints  # By origin and step.
    baseline: Forecasts | None


class CurrentBacktest:
    """What one farm issues when it makes current forecasts."""

    def __init__(
        self, series: FarmSeries, rules: Rules, delay_seconds: int, keep: Callable[[Output], None] | None
    ) -> None:
        models = tuple(dict.fromkeys((rules.models[0], BASELINE)))
        self._timeline = Timeline(series, replace(rules, models=models, issues_current=True), delay_seconds, keep)
        self._rules, self._delay = rules, delay_seconds

    def through(self, of_fleet: Forecasts) -> Iterator[Output]:
        """The forecasts up to the last of some by the farm's fleet. Each of those comes just after its reading."""
        seconds = self._rules.period_seconds
        refinements = [as_it_would_come(each, seconds, self._delay) for each in Refinement.each_of(refined(of_fleet))]
        return self._timeline.until(int(of_fleet.origin[-1]) + self._delay // seconds, refinements)

    def rest(self) -> Iterator[Output]:
        return self._timeline.until()


def issued_in(outputs: Iterable[Output]) -> Iterator[Issued]:
    """The last revision of each origin."""
    for output in outputs:
        baseline = next((last_revisions(each) for each in output.forecasts if each.model == BASELINE), None)
        by_origin = {int(each.forecast.origin[0]): each for each in output.current}
        # A farm's forecasts get more steps with its first outlook.
        for _, alike in groupby(by_origin.values(), lambda each: each.forecast.values.shape):
            forecasts, details = zip(*alike, strict=True)
            yield Issued(Forecasts.joined(list(forecasts)), np.array([each.flags for each in details]), baseline)
