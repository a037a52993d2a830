"""The learner's numbers as a farm publishes them: with their origins, revisions and times."""

from typing import NamedTuple

import numpy as np

from galecast.farm import log
from galecast.farm.events import Forecasts, Observations
from galecast.farm.flags import IMPLAUSIBLE
from galecast.farm.learner import Issued
from galecast.farm.rules import DAY_MS, Rules
from galecast_models.base import Floats, Ints


class Change(NamedTuple):
    """What a late record did to the log."""

    row: int
    arrival: int
    log: Floats
    curtailed: int | None  # See `curtailed_before`.


def stamped(
    rules: Rules, origin: Ints, revision: Ints, issued_at: Ints, capacity: Floats, issued: dict[str, Issued]
) -> list[Forecasts]:
    # A reading from before its period began has a wrong time, as when summer time is labelled UTC.
    ahead = origin * (rules.period_seconds * 1000) - issued_at
    early = IMPLAUSIBLE * ((ahead > 0) & (ahead < DAY_MS))
    return [
        Forecasts(model, origin, revision, issued_at, capacity, warming_up, flags | early, values)
        for model, (values, warming_up, flags) in issued.items()
    ]


def newest_stamped(
    rules: Rules, origin: int, revision: int, issued_at: int, capacity: Floats, issued: dict[str, Issued]
) -> list[Forecasts]:
    """One forecast of each model, from the last of the rows that `capacity` is for."""
    return stamped(rules, np.array([origin]), np.array([revision]), np.array([issued_at]), capacity[-1:], issued)


def revised_observations(changes: list[Change], start: int, capacity: Floats) -> Observations:
    """`capacity` has a row for each change, and a column for each row of the log from `start` on."""
    rows = np.array([change.log[change.row] for change in changes])
    return log.observations(rows, np.array([capacity[i, change.row - start] for i, change in enumerate(changes)]))
