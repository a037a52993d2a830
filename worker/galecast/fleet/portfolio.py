"""A portfolio: the sum of its members, learned as a farm of its own."""

import math
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import msgspec
import numpy as np

from galecast.farm.feed import Inputs
from galecast.farm.flags import MEMBER_MISSING
from galecast.farm.learner import Issued, Learner
from galecast.farm.outlooks import Outlooks
from galecast.farm.rules import Rules
from galecast.fleet.events import BASE_MODEL, Observed, Outcome
from galecast_models.base import Floats
from galecast_models.registry import BASELINE


class Member(NamedTuple):
    """As a member stood at its newest reading that could be believed."""

    period: int
    power: float
    capacity: float
    medians: Floats  # In MW, by step.


class Sums(msgspec.Struct, array_like=True):
    """One period's observations so far."""

    members: dict[str, tuple[float, float]] = {}  # Metered and corrected.
    revision: int = -1


@dataclass
class Portfolio:
    portfolio_id: str
    members: tuple[str, ...]
    learner: Learner = field(default_factory=Learner)
    periods: dict[int, Sums] = field(default_factory=dict)
    capacity: float = 0.0

    def observe(self, observed: Observed) -> Outcome | None:
        """There is an outcome only once every member has one."""
        sums = self.periods.setdefault(observed.period, Sums())
        before, now = sums.members.get(observed.farm_id), (observed.metered, observed.corrected)
        sums.members[observed.farm_id] = now
        if len(sums.members) < len(self.members) or before == now:
            return None
        sums.revision += 1
        metered, corrected = (round(math.fsum(column), 9) for column in zip(*sums.members.values(), strict=True))
        return Outcome(self.portfolio_id, observed.period, sums.revision, metered, corrected, self.capacity)

    def forget_before(self, period: int) -> None:
        for old in [old for old in self.periods if old < period]:
            del self.periods[old]

    def forecast(
        self, rules: Rules, period: int, known: dict[str, Member]
    ) -> tuple[float, Floats, dict[str, Issued]] | None:
        """Its power, its members' median by step, and its own forecasts; or None if no member has a reading."""
        present = [member for name in self.members if (member := known.get(name)) and member.period == period]
        if not (size := sum(member.capacity for member in present)):
            return None
        power, medians = sum(member.power for member in present), np.sum([member.medians for member in present], axis=0)
        total_power, total_medians = power, medians.copy()
        for member in map(known.get, self.members):
            if member and member.period == period:
                continue
            # One that is missing goes by its last forecast, and then runs like the others. Never as zero.
            share = member.capacity / size if member else 1 / len(present)
            if member and (age := period - member.period) <= rules.steps:
                total_power += member.medians[age - 1]
                total_medians += member.medians[np.minimum(np.arange(rules.steps) + age, rules.steps - 1)]
            else:
                total_power, total_medians = total_power + share * power, total_medians + share * medians
        inputs = Inputs.plain(np.array([period]), np.array([total_power]))
        capacity, issued = self.learner.advance(own_rules(rules), inputs, Outlooks(), 1)
        self.capacity = float(capacity[0])
        issued[BASE_MODEL].flags[:] |= MEMBER_MISSING * (len(present) < len(self.members))
        return total_power, total_medians, issued


@cache
def own_rules(rules: Rules) -> Rules:
    return replace(rules, models=(BASE_MODEL, BASELINE))
