"""All of a fleet's portfolios, and what they know of its farms."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter
from typing import TypeVar

from galecast.farm.rules import Rules
from galecast.fleet.events import BaseForecast, FleetOutput, Issue, MemberForecast, Observed, as_shares
from galecast.fleet.membership import Shares
from galecast.fleet.portfolios.members import HeldForecasts
from galecast.fleet.portfolios.past_errors import PastErrors
from galecast.fleet.portfolios.portfolio import MemberHistory, Portfolio
from galecast_models.base import Floats
from galecast_models.names import CURRENT, DAY_AHEAD, FLEET

Report = TypeVar("Report", BaseForecast, MemberForecast)


@dataclass
class Portfolios:
    """A fleet's portfolios. Each farm's reports go to those that the farm is in."""

    rules: Rules
    history: MemberHistory
    by_id: dict[str, Portfolio] = field(default_factory=dict)

    @classmethod
    def new(cls, rules: Rules) -> "Portfolios":
        return cls(
            rules, MemberHistory(HeldForecasts(), {model: PastErrors(model, rules) for model in (FLEET, DAY_AHEAD)})
        )

    def __post_init__(self) -> None:
        self._index()

    def _index(self) -> None:
        self.of_member: dict[str, list[str]] = {}  # The ids of the portfolios that each farm is in.
        for portfolio_id, portfolio in self.by_id.items():
            for farm_id in portfolio.shares:
                self.of_member.setdefault(farm_id, []).append(portfolio_id)

    def declare(self, wanted: dict[str, Shares]) -> list[str]:
        """Have these portfolios and no others. Returns the ids of those that are new, changed or gone."""
        before = {portfolio_id: portfolio.shares for portfolio_id, portfolio in self.by_id.items()}
        changed = sorted(name for name in before.keys() | wanted.keys() if before.get(name) != wanted.get(name))
        for name in changed:
            if name not in wanted:
                del self.by_id[name]
            elif name in before:
                self.by_id[name].change_members(wanted[name])
            else:
                self.by_id[name] = Portfolio.new(name, wanted[name], self.rules)
        self.by_id = dict(sorted(self.by_id.items()))
        self._index()
        held = self.history.held.by_key
        for key in [key for key in held if key[0] not in self.of_member and key[1] != DAY_AHEAD]:
            del held[key]  # It would go out of date, since these are kept up only for members.
        return changed

    def learn_as(self, other: "Portfolios") -> None:
        """Take the past errors that a rebuild has worked out."""
        self.history.past_errors.update(other.history.past_errors)
        for portfolio in self.by_id.values():
            portfolio.fits = {}

    def learn_round(self, believed: list[BaseForecast], power: Floats, quantiles: Floats) -> None:
        """Take some farms' readings of one period, and the fleet's forecasts from them, by farm, step and knot."""
        farm_ids, period = [each.farm_id for each in believed], believed[0].period
        capacity, issued_at = (list(map(attrgetter(name), believed)) for name in ("capacity", "issued_at"))
        readings, shares = as_shares(power, capacity), as_shares(quantiles, capacity)
        for past_errors in self.history.past_errors.values():
            past_errors.add_outcomes(farm_ids, period, readings, issued_at)
        self.history.past_errors[FLEET].add_forecasts(farm_ids, period, shares)
        for row, own in enumerate(believed):
            if own.farm_id in self.of_member:
                self.history.held.put(MemberForecast.refined(own, float(readings[row]), shares[row]))

    def forecast_intraday(self, forecasts: list[BaseForecast], output: FleetOutput) -> None:
        """Forecast each portfolio that one of these farms' forecasts from one period makes due."""
        for name, arrived in self._by_portfolio(forecasts):
            made = self.by_id[name].forecast_intraday(self.history, arrived, max(each.issued_at for each in forecasts))
            output.issues.extend(Issue.of(name, each) for each in made)

    def take_forecasts(self, forecasts: list[MemberForecast], output: FleetOutput) -> None:
        """Take day-ahead and current forecasts. Those that have the same turn make one forecast of each portfolio."""
        past_errors = self.history.past_errors[DAY_AHEAD]
        past_errors.add_farms(sorted(each.farm_id for each in forecasts if each.model == DAY_AHEAD))
        in_order = sorted(forecasts, key=lambda each: (each.model == CURRENT, each.turn))
        for (model, _), alike in groupby(in_order, attrgetter("model", "turn")):
            together = list(alike)
            for each in together:
                self.history.held.put(each)
                if model == DAY_AHEAD:
                    past_errors.add_forecasts([each.farm_id], each.period, each.shares()[None])
            for name, arrived in self._by_portfolio(together):
                if model == DAY_AHEAD:
                    made = self.by_id[name].forecast_day_ahead(self.history, arrived)
                    output.issues.extend(Issue.of(name, each) for each in made)
                else:
                    self.forecast_current([name], max(each.issued_at for each in arrived), output)

    def forecast_current(self, portfolio_ids: Iterable[str], time: int, output: FleetOutput) -> None:
        for name in portfolio_ids:
            if name in self.by_id and (made := self.by_id[name].forecast_current(self.history, time)):
                output.current.append((name, made))

    def observe(self, observations: list[Observed], output: FleetOutput) -> None:
        for observed in observations:
            for portfolio in map(self.by_id.__getitem__, self.of_member.get(observed.farm_id, ())):
                if outcome := portfolio.observations.take(observed, portfolio.capacity):
                    output.outcomes.append(outcome)

    def _by_portfolio(self, reports: Sequence[Report]) -> list[tuple[str, list[Report]]]:
        found = defaultdict(list)
        for report in reports:
            for name in self.of_member.get(report.farm_id, ()):
                found[name].append(report)
        return sorted(found.items())
