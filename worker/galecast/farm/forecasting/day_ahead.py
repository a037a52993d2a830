"""The day-ahead model's forecast, from the runs that were known at some time."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.farm.events import Forecasts
from galecast.farm.flags import OUTLOOK_MISMATCH, OUTLOOK_STALE
from galecast.farm.forecasting.outages import allow_in_day_ahead
from galecast.farm.learning.availability import Availability
from galecast.farm.learning.farm_model import NumericalFailure, to_megawatts
from galecast.farm.learning.learner import Learner
from galecast.farm.learning.sources import RETIRED_DAYS, Sources
from galecast.farm.recording.outlooks import Outlooks, latest_issue_time
from galecast.farm.rules import Rules
from galecast_models.base import P_ZERO, VALUE, Floats, Source, State
from galecast_models.names import CLIMATOLOGY
from galecast_models.quantile import source as source_model
from galecast_models.quantile.day_ahead.model import DAY_AHEAD, AtOrigin, case_span
from galecast_models.quantile.source import CHANNELS, LEVEL, PRIORS, SNAPSHOT, Snapshot

if TYPE_CHECKING:
    from galecast.farm.farm import Farm


class Weather(NamedTuple):
    """What a farm's outlooks say of the steps from one origin."""

    at_origin: AtOrigin  # As the model takes it.
    flags: int
    has_outlook: NDArray[np.bool_]  # For each step, whether a source that is in use has a value.


def weather(
    learner: Learner, rules: Rules, outlooks: Outlooks, origin: int, steps: int, known_by: int, capacity: float
) -> Weather:
    """The power that the runs which were known by a time, in seconds, mean for the steps from an origin."""
    per_day, around = float(rules.periods_per_day), case_span(rules.periods_per_day)[1]
    firsts, width, size = np.array([origin - around]), steps + 1 + 2 * around, capacity or 1.0
    seen = outlooks.known_by(np.array([known_by]), firsts, width, rules.period_seconds, rules.steps)
    seen = [each for each in seen if not np.isnan(each.points[0, :, VALUE]).all()]
    levels, snapshots = np.empty((len(seen), width, CHANNELS)), np.empty((len(seen), SNAPSHOT))
    for at, (name, is_power, points) in enumerate(seen):
        state = learner.sources.states.get((name, is_power), PRIORS[is_power])
        snapshots[at] = source_model.snapshot_for(state, is_power, points[0, around:], size)
        [levels[at]] = source_model.levels(snapshots[at : at + 1], is_power, points, firsts, np.array([size]), per_day)
    reaching = {each[:2] for each in seen if not np.isnan(each.points[0, around + 1 :, VALUE]).all()}
    flags = _flags(rules, origin, known_by, outlooks, learner.sources, reaching)
    flags |= OUTLOOK_MISMATCH * bool(snapshots.view(Snapshot)["is_set_aside"].any())
    errors = snapshots.view(Snapshot)["squared_error"][:, 0].copy()
    at_origin = AtOrigin(origin, origin, steps, per_day, [each[:2] for each in seen], levels, errors)
    values_by_step = np.isfinite(levels[:, around + 1 : around + 1 + steps, LEVEL]).sum(axis=0)
    return Weather(at_origin, flags, values_by_step > 0)


def predict(learner: Learner, rules: Rules, known: Weather, capacity: float) -> Forecasts:
    """The model's forecast of the whole farm, before any outage is allowed for."""
    state = state_of(learner, rules)
    values = DAY_AHEAD.predict(state, known.at_origin, rules.z)
    forecast = _in_megawatts(DAY_AHEAD.name, state, rules, known.at_origin.origin, capacity, values)
    return forecast._replace(flags=np.array([known.flags]))


def with_baseline(farm: "Farm", origin: int) -> list[Forecasts]:
    """The day-ahead forecast from an origin as it is published, and climatology's. They use no later reading.

    There are none if the farm's capacity is unknown, or if the origin is before the window.
    """
    rules, window = farm.rules, farm.window
    if not (learner := farm.learner_at(origin)) or (capacity := learner.capacity_in_force) is None:
        return []
    known_by, steps = latest_issue_time(origin, rules.period_seconds), rules.day_ahead_steps
    known = weather(learner, rules, window.outlooks, origin, steps, known_by, capacity)
    forecast, state = predict(learner, rules, known, capacity), state_of(learner, rules)
    if window.outages.notices:
        outages = (learner.availability or Availability()).ahead(
            rules, window.outages, origin, steps, known_by, capacity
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


def _flags(
    rules: Rules, origin: int, known_by: int, outlooks: Outlooks, sources: Sources, reaching: set[Source]
) -> int:
    """The flags of the sources that are in use. `reaching` are those that have a value for a step from this origin."""
    flags = 0
    for source, state in sources.states.items():
        record = state.view(source_model.Source)[0]
        if source in reaching:
            flags |= int(record["flags"]) & OUTLOOK_MISMATCH
        elif record["curve"]["cases"]:
            # With a late meter, the runs that are held say how long ago a source ran out.
            ended = max(record["curve"]["seen_at"], outlooks.last_end(source, known_by))
            flags |= OUTLOOK_STALE * bool(origin - ended <= RETIRED_DAYS * rules.periods_per_day)
    return flags
