"""The day-ahead model's state, its `update` and its `predict`.

The network gives a starting forecast, and one refinement for all lead times learns what the farm adds to it. So the
state does not grow with the horizon. Nothing is kept of the forecasts that were issued: when a reading comes, however
late, one of them is worked out again from the runs, and learned from.
"""

import math
from typing import NamedTuple

import numpy as np

from galecast_models import names
from galecast_models.base import MASSES, Fields, Floats, Ints, Series, Source, State, clip, floats_in
from galecast_models.compiler import inline, kernel
from galecast_models.model import Model
from galecast_models.quantile import knots, refine
from galecast_models.quantile.curve import set_harmonics
from galecast_models.quantile.day_ahead import climatology, features, network, wind_field
from galecast_models.quantile.day_ahead.features import (
    AROUND_HOURS,
    FRESH_HOURS,
    LEANING_TERMS,
    Periods,
    Target,
    periods_in,
)
from galecast_models.quantile.day_ahead.wind_field import FEATURES, WindField
from galecast_models.quantile.knots import KNOTS

AS_STEP = 5  # The refinement's rates are those of this intraday step, counted from 0, whose errors are about as large.
SETTLED_DAYS = 7.0  # Until then the power curves follow the last few hours, so that errors look smaller than they are.
FADE_HOURS = 8.0  # Past the outlooks' end, the forecast turns into climatology at this pace.
DRIFT_DAYS = 400.0  # In this time, the weights may wander by as much as their prior.
ROOM_AT_BOUND, USUAL_ROOM = 0.4, 0.8
LEANING_SPREAD, LEANING_NOISE, LEAST_ERROR = 0.25, 2.5, 0.06
ANCHOR_SPREAD = 0.5
ANCHOR_DAYS = 30.0  # A state from version 1 starts with the anchor that a farm of its age would have, at this pace.
LEAST_TRUST = 0.9  # A forecast from sources that had less teaches nothing.

Regressors = np.dtype(
    [
        ("constant", "f8"),
        ("level", "f8", 2),
        ("level_by_lead", "f8"),
        ("day", "f8", 6),  # Harmonics of the time of day, as the next are of the direction.
        ("direction", "f8", 8),
        ("year", "f8", 2),
        ("year_by_day", "f8", (2, 2)),
        ("day_by_level", "f8", 4),
        ("direction_by_level", "f8", (2, 4)),
        ("direction_by_day", "f8", (2, 4)),
        ("width", "f8"),
        ("slope", "f8"),
        ("to_reading", "f8"),
        ("recent_error", "f8", 2),
    ],
    align=True,
)
Scales = np.dtype(
    [("own", "f8", refine.OWN_SCALES), ("lead", "f8"), ("fresh", "f8"), ("day", "f8", 2), ("direction", "f8", 4)],
    align=True,
)
REGRESSORS, SCALES = floats_in(Regressors), floats_in(Scales)
SPREADS = np.full(REGRESSORS, 0.02)
SPREADS[-3:] = 0.15  # How long an error lasts differs much between farms, so the weights of readings may move further.
Learned = np.dtype(
    [
        ("days_learned", "f8"),
        ("shares", "f8", climatology.BINS),
        ("refinement", refine.record_type(REGRESSORS, SCALES - refine.OWN_SCALES)),
        # How far the median is moved back to what power outlooks gave. A new farm has 1, and follows its vendor.
        ("anchor", "f8"),
        ("anchor_variance", "f8"),
    ],
    align=True,
)
RECENT, FIELD, FIELD_LEANING = "recent", "field", "field leaning"
LEANING, VARIANCE = range(2)  # The rows of what is learned of each source. It has a column for each term.
NEW_SOURCE = np.outer([0.0, LEANING_SPREAD**2], np.ones(LEANING_TERMS))


class Cases(NamedTuple):
    """The earlier forecasts to learn from, with one for some of the new readings."""

    row: Ints  # The reading's.
    origin: Ints
    newest: Ints  # The last period whose reading the forecast may use.
    levels: Floats  # By case, source, period and channel. The periods are those of `case_span`.
    errors: Floats  # By case and source.


class ReadingsAndCases(NamedTuple):
    """What the model learns from."""

    series: Series
    sources: list[Source]  # Those of the cases.
    cases: Cases


class AtOrigin(NamedTuple):
    """What one forecast is made from."""

    origin: int
    newest: int  # The last period whose reading it may use.
    steps: int
    periods_per_day: float
    sources: list[Source]
    levels: Floats  # By source, period and channel. The periods reach AROUND_HOURS beyond the origin and the last step.
    errors: Floats  # By source.
    reading_scale: float  # The capacity that the readings were shares of, over the one that the levels are shares of.


def case_span(periods_per_day: float) -> tuple[int, int]:
    """How many periods before and after its target a case needs the outlooks for."""
    around = periods_in(AROUND_HOURS, periods_per_day)
    return periods_in(FRESH_HOURS, periods_per_day) + around, around


@inline
def _recent_reading(recent: Floats, period: int) -> float:
    return float(recent[period % len(recent), 1]) if recent[period % len(recent), 0] == period else math.nan


@kernel
def readings_known(recent: Floats, first: int, count: int, newest: int) -> Floats:
    """The recent readings of `count` periods from `first` on, with NaN for any that is missing or after `newest`."""
    found = np.full(count, np.nan)
    for period in range(first, min(first + count, newest + 1)):
        found[period - first] = _recent_reading(recent, period)
    return found


@inline
def _set_harmonics(given: Fields, x: Fields) -> None:
    """Fill the regressors of the time and the direction, which say how the site differs from the outlooks."""
    set_harmonics(given.time_of_day, x.day)
    set_harmonics(given.time_of_year, x.year)
    if not math.isnan(given.direction):
        set_harmonics(given.direction, x.direction)
    for i in range(2):
        for j in range(2):
            x.year_by_day[j, i] = x.year[i] * x.day[j]
    for i in range(4):
        x.day_by_level[i] = x.day[i] * x.level[0]
        for j in range(2):
            x.direction_by_level[j, i] = x.direction[i] * x.level[j]
            x.direction_by_day[j, i] = x.direction[i] * x.day[j]


@kernel
def _start_step(numbers: Floats, quantiles: Floats, regressors: Floats, scales: Floats) -> None:
    """Write one step's stretched quantiles by the network, and the regressors that refine them."""
    network.knot_quantiles(numbers, quantiles)
    regressors[:] = 0.0
    given, x, s = numbers.view(Target)[0], regressors.view(Regressors)[0], scales.view(Scales)[0]
    level = 2 * given.level - 0.7
    x.constant, x.level[0], x.level[1], x.level_by_lead = 1.0, level, 2 * level**2 - 1, level * (given.lead - 0.7)
    x.width, x.slope = given.before[1] + given.after[1], given.after[1] - given.before[1]
    x.to_reading = given.to_reading[0]
    x.recent_error[0], x.recent_error[1] = given.recent_error[0], given.recent_error[1]
    _set_harmonics(given, x)
    s.lead, s.fresh = given.lead - 0.7, 2 * given.fades[1]
    s.day[0], s.day[1] = 0.5 * x.day[0], 0.5 * x.day[1]
    for i in range(4):
        s.direction[i] = 0.5 * x.direction[i]
    for i in range(REGRESSORS):  # Near a bound, the power responds less to anything.
        regressors[i] *= (ROOM_AT_BOUND + given.room) / (ROOM_AT_BOUND + USUAL_ROOM)


@inline
def _lean(sources: Floats, offsets: Floats, error: float, drift: float) -> None:
    """Move the sources' leanings by one step of a Kalman filter that takes them to be independent."""
    # With a noise that is in proportion to the error, the filter fits the median.
    variance = LEANING_NOISE * max(abs(error), LEAST_ERROR)
    for i in range(len(offsets)):
        for term in range(LEANING_TERMS):
            variance += sources[i, VARIANCE, term] * offsets[i, term] ** 2
    for i in range(len(offsets)):
        for term in range(LEANING_TERMS):
            if offsets[i, term]:
                own = sources[i, VARIANCE, term]
                gain = own * offsets[i, term] / variance
                sources[i, LEANING, term] += gain * error
                sources[i, VARIANCE, term] += drift * (LEANING_SPREAD**2 - own) - gain * offsets[i, term] * own


@inline
def _to_anchor(given: Fields, quantiles: Floats) -> float:
    """How far the anchor, at its full weight, moves stretched quantiles."""
    if not given.share_of_power:
        return 0.0
    gap = refine.stretch(clip(given.given, 0, 1)) - quantiles[refine.MIDDLE]
    return float(gap * given.share_of_power)


@inline
def _learn_anchor(state: Fields, given: Fields, quantiles: Floats, x: float, drift: float) -> None:
    move = _to_anchor(given, quantiles)
    if move:
        error = refine.stretch(x) - quantiles[refine.MIDDLE] - state.anchor * move
        gain = state.anchor_variance * move
        gain /= LEANING_NOISE * max(abs(error), LEAST_ERROR) + gain * move
        state.anchor = clip(state.anchor + gain * error, 0, 1)
        state.anchor_variance += (
            drift * (ANCHOR_SPREAD**2 - state.anchor_variance) - gain * move * state.anchor_variance
        )


@inline
def _learn_case(state: Fields, sources: Floats, known: Periods, at: int, x: float) -> None:
    numbers, offsets = features.describe(known, at, 1)
    given, drift = numbers[0].view(Target)[0], 1 / (24 * DRIFT_DAYS)
    if given.gap_hours or given.trust < LEAST_TRUST or state.days_learned < SETTLED_DAYS:
        return
    _lean(sources, offsets[0], x - given.level, drift)
    quantiles, regressors, scales, gain = np.empty(KNOTS), np.empty(REGRESSORS), np.empty(SCALES), np.empty(REGRESSORS)
    _start_step(numbers[0], quantiles, regressors, scales)
    refined = quantiles.copy()
    refine.apply(state.refinement, AS_STEP, regressors, scales, refined)
    _learn_anchor(state, numbers[0].view(Target)[0], refined, x, drift)
    refine.learn(state.refinement, AS_STEP, regressors, scales, quantiles, x, gain)
    refine.drift(state.refinement, SPREADS, drift)


@inline
def _learn_field(known: Periods, at: int, x: float) -> None:
    found, angle = np.empty(FEATURES), features.time_of_day(known, at)
    usual = wind_field.describe(
        known.levels, features.weights_of(known), known.places, at, angle, known.per_hour, found
    )
    if not math.isnan(usual + x):
        wind_field.learn(known.field.view(WindField)[0], found, usual, x)


@kernel
def _update(
    numbers: Floats, field: Floats, leanings: Floats, recent: Floats, readings: Series, places: Ints, cases: Cases
) -> None:
    """Learn from some readings, and from the cases whose targets they are."""
    state, per_day, case = numbers.view(Learned)[0], readings.periods_per_day, 0
    before, columns, day = len(recent) - 1, cases.levels.shape[2], int(per_day)
    for row, period in enumerate(readings.period):
        x = clip(readings.power[row] / readings.capacity[row], 0, 1)
        if case < len(cases.row) and cases.row[case] == row:
            origin, first = cases.origin[case], period - before
            known = Periods(
                cases.levels[case],
                cases.errors[case],
                places,
                field,
                leanings[:, LEANING].copy(),
                readings_known(recent, first, columns, cases.newest[case]),
                first,
                origin - first,
                per_day / 24,
                state.days_learned,
            )
            _learn_case(state, leanings, known, before, x)
            # The field learns a day late. Errors last for hours, so it would otherwise seem to have foreseen each case.
            _learn_field(known, before - day, _recent_reading(recent, period - day))
            case += 1
        state.days_learned += 1 / per_day
        climatology.update(state.shares, x, state.days_learned, 1 / per_day)
        recent[period % len(recent), 0], recent[period % len(recent), 1] = period, x


@kernel
def _predict(numbers: Floats, inputs: Floats, z: Floats) -> Floats:
    state, out = numbers.view(Learned)[0], np.empty((len(inputs), len(z) + MASSES))
    quantiles, regressors, scales = np.zeros(KNOTS), np.empty(REGRESSORS), np.empty(SCALES)
    usual = climatology.knot_quantiles(state.shares)
    below, beyond = knots.place_levels(z)
    for h in range(len(inputs)):
        given = inputs[h].view(Target)[0]
        weight = given.trust * math.exp(-given.gap_hours / FADE_HOURS)
        if weight:
            _start_step(inputs[h], quantiles, regressors, scales)
            refine.apply(state.refinement, AS_STEP, regressors, scales, quantiles)
            move = state.anchor * _to_anchor(given, quantiles)
            for k in range(KNOTS):
                quantiles[k] += move
            refine.finish(quantiles)
            knots.sort(quantiles)
        for k in range(KNOTS):
            quantiles[k] = weight * quantiles[k] + (1 - weight) * usual[k]
        knots.write(quantiles, below, beyond, out[h])
    return out


class DayAheadModel(Model[ReadingsAndCases, AtOrigin]):
    """The model `day-ahead`. Its state's named arrays are the recent readings, the wind field and the leanings."""

    name, version = names.DAY_AHEAD, 2

    def start(self, periods_per_day: float) -> State:
        """A new farm's state. Each row of its ring of readings has a period and that period's share of capacity."""
        numbers = np.zeros(floats_in(Learned))
        learned = numbers.view(Learned)[0]
        learned["shares"], learned["refinement"]["covariance"] = climatology.PRIOR, np.diag(SPREADS**2)
        learned["anchor"], learned["anchor_variance"] = 1.0, ANCHOR_SPREAD**2
        return _state(numbers, np.full((case_span(periods_per_day)[0] + 1, 2), np.nan))

    def from_version_1(self, numbers: Floats, recent: Floats, leanings: dict[Source, Floats]) -> State:
        """A state that has all that version 1 had learned. That had no anchor and no wind field."""
        state = _state(np.append(numbers, [0.0, ANCHOR_SPREAD**2]), recent)
        state.shared.view(Learned)["anchor"] = math.exp(-self.days_learned(state) / ANCHOR_DAYS)
        state.by_name |= {_name_of(source): rows for source, rows in leanings.items()}
        return state

    def update(self, state: State, readings: ReadingsAndCases) -> None:
        named, places = _leanings_of(state, readings.sources), wind_field.places_of(readings.sources)
        leanings = np.array([*named.values()])
        arrays = state.shared, state.by_name[FIELD], leanings, state.by_name[RECENT]
        _update(*arrays, readings.series, places, readings.cases)
        state.by_name |= {name: row for name, row in zip(named, leanings, strict=True) if row[LEANING].any()}

    def predict(self, state: State, known: AtOrigin, z: Floats) -> Floats:
        return _predict(state.shared, self.inputs(state, known), z)

    def climatology(self, state: State, z: Floats) -> Floats:
        """The forecast of any one step, when no outlook is near it."""
        far_from_any_outlook = np.zeros((1, features.NUMBERS))
        far_from_any_outlook.view(Target)["gap_hours"] = np.inf
        return _predict(state.shared, far_from_any_outlook, z).ravel()

    def inputs(self, state: State, known: AtOrigin) -> Floats:
        """Each step, as a Target."""
        around, width = case_span(known.periods_per_day)[1], known.levels.shape[1]
        readings = readings_known(state.by_name[RECENT], known.origin - around, width, known.newest)
        described = Periods(
            levels=known.levels,
            errors=known.errors,
            places=wind_field.places_of(known.sources),
            field=state.by_name[FIELD],
            leanings=np.array([rows[LEANING] for rows in _leanings_of(state, known.sources).values()]),
            readings=readings * known.reading_scale,
            first=known.origin - around,
            origin=around,
            per_hour=known.periods_per_day / 24,
            days_learned=self.days_learned(state),
        )
        return features.describe(described, around + 1, known.steps)[0]

    def is_finite(self, state: State) -> bool:
        leanings = (rows.sum() for name, rows in state.by_name.items() if name not in (RECENT, FIELD))
        return math.isfinite(state.shared.sum() + sum(leanings) + state.by_name[FIELD].view(WindField)["weights"].sum())

    def days_learned(self, state: State) -> float:
        return float(state.shared.view(Learned)[0]["days_learned"])


def _state(numbers: Floats, recent: Floats) -> State:
    return State(numbers, np.zeros((0, 0)), {RECENT: recent, FIELD: wind_field.start()})


def _name_of(source: Source) -> str:
    name, is_power = source
    return f"{'power' if is_power else 'wind'} {name}"


def _leanings_of(state: State, sources: list[Source]) -> dict[str, Floats]:
    """What has been learned of each source and then of the wind field, by the name of its array."""
    return {name: state.by_name.get(name, NEW_SOURCE) for name in (*map(_name_of, sources), FIELD_LEANING)}


DAY_AHEAD = DayAheadModel()
