"""Portfolios' day-ahead and current forecasts in a backtest: their members' forecasts, through the live fleet."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from galecast.farm.events import Output
from galecast.farm.rules import Rules
from galecast.fleet.events import FleetOutput, MemberForecast, reports_of
from galecast.fleet.membership import Membership
from galecast.jobs.progress import Bar
from galecast.jobs.spool import Spool
from galecast.study import fleet_backtest
from galecast.study.series import FarmSeries


class PortfolioBacktest:
    """A backtest of portfolios by one model. It keeps the members' forecasts as they are made, and then adds them."""

    def __init__(self, rules: Rules, membership: Membership, delay_seconds: int) -> None:
        self._rules, self._membership, self._delay, self._spool = rules, membership, delay_seconds, Spool()

    def keeper(self, farm_id: str) -> Callable[[Output], None] | None:
        """The function that must see all of a farm's output, if the farm is a member."""
        return partial(self._keep, farm_id) if farm_id in self._membership.members else None

    def _keep(self, farm_id: str, output: Output) -> None:
        reports = reports_of(farm_id, output, self._rules.levels)
        fleet_id = self._membership.fleet_of(farm_id) or ""
        self._spool.add(fleet_id, (each for each in reports if isinstance(each, MemberForecast)))

    def outputs(self, farms: Sequence[FarmSeries], bar: Bar) -> Iterator[tuple[str, Output]]:
        """Each portfolio's forecasts by every model, some origins at a time."""
        for fleet_id, its_farms in fleet_backtest.by_fleet(farms, self._membership).items():
            if portfolios := self._membership.portfolios_of(fleet_id):
                more = self._spool.rounds(fleet_id)
                for output in fleet_backtest.through(its_farms, self._rules, portfolios, bar, more, self._delay):
                    yield from ((name, _of_one(name, output)) for name in portfolios)


def _of_one(portfolio_id: str, output: FleetOutput) -> Output:
    own = output._replace(issues=[each for each in output.issues if each.ids == [portfolio_id]])
    current = [made for name, made in output.current if name == portfolio_id]
    return Output([], [forecasts for _, forecasts in own.forecasts()], current, [])
