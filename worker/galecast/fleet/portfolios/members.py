"""The members' forecasts that a fleet holds, and their lining up on the steps of a portfolio's forecast."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from galecast.farm.adjustments import FORGET_HOURS
from galecast.farm.flags import MEMBER_MISSING
from galecast.farm.rules import Rules
from galecast.fleet.events import MemberForecast
from galecast.fleet.membership import Shares
from galecast_models.base import Floats, Ints
from galecast_models.names import CURRENT, DAY_AHEAD, FLEET
from galecast_models.quantile.knots import KNOT_WIDTH, KNOT_Z, KNOTS
from galecast_models.quantile.portfolio import TINY
from galecast_models.quantile.refine import MIDDLE

HELD_ORIGINS = 4  # A member may be ahead of its portfolio, which must not use what it said from a later origin.
# How far a member that has no forecast may lie from the others: a standard deviation on the scale arcsin(sqrt(x)),
# where x is a share of capacity.
STAND_IN_SPREAD = 0.4


class Members(NamedTuple):
    """A portfolio's members at one origin, each with its newest forecast by one model."""

    origin: int
    ids: list[str]
    forecasts: list[MemberForecast | None]
    megawatts: Floats  # The portfolio's share of each one's capacity.

    @property
    def capacity(self) -> float:
        return round(float(self.megawatts.sum()), 3)

    @property
    def known_by(self) -> Ints:
        """When each one's forecast was issued, or -1."""
        return np.array([each.issued_at if each else -1 for each in self.forecasts], np.int64)

    @property
    def in_reach(self) -> list[MemberForecast]:
        """The forecasts that reach the first step."""
        return [each for each in self.forecasts if each and each.reaches(self.origin + 1)]

    def steps_of(self, forecast: MemberForecast, steps: int) -> Ints:
        """The place in a forecast of each of so many steps from this origin. Its last stands for any beyond."""
        return np.minimum(np.arange(steps) + self.origin - forecast.period, forecast.steps - 1)

    def periods_past_end(self, steps: int) -> Floats:
        """By member and step, how far that step lies beyond the member's forecast."""
        ends = np.array([each.period + each.steps if each else -np.inf for each in self.forecasts])
        return np.asarray(self.origin + np.arange(1, steps + 1) - ends[:, None]).clip(0)

    def flags_by_step(self, steps: int) -> Ints:
        """The flags by member and step. A member is missing at a step if its forecast has ended before it."""
        flags = MEMBER_MISSING * (self.periods_past_end(steps) > 0)
        for row, forecast in enumerate(self.forecasts):
            if forecast and forecast.reaches(self.origin + 1):
                flags[row] |= forecast.flags_by_step()[self.steps_of(forecast, steps)]
        return np.asarray(flags)

    def quantiles(self, steps: int, rules: Rules) -> Floats:
        """MW by member, step and knot. Past the end of its forecast, a member comes to run like the others."""
        shares = np.zeros((len(self.ids), steps, KNOTS))
        for row, forecast in enumerate(self.forecasts):
            if forecast:
                shares[row] = forecast.shares()[self.steps_of(forecast, steps)]
        if (past_end := self.periods_past_end(steps)).any():
            present = self.megawatts[:, None] * (past_end == 0)
            of_others = ((shares @ KNOT_WIDTH * present).sum(axis=0) + TINY / 2) / (present.sum(axis=0) + TINY)
            rows, places = past_end.nonzero()
            hours = past_end[rows, places] * rules.period_seconds / 3600
            shares[rows, places] = _stand_in(shares[rows, places], of_others[places], hours)
        return shares * self.megawatts[:, None, None]


def _stand_in(last: Floats, of_others: Floats, hours: Floats) -> Floats:
    """Quantiles, as shares of capacity, for periods so many hours past the last step of a member's forecast."""
    kept, angles = np.exp(-hours / FORGET_HOURS)[:, None], np.arcsin(np.sqrt(last))
    median = angles[:, MIDDLE, None]
    centre = kept * median + (1 - kept) * np.arcsin(np.sqrt(of_others.clip(0, 1)))[:, None]
    distance = np.sqrt(kept * (angles - median) ** 2 + (1 - kept) * (STAND_IN_SPREAD * KNOT_Z) ** 2)
    return np.asarray(np.sin((centre + np.sign(KNOT_Z) * distance).clip(0, np.pi / 2)) ** 2)


@dataclass
class HeldForecasts:
    """Each farm's forecasts from its newest few origins, by farm and model, oldest first."""

    by_key: dict[tuple[str, str], list[MemberForecast]] = field(default_factory=dict)

    def put(self, forecast: MemberForecast) -> None:
        """Hold a forecast, in place of any from the same origin."""
        key = forecast.farm_id, forecast.model
        others = (each for each in self.by_key.get(key, ()) if each.period != forecast.period)
        self.by_key[key] = sorted([*others, forecast], key=lambda each: each.period)[-HELD_ORIGINS:]

    def newest(self, farm_id: str, model: str, origin: int) -> MemberForecast | None:
        """A farm's newest forecast that is not from after this origin."""
        for each in reversed(self.by_key.get((farm_id, model), ())):
            if each.period <= origin:
                return each
        return None

    def members(self, shares: Shares, model: str, origin: int) -> Members:
        """These farms at an origin. One that has never been heard of is taken to be as large as the rest are."""
        forecasts = [self.newest(farm_id, model, origin) for farm_id in shares]
        given = zip(shares, forecasts, strict=True)
        capacity = np.array([each.capacity if each else self._capacity(farm_id, origin) for farm_id, each in given])
        if (is_unknown := np.isnan(capacity)).any():
            capacity[is_unknown] = 0.0 if is_unknown.all() else capacity[~is_unknown].mean()
        return Members(origin, list(shares), forecasts, capacity * list(shares.values()))

    def _capacity(self, farm_id: str, origin: int) -> float:
        """A farm's capacity by any model's forecast, or NaN."""
        found = (self.newest(farm_id, model, origin) for model in (FLEET, CURRENT, DAY_AHEAD))
        return next((each.capacity for each in found if each), np.nan)
