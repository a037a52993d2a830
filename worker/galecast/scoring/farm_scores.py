"""One farm's scores over some whole days. No I/O: forecasts and outcomes go in, in any order, and scores come out."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.scoring.forecasts import Block, Singles
from galecast_models.base import EPSILON, Floats, Ints
from galecast_models.compiler import kernel
from galecast_models.registry import BASELINE
from galecast_models.scoring import crps, pit_range, share_below

# The views read `marks` and a day's `sums` by these positions.
CRPS, CRPS_MW, BASELINE_CRPS, PIT_LOW, PIT_HIGH, REVISION, ON_TIME = range(7)
MARKS, SUMS = 7, 4
Flags = NDArray[np.bool_]


class Scores(NamedTuple):
    """One model's scores, by period and step. Marks are NaN where there is no score."""

    marks: Singles
    issued_at: Ints
    stored: Flags
    changed: Flags


class Days(NamedTuple):
    day: Ints
    counts: NDArray[np.int32]
    sums: Floats
    below: Singles


@kernel
def _enter(
    levels: Floats,
    steps: Ints,
    origin: Ints,
    revision: Ints,
    issued_at: Ints,
    capacity: Floats,
    values: Singles,
    period: Ints,
    observed: Floats,
    wanted: Flags,
    period_ms: int,
    marks: Singles,
    marks_issued_at: Ints,
    changed: Flags,
) -> int:
    forecast, entered = np.empty(values.shape[2]), 0
    for i in range(len(origin)):
        row = int(np.searchsorted(period, origin[i]))
        for s in range(len(steps)):
            target, h = origin[i] + steps[s], steps[s] - 1
            while row < len(period) and period[row] < target:
                row += 1
            if row == len(period) or period[row] != target or not wanted[row]:
                continue
            on_time = issued_at[i] < (target + 1) * period_ms
            # The last revision issued on time, else the first. Comparing with NaN, where none is held, is false.
            if marks[row, h, ON_TIME] == 1:
                if not on_time or revision[i] < marks[row, h, REVISION]:
                    continue
            elif not on_time and revision[i] > marks[row, h, REVISION]:
                continue
            for k in range(len(forecast)):
                forecast[k] = values[i, s, k]
            # Rounded as the quantiles were, so that equal values still tie.
            size, outcome = float(np.float32(capacity[i])), float(np.float32(observed[row]))
            clipped = crps(forecast, levels, outcome, EPSILON * size, (1 - EPSILON) * size)
            marks[row, h, CRPS] = clipped / size if size > 0 else math.nan
            marks[row, h, CRPS_MW] = crps(forecast, levels, outcome, -math.inf, math.inf)
            marks[row, h, PIT_LOW], marks[row, h, PIT_HIGH] = pit_range(forecast, levels, outcome, size)
            marks[row, h, REVISION], marks[row, h, ON_TIME] = revision[i], on_time
            marks_issued_at[row, h], changed[row] = issued_at[i], True
            entered += 1
    return entered


@kernel
def _pair(marks: Singles, changed: Flags, baseline: Singles, baseline_changed: Flags) -> None:
    for row in range(len(marks)):
        if changed[row] or baseline_changed[row]:
            for h in range(min(marks.shape[1], baseline.shape[1])):
                if not math.isnan(marks[row, h, CRPS]):
                    marks[row, h, BASELINE_CRPS], changed[row] = baseline[row, h, CRPS], True


@kernel
def _add_up(
    marks: Singles, slot: Ints, levels: Singles, counts: NDArray[np.int32], sums: Floats, below: Singles
) -> None:
    for row in range(len(marks)):
        day = slot[row]
        for h in range(marks.shape[1] if day >= 0 else 0):
            if math.isnan(marks[row, h, CRPS]):
                continue
            counts[day, h] += 1
            sums[day, h, 0] += marks[row, h, CRPS]
            sums[day, h, 1] += marks[row, h, CRPS_MW]
            if not math.isnan(marks[row, h, BASELINE_CRPS]):
                sums[day, h, 2] += marks[row, h, CRPS]
                sums[day, h, 3] += marks[row, h, BASELINE_CRPS]
            for k in range(len(levels)):
                below[day, h, k] += share_below(marks[row, h, PIT_LOW], marks[row, h, PIT_HIGH], levels[k])


class Sheet:
    def __init__(self, stored: dict[int, tuple[int, float]], new: list[tuple[int, int, float]], seconds: int) -> None:
        """`stored` maps a period to its outcome's revision and MW. `new` is (period, revision, MW) as they arrived."""
        known = dict(stored)
        for period, revision, observed in new:
            if revision >= known.get(period, (0, 0))[0]:
                known[period] = revision, observed
        periods = sorted(known)
        self.seconds, self.period = seconds, np.array(periods, np.int64)
        self.revision = np.array([known[period][0] for period in periods], np.int32)
        self.observed = np.array([known[period][1] for period in periods], float)
        self.stored = np.array([period in stored for period in periods], bool)
        self.changed = np.array([known[period] != stored.get(period) for period in periods], bool)
        self.models: dict[str, Scores] = {}

    def _scores(self, model: str, steps: int) -> Scores:
        old, rows = self.models.get(model), len(self.period)
        if old is None or old.marks.shape[1] < steps:
            marks, issued_at = np.full((rows, steps, MARKS), np.nan, np.float32), np.zeros((rows, steps), np.int64)
            if old:
                marks[:, : old.marks.shape[1]], issued_at[:, : old.marks.shape[1]] = old[:2]
            flags = old[2:] if old else (np.zeros(rows, bool), np.zeros(rows, bool))
            self.models[model] = Scores(marks, issued_at, *flags)
        return self.models[model]

    def restore(self, model: str, period: Ints, marks: Singles, issued_at: Ints) -> None:
        steps, rows = marks.shape[1], self.period.searchsorted(period)
        scores = self._scores(model, steps)
        scores.marks[rows, :steps], scores.issued_at[rows, :steps], scores.stored[rows] = marks, issued_at, True

    def enter(self, block: Block, is_new: bool) -> int:
        """Score a new block against every outcome, or an old one against the outcomes that changed."""
        marks, issued_at, _, changed = self._scores(block.model, int(block.steps[-1]))
        wanted = np.ones(len(self.period), bool) if is_new else self.changed
        return _enter(*block[1:], self.period, self.observed, wanted, self.seconds * 1000, marks, issued_at, changed)

    def pair_with_baseline(self) -> None:
        if baseline := self.models.get(BASELINE):
            for scores in self.models.values():
                _pair(scores.marks, scores.changed, baseline.marks, baseline.changed)

    def days(self, model: str, levels: Floats) -> Days:
        """The days that changed, added up afresh, so that their totals do not depend on the order of arrival."""
        scores, day = self.models[model], self.period * self.seconds // 86_400
        touched = np.array(sorted(set(day[scores.changed].tolist())), np.int64)
        slot = touched.searchsorted(day)
        slot[touched.take(slot, mode="clip") != day] = -1
        shape = len(touched), scores.marks.shape[1]
        totals = np.zeros(shape, np.int32), np.zeros((*shape, SUMS)), np.zeros((*shape, len(levels)), np.float32)
        _add_up(scores.marks, slot, levels.astype(np.float32), *totals)
        return Days(touched, *totals)
