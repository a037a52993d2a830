"""A portfolio's total in one period, with a stand-in for each member that has no reading, and how unsure that is."""

import math
from typing import NamedTuple

import numpy as np

from galecast.farm.rules import Rules
from galecast_models.base import Floats

FORGET_HOURS = 12.0  # The time constant with which a silent member's last forecast stops saying anything.
# A stand-in's error, once nothing is left of that forecast. It is a standard deviation on the scale arcsin(sqrt(x)),
# where x is a share of capacity. A farm of which nothing at all is known has 0.45.
LONG_SILENCE_SPREAD = 0.4


class Member(NamedTuple):
    """A member as it stood at its newest reading that could be believed."""

    period: int
    power: float
    capacity: float
    medians: Floats  # In MW, by step.


class StandIn(NamedTuple):
    """What is assumed of a member that has no reading."""

    power: float
    capacity: float
    medians: Floats
    silent_hours: float


class Total(NamedTuple):
    """The sum over a portfolio's members, in MW."""

    power: float
    medians: Floats  # By step.
    stand_ins: list[StandIn]

    def stand_in_errors(self, z: Floats) -> Floats:
        """How far the stand-ins' true sum may lie from what was assumed: MW by step, at each of these normal scores."""
        errors = np.zeros((len(self.medians), len(z)))
        for each in self.stand_ins:
            share = (each.medians / max(each.capacity, 1e-9)).clip(0, 1)[:, None]
            spread = LONG_SILENCE_SPREAD * math.sqrt(1 - math.exp(-each.silent_hours / FORGET_HOURS))
            angle = (np.arcsin(np.sqrt(share)) + spread * z).clip(0, np.pi / 2)
            errors += each.capacity * (np.sin(angle) ** 2 - share)
        return errors


def total_of(members: list[Member | None], period: int, rules: Rules) -> Total:
    """Add up the members, of which at least one has a reading. None is a member that has never had one."""
    present = [member for member in members if member and member.period >= period]
    absent = [member for member in members if not member or member.period < period]
    others = Member(
        period,
        sum(member.power for member in present),
        sum(member.capacity for member in present),
        np.sum([member.medians for member in present], axis=0),
    )
    stand_ins = [_stand_in(member, others, len(present), rules) for member in absent]
    power = sum((each.power for each in stand_ins), others.power)
    return Total(power, sum((each.medians for each in stand_ins), others.medians), stand_ins)


def _stand_in(member: Member | None, others: Member, count: int, rules: Rules) -> StandIn:
    """A silent member goes by its last forecast. Past the end of that, it comes to run like the `count` others."""
    if member is None:
        return StandIn(others.power / count, others.capacity / count, others.medians / count, math.inf)
    age, hours = others.period - member.period, rules.period_seconds / 3600
    # The first of these is for the present period, and the rest are for the steps.
    megawatts = member.medians[np.minimum(np.arange(rules.steps + 1) + age - 1, rules.steps - 1)]
    if age > rules.steps and others.capacity > 0:
        like_others = np.append(others.power, others.medians) * member.capacity / others.capacity
        kept = math.exp(-(age - rules.steps) * hours / FORGET_HOURS)
        megawatts = kept * megawatts + (1 - kept) * like_others
    return StandIn(float(megawatts[0]), member.capacity, megawatts[1:], age * hours)
