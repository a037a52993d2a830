"""A farm's outlooks: each run on the period grid, and what was known of them at each origin.

A forecast from origin t sees only runs that were available by the end of t. That is decided here and nowhere else.
"""

import math
from bisect import bisect_right, insort
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast_models.base import DIRECTION, EARLIER, MARGIN, VALUE, Floats, Ints, Outlook
from galecast_models.compiler import kernel

MAX_SOURCES = 8
RUNS_IN_USE = 4  # Of a source, at an origin. The older ones fill holes in the newest.
KEPT_HOURS = 72  # Of a run, after it is available; or the horizon and a day, if that is longer.
LONGEST_GAP_SECONDS = 6 * 3600  # Between two points. A longer one is a hole.
PAIR_BYTES = 8
SAMPLES = 6  # That a period's mean is taken over.

Source = tuple[str, bool]  # Its name, and whether it gives power.


class Run(NamedTuple):
    """One run of an outlook, on the period grid."""

    available_at: int  # In seconds.
    first: int  # The period of the first value.
    values: bytes  # Pairs of little-endian singles: speed or power, and direction in radians. NaN where there is none.

    @property
    def periods(self) -> int:
        return len(self.values) // PAIR_BYTES


class Points(NamedTuple):
    """A run's points as its source gives them, in any order."""

    times: Ints
    values: Floats
    directions: Floats  # In degrees, or NaN.
    are_starts: bool  # Each value is the mean from its time to the next. Otherwise it is for that instant.


def first_origin(available_at: int, period_seconds: int) -> int:
    return -(-available_at // period_seconds) - 1


def on_grid(available_at: int, points: Points, period_seconds: int, steps: int) -> Run:
    order = np.argsort(points.times, kind="stable")
    times, values = points.times[order].astype(float), points.values[order]
    radians = np.radians(points.directions[order])
    gaps = np.diff(times)
    spacing = float(gaps[gaps > 0].min(initial=LONGEST_GAP_SECONDS)) if gaps.any() else period_seconds
    reach = spacing / 2 if points.are_starts else period_seconds / 2
    times += spacing / 2 * points.are_starts
    origin, kept = first_origin(available_at, period_seconds), KEPT_HOURS * 3600 // period_seconds
    last = origin + max(kept, steps + MARGIN + 86_400 // period_seconds)
    first = max(origin - MARGIN, int(times[0] - reach) // period_seconds)
    periods = np.arange(first, min(last, int(times[-1] + reach) // period_seconds) + 1)
    middles = (periods + 0.5) * period_seconds
    after = times.searchsorted(middles)
    since, until = middles - times[np.maximum(after - 1, 0)], times[np.minimum(after, len(times) - 1)] - middles
    between = (since >= 0) & (until >= 0) & (since + until <= (spacing if points.are_starts else LONGEST_GAP_SECONDS))
    covered = between | (np.minimum(abs(since), abs(until)) <= reach)
    # A value that is already a period's mean must not be smoothed again.
    offsets = [0.0] if points.are_starts and spacing >= period_seconds else (np.arange(SAMPLES) + 0.5) / SAMPLES - 0.5
    mean = np.interp(np.add.outer(middles, np.multiply(offsets, period_seconds)), times, values).mean(axis=1)
    direction = np.arctan2(np.interp(middles, times, np.sin(radians)), np.interp(middles, times, np.cos(radians)))
    grid = np.where(covered[:, None], np.column_stack((mean, direction)), np.nan)
    return Run(available_at, first, grid.astype("<f4").tobytes())


class Outlooks:
    """The runs that a farm holds, by source."""

    def __init__(self, runs: dict[Source, list[Run]] | None = None) -> None:
        self.runs = runs or {}  # Each source's, oldest first.

    def __len__(self) -> int:
        return sum(map(len, self.runs.values()))

    def copy(self) -> "Outlooks":
        return Outlooks({source: list(runs) for source, runs in self.runs.items()})

    def has_room(self, source: Source, limit: int) -> bool:
        return len(self) < limit and (source in self.runs or len(self.runs) < MAX_SOURCES)

    def find(self, source: Source, available_at: int) -> Run | None:
        runs = self.runs.get(source, [])
        at = bisect_right(runs, available_at, key=lambda run: run.available_at)
        return runs[at - 1] if at and runs[at - 1].available_at == available_at else None

    def put(self, source: Source, run: Run) -> None:
        """Add a run, in place of any that has its name and time, whether that gave speed or power."""
        for kind in ((source[0], False), (source[0], True)):
            if old := self.find(kind, run.available_at):
                self.runs[kind].remove(old)
        insort(self.runs.setdefault(source, []), run)
        self.runs = {source: runs for source, runs in self.runs.items() if runs}

    def forget_before(self, origin: int, period_seconds: int) -> bool:
        """Drop the runs that no origin from this one on can see. Returns whether there were any."""
        before = len(self)
        for source, runs in list(self.runs.items()):
            known = bisect_right(runs, (origin + 1) * period_seconds, key=lambda run: run.available_at)
            for _ in range(known):
                has_ended = runs[0].first + runs[0].periods <= origin - MARGIN
                if known <= RUNS_IN_USE and not has_ended:
                    break
                del runs[0]
                known -= 1
            if not runs:
                del self.runs[source]
        return len(self) < before

    def seen_from(self, origins: Ints, period_seconds: int, steps: int) -> list[Outlook]:
        found = []
        for (name, is_power), runs in sorted(self.runs.items()) if len(origins) else ():
            ends = (origins[[0, -1]] + 1) * period_seconds
            oldest, newest = (bisect_right(runs, end, key=lambda run: run.available_at) for end in ends)
            if not (runs := runs[max(oldest - RUNS_IN_USE, 0) : newest]):
                continue
            extents = np.array([(run.available_at, run.first, run.periods) for run in runs])
            values = np.frombuffer(bytearray().join(run.values for run in runs), "<f4").reshape(-1, 2)
            found.append(Outlook(name, is_power, _lay_out(origins, period_seconds, steps, extents, values)))
        return found


@kernel
def _lay_out(origins: Ints, period_seconds: int, steps: int, runs: Ints, values: NDArray[np.float32]) -> Floats:
    available_at, first, length = runs[:, 0], runs[:, 1], runs[:, 2]
    starts, known = np.cumsum(length) - length, 0
    points = np.full((len(origins), steps + 1 + 2 * MARGIN, 3), np.nan)
    for row, origin in enumerate(origins):
        while known < len(runs) and available_at[known] <= (origin + 1) * period_seconds:
            known += 1
        for column in range(points.shape[1]):
            point = points[row, column]
            for run in range(known - 1, max(known - RUNS_IN_USE, 0) - 1, -1):
                at = origin + column - MARGIN - first[run]
                if not 0 <= at < length[run] or math.isnan(values[starts[run] + at, 0]):
                    continue
                if not math.isnan(point[VALUE]):
                    point[EARLIER] = values[starts[run] + at, 0]
                    break
                point[VALUE], point[DIRECTION] = values[starts[run] + at]
    return points
