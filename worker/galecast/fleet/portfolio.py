"""A portfolio: the sum of its members, learned as a farm of its own."""

import logging
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import msgspec

from galecast.farm.events import Forecasts, Reading
from galecast.farm.farm import Farm
from galecast.farm.flags import MEMBER_MISSING
from galecast.farm.forecasting import intraday
from galecast.farm.learning.farm_model import NumericalFailure
from galecast.farm.rules import Rules
from galecast.fleet.current import PortfolioCurrent
from galecast.fleet.day_ahead import PortfolioDayAhead
from galecast.fleet.events import BASE_MODEL, BaseForecast, Observed, Outcome
from galecast.fleet.members import Member, Total, total_of
from galecast_models.names import BASELINE

# A member whose readings come early leaves the portfolio's origin to the others, unless they are silent for this long.
EARLY_MEMBER_PATIENCE_SECONDS = 3 * 3600

log = logging.getLogger(__name__)


class Sums(msgspec.Struct, array_like=True):
    """One period's observations so far."""

    members: dict[str, tuple[float, float]] = {}  # Metered and corrected.
    revision: int = -1


class Origin(msgspec.Struct):
    """The newest origin of a portfolio's forecasts."""

    period: int = 0
    revision: int = 0
    member_flags: int = 0  # Those of the members' forecasts from this period.
    last_on_time: int = 0  # The newest period that a member reported only after it had ended.


class OwnForecast(NamedTuple):
    """A portfolio's forecasts from its own history, before the fleet refines them."""

    total: Total
    base: Forecasts
    baseline: Forecasts
    flags: int


@dataclass
class Portfolio:
    """A sum of farms, which is observed and forecast as one."""

    members: tuple[str, ...]
    farm: Farm  # Its readings are the members' totals.
    origin: Origin = field(default_factory=Origin)
    periods: dict[int, Sums] = field(default_factory=dict)
    capacity: float = 0.0
    day_ahead: PortfolioDayAhead | None = None  # None until a member has a day-ahead forecast.
    current: PortfolioCurrent = field(default_factory=PortfolioCurrent)

    @classmethod
    def new(cls, portfolio_id: str, members: tuple[str, ...], rules: Rules) -> "Portfolio":
        return cls(members, Farm(portfolio_id, portfolio_rules(rules)))

    def observe(self, observed: Observed, window: int) -> Outcome | None:
        """Take a member's observation. Returns the portfolio's, if every member now has one and the sum is new."""
        if observed.period < self.origin.period - window:
            return None
        sums = self.periods.setdefault(observed.period, Sums())
        before, now = sums.members.get(observed.farm_id), (observed.metered, observed.corrected)
        sums.members[observed.farm_id] = now
        if len(sums.members) < len(self.members) or before == now:
            return None
        sums.revision += 1
        metered, corrected = (round(math.fsum(column), 9) for column in zip(*sums.members.values(), strict=True))
        if self.day_ahead:
            self.day_ahead.observe(observed.period, sums.revision, corrected)
        return Outcome(self.farm.farm_id, observed.period, sums.revision, metered, corrected, self.capacity)

    def forget_before(self, period: int) -> None:
        for old in [old for old in self.periods if old < period]:
            del self.periods[old]

    def forecast(self, period: int, arrived: list[BaseForecast], known: dict[str, Member]) -> OwnForecast | None:
        """Take some members' forecasts from one origin. Returns the portfolio's own, if one is now due."""
        believed = [each for each in arrived if each.farm_id in known and known[each.farm_id].period == period]
        if not self._move_origin(period, believed):
            return None
        for each in arrived:
            self.origin.member_flags |= each.flags
        total = total_of([known.get(farm_id) for farm_id in self.members], period, self.farm.rules)
        if not (forecasts := self._learn(Reading(period, self.origin.revision, 0, total.power, math.nan))):
            return None
        base, baseline = forecasts
        self.capacity = self.farm.head.capacity
        return OwnForecast(total, base, baseline, self.origin.member_flags | MEMBER_MISSING * bool(total.stand_ins))

    def _move_origin(self, period: int, believed: list[BaseForecast]) -> bool:
        """Move on to a new period, or revise the newest for a member that was missing. Returns whether it did."""
        rules, origin = self.farm.rules, self.origin
        if period < origin.period or not believed:
            return False
        if period == origin.period:
            was_missing = any(each.revision == 0 for each in believed)
            origin.revision += was_missing
            return was_missing
        is_on_time = not all(rules.is_early(period, each.issued_at) for each in believed)
        if not is_on_time and (period - origin.last_on_time) * rules.period_seconds <= EARLY_MEMBER_PATIENCE_SECONDS:
            return False
        self.origin = Origin(period, last_on_time=period if is_on_time else origin.last_on_time)
        return True

    def _learn(self, reading: Reading) -> list[Forecasts]:
        """Learn the members' total, and return the forecasts from it.

        A total that equals the one before it changes nothing, but is still forecast.
        """
        try:
            return self.farm.apply([reading]).forecasts or intraday.from_newest(self.farm.head, self.farm.rules)
        except NumericalFailure as error:
            log.error("The portfolio %r learns again from now on: %s.", self.farm.farm_id, error)
            self.farm = Farm(self.farm.farm_id, self.farm.rules)
            return self.farm.apply([reading]).forecasts


def portfolio_rules(rules: Rules) -> Rules:
    """The rules of a portfolio's own models. Only its newest period can be revised."""
    return replace(
        rules, models=(BASE_MODEL, BASELINE), window=0, day_ahead_steps=0, shadow_models=(), issues_current=False
    )
