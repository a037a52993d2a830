"""The model `fleet` in a backtest: every farm's own forecasts, a span of periods at a time, through the live fleet."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from galecast.errors import GalecastError
from galecast.farm.events import Forecasts
from galecast.farm.recording import readings
from galecast.farm.rules import Rules
from galecast.fleet.events import BASE_MODEL, FarmReport, FleetOutput, reports_of
from galecast.fleet.fleet import Fleet
from galecast.fleet.membership import MAX_FARMS, TOO_MANY_FARMS, Membership
from galecast.jobs.progress import Bar
from galecast.study.series import FarmSeries

SPAN_NUMBERS = 6_000_000

log = logging.getLogger(__name__)


def portfolio_series(farms: Sequence[FarmSeries], membership: Membership) -> list[FarmSeries]:
    """What each portfolio is scored against: its members' sum, where all have a reading."""
    by_id, found = {farm.farm_id: farm for farm in farms}, []
    membership.refuse_clashes(by_id)
    if unknown := membership.unknown_members(by_id):
        raise GalecastError(unknown)
    for portfolio_id, names in membership.portfolios.items():
        periods, counts = np.unique(np.concatenate([by_id[name].period for name in names]), return_counts=True)
        whole = periods[counts == len(names)]
        power = np.sum([by_id[name].corrected[by_id[name].period.searchsorted(whole)] for name in names], axis=0)
        found.append(FarmSeries.of(portfolio_id, readings.from_power(whole, power)))
    return found


def forecasts(
    farms: Sequence[FarmSeries], rules: Rules, membership: Membership, bar: Bar
) -> Iterator[tuple[str, Forecasts]]:
    fleets = defaultdict(list)
    for farm in farms:
        fleets[membership.fleet_of(farm.farm_id)].append(farm)
    if left_out := [farm.farm_id for farm in fleets.pop(None, [])]:
        log.warning(
            "These farms are in no fleet of GALECAST_FLEETS, and get no fleet forecast: %s.", ", ".join(left_out)
        )
    for fleet_id, members in fleets.items():
        if len(members) > MAX_FARMS:
            raise GalecastError(TOO_MANY_FARMS)
        fleet = Fleet.new(rules)
        fleet.set_portfolios(membership.portfolios_of(fleet_id or ""))
        yield from _through(fleet, members, bar)


def _through(fleet: Fleet, farms: list[FarmSeries], bar: Bar) -> Iterator[tuple[str, Forecasts]]:
    first, last = min(farm.period[0] for farm in farms), max(farm.period[-1] for farm in farms)
    for rounds in spans(farms, fleet.rules):
        output = FleetOutput([], [], [])
        for period, reports in rounds.items():
            fleet.apply(period, reports, output)
        if max(rounds) + fleet.rules.steps >= fleet.rules.test_from:
            yield from output.forecasts()
        bar("Forecasting the fleet", int(max(rounds) - first + 1), int(last - first + 1))


def spans(farms: Sequence[FarmSeries], rules: Rules) -> Iterator[dict[int, list[FarmReport]]]:
    """The farms' own reports by period, in order, as many periods at a time as memory allows."""
    running = [series.new_farm(replace(rules, models=(BASE_MODEL,))) for series in farms]
    periods = np.unique(np.concatenate([farm.period for farm in farms]))
    size = max(SPAN_NUMBERS // (len(farms) * rules.steps * len(rules.levels)), 1)
    for at in range(0, len(periods), size):
        span = periods[at : at + size]
        rounds: dict[int, list[FarmReport]] = {period: [] for period in span.tolist()}
        for series, farm in zip(farms, running, strict=True):
            output = farm.apply_rows(series.rows[slice(*series.period.searchsorted([span[0], span[-1] + 1]))])
            for report in reports_of(farm.farm_id, output.observations, output.forecasts, rules.levels):
                rounds[report.period].append(report)
        yield rounds
