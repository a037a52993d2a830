"""Finer readings: the features of them that models use, and the gathering of those that come one at a time."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from galecast.farm.events import NO_PARTS, Reading
from galecast_models.base import FIRST_THIRD, LAST_PART, LAST_THIRD, PART_CHANGE, PART_FEATURES, Floats
from galecast_models.compiler import kernel


@kernel
def summarise(parts: Floats) -> Floats:
    """PART_FEATURES for each row of finer readings, in which NaN is one that is missing."""
    features, count = np.full((len(parts), PART_FEATURES), np.nan), parts.shape[1]
    third = max(round(count / 3), 1)
    for row in range(len(parts)):
        known = parts[row][~np.isnan(parts[row])]
        # Without a late one they say nothing that the mean does not.
        if len(known) < 2 or np.isnan(parts[row, count - third :]).all():
            continue
        mean, early = known.mean(), np.nanmean(parts[row, :third])
        features[row, LAST_PART] = known[-1] - mean
        features[row, LAST_THIRD] = np.nanmean(parts[row, count - third :]) - mean
        features[row, FIRST_THIRD] = 0.0 if math.isnan(early) else early - mean
        features[row, PART_CHANGE] = np.abs(known[1:] - known[:-1]).mean()
    return features


def features_of(parts: Sequence[float | None]) -> tuple[float, ...]:
    return tuple(summarise(np.array([parts], float))[0].tolist()) if parts else NO_PARTS


class Gathered(msgspec.Struct, array_like=True):
    """One period's finer readings so far."""

    power: list[float | None]
    revisions: list[int]
    available: dict[int, float] = {}  # By place, as is the next.
    capacities: dict[int, float] = {}
    lower_bounds: list[int] = []  # The places that were held back by an amount that is not known.

    @property
    def is_enough(self) -> bool:
        return self.power.count(None) < len(self.power) / 2

    def put(self, place: int, reading: Reading) -> bool:
        """Take one finer reading. The highest revision wins, then the later arrival. Returns whether this one did."""
        if reading.revision < self.revisions[place]:
            return False
        self.power[place], self.revisions[place] = reading.power, reading.revision
        for known, value in ((self.available, reading.available), (self.capacities, reading.capacity)):
            known.pop(place, None)
            if not math.isnan(value):
                known[place] = value
        self.lower_bounds = [each for each in self.lower_bounds if each != place]
        if reading.is_curtailed and math.isnan(reading.available):
            self.lower_bounds = sorted([*self.lower_bounds, place])
        return True

    def reading(self, period: int, cause: Reading) -> Reading:
        """The period's reading, rounded as the file reader rounds. Its revision rises whenever any part's does."""
        known = {place: power for place, power in enumerate(self.power) if power is not None}
        deliverable = [max(power, self.available.get(place, power)) for place, power in known.items()]
        power, available = (round(math.fsum(values) / len(known), 9) for values in (known.values(), deliverable))
        return Reading(
            period=period,
            revision=sum(self.revisions),
            arrival=cause.arrival,
            power=power,
            capacity=self.capacities[max(self.capacities)] if self.capacities else math.nan,
            record=cause.record,
            available=available if self.available and not self.lower_bounds else math.nan,
            parts=features_of(self.power),
            is_curtailed=bool(self.lower_bounds),
        )


class Gatherer(msgspec.Struct):
    """Makes periods' readings out of finer ones.

    A period is closed when its last interval arrives, or its whole reading, or anything for a later period. It then
    gets a reading if it has more than half of its intervals. A finer reading for a closed period is a revision.
    """

    periods: dict[int, Gathered] = {}
    closed: int = 0  # The periods up to this one are closed, so only the next can be waiting.
    incomplete_count: int = 0  # How many periods have been closed with too few intervals.

    def take(self, reading: Reading) -> list[Reading]:
        """Take a finer or a whole reading. Returns the periods' readings that it brings about, oldest first."""
        due = self._close(reading.period - 1, reading)
        if not (interval := reading.interval):
            # Finer readings that wait for the same period came first, so they win only by a higher revision.
            waiting = self.periods.get(reading.period) if reading.period > self.closed else None
            self.closed = max(self.closed, reading.period)
            if waiting and waiting.is_enough and sum(waiting.revisions) > reading.revision:
                return [*due, waiting.reading(reading.period, reading)]
            return [*due, reading]
        if reading.period not in self.periods or len(self.periods[reading.period].power) != interval.of:
            self.periods[reading.period] = Gathered([None] * interval.of, [0] * interval.of)
        gathered = self.periods[reading.period]
        is_news = gathered.put(interval.place, reading)
        if reading.period <= self.closed and is_news and gathered.is_enough:
            due.append(gathered.reading(reading.period, reading))
        elif interval.place == interval.of - 1:
            due += self._close(reading.period, reading)
        return due

    def _close(self, period: int, cause: Reading) -> list[Reading]:
        """Close the periods up to this one. Returns the reading of the one that was waiting, if it has enough."""
        first, self.closed = self.closed + 1, max(self.closed, period)
        if first > period or not (waiting := self.periods.get(first)):
            return []
        self.incomplete_count += not waiting.is_enough
        return [waiting.reading(first, cause)] if waiting.is_enough else []

    def incomplete(self, count: int) -> list[int]:
        """Those of the last `count` closed periods that have some of their intervals, but too few."""
        recent = range(self.closed - count + 1, self.closed + 1) if self.periods else ()
        return [period for period in recent if period in self.periods and not self.periods[period].is_enough]

    def forget_before(self, period: int) -> None:
        for old in [old for old in self.periods if old < period]:
            del self.periods[old]
