"""The runs of outlooks that a farm holds, and what was known of them at each time.

A run is known from its `available_at`, which is never later than its arrival.
"""

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Collection
from itertools import accumulate, pairwise
from operator import attrgetter
from typing import NamedTuple, TypeVar

import numpy as np

from galecast_models.base import DIRECTION, EARLIER, PADDING, VALUE, Floats, Ints, Outlook, Runs, Source
from galecast_models.compiler import kernel

MAX_SOURCES = 24
KEPT_HOURS = 72  # Of a run, after it is available; or the horizon and a day, if that is longer.
PAIR_BYTES = 8
# A source's rhythm is judged by its runs over this long. A run is overdue after this share of the usual wait, and more.
RHYTHM_SECONDS, PATIENCE, PATIENCE_SECONDS = 4 * 86_400, 1.25, 1800

Times = TypeVar("Times", int, Ints)
_AVAILABLE_AT = attrgetter("available_at")


class Run(NamedTuple):
    """One run of an outlook, on the period grid."""

    available_at: int  # In seconds.
    first: int  # The period of the first value.
    values: bytes  # Pairs of little-endian singles: speed or power, and direction in radians. NaN where there is none.

    @property
    def end(self) -> int:
        """The period after that of the last value."""
        return self.first + len(self.values) // PAIR_BYTES


def as_arrays(runs: list[Run]) -> Runs:
    available_at, first, values = zip(*runs, strict=True) if runs else ((), (), ())
    bounds = np.array([*accumulate(map(len, values), initial=0)]) // PAIR_BYTES
    pairs = np.frombuffer(bytearray().join(values), "<f4").reshape(-1, 2)
    return Runs(np.array(available_at, np.int64), np.array(first, np.int64), bounds, pairs)


class PowerSaid(NamedTuple):
    """What a source's runs said of the power in some periods, in order of row and then of time."""

    source: str
    row: Ints  # The period's place among those that were asked for.
    available_at: Ints
    power: Floats


def first_origin(available_at: Times, period_seconds: int) -> Times:
    """The first origin that may see a run: the period that ends when it becomes available, or next after that."""
    return -(-available_at // period_seconds) - 1


def day_ahead_origin(available_at: Times, period_seconds: int) -> Times:
    """The origin of the day-ahead forecast for a run: the last period that had ended when it became available."""
    return available_at // period_seconds - 1


def latest_issue_time(origin: Times, period_seconds: int) -> Times:
    """The last second at which a day-ahead forecast from this origin can be issued. It sees what came by then."""
    return (origin + 2) * period_seconds - 1


def kept_periods(period_seconds: int, steps: int) -> int:
    """How many periods of a run are kept, after its first origin."""
    return max(KEPT_HOURS * 3600 // period_seconds, steps + PADDING + 86_400 // period_seconds)


class Outlooks:
    """The runs that a farm holds, by source."""

    def __init__(self, runs: dict[Source, list[Run]] | None = None) -> None:
        self.runs = runs or {}  # Each source's, oldest first.
        # The runs that were added since the last checkpoint, by name and time, and None for those that were dropped.
        self.changes: dict[tuple[str, int], tuple[bool, Run] | None] = {}

    def __len__(self) -> int:
        return sum(map(len, self.runs.values()))

    def copy(self) -> "Outlooks":
        return Outlooks({source: list(runs) for source, runs in self.runs.items()})

    def take_out(self, names: Collection[str]) -> "Outlooks":
        """Move the runs of these sources to a new holder."""
        return Outlooks({source: self.runs.pop(source) for source in list(self.runs) if source[0] in names})

    def has_room(self, source: Source, limit: int) -> bool:
        return len(self) < limit and (source in self.runs or len(self.runs) < MAX_SOURCES)

    def find(self, source: Source, available_at: int) -> Run | None:
        runs = self.runs.get(source, [])
        at = bisect_right(runs, available_at, key=_AVAILABLE_AT)
        return runs[at - 1] if at and runs[at - 1].available_at == available_at else None

    def put(self, source: Source, run: Run) -> None:
        """Add a run, in place of any that has its name and time, whether that gave speed or power."""
        name, is_power = source
        for kind in ((name, False), (name, True)):
            if self.find(kind, run.available_at):
                at = bisect_left(self.runs[kind], run.available_at, key=_AVAILABLE_AT)
                self._drop(kind, at, at + 1)
        insort(self.runs.setdefault(source, []), run)
        self.changes[name, run.available_at] = is_power, run

    def forget_before(self, period: int) -> None:
        """Drop each source's oldest runs, for as long as they have ended before this period."""
        for source, runs in list(self.runs.items()):
            # Release 0.2.0 may have stored a run that has no values, and whose end is years away.
            kept = (at for at, run in enumerate(runs) if run.values and run.end > period)
            self._drop(source, 0, next(kept, len(runs)))

    def forget_available_before(self, time: int) -> None:
        """Drop the runs that became available before this time."""
        for source, runs in list(self.runs.items()):
            self._drop(source, 0, bisect_left(runs, time, key=_AVAILABLE_AT))

    def _drop(self, source: Source, start: int, end: int) -> None:
        runs = self.runs[source]
        self.changes |= dict.fromkeys((source[0], run.available_at) for run in runs[start:end])
        del runs[start:end]
        if not runs:
            del self.runs[source]

    def available_between(self, start: int, end: int, power_only: bool = False) -> dict[Source, Runs]:
        """Each source's runs that became available after `start` and by `end`, in order of source."""
        found = {}
        for source, runs in sorted(self.runs.items()):
            oldest, newest = (bisect_right(runs, time, key=_AVAILABLE_AT) for time in (start, end))
            if oldest < newest and (source[1] or not power_only):
                found[source] = as_arrays(runs[oldest:newest])
        return found

    def power_said(self, periods: Ints, period_seconds: int, steps: int) -> list[PowerSaid]:
        """What each power outlook had said of these periods, in the runs that were available before each began."""
        if not (len(periods) and any(is_power for _, is_power in self.runs)):
            return []
        oldest = (int(periods[0]) - kept_periods(period_seconds, steps) - 1) * period_seconds
        found = []
        for (name, _), runs in self.available_between(oldest, int(periods[-1]) * period_seconds, True).items():
            run = np.repeat(np.arange(len(runs.first)), np.diff(runs.bounds))
            period, power = runs.first[run] + np.arange(len(run)) - runs.bounds[run], runs.values[:, 0]
            row = periods.searchsorted(period).clip(max=len(periods) - 1)
            is_wanted = (
                (periods[row] == period) & (runs.available_at[run] <= period * period_seconds) & ~np.isnan(power)
            )
            [wanted] = is_wanted.nonzero()
            wanted = wanted[row[wanted].argsort(kind="stable")]
            found.append(
                PowerSaid(name, row[wanted], runs.available_at[run[wanted]], power[wanted].astype(float).round(3))
            )
        return found

    def seen_from(self, origins: Ints, period_seconds: int, steps: int) -> list[Outlook]:
        """What each source had said by the end of each origin, of the periods around it and its steps."""
        known_by = (origins + 1) * period_seconds
        return self.known_by(known_by, origins - PADDING, steps + 1 + 2 * PADDING, period_seconds, steps)

    def known_by(self, times: Ints, firsts: Ints, width: int, period_seconds: int, steps: int) -> list[Outlook]:
        """What each source had said by each of these times, of `width` periods from each of `firsts`."""
        if not (self.runs and len(times)):
            return []
        # After this many seconds, no value of a run can be for a period that is still of interest.
        seen_for = (kept_periods(period_seconds, steps) + PADDING + 1) * period_seconds
        by_source = self.available_between(int(times.min()) - seen_for, int(times.max()))
        return [
            Outlook(*source, _lay_out(runs, times, seen_for, firsts, width), runs) for source, runs in by_source.items()
        ]

    def since(self, source: Source, start: float, end: float) -> Runs:
        """A source's runs that became available after `start` and by `end`, led by the one before them."""
        runs = self.runs.get(source, [])
        oldest, newest = (bisect_right(runs, time, key=_AVAILABLE_AT) for time in (start, end))
        return as_arrays(runs[max(oldest - 1, 0) : newest] if oldest < newest else [])

    def reach(self, time: int, period_seconds: int, steps: int) -> int:
        """The furthest end of the runs that were known at a time, and could still reach beyond it. 0 if none could."""
        oldest, furthest = time - (kept_periods(period_seconds, steps) + 1) * period_seconds, 0
        for runs in self.runs.values():
            if runs[-1].available_at > oldest:
                first, last = (bisect_right(runs, each, key=_AVAILABLE_AT) for each in (oldest, time))
                furthest = max([furthest, *(run.end for run in runs[first:last])])
        return furthest

    def due_times(self) -> dict[Source, int]:
        """The second after which each source's next run is late, by that source's own rhythm, if it has one yet."""
        found = {}
        for source, runs in self.runs.items():
            recent = runs[bisect_left(runs, runs[-1].available_at - RHYTHM_SECONDS, key=_AVAILABLE_AT) :]
            if waits := sorted(later.available_at - run.available_at for run, later in pairwise(recent)):
                # A source may pause each night, so its longest waits count. The very longest may be a missed run.
                usual = waits[-2] if len(waits) > 2 else waits[-1]
                found[source] = runs[-1].available_at + int(PATIENCE * usual) + PATIENCE_SECONDS
        return found

    def last_end(self, source: Source, time: int) -> int:
        """The end of a source's newest run that was available by this time, or 0 if there is none."""
        runs = self.runs.get(source, [])
        known = bisect_right(runs, time, key=_AVAILABLE_AT)
        return runs[known - 1].end if known else 0

    def spans(self, start: int, end: int) -> Ints:
        """The time and the end of each run that became available after `start` and by `end`, in order."""
        found = []
        for runs in self.runs.values():
            oldest, newest = (bisect_right(runs, time, key=_AVAILABLE_AT) for time in (start, end))
            found += [(run.available_at, run.end) for run in runs[oldest:newest]]
        return np.array(sorted(found), np.int64).reshape(-1, 2)


@kernel
def _lay_out(runs: Runs, known_by: Ints, seen_for: int, firsts: Ints, width: int) -> Floats:
    """For each row, the newest value that was known by then for each of `width` periods, and the value before that."""
    points, known = np.full((len(firsts), width, 3), np.nan), 0
    for row, first in enumerate(firsts):
        while known < len(runs.first) and runs.available_at[known] <= known_by[row]:
            known += 1
        while known and runs.available_at[known - 1] > known_by[row]:
            known -= 1
        for run in range(known - 1, -1, -1):
            if runs.available_at[run] <= known_by[row] - seen_for:
                break
            column, start = runs.first[run] - first, runs.bounds[run]
            for at in range(max(-column, 0), min(runs.bounds[run + 1] - start, width - column)):
                if math.isnan(points[row, column + at, VALUE]):
                    points[row, column + at, VALUE] = runs.values[start + at, 0]
                    points[row, column + at, DIRECTION] = runs.values[start + at, 1]
                elif math.isnan(points[row, column + at, EARLIER]):
                    points[row, column + at, EARLIER] = runs.values[start + at, 0]
    return points
