"""A farm's current forecast: the one that is published, kept, scored and backtested."""

from typing import TYPE_CHECKING

import numpy as np

from galecast.farm import adjustments, storms
from galecast.farm.events import NEVER, CurrentForecast, Forecasts
from galecast.farm.flags import AWAITING_ACTIONS, FROZEN, OUTAGE_TOO_LARGE, OUTLOOK_LATE, OUTLOOK_STALE
from galecast.farm.forecasting import day_ahead, intraday
from galecast.farm.forecasting.blend import Steps, blend, to_period, weights
from galecast.farm.forecasting.outages import allow_in_day_ahead, allow_in_intraday
from galecast.farm.learning.availability import FLAGGED_CHANGE, Availability
from galecast.farm.learning.learner import Learner
from galecast.farm.recording import readings
from galecast.farm.recording.outlooks import Outlooks
from galecast.farm.rules import Rules
from galecast_models.base import MASSES, Floats
from galecast_models.names import FLEET
from galecast_models.quantile.storm import AT_RISK

if TYPE_CHECKING:
    from galecast.farm.farm import Farm


def forecast(farm: "Farm", as_of: int) -> CurrentForecast | None:
    """What a farm will deliver in each period that has not ended at `as_of`, in ms. This changes nothing.

    There is none while the farm's capacity is unknown.
    """
    rules, window, known_by = farm.rules, farm.window, as_of // 1000
    origin = rules.origin_at(as_of)
    if not (learner := farm.learner_at(origin)) or (capacity := learner.capacity_in_force) is None:
        return None
    near = _intraday(farm, learner, origin)
    capacity = float(near.capacity[0]) if near else capacity
    weather = _weather(farm, learner, origin, known_by, capacity, near)
    far, capacity = day_ahead.predict(learner, rules, weather), weather.capacity
    steps = Steps(origin, weather.has_outlook, np.zeros_like(weather.has_outlook), weather.p_shutdown >= AT_RISK)
    if near and weather.p_shutdown.any():
        near = _with_storms(near, rules, origin, weather.p_shutdown)
    if window.outages.notices:
        availability = learner.availability or Availability()
        ahead = availability.ahead(rules, window.outages, origin, len(steps.has_outlook), known_by, capacity)
        steps = steps._replace(has_outage=ahead.unavailable >= FLAGGED_CHANGE)
        near = near and _with_outages(farm, availability, near, far, steps, known_by)
        far = allow_in_day_ahead(far, rules, ahead)
    due_at = min(window.outlooks.due_times().values(), default=0)
    made = blend(near, far._replace(flags=far.flags | OUTLOOK_LATE * (0 < due_at < known_by)), rules, steps)
    return made._replace(details=made.details._replace(outlook_due_at=due_at))


def is_refined(farm: "Farm") -> bool:
    """Whether the farm holds its fleet's refinement of its newest intraday forecast, and not of an earlier one."""
    held, rules = farm.window.refinement, farm.rules
    if not held or len(held.values) != 8 * rules.steps * (len(rules.levels) + MASSES):  # The settings have changed.
        return False
    return (held.period, held.revision) == (farm.newest, farm.revisions.intraday)


def _intraday(farm: "Farm", learner: Learner, origin: int) -> Forecasts | None:
    """The published model's forecast from the newest reading of the last day, or the fleet's refinement of it."""
    rules, window = farm.rules, farm.window
    if not len(readings.between(window.rows, origin - rules.periods_per_day, origin + 1)):
        return None
    own = learner.predict_published(rules)
    # What the reading knew of notices and runs is out of date, and the day-ahead forecast has today's flags for both.
    own = own._replace(flags=own.flags & ~(OUTAGE_TOO_LARGE | OUTLOOK_STALE * bool(rules.day_ahead_steps)))
    if learner is not farm.head:
        return own
    if (curtailed := window.curtailed()) is not None and window.awaits_actions(curtailed):
        return intraday.raised_to(own, farm.learner_before(curtailed + 1).predict_published(rules), rules)
    return _refined(farm, own) if is_refined(farm) else own


def _refined(farm: "Farm", own: Forecasts) -> Forecasts:
    """The fleet's refinement, less what the outages that were known at its origin had done to it."""
    assert farm.window.refinement
    rules, capacity, levels = farm.rules, float(own.capacity[0]), np.array(farm.rules.levels)
    values = np.frombuffer(farm.window.refinement.values, "<f8").reshape(own.values.shape).copy()
    [published] = intraday.with_outages([own], rules, farm.head.expected_outages)
    quantiles = (values + own.values - published.values)[0, :, :-MASSES]
    if published is not own or quantiles.max() > capacity + 0.001:
        adjustments.set_quantiles(values[0], np.sort(quantiles), levels, capacity)
    return own._replace(model=FLEET, values=values)


def _weather(
    farm: "Farm", learner: Learner, origin: int, known_by: int, capacity: float, near: Forecasts | None
) -> day_ahead.Weather:
    """What the day-ahead model takes from the newest reading and runs. With no outlooks, it gives climatology."""
    rules, window = farm.rules, farm.window
    has_outlooks = bool(rules.day_ahead_steps and (window.outlooks.runs or learner.sources.states))
    count = rules.current_steps if has_outlooks else rules.steps
    outlooks = window.outlooks if has_outlooks else Outlooks()
    weather = day_ahead.weather(learner, rules, outlooks, origin, count, known_by, capacity)
    weather = weather._replace(flags=weather.flags * has_outlooks)
    # Readings that wait for their actions, or that came while a meter was sticking, may not show the wind.
    if near and near.flags[0] & (AWAITING_ACTIONS | FROZEN):
        weather = weather._replace(at_origin=weather.at_origin._replace(newest=window.curtailed() or NEVER))
    return weather


def _with_storms(near: Forecasts, rules: Rules, origin: int, p_shutdown: Floats) -> Forecasts:
    """An intraday forecast, carried on to the last step and limited by the storms in the runs that are known now."""
    past = np.zeros(origin - near.origin[0])
    return storms.allow_for(to_period(near, origin + len(p_shutdown)), rules, np.append(past, p_shutdown)[None])


def _with_outages(
    farm: "Farm", availability: Availability, near: Forecasts, far: Forecasts, steps: Steps, known_by: int
) -> Forecasts:
    """An intraday forecast, carried on for as long as it has any weight, and changed for the notices known now."""
    rules, outages, newest = farm.rules, farm.window.outages, int(near.origin[0])
    if not (count := len(np.trim_zeros(weights(near, rules, steps), "b"))):
        return near
    near = to_period(near, steps.origin + count)
    expected = np.concatenate((np.full(steps.origin - newest, np.nan), _expected_shares(far, steps)[:count]))
    around = availability.around(rules, outages, near, known_by, expected)
    is_under_way = outages.has_begun_since(newest * rules.period_seconds, known_by)
    return allow_in_intraday(near, rules, around, is_under_way)


def _expected_shares(far: Forecasts, steps: Steps) -> Floats:
    """What the outlooks expect of the whole farm at each step, as a share of capacity, and NaN where there are none."""
    middle = np.median(far.values[0, :, :-MASSES], axis=1) / max(float(far.capacity[0]), 1e-9)
    return np.where(steps.has_outlook, middle.clip(0, 1), np.nan)
