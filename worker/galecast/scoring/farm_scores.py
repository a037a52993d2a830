"""One farm's scores over some whole days. Forecasts and outcomes go in, in any order, and scores come out."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.scoring.forecasts import IssuedForecasts, Outcome
from galecast_models.base import EPSILON, Fields, Floats, Ints, Singles
from galecast_models.compiler import inline, kernel
from galecast_models.names import baseline_of
from galecast_models.scoring import crps, pinball_weights, pit_range, place_of, quantile_at, share_below

DAY = 86_400
Mask = NDArray[np.bool_]
SmallInts = NDArray[np.int32]

# These two are stored as arrays of their fields, in this order. The views step_scores and step_totals name them again.
# One forecast step against its outcome: all NaN where there is none, and `crps` NaN at zero capacity.
SCORE_NAMES = "crps", "crps_mw", "pit_low", "pit_high", "p10_mw", "median_mw", "p90_mw"
Score = np.dtype([(name, "f4") for name in SCORE_NAMES], align=True)
# A day's sums for one step. `paired` and `baseline` are over the periods that the model and the baseline both have.
_TOTALS_NAMES = "crps", "crps_mw", "paired_crps", "baseline_crps"
_LATER_TOTALS_NAMES = "paired_crps_mw", "baseline_crps_mw", "medians", "absolute_error_mw", "error_mw"
Totals = np.dtype([(name, "f8") for name in _TOTALS_NAMES + _LATER_TOTALS_NAMES], align=True)
SCORE_FIELDS, TOTALS_FIELDS = len(Score.names or ()), len(Totals.names or ())


class Scored(NamedTuple):
    """One model's scores for some periods."""

    scores: Singles  # [row, step] is a Score.
    issued_at: Ints  # [row, step]
    revision: SmallInts  # [row, step]

    @classmethod
    def empty(cls, rows: int, steps: int) -> "Scored":
        scores = np.full((rows, steps, SCORE_FIELDS), np.nan, np.float32)
        return cls(scores, np.zeros((rows, steps), np.int64), np.zeros((rows, steps), np.int32))

    def rows(self, rows: Ints | Mask) -> "Scored":
        return Scored(self.scores[rows], self.issued_at[rows], self.revision[rows])

    def put(self, rows: Ints | slice, other: "Scored") -> None:
        """Copy other scores into these rows. They may have fewer steps."""
        steps = other.scores.shape[1]
        self.scores[rows, :steps] = other.scores
        self.issued_at[rows, :steps] = other.issued_at
        self.revision[rows, :steps] = other.revision


class ModelScores(NamedTuple):
    """One model's scores, with a row for each of the farm's outcomes."""

    scored: Scored
    stored: Mask
    changed: Mask


class DayTotals(NamedTuple):
    """One model's scores for one farm, added up by day and step."""

    day: Ints
    counts: SmallInts  # [day, step]
    sums: Floats  # [day, step] is a Totals.
    below: Singles  # [day, step, level]: how many outcomes fell below that quantile.


@inline
def _replaces(revision: int, on_time: bool, held_revision: int, held_on_time: bool) -> bool:
    """Whether a revision is scored in place of the one held. The last issued on time counts, or else the first."""
    if held_on_time:
        return on_time and revision >= held_revision
    return on_time or revision <= held_revision


@inline
def _score(score: Fields, forecast: Floats, levels: Floats, weights: Floats, outcome: float, capacity: float) -> None:
    # Rounded as the quantiles were, so that equal values still tie.
    capacity, outcome = float(np.float32(capacity)), float(np.float32(outcome))
    clipped = crps(forecast, levels, weights, outcome, EPSILON * capacity, (1 - EPSILON) * capacity)
    score.crps = clipped / capacity if capacity > 0 else math.nan
    score.crps_mw = crps(forecast, levels, weights, outcome, -math.inf, math.inf)
    score.pit_low, score.pit_high = pit_range(forecast, levels, outcome, capacity)


@kernel
def _score_forecasts(
    levels: Floats,
    steps: Ints,
    origin: Ints,
    revision: Ints,
    issued_at: Ints,
    capacity: Floats,
    values: Singles,
    period: Ints,
    observed: Floats,
    wanted: Mask,
    period_ms: int,
    numbers: Singles,
    held_issued_at: Ints,
    held_revision: SmallInts,
    changed: Mask,
) -> int:
    """Score some forecasts against the wanted outcomes, into the last four arrays. Returns how many steps were scored.

    The arrays are passed one by one, because Numba is slow to work out the type of a named tuple at each call.
    """
    scores, forecast, count = numbers.view(Score), np.empty(values.shape[2]), 0
    weights = pinball_weights(levels)
    p10, median, p90 = place_of(levels, 0.1), place_of(levels, 0.5), place_of(levels, 0.9)
    for i in range(len(origin)):
        row = int(np.searchsorted(period, origin[i]))
        for s in range(len(steps)):
            target, h = origin[i] + steps[s], steps[s] - 1
            while row < len(period) and period[row] < target:
                row += 1
            if row == len(period) or period[row] != target or not wanted[row]:
                continue
            score, end = scores[row, h, 0], (target + 1) * period_ms
            held = held_revision[row, h], held_issued_at[row, h] < end
            if not (math.isnan(score.crps_mw) or _replaces(revision[i], issued_at[i] < end, held[0], held[1])):
                continue
            for k in range(len(forecast)):
                forecast[k] = values[i, s, k]
            _score(score, forecast, levels, weights, observed[row], capacity[i])
            score.median_mw = quantile_at(forecast, median)
            score.p10_mw = quantile_at(forecast, p10) if levels[0] <= 0.1 else math.nan
            score.p90_mw = quantile_at(forecast, p90) if levels[-1] >= 0.9 else math.nan
            held_revision[row, h], held_issued_at[row, h] = revision[i], issued_at[i]
            changed[row] = True
            count += 1
    return count


@kernel
def _add_up(
    numbers: Singles, baseline_numbers: Singles, observed: Floats, day_of_row: Ints, levels: Singles, days: int
) -> tuple[SmallInts, Floats, Singles]:
    """Add up scores by day and step. Rows whose day is negative are left out."""
    scores, baselines, steps = numbers.view(Score), baseline_numbers.view(Score), numbers.shape[1]
    counts = np.zeros((days, steps), np.int32)
    sums = np.zeros((days, steps, TOTALS_FIELDS))
    below = np.zeros((days, steps, len(levels)), np.float32)
    all_totals = sums.view(Totals)
    for row, day in enumerate(day_of_row):
        if day < 0:
            continue
        for h in range(steps):
            score, totals = scores[row, h, 0], all_totals[day, h, 0]
            if math.isnan(score.crps):
                continue
            counts[day, h] += 1
            totals.crps += score.crps
            totals.crps_mw += score.crps_mw
            has_median = not math.isnan(score.median_mw)  # Release 415ffa7 stored none.
            if h < baselines.shape[1]:
                baseline = baselines[row, h, 0]
                if not math.isnan(baseline.crps):
                    totals.paired_crps += score.crps
                    totals.baseline_crps += baseline.crps
                if has_median and not math.isnan(baseline.crps_mw):
                    totals.paired_crps_mw += score.crps_mw
                    totals.baseline_crps_mw += baseline.crps_mw
            if has_median:
                totals.medians += 1
                totals.absolute_error_mw += abs(score.median_mw - observed[row])
                totals.error_mw += score.median_mw - observed[row]
            for k in range(len(levels)):
                below[day, h, k] += share_below(score.pit_low, score.pit_high, levels[k])
    return counts, sums, below


class FarmScores:
    """One farm's outcomes in time order, and each model's scores for them.

    `stored` marks the rows that the database has, and `changed` those that are new or revised.
    """

    def __init__(self, stored: dict[int, Outcome], arrived: Iterable[Outcome], period_seconds: int) -> None:
        known = dict(stored)
        for outcome in arrived:
            if outcome.period not in known or outcome.revision >= known[outcome.period].revision:
                known[outcome.period] = outcome
        self.outcomes = outcomes = sorted(known.values())
        self.period_seconds = period_seconds
        self.period = np.array([outcome.period for outcome in outcomes], np.int64)
        self.observed = np.array([outcome.mw for outcome in outcomes], float)
        self.is_lower_bound = np.array([outcome.is_lower_bound for outcome in outcomes], bool)
        self.stored = np.array([outcome.period in stored for outcome in outcomes], bool)
        self.changed = np.array([outcome != stored.get(outcome.period) for outcome in outcomes], bool)
        self.models: dict[str, ModelScores] = {}

    def _of_model(self, model: str, steps: int) -> ModelScores:
        """A model's scores, with room for at least this many steps."""
        old, rows = self.models.get(model), len(self.period)
        if old and old.scored.scores.shape[1] >= steps:
            return old
        wider = Scored.empty(rows, steps)
        if old:
            wider.put(slice(None), old.scored)
        stored, changed = (old.stored, old.changed) if old else np.zeros((2, rows), bool)
        self.models[model] = ModelScores(wider, stored, changed)
        return self.models[model]

    def restore(self, model: str, period: Ints, scored: Scored) -> None:
        held, rows = self._of_model(model, scored.scores.shape[1]), self.period.searchsorted(period)
        held.scored.put(rows, scored)
        held.stored[rows] = True
        # An outcome that has been revised to a lower bound loses the scores that it had.
        withdrawn = rows[self.is_lower_bound[rows]]
        held.scored.scores[withdrawn], held.changed[withdrawn] = np.nan, True

    def score(self, forecasts: IssuedForecasts, is_new: bool) -> int:
        """Score new forecasts against every outcome, or old ones against those that changed. Returns how many steps."""
        held = self._of_model(forecasts.model, int(forecasts.steps[-1]))
        wanted = ~self.is_lower_bound & (is_new | self.changed)
        return _score_forecasts(
            levels=forecasts.levels,
            steps=forecasts.steps,
            origin=forecasts.origin,
            revision=forecasts.revision,
            issued_at=forecasts.issued_at,
            capacity=forecasts.capacity,
            values=forecasts.values,
            period=self.period,
            observed=self.observed,
            wanted=wanted,
            period_ms=self.period_seconds * 1000,
            numbers=held.scored.scores,
            held_issued_at=held.scored.issued_at,
            held_revision=held.scored.revision,
            changed=held.changed,
        )

    def day_totals(self, model: str, levels: Floats) -> DayTotals:
        """The days that changed, added up afresh, so that their totals do not depend on the order of arrival."""
        held, day = self.models[model], self.period * self.period_seconds // DAY
        baseline = self.models.get(baseline_of(model))
        changed = held.changed | (held.stored & baseline.changed) if baseline else held.changed
        touched = np.array(sorted(set(day[changed].tolist())), np.int64)
        day_of_row = touched.searchsorted(day)
        day_of_row[np.append(touched, -1)[day_of_row] != day] = -1
        against = baseline.scored if baseline else Scored.empty(len(day), 0)
        counts, sums, below = _add_up(
            held.scored.scores, against.scores, self.observed, day_of_row, levels.astype(np.float32), len(touched)
        )
        return DayTotals(touched, counts, sums, below)
