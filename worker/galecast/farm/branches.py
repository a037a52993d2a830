"""Forecasts from many versions of the same periods, as a flood of late records makes.

Each version is soon replaced by the next, so only its forecast is wanted, and no state comes from here.
"""

from typing import NamedTuple

import numpy as np

from galecast.farm import feed
from galecast.farm.feed import Inputs
from galecast.farm.learner import Issued, Learner, NumericalFailure, next_turn, to_megawatts
from galecast.farm.outlooks import Outlooks
from galecast.farm.rules import Rules
from galecast_models.base import MASSES, Floats, Series
from galecast_models.registry import MODELS


class Versions(NamedTuple):
    inputs: list[Inputs]
    outlooks: Outlooks
    changed: list[int]  # The row in which each version differs from the one before.


def forecast_each(learner: Learner, rules: Rules, versions: Versions) -> tuple[Floats, dict[str, Issued]]:
    """Each version's capacities, and the forecasts from its last row. The learner is left as it is."""
    return _sharing_work(learner, rules, versions) or _one_by_one(learner, rules, versions)


def _one_by_one(learner: Learner, rules: Rules, versions: Versions) -> tuple[Floats, dict[str, Issued]]:
    results = (learner.copy().advance(rules, each, versions.outlooks, 1) for each in versions.inputs)
    capacity, issued = zip(*results, strict=True)
    by_model = {name: zip(*(each[name] for each in issued), strict=True) for name in rules.models}
    return np.array(capacity), {name: Issued(*map(np.concatenate, parts)) for name, parts in by_model.items()}


def _sharing_work(learner: Learner, rules: Rules, versions: Versions) -> tuple[Floats, dict[str, Issued]] | None:
    """The same numbers several times sooner, if there is nothing to do but run the models: no spike, fit or aid."""
    count, first, per_day = len(versions.changed), len(learner.period), float(rules.periods_per_day)
    period = np.concatenate((learner.period, versions.inputs[0].period))
    power, capacity = np.empty((count, len(period))), np.zeros((count, len(period)))
    power[:, :first] = learner.power
    flags = np.empty(count, np.int64)
    for i, inputs in enumerate(versions.inputs):
        assessed = feed.assess(learner.feed.copy(), inputs, rules.periods_per_day)
        if not assessed.usable.all() or learner.aids(rules, inputs, versions.outlooks):
            return None
        capacity[i, first:], power[i, first:], flags[i] = assessed.capacity, assessed.power, assessed.flags[-1]
    largest = Series(period, power[0], capacity.max(axis=0), per_day)
    for name in rules.models:
        member = learner.members.get(name)
        if not member or len(member.state.by_step) < rules.steps:
            return None
        if next_turn(rules, member, largest, first, float(capacity.max())) < len(period):
            return None

    series = [Series(period, power[i], capacity[i], per_day) for i in range(count)]
    changed = [first + row for row in versions.changed]
    unchanged = [each.rows(0, row) for each, row in zip(series, changed, strict=True)]
    issued = {}
    for name in rules.models:
        member, run = learner.members[name], MODELS[name].run
        values = np.empty((count, rules.steps, len(rules.levels) + MASSES))
        # The trunk has learned the rows before `reached`, which the versions share for as long as they move forward.
        trunk, reached, nothing = member.state.copy(), first, values[:0]
        for i, row in enumerate(changed):
            if row < reached:
                trunk, reached = member.state.copy(), first
            run(trunk, unchanged[i], reached, rules.z, nothing)
            reached = row
            run(trunk.copy(), series[i], row, rules.z, values[i : i + 1])
        if not to_megawatts(*trunk, values, capacity[:, -1].copy()):
            raise NumericalFailure(name)
        issued[name] = Issued(values, np.full(count, not member.fitted), flags)
    return capacity[:, first:], issued
