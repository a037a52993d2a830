"""What a farm has learned of its sources of outlooks, and the power that they expect together."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.farm.flags import OUTLOOK_MISMATCH, OUTLOOK_STALE
from galecast.farm.recording.outlooks import Outlooks
from galecast_models.base import MARGIN, Floats, Ints, Outlook, Series, Source
from galecast_models.quantile import source as model
from galecast_models.quantile.source import FORGOTTEN_DAYS, PRIORS, Snapshot, Status

# A source that has run out while another goes on is reported for this long, and is then taken to be retired.
RETIRED_DAYS = 7


class Expected(NamedTuple):
    """What the outlooks expect around each of some readings."""

    power: Floats  # As a share of capacity, by reading and period.
    reach: Ints  # The last step that a source has a value for.
    flags: Ints
    statuses: dict[Source, Floats]  # Each source's Status at each reading.


class Standing(NamedTuple):
    """What a farm makes of one source."""

    flags: int
    is_set_aside: bool
    weight: float  # In the mean of the sources, before it is divided by the sum of them all.


@dataclass
class Sources:
    """Each source's power curve, and how well it agrees with the meter. All of a farm's models share them."""

    states: dict[Source, Floats] = field(default_factory=dict)

    def copy(self) -> "Sources":
        return Sources({source: state.copy() for source, state in self.states.items()})

    def standings(self, outlooks: Outlooks, capacity: float) -> dict[Source, Standing]:
        """How each source stands. A run that cannot be right sets its source aside before the meter can."""
        found = {}
        for source in self.states.keys() | outlooks.runs.keys():
            state, runs = self.states.get(source, PRIORS[source[1]]), outlooks.runs.get(source) if capacity else None
            values = np.frombuffer(runs[-1].values if runs else b"", "<f4").reshape(-1, 2).astype(float)
            snapshot = model.snapshot_for(state, source[1], values, capacity).view(Snapshot)[0]
            is_set_aside, flags = bool(snapshot["is_set_aside"]), int(state.view(model.Source)[0]["flags"])
            weight = (
                model.weight_of(snapshot["squared_error"])
                if runs and not (is_set_aside or flags & OUTLOOK_STALE)
                else 0
            )
            found[source] = Standing(flags | OUTLOOK_MISMATCH * bool(runs and is_set_aside), is_set_aside, weight)
        return found

    def update(self, readings: Series, outlooks: list[Outlook], steps: int) -> Expected:
        """Learn from these readings, and from what the outlooks said around each one."""
        points = {(each.source, each.is_power): each.points for each in outlooks}
        sources = sorted(points.keys() | self.states.keys())
        shape = len(readings.period), steps + 1 + 2 * MARGIN
        expected, statuses = np.empty((len(sources), *shape)), np.empty((len(sources), shape[0], model.STATUS))
        for at, source in enumerate(sources):
            is_power = source[1]
            if source not in self.states:
                self.states[source] = PRIORS[is_power].copy()
            said = points[source] if source in points else np.full((*shape, 3), np.nan)
            expected[at], statuses[at] = model.update(self.states[source], PRIORS[is_power], is_power, readings, said)
        status = statuses.view(Status)[..., 0]
        power, reach = model.combine(expected, status["squared_error"].copy(), 24 / readings.periods_per_day)
        flags = _flags(status["silent_days"], status["is_mismatched"], has_another=reach > 0)
        oldest = readings.period[-1] - FORGOTTEN_DAYS * readings.periods_per_day
        for source, its_flags in zip(sources, flags[:, -1].tolist(), strict=True):
            record = self.states[source].view(model.Source)[0]
            record["flags"] = its_flags
            if record["curve"]["seen_at"] < oldest:
                del self.states[source]
        return Expected(power, reach, np.bitwise_or.reduce(flags), dict(zip(sources, statuses, strict=True)))


def _flags(silent_days: Floats, is_mismatched: Floats, has_another: NDArray[np.bool_]) -> Ints:
    """Each source's flags at each reading."""
    is_stale = silent_days <= np.where(has_another, RETIRED_DAYS, FORGOTTEN_DAYS)
    return np.where(np.isnan(silent_days), OUTLOOK_MISMATCH * (is_mismatched > 0), OUTLOOK_STALE * is_stale)
