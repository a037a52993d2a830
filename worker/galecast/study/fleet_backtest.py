"""The model `fleet` in a backtest: every farm's own forecasts, a span of periods at a time, through the live fleet."""

import heapq
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from operator import itemgetter

import numpy as np

from galecast.errors import GalecastError
from galecast.farm.events import Forecasts
from galecast.farm.recording import readings
from galecast.farm.rules import Rules
from galecast.fleet.events import BASE_MODEL, FarmReport, FleetOutput, MemberForecast, reports_of
from galecast.fleet.fleet import Fleet
from galecast.fleet.membership import MAX_FARMS, TOO_MANY_FARMS, Membership, Shares
from galecast.jobs.cores import made_ahead
from galecast.jobs.progress import Bar
from galecast.study.series import FarmSeries

SPAN_NUMBERS = 6_000_000
MOST_ROUNDS = 1000  # In one output, since each may have large forecasts of portfolios.
Round = tuple[int, list[FarmReport]]

log = logging.getLogger(__name__)


def portfolio_series(farms: Sequence[FarmSeries], membership: Membership) -> list[FarmSeries]:
    """What each portfolio is scored against: the sum of its shares of its members, where all have a reading."""
    by_id, found = {farm.farm_id: farm for farm in farms}, []
    membership.refuse_clashes(by_id)
    if unknown := membership.unknown_members(by_id):
        raise GalecastError(unknown)
    for portfolio_id, names in membership.portfolios.items():
        periods, counts = np.unique(np.concatenate([by_id[name].period for name in names]), return_counts=True)
        whole = periods[counts == len(names)]
        members = ((by_id[name], share) for name, share in membership.shares_in(portfolio_id).items())
        power = np.sum([share * farm.corrected[farm.period.searchsorted(whole)] for farm, share in members], axis=0)
        rows = readings.from_power(whole, power)
        rows[~np.all([by_id[name].has_outcome(whole) for name in names], axis=0), readings.IS_CURTAILED] = 1.0
        found.append(FarmSeries.of(portfolio_id, rows))
    return found


def forecasts(
    farms: Sequence[FarmSeries], rules: Rules, membership: Membership, bar: Bar
) -> Iterator[tuple[str, Forecasts]]:
    if left_out := [farm.farm_id for farm in farms if not membership.fleet_of(farm.farm_id)]:
        log.warning(
            "These farms are in no fleet of GALECAST_FLEETS, and get no fleet forecast: %s.", ", ".join(left_out)
        )
    for fleet_id, its_farms in by_fleet(farms, membership).items():
        for output in made_ahead(through(its_farms, rules, membership.portfolios_of(fleet_id), bar)):
            yield from output.forecasts()


def by_fleet(farms: Sequence[FarmSeries], membership: Membership) -> dict[str, list[FarmSeries]]:
    fleets = defaultdict(list)
    for farm in farms:
        if fleet_id := membership.fleet_of(farm.farm_id):
            fleets[fleet_id].append(farm)
    if any(len(its_farms) > MAX_FARMS for its_farms in fleets.values()):
        raise GalecastError(TOO_MANY_FARMS)
    return fleets


def through(
    farms: list[FarmSeries],
    rules: Rules,
    portfolios: dict[str, Shares],
    bar: Bar,
    more: Iterable[Round] = (),
    delay_seconds: int = 0,
) -> Iterator[FleetOutput]:
    """One fleet's output that can reach the test period. `more` has the members' day-ahead and current forecasts."""
    fleet, output, count = Fleet.new(rules), FleetOutput.empty(), 0
    fleet.portfolios.declare(portfolios)
    first, last = min(farm.period[0] for farm in farms), max(farm.period[-1] for farm in farms)
    most = min(_span_length(farms, rules), MOST_ROUNDS) if portfolios else _span_length(farms, rules)
    own = (each for rounds in spans(farms, rules, delay_seconds) for each in rounds.items())
    for period, reports in heapq.merge(more, own, key=itemgetter(0)):
        # An output is cut only before a period's own reports, so that it has every forecast from each of its origins.
        if count >= most and not isinstance(reports[0], MemberForecast):
            if period + rules.current_steps >= rules.test_from:
                yield output
            output, count = FleetOutput.empty(), 0
            bar("Forecasting the fleet", int(period - first), int(last - first + 1))
        fleet.apply(period, reports, output)
        count += 1
    yield output
    bar("Forecasting the fleet", int(last - first + 1), int(last - first + 1))


def spans(farms: Sequence[FarmSeries], rules: Rules, delay_seconds: int = 0) -> Iterator[dict[int, list[FarmReport]]]:
    """The farms' own reports by period, in order, as many periods at a time as memory allows."""
    running = [series.new_farm(replace(rules, models=(BASE_MODEL,), day_ahead_steps=0)) for series in farms]
    periods, size = np.unique(np.concatenate([farm.period for farm in farms])), _span_length(farms, rules)
    for at in range(0, len(periods), size):
        span = periods[at : at + size]
        rounds: dict[int, list[FarmReport]] = {period: [] for period in span.tolist()}
        for series, farm in zip(farms, running, strict=True):
            output = farm.apply_rows(series.rows[slice(*series.period.searchsorted([span[0], span[-1] + 1]))])
            dated = [
                each._replace(issued_at=1000 * ((each.origin + 1) * rules.period_seconds + delay_seconds))
                for each in output.forecasts
            ]
            for report in reports_of(farm.farm_id, output._replace(forecasts=dated), rules.levels):
                rounds[report.period].append(report)
        yield rounds


def _span_length(farms: Sequence[FarmSeries], rules: Rules) -> int:
    return max(SPAN_NUMBERS // (len(farms) * rules.steps * len(rules.levels)), 1)
