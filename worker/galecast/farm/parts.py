"""Finer readings: the facts about them that models use, and the gathering of those that come one at a time."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from galecast.farm.events import NO_PARTS, Piece, Reading
from galecast_models.base import FIRST_THIRD, LAST_PART, LAST_THIRD, PART_CHANGE, PART_FACTS, Floats
from galecast_models.compiler import kernel


@kernel
def summarise(parts: Floats) -> Floats:
    """PART_FACTS for each row of finer readings, in which NaN is one that is missing."""
    facts, count = np.full((len(parts), PART_FACTS), np.nan), parts.shape[1]
    third = max(round(count / 3), 1)
    for row in range(len(parts)):
        known = parts[row][~np.isnan(parts[row])]
        # Without a late one they say nothing that the mean does not.
        if len(known) < 2 or np.isnan(parts[row, count - third :]).all():
            continue
        mean, early = known.mean(), np.nanmean(parts[row, :third])
        facts[row, LAST_PART] = known[-1] - mean
        facts[row, LAST_THIRD] = np.nanmean(parts[row, count - third :]) - mean
        facts[row, FIRST_THIRD] = 0.0 if math.isnan(early) else early - mean
        facts[row, PART_CHANGE] = np.abs(known[1:] - known[:-1]).mean()
    return facts


def facts_of(parts: Sequence[float | None]) -> tuple[float, ...]:
    return tuple(summarise(np.array([parts], float))[0].tolist()) if parts else NO_PARTS


class Gathered(msgspec.Struct, array_like=True):
    """One period's finer readings so far."""

    power: list[float | None]
    revisions: list[int]
    available: dict[int, float] = {}  # By place, as is the next.
    capacities: dict[int, float] = {}

    @property
    def is_enough(self) -> bool:
        return self.power.count(None) < len(self.power) / 2

    def put(self, place: int, revision: int, power: float, available: float, capacity: float) -> None:
        """The highest revision wins, then the later arrival."""
        if revision < self.revisions[place]:
            return
        self.power[place], self.revisions[place] = power, revision
        for known, value in ((self.available, available), (self.capacities, capacity)):
            known.pop(place, None)
            if not math.isnan(value):
                known[place] = value

    def reading(self, period: int, cause: Reading) -> Reading:
        """The period's, rounded as the file reader rounds. Its revision rises whenever any part's does."""
        known = {place: power for place, power in enumerate(self.power) if power is not None}
        deliverable = [max(power, self.available.get(place, power)) for place, power in known.items()]
        power, available = (round(math.fsum(values) / len(known), 9) for values in (known.values(), deliverable))
        capacity = self.capacities[max(self.capacities)] if self.capacities else math.nan
        more = available if self.available else math.nan, facts_of(self.power)
        return Reading(period, sum(self.revisions), cause.arrival, power, capacity, cause.source, *more)


class Gatherer(msgspec.Struct):
    """A period is issued when its last interval arrives, or a later period's does, if it has more than half."""

    periods: dict[int, Gathered] = {}
    closed: int = 0  # The periods up to this one have had their turn, so a piece of one is a straggler.

    def close_before(self, period: int, cause: Reading) -> list[Reading]:
        """Only the period after `closed` can be waiting."""
        waiting = self.periods.get(self.closed + 1) if self.closed + 1 < period else None
        due = [waiting.reading(self.closed + 1, cause)] if waiting and waiting.is_enough else []
        self.closed = max(self.closed, period - 1)
        return due

    def take(self, reading: Reading, piece: Piece) -> list[Reading]:
        """The readings of whole periods that this one brings about."""
        due = self.close_before(reading.period, reading)
        if reading.period not in self.periods or len(self.periods[reading.period].power) != piece.of:
            self.periods[reading.period] = Gathered([None] * piece.of, [0] * piece.of)
        gathered = self.periods[reading.period]
        gathered.put(piece.place, reading.revision, reading.power, reading.available, reading.capacity)
        if piece.place == piece.of - 1:
            self.closed = max(self.closed, reading.period)
        if reading.period <= self.closed and gathered.is_enough:
            due.append(gathered.reading(reading.period, reading))
        return due

    def forget_before(self, period: int) -> None:
        for old in [old for old in self.periods if old < period]:
            del self.periods[old]
