"""One portfolio: when it issues each kind of forecast, and how it makes that from its members' forecasts."""

from dataclasses import dataclass, field
from functools import reduce
from operator import or_
from typing import NamedTuple

import msgspec
import numpy as np

from galecast.farm.events import CurrentDetails, CurrentForecast, Forecasts
from galecast.farm.flags import MEMBER_MISSING, NO_OUTLOOK, OUTLOOK_LATE, of_forecast
from galecast.farm.forecasting.issuing import Revisions
from galecast.farm.learning.farm_model import to_megawatts
from galecast.farm.rules import Rules
from galecast.fleet.events import LATEST_MEMBER_DAYS, BaseForecast, MemberForecast
from galecast.fleet.membership import Shares
from galecast.fleet.portfolios.members import HeldForecasts, Members
from galecast.fleet.portfolios.observations import MemberObservations
from galecast.fleet.portfolios.past_errors import Fit, PastErrors
from galecast.fleet.portfolios.persistence import Persistence
from galecast_models.base import MASSES, Floats
from galecast_models.names import BASELINE, CLIMATOLOGY, CURRENT, DAY_AHEAD, FLEET
from galecast_models.paper.persistence import PERSISTENCE
from galecast_models.quantile import knots, portfolio
from galecast_models.quantile.portfolio import Dependence

# A member whose readings come early leaves the portfolio's origin to the others, unless they are silent for this long.
EARLY_MEMBER_PATIENCE_SECONDS = 3 * 3600
OLD_DAY_AHEAD_SECONDS = 12 * 3600  # A member whose day-ahead forecast is this old has missed a run.


class MemberHistory(NamedTuple):
    """What a fleet knows of its farms, which is all that a portfolio's forecasts are made from."""

    held: HeldForecasts
    past_errors: dict[str, PastErrors]  # By model.


class IntradayOrigin(msgspec.Struct):
    """The newest origin of a portfolio's intraday forecasts."""

    period: int = 0
    revision: int = 0
    member_flags: int = 0  # Those of the members' forecasts from this period.
    last_on_time: int = 0  # The newest period that a member reported only after it had ended.


class DailyFits(NamedTuple):
    """The fits that one kind of forecast uses for a day."""

    day: int
    members: int  # How many had a forecast when they were made.
    by_model: dict[str, Fit]


@dataclass
class Portfolio:
    """Some shares of farms, which are observed and forecast as one."""

    rules: Rules
    observations: MemberObservations
    persistence: Persistence
    intraday: IntradayOrigin = field(default_factory=IntradayOrigin)
    revisions: Revisions = field(default_factory=Revisions)
    fits: dict[str, DailyFits] = field(default_factory=dict)  # By the model that uses them.
    capacity: float = 0.0  # That of its newest intraday forecast.

    @classmethod
    def new(cls, portfolio_id: str, shares: Shares, rules: Rules) -> "Portfolio":
        return cls(rules, MemberObservations(portfolio_id, shares), Persistence(PERSISTENCE.start(rules.steps)))

    @property
    def shares(self) -> Shares:
        return self.observations.shares

    def change_members(self, shares: Shares) -> None:
        """Take other members. The periods that have ended were not forecast for them, so get no more observations."""
        ended = self.intraday.period, self.rules.origin_at(self.revisions.current_issued_at), *self.revisions.day_ahead
        self.observations = MemberObservations(self.observations.portfolio_id, shares, start=max(ended) + 1)
        self.fits, self.persistence.totals = {}, []

    def forecast_intraday(self, history: MemberHistory, arrived: list[BaseForecast], issued_at: int) -> list[Forecasts]:
        """The forecast that some members' first forecasts from one period call for, if any, and its baseline."""
        rules, origin = self.rules, arrived[0].period
        members = history.held.members(self.shares, FLEET, origin)
        believed = {each.farm_id for each in members.forecasts if each and each.period == origin}
        if not self._move_intraday_origin(origin, [each for each in arrived if each.farm_id in believed]):
            return []
        self.intraday.member_flags = reduce(or_, (each.flags for each in arrived), self.intraday.member_flags)
        self.capacity, flags = members.capacity, self.intraday.member_flags
        flags |= MEMBER_MISSING * (len(believed) < len(members.ids))
        # This goes by whole days, since it copies all that is kept.
        self.observations.forget_before((origin // rules.periods_per_day - LATEST_MEMBER_DAYS) * rules.periods_per_day)
        dependence = self._fits(history, FLEET, members)[FLEET].dependence(rules.steps)
        both = {FLEET: self._add_up(members, dependence), BASELINE: self.persistence.forecast(members, rules)}
        made = (_unissued(model, members, values, flags) for model, values in both.items())
        return [
            each._replace(revision=np.array([self.intraday.revision]), issued_at=np.array([issued_at])) for each in made
        ]

    def forecast_day_ahead(self, history: MemberHistory, arrived: list[MemberForecast]) -> list[Forecasts]:
        """The forecast that some members' day-ahead forecasts from one origin call for, and its baseline.

        Those from an origin before the portfolio's newest revise the newest, if they reach it.
        """
        origin, steps = max([arrived[0].period, *self.revisions.day_ahead]), self.rules.day_ahead_steps
        if not (steps and any(each.reaches(origin + 1) for each in arrived)):
            return []
        members = history.held.members(self.shares, DAY_AHEAD, origin)
        fit, oldest = self._fits(history, DAY_AHEAD, members)[DAY_AHEAD], min(each.period for each in members.in_reach)
        is_old = (origin - oldest) * self.rules.period_seconds >= OLD_DAY_AHEAD_SECONDS
        flags = _flags(members) | MEMBER_MISSING * is_old
        made = [
            _unissued(DAY_AHEAD, members, self._add_up(members, fit.dependence(steps)), flags),
            _unissued(CLIMATOLOGY, members, self._at_levels(np.tile(fit.usual, (steps, 1))), 0),
        ]
        return self.revisions.number_day_ahead(made, np.array([max(each.issued_at for each in arrived)]))

    def forecast_current(self, history: MemberHistory, time: int) -> CurrentForecast | None:
        """The current forecast at a time, in ms. There is none if no member's reaches a period that has not ended."""
        as_of = self.revisions.as_of(time)
        members = history.held.members(self.shares, CURRENT, self.rules.origin_at(as_of))
        if not (in_reach := members.in_reach):
            return None
        steps, fits = max(each.steps for each in in_reach), self._fits(history, CURRENT, members)
        intraday_weight, intraday_model = _intraday_part(members, steps)
        by_member = members.flags_by_step(steps)
        without_outlook = members.megawatts @ (by_member & NO_OUTLOOK != 0) / (members.capacity or 1.0)
        both = zip(fits[FLEET].dependence(steps), fits[DAY_AHEAD].dependence(steps, without_outlook), strict=True)
        dependence = Dependence._make(intraday_weight * near + (1 - intraday_weight) * far for near, far in both)
        step_flags = np.bitwise_or.reduce(by_member)
        flags = of_forecast(_flags(members), step_flags)
        # A member whose meter is late issues nothing when its run is missed, so it cannot raise this flag itself.
        due_at = min((each.outlook_due_at for each in members.forecasts if each and each.outlook_due_at), default=0)
        flags |= OUTLOOK_LATE * (0 < due_at < as_of // 1000)
        forecast = _unissued(CURRENT, members, self._add_up(members, dependence), flags)
        models = [intraday_model if weight >= 0.5 else DAY_AHEAD for weight in intraday_weight.tolist()]
        details = CurrentDetails(self.rules.means(forecast.values[0]).tolist(), models, step_flags.tolist(), due_at)
        return self.revisions.number_current(CurrentForecast(forecast, details), self.rules, as_of)

    def _move_intraday_origin(self, period: int, believed: list[BaseForecast]) -> bool:
        """Move on to a new period, or revise the newest for a member that was missing. Returns whether it did."""
        rules, origin = self.rules, self.intraday
        if period < origin.period or not believed:
            return False
        if period == origin.period:
            was_missing = any(each.revision == 0 for each in believed)
            origin.revision += was_missing
            return was_missing
        is_on_time = not all(rules.is_early(period, each.issued_at) for each in believed)
        if not is_on_time and (period - origin.last_on_time) * rules.period_seconds <= EARLY_MEMBER_PATIENCE_SECONDS:
            return False
        self.intraday = IntradayOrigin(period, last_on_time=period if is_on_time else origin.last_on_time)
        return True

    def _fits(self, history: MemberHistory, model: str, members: Members) -> dict[str, Fit]:
        """What the members' past errors say. It is worked out once a day, and when a member is first heard of."""
        day, count = members.origin // self.rules.periods_per_day, sum(map(bool, members.forecasts))
        if not (fits := self.fits.get(model)) or (fits.day, fits.members) != (day, count):
            given = members.ids, members.megawatts, members.known_by, day
            wanted = (FLEET, DAY_AHEAD) if model == CURRENT else (model,)
            fits = self.fits[model] = DailyFits(
                day, count, {each: history.past_errors[each].fit(*given) for each in wanted}
            )
        return fits.by_model

    def _add_up(self, members: Members, dependence: Dependence) -> Floats:
        """The sum's values by step, as shares of capacity."""
        megawatts = portfolio.add_up(members.quantiles(len(dependence.scale), self.rules), dependence)
        return self._at_levels(megawatts / (members.capacity or 1.0))

    def _at_levels(self, quantiles: Floats) -> Floats:
        values = np.empty((1, len(quantiles), len(self.rules.levels) + MASSES))
        knots.write_all(quantiles[None], self.rules.z, values)
        return values.reshape(values.shape[1:])


def _unissued(model: str, members: Members, shares: Floats, flags: int) -> Forecasts:
    """A forecast in MW, from its values by step as shares of capacity."""
    values, capacity = shares[None], np.array([members.capacity])
    to_megawatts(values, capacity)
    is_warming_up = any(each.warming_up for each in members.in_reach)
    forecast = Forecasts.unissued(model, np.array([members.origin]), capacity, is_warming_up, values)
    return forecast._replace(flags=np.array([flags]))


def _flags(members: Members) -> int:
    """The members' flags, since what is doubtful in a member is doubtful in the sum."""
    in_reach = members.in_reach
    return reduce(or_, (each.flags for each in in_reach), MEMBER_MISSING * (len(in_reach) < len(members.ids)))


def _intraday_part(members: Members, steps: int) -> tuple[Floats, str]:
    """By step, the share of the capacity whose current forecast is mostly intraday; and the model with most of that."""
    weight, by_model = np.zeros(steps), dict[str, float]()
    for each, megawatts in zip(members.forecasts, members.megawatts.tolist(), strict=True):
        if each and (count := each.intraday_steps - (members.origin - each.period)) > 0:
            weight[:count] += megawatts / (members.capacity or 1.0)
            by_model[each.intraday_model] = by_model.get(each.intraday_model, 0.0) + megawatts
    return weight.clip(0, 1), max(by_model, key=by_model.__getitem__, default=DAY_AHEAD)
