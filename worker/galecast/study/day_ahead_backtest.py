"""The model `day-ahead` in a backtest: a forecast for each run, from the readings that were known by then."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from galecast.farm.events import Forecasts, joined_by_model
from galecast.farm.rules import Rules
from galecast.fleet.day_ahead import PortfolioDayAhead
from galecast.fleet.events import DayAheadReport, FarmReport, reports_of
from galecast.fleet.membership import Membership
from galecast.study.series import FarmSeries
from galecast.study.timeline import Timeline, last_revisions

CHUNK_NUMBERS = 2_000_000


class DayAheadBacktest:
    """Makes the farms' day-ahead forecasts, and then their portfolios' from those."""

    def __init__(self, rules: Rules, membership: Membership, delay_seconds: int) -> None:
        self._rules, self._membership, self._delay = rules, membership, delay_seconds
        self._reports: dict[str, list[FarmReport]] = {
            name: [] for each in membership.portfolios.values() for name in each
        }

    def of_farm(self, series: FarmSeries) -> Iterator[Forecasts]:
        """A farm's forecasts and their baseline's."""
        # A portfolio learns from its members' forecasts, so they need them before the test period too.
        rules = replace(
            self._rules, models=(), test_from=0 if series.farm_id in self._reports else self._rules.test_from
        )
        outputs = Timeline(series, rules, self._delay).until()
        for issued in (last_revisions(each) for output in outputs for each in output.forecasts):
            if series.farm_id in self._reports:
                self._reports[series.farm_id] += reports_of(series.farm_id, (), [issued], rules.levels)
            yield issued

    def of_portfolio(self, series: FarmSeries) -> Iterator[Forecasts]:
        """A portfolio's forecasts and their baseline's, once its members' have been made."""
        return _in_chunks(self._for_each_origin(series))

    def _for_each_origin(self, series: FarmSeries) -> Iterator[list[Forecasts]]:
        members, by_origin = self._membership.portfolios[series.farm_id], defaultdict(list)
        for report in (report for farm_id in members for report in self._reports[farm_id]):
            if isinstance(report, DayAheadReport):
                by_origin[report.period].append(report)
        model, done = PortfolioDayAhead.new(series.farm_id, self._rules), 0
        capacities = dict.fromkeys(members, 0.0)
        for origin, reports in sorted(by_origin.items()):
            known = int(series.period.searchsorted(origin - math.ceil(self._delay / self._rules.period_seconds)))
            # As in a fleet, it learns nothing from before its first forecast.
            for row in range(done if model.newest else known, known):
                model.observe(int(series.period[row]), 0, float(series.corrected[row]))
            done = known
            capacities |= {report.farm_id: report.capacity for report in reports}
            yield model.forecast(reports, capacities)


def _in_chunks(made: Iterable[list[Forecasts]]) -> Iterator[Forecasts]:
    """Forecasts joined by model, as many at a time as memory allows."""
    chunk: list[Forecasts] = []
    for forecasts in made:
        chunk += forecasts
        if chunk and len(chunk) * np.size(chunk[0].values) > CHUNK_NUMBERS:
            yield from joined_by_model(chunk)
            chunk = []
    yield from joined_by_model(chunk)
