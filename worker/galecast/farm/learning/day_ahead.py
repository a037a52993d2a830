"""Teaching the day-ahead model: for some of the readings, one of the forecasts that had that period as a target."""

import numpy as np

from galecast.farm.events import NEVER
from galecast.farm.learning.farm_model import NumericalFailure
from galecast.farm.learning.sources import Sources
from galecast.farm.recording.outlooks import Outlooks, day_ahead_origin, latest_issue_time
from galecast.farm.rules import Rules
from galecast_models.base import GOLDEN_RATIO, Floats, Ints, Series, Source, State
from galecast_models.compiler import kernel
from galecast_models.quantile import snapshot
from galecast_models.quantile.day_ahead.model import DAY_AHEAD, Cases, ReadingsAndCases, case_span
from galecast_models.quantile.snapshot import CHANNELS, SNAPSHOT, Snapshot
from galecast_models.quantile.source import Status


def update(state: State, rules: Rules, readings: Series, outlooks: Outlooks, statuses: dict[Source, Floats]) -> None:
    """Learn from the readings that came while a source was in use. `statuses` has each source's at each reading."""
    in_use = np.any([status.view(Status)["cases"][:, 0] > 0 for status in statuses.values()], axis=0)
    # The model is of a farm that runs. Its forecast is limited for storms afterwards.
    is_shut_down = np.any([status.view(Status)["is_shut_down"][:, 0] for status in statuses.values()], axis=0)
    in_use &= ~np.isnan(readings.power) & ~is_shut_down
    series = Series(
        readings.period[in_use], readings.power[in_use], readings.capacity[in_use], readings.periods_per_day
    )
    sources, cases = _cases(rules, series, outlooks, {source: each[in_use] for source, each in statuses.items()})
    DAY_AHEAD.update(state, ReadingsAndCases(series, sources, cases))
    if not DAY_AHEAD.is_finite(state):
        raise NumericalFailure(DAY_AHEAD.name)


def _cases(
    rules: Rules, readings: Series, outlooks: Outlooks, statuses: dict[Source, Floats]
) -> tuple[list[Source], Cases]:
    """For one reading an hour, one of the day-ahead forecasts that had it as a target; and the sources of those."""
    seconds, (before, after) = rules.period_seconds, case_span(rules.periods_per_day)
    [rows] = (readings.period % max(3600 // seconds, 1) == 0).nonzero()
    origins = np.zeros(0, np.int64)
    if len(rows):
        targets = readings.period[rows]
        oldest = (int(targets[0]) - rules.day_ahead_steps) * seconds
        available_at, ends = outlooks.spans(oldest, (int(targets[-1]) + 1) * seconds).T
        all_origins = day_ahead_origin(available_at, seconds)
        was_issued = rules.is_for_day_ahead(ends - 1 - all_origins)
        chosen = _choose_origins(targets, all_origins[was_issued], ends[was_issued], rules.day_ahead_steps)
        rows, origins = rows[chosen >= 0], chosen[chosen >= 0]
    firsts, width = readings.period[rows] - before, before + 1 + after
    seen = outlooks.known_by(latest_issue_time(origins, seconds), firsts, width, seconds, rules.steps)
    levels, errors = np.empty((len(rows), len(seen), width, CHANNELS)), np.empty((len(rows), len(seen)))
    capacity, per_day = readings.capacity[rows], readings.periods_per_day
    for at, (name, is_power, points, _) in enumerate(seen):
        if (name, is_power) in statuses:
            snapshots = statuses[name, is_power][rows, :SNAPSHOT].copy()
        else:  # No reading has had a value of this source.
            given = (Sources().snapshot((name, is_power), Outlooks(), 0, size, per_day) for size in capacity)
            snapshots = np.array([*given])
        levels[:, at] = snapshot.levels(snapshots, is_power, points, firsts, capacity, per_day)
        errors[:, at] = snapshots.view(Snapshot)["squared_error"][:, 0]
    # Half of the cases are learned as if the meter were late, so that both kinds of forecast are calibrated.
    hours = readings.period[rows] * seconds // 3600
    newest = np.where((hours + hours // 24) % 2 == 0, origins, NEVER)
    return [each[:2] for each in seen], Cases(rows, origins, newest, levels, errors)


@kernel
def _choose_origins(targets: Ints, origins: Ints, ends: Ints, steps: int) -> Ints:
    """For each target, the origin of one of the runs that reach it, or -1. All lead times get their turn."""
    chosen, reaching, oldest = np.full(len(targets), -1), np.empty(len(origins), np.int64), 0
    for row, target in enumerate(targets):
        while oldest < len(origins) and origins[oldest] < target - steps:
            oldest += 1
        count, run = 0, oldest
        while run < len(origins) and origins[run] < target:
            if ends[run] > target:
                reaching[count], count = origins[run], count + 1
            run += 1
        if count:
            chosen[row] = reaching[int(target * GOLDEN_RATIO % 1 * count)]
    return chosen
