"""The day-ahead model's forecast, from the runs that were known at some time."""

from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.farm import storms
from galecast.farm.events import Forecasts
from galecast.farm.flags import OUTLOOK_MISMATCH, OUTLOOK_STALE
from galecast.farm.forecasting.outages import allow_in_day_ahead
from galecast.farm.learning.availability import Availability
from galecast.farm.learning.farm_model import NumericalFailure, to_megawatts
from galecast.farm.learning.learner import Learner
from galecast.farm.learning.sources import Sources, is_stale
from galecast.farm.recording.outlooks import Outlooks, latest_issue_time
from galecast.farm.rules import Rules
from galecast_models.base import P_ZERO, VALUE, Floats, Outlook, Source, State
from galecast_models.names import CLIMATOLOGY
from galecast_models.quantile import combine, curve, snapshot
from galecast_models.quantile import source as source_model
from galecast_models.quantile.day_ahead.model import DAY_AHEAD, AtOrigin, case_span
from galecast_models.quantile.snapshot import CHANNELS, LEVEL, SHUTDOWN, SNAPSHOT, Snapshot

if TYPE_CHECKING:
    from galecast.farm.farm import Farm

SOUND_TOP = 0.7  # The curve of a sound power outlook reaches this share of capacity at least.


class Weather(NamedTuple):
    """What a farm's outlooks say of the steps from one origin."""

    at_origin: AtOrigin  # As the model takes it.
    flags: int
    has_outlook: NDArray[np.bool_]  # For each step, whether a source that is in use has a value.
    p_shutdown: Floats  # For each step.
    capacity: float  # What the levels are shares of.


def weather(
    learner: Learner, rules: Rules, outlooks: Outlooks, origin: int, steps: int, known_by: int, capacity: float
) -> Weather:
    """The power that the runs which were known by a time, in seconds, mean for the steps from an origin."""
    per_day, around = float(rules.periods_per_day), case_span(rules.periods_per_day)[1]
    firsts, width, size = np.array([origin - around]), steps + 1 + 2 * around, capacity or 1.0
    seen = outlooks.known_by(np.array([known_by]), firsts, width, rules.period_seconds, rules.steps)
    seen = [each for each in seen if not np.isnan(each.points[0, :, VALUE]).all()]
    sources, coming = [each[:2] for each in seen], slice(around + 1, around + 1 + steps)
    snapshots = np.array([learner.sources.snapshot(each, outlooks, known_by, size, per_day) for each in sources])
    snapshots = snapshots.reshape(len(seen), SNAPSHOT)
    if capacity and learner.may_not_have_shown_capacity:
        capacity = max(capacity, _highest_power(seen, snapshots, origin - around, coming))
    levels, sizes = np.empty((len(seen), width, CHANNELS)), np.array([capacity or 1.0])
    for at, each in enumerate(seen):
        [levels[at]] = snapshot.levels(snapshots[at : at + 1], each.is_power, each.points, firsts, sizes, per_day)
    records = snapshots.view(Snapshot)[:, 0]
    reaching = [not np.isnan(each.points[0, around + 1 :, VALUE]).all() for each in seen]
    flags = _stale_flag(rules, origin, known_by, outlooks, learner.sources, set(compress(sources, reaching)))
    flags |= OUTLOOK_MISMATCH * bool(records["is_mismatched"][reaching].any())
    errors = records["squared_error"].copy()
    return Weather(
        AtOrigin(origin, origin, steps, per_day, sources, levels, errors, reading_scale=size / sizes[0]),
        flags,
        has_outlook=np.isfinite(levels[:, coming, LEVEL]).sum(axis=0) > 0,
        p_shutdown=combine.chance_of_shutdown(levels[:, None, coming, SHUTDOWN].copy(), errors[:, None].copy())[0],
        capacity=capacity,
    )


def _highest_power(seen: list[Outlook], snapshots: Floats, first: int, coming: slice) -> float:
    """The most MW that any power outlook gives for the coming periods. It is less if the meter has fallen far short."""
    highest = 0.0
    for each, record in zip(seen, snapshots.view(Snapshot)[:, 0], strict=True):
        if each.is_power:
            power = snapshot.converted(record, True, each.points[0], first, 1.0)[coming, VALUE]
            borne_out = min(curve.top(record["weights"]) / SOUND_TOP, 1.0)
            highest = max(highest, borne_out * float(np.fmax.reduce(power, initial=0.0)))
    return round(highest, 3)


def predict(learner: Learner, rules: Rules, known: Weather) -> Forecasts:
    """The model's forecast of the whole farm, before any outage is allowed for."""
    state = state_of(learner, rules)
    values = DAY_AHEAD.predict(state, known.at_origin, rules.z)
    forecast = _in_megawatts(DAY_AHEAD.name, state, rules, known.at_origin.origin, known.capacity, values)
    return storms.allow_for(forecast._replace(flags=np.array([known.flags])), rules, known.p_shutdown[None])


def with_baseline(farm: "Farm", origin: int) -> list[Forecasts]:
    """The day-ahead forecast from an origin as it is published, and climatology's. They use no later reading.

    There are none if the farm's capacity is unknown, or if the origin is before the window.
    """
    rules, window = farm.rules, farm.window
    if not (learner := farm.learner_at(origin)) or (capacity := learner.capacity_in_force) is None:
        return []
    known_by, steps = latest_issue_time(origin, rules.period_seconds), rules.day_ahead_steps
    known = weather(learner, rules, window.outlooks, origin, steps, known_by, capacity)
    forecast, state = predict(learner, rules, known), state_of(learner, rules)
    if window.outages.notices:
        outages = (learner.availability or Availability()).ahead(
            rules, window.outages, origin, steps, known_by, known.capacity
        )
        forecast = allow_in_day_ahead(forecast, rules, outages)
    usual = np.tile(DAY_AHEAD.climatology(state, rules.z), (steps, 1))
    return [forecast, _in_megawatts(CLIMATOLOGY, state, rules, origin, capacity, usual)]


def state_of(learner: Learner, rules: Rules) -> State:
    """The model's state for a farm, which has learned nothing until it has had an outlook and a reading."""
    return learner.day_ahead or DAY_AHEAD.start(rules.periods_per_day)


def _in_megawatts(model: str, state: State, rules: Rules, origin: int, capacity: float, values: Floats) -> Forecasts:
    values, sizes = values[None], np.array([capacity])
    if not capacity:
        values[:], values[..., P_ZERO] = 0.0, 1.0
    if not to_megawatts(values, sizes):
        raise NumericalFailure(DAY_AHEAD.name)
    is_warming_up = DAY_AHEAD.days_learned(state) < rules.training_days
    return Forecasts.unissued(model, np.array([origin]), sizes, is_warming_up, values)


def _stale_flag(
    rules: Rules, origin: int, known_by: int, outlooks: Outlooks, sources: Sources, reaching: set[Source]
) -> int:
    """The flag for a source that has run out. `reaching` are those that have a value for a step from this origin."""
    records = {source: state.view(source_model.SourceState)[0] for source, state in sources.states.items()}
    hours_learned = (record["agreement"]["hours_seen"] for source, record in records.items() if source in reaching)
    has_another = max(hours_learned, default=0) >= source_model.SETTLED_HOURS
    for source, record in records.items():
        if source not in reaching and record["curve"]["cases"]:
            # With a late meter, the runs that are held say how long ago a source ran out.
            ended = max(record["curve"]["seen_at"], outlooks.last_end(source, known_by))
            if is_stale((origin - ended) / rules.periods_per_day, has_another):
                return OUTLOOK_STALE
    return 0
