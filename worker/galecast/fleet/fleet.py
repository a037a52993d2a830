"""One fleet. It takes its farms' reports a period at a time, and forecasts for them and for its portfolios."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from galecast.farm import adjustments
from galecast.farm.events import CurrentForecast, Forecasts
from galecast.farm.flags import OUTAGE
from galecast.farm.rules import Rules
from galecast.fleet.day_ahead import PortfolioDayAhead
from galecast.fleet.events import (
    MISLEADING,
    MODEL,
    BaseForecast,
    DayAheadReport,
    FarmReport,
    FleetOutput,
    Issue,
    Observed,
    at_knots,
)
from galecast.fleet.members import Member
from galecast.fleet.portfolio import OwnForecast, Portfolio
from galecast.fleet.refiner import OwnForecasts, Refiner
from galecast_models.names import BASELINE, DAY_AHEAD
from galecast_models.quantile.knots import KNOTS
from galecast_models.quantile.refine import MIDDLE

LARGEST_MW = 1e15  # Anything larger is treated as if it were not finite, so that no sum can overflow.


@dataclass
class Fleet:
    """Farms that learn from each other, and the portfolios that are made of them."""

    rules: Rules
    refiner: Refiner
    portfolios: dict[str, Portfolio] = field(default_factory=dict)
    members: dict[str, Member] = field(default_factory=dict)  # The farms that are in a portfolio.
    observed: dict[str, tuple[int, float]] = field(default_factory=dict)  # Each farm's newest period, and its power.

    @classmethod
    def new(cls, rules: Rules) -> "Fleet":
        return cls(rules, Refiner.new(rules))

    def __post_init__(self) -> None:
        self._index_portfolios()

    def set_portfolios(self, wanted: dict[str, tuple[str, ...]]) -> bool:
        """Give the fleet these portfolios and no others. Returns whether anything changed.

        A portfolio whose members have changed is another series, so it starts afresh.
        """
        before = {name: portfolio.members for name, portfolio in self.portfolios.items()}
        for name, members in wanted.items():
            if before.get(name) != members:
                self.portfolios[name] = Portfolio.new(name, members, self.rules)
                self.refiner.start_portfolio(name)
        for name in before.keys() - wanted.keys():
            self.refiner.start_portfolio(name)
        self.portfolios = {name: self.portfolios[name] for name in sorted(wanted)}
        self._index_portfolios()
        return before != wanted

    def _index_portfolios(self) -> None:
        self._portfolios_of: dict[str, list[Portfolio]] = {}
        for portfolio in self.portfolios.values():
            for farm_id in portfolio.members:
                self._portfolios_of.setdefault(farm_id, []).append(portfolio)

    def apply(self, period: int, reports: Sequence[FarmReport], output: FleetOutput) -> None:
        """Take one period's reports, in the order that each farm made them. A period may come again, with late ones."""
        reports = [report for report in reports if report.farm_id not in self.refiner.portfolio_ids]
        issued_before = len(output.issues)
        observations = [each for each in reports if isinstance(each, Observed) and _is_finite(each)]
        for each in observations:
            if period > self.observed.get(each.farm_id, (0, 0.0))[0]:
                self.observed[each.farm_id] = period, each.corrected
        for number, forecasts in enumerate(_in_turns([each for each in reports if isinstance(each, BaseForecast)])):
            if number == 0:
                self.refiner.begin_round(period, len(forecasts))
            self._forecast_farms(period, forecasts, output)
            if number == 0:
                self._forecast_portfolios(period, forecasts, output)
        self._forecast_day_ahead([each for each in reports if isinstance(each, DayAheadReport)], output)
        if self.rules.issues_current and self.portfolios:
            output.current.extend(self._current_forecasts(output.issues[issued_before:]))
        for each in observations:
            for portfolio in self._portfolios_of.get(each.farm_id, ()):
                if outcome := portfolio.observe(each, self.rules.window):
                    output.outcomes.append(outcome)

    def _forecast_farms(self, period: int, forecasts: list[BaseForecast], output: FleetOutput) -> None:
        """Refine these farms' forecasts. One that is flagged, or behind most of the fleet, gets its own back."""
        steps = b"".join(each.quantiles_for(self.rules.steps) for each in forecasts)
        quantiles = np.frombuffer(steps, "<f4").reshape(len(forecasts), -1, KNOTS)
        capacity = np.array([each.capacity for each in forecasts])
        is_finite = (abs(quantiles) < LARGEST_MW).all(axis=(1, 2)) & (abs(capacity) < LARGEST_MW)
        if not is_finite.all():
            forecasts = [each for each, keep in zip(forecasts, is_finite, strict=True) if keep]
            quantiles, capacity = quantiles[is_finite], capacity[is_finite]
        if not forecasts:
            return
        ids = [each.farm_id for each in forecasts]
        rows = np.array([(each.revision, each.issued_at, each.warming_up, each.flags) for each in forecasts])
        revision, issued_at, warming_up, flags = rows.T
        observed_in, power = np.array([self.observed.get(farm_id, (0, 0.0)) for farm_id in ids]).T
        believed = (flags & MISLEADING == 0) & (observed_in == period)
        # An outage is no weather, so it must teach neither the farm nor its neighbours.
        usable = believed & (flags & OUTAGE == 0) & (capacity > 0) & (not self.refiner.has_passed(period))
        no_members = np.full(quantiles.shape[:2], np.nan)
        values = self.refiner.refine(period, OwnForecasts(ids, power, capacity, quantiles, usable, no_members))
        if self.portfolios:
            medians = at_knots(values, self.rules.levels)[..., MIDDLE].astype(float)
            for row, farm_id in enumerate(ids):
                if believed[row] and farm_id in self._portfolios_of:
                    self.members[farm_id] = Member(period, float(power[row]), float(capacity[row]), medians[row])
        latest = np.full(len(ids), issued_at.max())
        output.issues.append(Issue(MODEL, period, ids, revision, latest, capacity, warming_up != 0, flags, values))

    def _forecast_portfolios(self, period: int, forecasts: list[BaseForecast], output: FleetOutput) -> None:
        """Forecast each portfolio that one of these farms' forecasts makes due."""
        arrived = defaultdict(list)
        for each in forecasts:
            for portfolio in self._portfolios_of.get(each.farm_id, ()):
                arrived[portfolio.farm.farm_id].append(each)
        due: dict[str, OwnForecast] = {}
        for name in sorted(arrived):
            self.portfolios[name].forget_before(period - self.rules.window)
            if own := self.portfolios[name].forecast(period, arrived[name], self.members):
                due[name] = own
        if due:
            self._issue_portfolios(period, due, max(each.issued_at for each in forecasts), output)

    def _forecast_day_ahead(self, reports: list[DayAheadReport], output: FleetOutput) -> None:
        """Forecast the day ahead for each portfolio that has a member among these."""
        sound = [each for each in reports if each.means and (abs(np.frombuffer(each.means, "<f4")) < LARGEST_MW).all()]
        for name, portfolio in self.portfolios.items() if sound else ():
            if arrived := [each for each in sound if each.farm_id in portfolio.members and each.capacity < LARGEST_MW]:
                portfolio.day_ahead = portfolio.day_ahead or PortfolioDayAhead.new(name, self.rules)
                known = {farm_id: self.members.get(farm_id) for farm_id in portfolio.members}
                capacities = {farm_id: member.capacity if member else 0.0 for farm_id, member in known.items()}
                for made in portfolio.day_ahead.forecast(arrived, capacities):
                    output.issues.append(Issue(made.model, int(made.origin[0]), [name], *made[2:]))

    def _current_forecasts(self, issues: list[Issue]) -> Iterator[tuple[str, CurrentForecast]]:
        """The current forecast of each portfolio that has one of these."""
        for issue in (
            issue for issue in issues if issue.model in (MODEL, DAY_AHEAD) and issue.ids[0] in self.portfolios
        ):
            for row, name in enumerate(issue.ids):
                if current := self.portfolios[name].current.take(issue.of_row(row), self.rules):
                    yield name, current

    def _issue_portfolios(self, period: int, due: dict[str, OwnForecast], issued_at: int, output: FleetOutput) -> None:
        ids, rules = list(due), self.rules
        base = Forecasts.joined([own.base for own in due.values()])
        baseline = Forecasts.joined([own.baseline for own in due.values()])
        capacity, power = base.capacity, np.array([own.total.power for own in due.values()])
        medians = np.array([own.total.medians for own in due.values()])
        members = (medians / np.maximum(capacity, 1e-9)[:, None]).clip(0, 1)
        has_outage = np.array([own.flags & OUTAGE > 0 for own in due.values()])
        usable = (base.flags & MISLEADING == 0) & ~has_outage & (capacity > 0)
        quantiles = at_knots(base.values, rules.levels)
        values = self.refiner.refine(period, OwnForecasts(ids, power, capacity, quantiles, usable, members))
        for row, own in enumerate(due.values()):
            if has_outage[row] and capacity[row] > 0:  # Only the members' forecasts know of it.
                adjustments.move_medians(values[row], medians[row], np.array(rules.levels), capacity[row])
            if own.total.stand_ins and capacity[row] > 0:
                adjustments.add_errors(
                    values[row], own.total.stand_in_errors(rules.z), np.array(rules.levels), capacity[row]
                )
        # What is doubtful in a member is doubtful in the sum.
        flags = base.flags | [own.flags for own in due.values()]
        revision = np.array([self.portfolios[name].origin.revision for name in ids])
        issue = Issue(
            MODEL, period, ids, revision, np.full(len(ids), issued_at), capacity, base.warming_up, flags, values
        )
        output.issues.extend(
            [issue, issue._replace(model=BASELINE, warming_up=baseline.warming_up, values=baseline.values)]
        )


def _is_finite(observed: Observed) -> bool:
    return abs(observed.metered) < LARGEST_MW and abs(observed.corrected) < LARGEST_MW


def _in_turns(forecasts: list[BaseForecast]) -> list[list[BaseForecast]]:
    """Every farm's first forecast, then every farm's second, and so on. Each list is in order of farm."""
    by_farm = defaultdict(list)
    for each in forecasts:
        by_farm[each.farm_id].append(each)
    in_order = [by_farm[farm_id] for farm_id in sorted(by_farm)]
    count = max(map(len, in_order), default=0)
    return [[of_farm[turn] for of_farm in in_order if turn < len(of_farm)] for turn in range(count)]
