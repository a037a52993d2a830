"""What a farm has learned of its sources of outlooks, and the power that they expect together."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.farm.flags import OUTLOOK_MISMATCH, OUTLOOK_STALE
from galecast.farm.recording.outlooks import Outlooks, as_arrays
from galecast_models.base import PADDING, Floats, Ints, Outlook, Series, Source
from galecast_models.quantile import combine
from galecast_models.quantile import source as model
from galecast_models.quantile.snapshot import Snapshot
from galecast_models.quantile.source import FORGOTTEN_DAYS, POWER, PRIORS, SHUTDOWN, Status

# A source that has run out while another goes on is reported for this long, and is then taken to be retired. With a
# late meter, the other must also have been compared with it, since a renamed source starts with no curve.
RETIRED_DAYS = 7


class Expected(NamedTuple):
    """What the outlooks expect around each of some readings."""

    power: Floats  # As a share of capacity, by reading and period.
    reach: Ints  # The last step that a source has a value for.
    p_shutdown: Floats  # By reading and step.
    flags: Ints
    statuses: dict[Source, Floats]  # Each source's Status at each reading.


class SourceUse(NamedTuple):
    """Whether a farm is using one source, and with what weight."""

    flags: int
    is_set_aside: bool
    weight: float  # In the mean of the sources, before it is divided by the sum of them all.


@dataclass
class Sources:
    """Each source's power curve, and how well it agrees with the meter. All of a farm's models share them."""

    states: dict[Source, Floats] = field(default_factory=dict)

    def copy(self) -> "Sources":
        return Sources({source: state.copy() for source, state in self.states.items()})

    def snapshot(self, source: Source, outlooks: Outlooks, known_by: float, capacity: float, per_day: float) -> Floats:
        """A Snapshot of a source at a time. The runs since its newest reading are checked, however late the meter."""
        state = self.states.get(source, PRIORS[source[1]]).copy()
        runs = outlooks.since(source, state.view(model.SourceState)[0]["runs"]["checked_until"], known_by)
        return model.snapshot_after(state, source[1], runs, capacity, per_day)

    def uses(self, outlooks: Outlooks, capacity: float, per_day: float) -> dict[Source, SourceUse]:
        """How each source is used, by all the runs that are held."""
        found = {}
        for source in self.states.keys() | outlooks.runs.keys():
            flags = int(self.states.get(source, PRIORS[source[1]]).view(model.SourceState)[0]["flags"])
            now = self.snapshot(source, outlooks, math.inf, capacity or 1.0, per_day).view(Snapshot)[0]
            is_in_use = source in outlooks.runs and not flags & OUTLOOK_STALE
            if is_in_use:
                flags = OUTLOOK_MISMATCH * bool(now["is_mismatched"])
            weight = combine.weight_of(now["squared_error"]) if is_in_use and not math.isnan(now["factor"]) else 0.0
            found[source] = SourceUse(flags, bool(now["is_set_aside"]), weight)
        return found

    def update(self, readings: Series, outlooks: list[Outlook], steps: int) -> Expected:
        """Learn from these readings, and from what the outlooks said around each one."""
        seen = {(each.source, each.is_power): each for each in outlooks}
        sources = sorted(seen.keys() | self.states.keys())
        rows, width = len(readings.period), steps + 1 + 2 * PADDING
        expected, statuses = np.empty((2, len(sources), rows, width)), np.empty((len(sources), rows, model.STATUS))
        for at, source in enumerate(sources):
            is_power = source[1]
            if source not in self.states:
                self.states[source] = PRIORS[is_power].copy()
            said = seen.get(source) or Outlook(*source, np.full((rows, width, 3), np.nan), as_arrays([]))
            state, prior = self.states[source], PRIORS[is_power]
            expected[:, at], statuses[at] = model.update(state, prior, is_power, readings, said.points, said.runs)
        status = statuses.view(Status)[..., 0]
        errors = status["squared_error"].copy()
        power, reach = combine.combine(expected[POWER], errors, 24 / readings.periods_per_day)
        p_shutdown = combine.chance_of_shutdown(expected[SHUTDOWN], errors)[:, PADDING + 1 : PADDING + 1 + steps]
        flags = _flags(status["silent_days"], status["is_mismatched"], has_another=reach > 0)
        oldest = readings.period[-1] - FORGOTTEN_DAYS * readings.periods_per_day
        for source, its_flags in zip(sources, flags[:, -1].tolist(), strict=True):
            record = self.states[source].view(model.SourceState)[0]
            record["flags"] = its_flags
            if record["curve"]["seen_at"] < oldest:
                del self.states[source]
        by_source = dict(zip(sources, statuses, strict=True))
        return Expected(power, reach, p_shutdown, np.bitwise_or.reduce(flags), by_source)


def is_stale(silent_days: Floats | float, has_another: NDArray[np.bool_] | bool) -> Any:
    """Whether a source that ran out so many days ago is still reported."""
    return silent_days <= np.where(has_another, RETIRED_DAYS, FORGOTTEN_DAYS)


def _flags(silent_days: Floats, is_mismatched: Floats, has_another: NDArray[np.bool_]) -> Ints:
    """Each source's flags at each reading."""
    stale = OUTLOOK_STALE * is_stale(silent_days, has_another)
    return np.where(np.isnan(silent_days), OUTLOOK_MISMATCH * (is_mismatched > 0), stale)
