"""The model `day-ahead` in a backtest: a forecast for each run, from the readings that were known by then."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from galecast.farm.events import Forecasts, Output
from galecast.farm.rules import Rules
from galecast.study.series import FarmSeries
from galecast.study.timeline import Timeline, last_revisions
from galecast_models.names import DAY_AHEAD_MODELS


def outputs_of(
    series: FarmSeries, rules: Rules, delay_seconds: int, keep: Callable[[Output], None] | None = None
) -> Iterator[Output]:
    """What a farm issues when it runs this model alone."""
    return Timeline(series, replace(rules, models=()), delay_seconds, keep).until()


def issued_in(outputs: Iterable[Output]) -> Iterator[Forecasts]:
    """The last revision of each forecast by this model and by its baseline."""
    return (last_revisions(each) for output in outputs for each in output.forecasts if each.model in DAY_AHEAD_MODELS)
