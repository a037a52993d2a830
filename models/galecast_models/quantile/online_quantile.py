"""`online-quantile`: `history-only`, refined by a farm's finer readings and outlooks at the steps that have either.

`history-only` learns underneath as if they did not exist, so a step that has neither gets exactly its forecast.

A step that lies past the outlooks' end takes their last value. What was learned within their reach fades there, over a
few hours, and a further refinement learns what that last value is still worth.
"""

import math
from typing import NamedTuple

import numpy as np

from galecast_models.base import (
    FIRST_THIRD,
    LAST_PART,
    LAST_THIRD,
    PADDING,
    PART_CHANGE,
    PART_FEATURES,
    Covariates,
    Fields,
    Floats,
    Ints,
    NewReadings,
    Series,
    State,
    clip,
    floats_in,
)
from galecast_models.compiler import inline, kernel
from galecast_models.model import IntradayModel, drive
from galecast_models.quantile import features, history_only, knots, refine
from galecast_models.quantile.history_only import HISTORY_ONLY
from galecast_models.quantile.knots import KNOTS
from galecast_models.quantile.refine import OWN_SCALES, stretch

FADE_HOURS = 3.0
ERROR_RATES = (0.3, 0.03)
IDLE_UNIT = 0.3  # A forecast that is narrower than this share of the usual is of a farm at a bound, or stopped.
PART_SPREAD, OUTLOOK_SPREAD, SMALL_SPREAD = 0.7, 0.3, 0.03  # Of the weights, before anything is learned.
DRIFT_DAYS = 3000.0  # In this time, the weights may wander by as much as their prior.

# These and the other records below are on `refine`'s stretched scale. "Expected" is the power that the outlooks mean.
Regressors = np.dtype(
    [
        ("last_part", "f8"),
        ("last_third", "f8"),
        ("first_third", "f8"),
        ("last_part_before", "f8"),
        ("median_move", "f8"),  # From the newest reading.
        ("move_with_parts", "f8"),
        ("toward_expected", "f8"),
        ("toward_expected_if_running", "f8"),
        ("far_from_expected", "f8"),
        ("expected_change", "f8"),
        ("expected_change_if_running", "f8"),
        ("slopes", "f8", 2),
        ("bends", "f8", 2),
        ("slopes_now", "f8", 2),
        ("errors", "f8", len(ERROR_RATES)),
        ("level", "f8"),
        ("day", "f8", 2),
        ("constant", "f8"),
    ],
    align=True,
)
Scales = np.dtype(
    [
        ("own", "f8", OWN_SCALES),
        ("has_parts", "f8"),
        ("part_change", "f8"),
        ("last_part", "f8"),
        ("expected_change", "f8"),
        ("expected_slope", "f8"),
        ("expected_level", "f8"),
        ("error_now", "f8"),
    ],
    align=True,
)
REGRESSORS, SCALES = floats_in(Regressors), floats_in(Scales)
PART_REGRESSORS, SMALL_REGRESSORS = 6, 4  # How many at the start are of finer readings, and at the end stay small.
# Past the outlooks' end, these follow the other regressors and scales. `gone` rises from 0 at that end toward 1.
PastEnd = np.dtype([("toward_expected_if_gone", "f8"), ("expected_change_if_gone", "f8")], align=True)
ALL_REGRESSORS, ALL_SCALES = REGRESSORS + floats_in(PastEnd), SCALES + 1
# The spread is far narrower with an outlook, so a step learns apart for the times when it has finer readings alone.
Refinement = refine.record_type(REGRESSORS, SCALES - OWN_SCALES)
PartsRefinement = refine.record_type(PART_REGRESSORS, SCALES - OWN_SCALES)
Step = np.dtype([("with_outlook", Refinement), ("parts_alone", PartsRefinement)], align=True)
PastEndRefinement = refine.record_type(ALL_REGRESSORS, ALL_SCALES - OWN_SCALES)
SPREADS = np.full(ALL_REGRESSORS, OUTLOOK_SPREAD)
SPREADS[:PART_REGRESSORS], SPREADS[REGRESSORS - SMALL_REGRESSORS : REGRESSORS] = PART_SPREAD, SMALL_SPREAD

# What was known at a recent origin. In the ring, each is followed by its expected power for the periods around it.
KeptCovariates = np.dtype(
    [
        ("period", "f8"),
        ("now", "f8"),
        ("last_part", "f8"),  # NaN if it has no finer readings.
        ("last_third", "f8"),
        ("first_third", "f8"),
        ("part_change", "f8"),
        ("last_part_before", "f8"),
        ("errors", "f8", len(ERROR_RATES)),  # Moving averages of power less expected power.
    ],
    align=True,
)
KEPT = floats_in(KeptCovariates)


def _new_steps(count: int) -> Floats:
    state = np.zeros((count, floats_in(Step)))
    steps = state.view(Step)
    steps["with_outlook"]["covariance"] = np.diag(SPREADS[:REGRESSORS] ** 2)
    steps["parts_alone"]["covariance"] = np.diag(SPREADS[:PART_REGRESSORS] ** 2)
    return state


def _new_past_end(count: int) -> Floats:
    state = np.zeros((count, floats_in(PastEndRefinement)))
    state.view(PastEndRefinement)["covariance"] = np.diag(SPREADS**2)
    return state


class Arrays(NamedTuple):
    """A state's arrays, and the covariates of the series' rows from `first` on, as the kernels take them."""

    shared: Floats
    by_step: Floats
    refinements: Floats  # One Step for each step.
    past_end: Floats  # One PastEndRefinement for each step, or none if the outlooks have never fallen short.
    ring: Floats  # One slot for each recent origin.
    reaches: Floats  # The outlooks' reach at each of those origins.
    newest: Floats  # The KeptCovariates of the newest reading.
    first: int
    parts: Floats
    expected: Floats
    reach: Ints


def _make_room(state: State, covariates: Covariates) -> None:
    """Add the arrays that these covariates need, or fit them to a changed horizon."""
    arrays, steps = state.by_name, state.steps
    if len(have := arrays.get("steps", ())) < steps:
        arrays["steps"] = np.vstack((*have, _new_steps(steps - len(have))))
    if len(have := arrays.get("past_end", ())) < steps and (len(have) or _falls_short(covariates, steps)):
        arrays["past_end"] = np.vstack((*have, _new_past_end(steps - len(have))))
    if len(arrays.get("ring", ())) != steps:
        arrays["ring"] = np.zeros((steps, KEPT + steps + 1 + 2 * PADDING))
        arrays["newest"] = np.zeros(KEPT)
    if len(arrays.get("reaches", ())) != steps:
        arrays["reaches"] = np.full(steps, float(steps))


def _falls_short(covariates: Covariates, steps: int) -> bool:
    """Whether the outlooks have to be carried on to reach the last step, from any of these origins."""
    return bool((~np.isnan(covariates.expected[covariates.reach < steps, -1])).any())


@inline
def _note(kept: Fields, origin: Fields, size: float, parts: Floats, expected_now: float) -> None:
    """Bring what is known up to this origin."""
    now, adjacent = stretch(origin.x), kept.period == origin.period - 1
    before = kept.now + kept.last_part - now
    kept.last_part_before = before if adjacent and not math.isnan(before) else 0.0
    kept.period, kept.now = origin.period, now
    kept.last_part = math.nan
    if not math.isnan(parts[LAST_PART]):
        kept.last_part = stretch(clip(origin.x + parts[LAST_PART] / size, 0, 1)) - now
        kept.last_third = stretch(clip(origin.x + parts[LAST_THIRD] / size, 0, 1)) - now
        kept.first_third = stretch(clip(origin.x + parts[FIRST_THIRD] / size, 0, 1)) - now
        kept.part_change = min(parts[PART_CHANGE] / size, 1.0) / features.room_at(origin.x)
    for i in range(len(ERROR_RATES)):
        error = 0.0 if math.isnan(expected_now) else now - stretch(expected_now)
        kept.errors[i] += ERROR_RATES[i] * (error - kept.errors[i])


@inline
def _or(value: float, otherwise: float) -> float:
    return otherwise if math.isnan(value) else value


@inline
def _describe_parts(kept: Fields, median: float, unit: float, x: Fields, s: Fields) -> None:
    x.last_part, x.last_third, x.first_third = kept.last_part, kept.last_third, kept.first_third
    x.last_part_before = kept.last_part_before
    x.move_with_parts = median - kept.now
    s.has_parts = 0.5
    s.part_change = math.log(0.15 + kept.part_change / unit) + 0.5
    s.last_part = 2 * math.log(1 + abs(kept.last_part) / unit) - 0.5


@inline
def _describe_outlook(
    kept: Fields, expected: Floats, h: int, at: int, median: float, unit: float, x: Fields, s: Fields
) -> None:
    """Fill the outlook's regressors for step h + 1, from its place `at`: the step's own, or the outlook's end."""
    usual = refine.usual_unit(h)
    then = expected[at]
    now = _or(expected[PADDING], kept.now)
    running = unit / (unit + IDLE_UNIT * usual) - 0.7
    x.median_move = median - kept.now
    x.toward_expected = then - median
    x.toward_expected_if_running = running * (then - median)
    x.far_from_expected = (then - median) * abs(then - median)
    x.expected_change = then - now
    x.expected_change_if_running = running * (then - now)
    for i, reach in enumerate((1, PADDING)):
        before, after = _or(expected[at - reach], then), _or(expected[at + reach], then)
        x.slopes[i] = (after - before) / 2
        x.bends[i] = (after + before) / 2 - then
    x.slopes_now[0] = _or(expected[PADDING + 1], now) - now
    x.slopes_now[1] = _or(expected[0], now) - now
    x.errors[:] = kept.errors
    x.level, x.constant = then, 1.0
    s.expected_change = 1.5 * math.log(1 + abs(then - now) / usual) - 0.7
    s.expected_slope = 1.5 * math.log(1 + (abs(x.slopes[1]) + abs(x.bends[1])) / refine.USUAL_UNIT) - 1
    s.expected_level = then
    s.error_now = 3 * abs(kept.now - now) - 0.5


@kernel
def _describe(slot: Floats, h: int, at: int, time_of_day: float, quantiles: Floats, x: Floats, s: Floats) -> None:
    """Fill the regressors and the scales of step h + 1, whose quantiles are stretched."""
    kept, expected = slot[:KEPT].view(KeptCovariates)[0], slot[KEPT:]
    x[:], s[:] = 0.0, 0.0
    regressors, scales = x[:REGRESSORS].view(Regressors)[0], s[:SCALES].view(Scales)[0]
    median, unit = quantiles[refine.MIDDLE], refine.unit_of(quantiles)
    if not math.isnan(kept.last_part):
        _describe_parts(kept, median, unit, regressors, scales)
    if not math.isnan(expected[at]):
        _describe_outlook(kept, expected, h, at, median, unit, regressors, scales)
        angle = 2 * math.pi * time_of_day
        regressors.day[0], regressors.day[1] = math.sin(angle), math.cos(angle)


@inline
def _prepare(state: Arrays, slot: int, h: int, per_day: float, quantiles: Floats, x: Floats, s: Floats) -> int:
    """Fill the regressors `x` and the scales `s` of an origin's step h + 1, and stretch its quantiles.

    Returns the number of regressors, which selects the refinement: none, finer readings, an outlook, or an outlook that
    has ended before this step. With none, the quantiles are left as they are.
    """
    kept, expected = state.ring[slot, :KEPT].view(KeptCovariates)[0], state.ring[slot, KEPT:]
    has_outlook, steps_past = not math.isnan(expected[PADDING + h + 1]), max(h + 1 - int(state.reaches[slot]), 0)
    if not has_outlook and math.isnan(kept.last_part):
        return 0
    knots.sort(quantiles)
    refine.begin(quantiles)
    at, time_of_day = PADDING + h + 1 - steps_past * has_outlook, (kept.period + h + 1) % per_day / per_day
    _describe(state.ring[slot], h, at, time_of_day, quantiles, x, s)
    if not (has_outlook and steps_past):
        return REGRESSORS if has_outlook else PART_REGRESSORS
    gone = 1 - math.exp(-steps_past * 24 / per_day / FADE_HOURS)
    within_reach = state.refinements[h].view(Step)[0].with_outlook
    if within_reach.cases:
        refined = quantiles.copy()
        refine.apply(within_reach, h, x[:REGRESSORS], s[:SCALES], refined)
        for k in range(KNOTS):
            quantiles[k] += (1 - gone) * (refined[k] - quantiles[k])
        knots.sort(quantiles)
        _describe(state.ring[slot], h, at, time_of_day, quantiles, x, s)
    regressors, past_end = x[:REGRESSORS].view(Regressors)[0], x[REGRESSORS:].view(PastEnd)[0]
    past_end.toward_expected_if_gone = gone * regressors.toward_expected
    past_end.expected_change_if_gone = gone * regressors.expected_change
    s[SCALES] = gone - 0.5
    return ALL_REGRESSORS


@inline
def _update_refinements(state: Arrays, series: Series, row: int) -> None:
    """Learn from each earlier origin that had covariates, how far off `history-only` was for this reading."""
    rows = history_only.views_of(state.shared, state.by_step).rows
    steps, past_end = state.refinements.reshape(-1).view(Step), state.past_end.reshape(-1).view(PastEndRefinement)
    period, per_day = series.period[row], series.periods_per_day
    quantiles, x, s, gain = np.empty(KNOTS), np.empty(ALL_REGRESSORS), np.empty(ALL_SCALES), np.empty(ALL_REGRESSORS)
    drift = 1 / (DRIFT_DAYS * per_day)
    for h in range(len(rows)):
        slot = history_only.origin_slot(rows, period, h)
        if slot < 0 or not _holds(state.ring[slot], period - h - 1):
            continue
        past = rows[slot].origin
        outcome = clip(series.power[row] / past.capacity, 0, 1)
        history_only.knot_quantiles(rows[h].corrections, past, h, quantiles)
        used = _prepare(state, slot, h, per_day, quantiles, x, s)
        if used == ALL_REGRESSORS:
            refine.learn(past_end[h], h, x, s, quantiles, outcome, gain)
            refine.drift(past_end[h], SPREADS, drift)
        elif used == REGRESSORS:
            refine.learn(steps[h].with_outlook, h, x[:used], s[:SCALES], quantiles, outcome, gain)
            refine.drift(steps[h].with_outlook, SPREADS, drift)
        elif used:
            refine.learn(steps[h].parts_alone, h, x[:used], s[:SCALES], quantiles, outcome, gain)
            refine.drift(steps[h].parts_alone, SPREADS, drift)


@inline
def _holds(slot: Floats, period: int) -> bool:
    """Whether a slot of the ring holds this origin."""
    return bool(slot[:KEPT].view(KeptCovariates)[0].period == period)


@inline
def update(state: Arrays, series: Series, row: int) -> None:
    _update_refinements(state, series, row)
    history = history_only.views_of(state.shared, state.by_step)
    history_only.update(history, series, row)
    slot = series.period[row] % len(state.ring)
    parts, expected = state.parts[row - state.first], state.expected[row - state.first]
    _note(
        state.newest.view(KeptCovariates)[0], history.rows[slot].origin, series.capacity[row], parts, expected[PADDING]
    )
    state.ring[slot, :KEPT], state.reaches[slot] = state.newest, state.reach[row - state.first]
    for column, share in enumerate(expected):
        state.ring[slot, KEPT + column] = share if math.isnan(share) else stretch(share)


@inline
def predict(state: Arrays, series: Series, row: int, z: Floats, out: Floats) -> None:
    rows = history_only.views_of(state.shared, state.by_step).rows
    steps, past_end = state.refinements.reshape(-1).view(Step), state.past_end.reshape(-1).view(PastEndRefinement)
    quantiles, x, s = np.empty(KNOTS), np.empty(ALL_REGRESSORS), np.empty(ALL_SCALES)
    below, beyond = knots.place_levels(z)
    slot = series.period[row] % len(rows)
    for h in range(len(out)):
        history_only.knot_quantiles(rows[h].corrections, rows[slot].origin, h, quantiles)
        used = _prepare(state, slot, h, series.periods_per_day, quantiles, x, s)
        if used == ALL_REGRESSORS:
            refine.apply(past_end[h], h, x, s, quantiles)
        elif used == REGRESSORS:
            refine.apply(steps[h].with_outlook, h, x[:used], s[:SCALES], quantiles)
        elif used:
            refine.apply(steps[h].parts_alone, h, x[:used], s[:SCALES], quantiles)
        if used:
            refine.finish(quantiles)
        knots.write(quantiles, below, beyond, out[h])


@kernel
def _run(state: Arrays, series: Series, z: Floats, out: Floats) -> None:
    drive(update, predict, state, series, state.first, z, out)


class OnlineQuantile(IntradayModel):
    """A model that runs as `history-only` until a farm first has covariates, and so costs no more until then."""

    def _drive(self, state: State, readings: NewReadings, z: Floats, out: Floats) -> None:
        if not (readings.covariates or state.by_name):
            return super()._drive(state, readings, z, out)
        series, first, covariates = readings
        covariates = covariates or Covariates.of_parts(np.full((readings.size, PART_FEATURES), np.nan), state.steps)
        if readings.size:
            _make_room(state, covariates)
        arrays = Arrays(
            shared=state.shared,
            by_step=state.by_step,
            refinements=state.by_name["steps"],
            past_end=state.by_name.get("past_end", np.zeros((0, 0))),
            ring=state.by_name["ring"],
            reaches=state.by_name["reaches"],
            newest=state.by_name["newest"],
            first=first,
            parts=covariates.parts,
            expected=covariates.expected,
            reach=covariates.reach,
        )
        _run(arrays, series, z, out)


ONLINE_QUANTILE = OnlineQuantile(
    "online-quantile", HISTORY_ONLY.start, HISTORY_ONLY.run, HISTORY_ONLY.describe, takes_covariates=True
)
