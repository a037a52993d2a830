"""Joining an intraday forecast and a day-ahead one: the first fades into the second as its reading grows old."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.farm import adjustments
from galecast.farm.events import CurrentDetails, CurrentForecast, Forecasts
from galecast.farm.flags import NO_OUTLOOK, OUTAGE, STORM, UNBELIEVED, of_forecast
from galecast.farm.rules import Rules
from galecast_models.base import MASSES, Floats
from galecast_models.names import CURRENT, FLEET
from galecast_models.quantile.day_ahead.model import FADE_HOURS
from galecast_models.registry import MODELS

# The hours after its reading at which an intraday forecast's weight begins to fall, and at which it is zero. A model
# that knows more stays ahead for longer.
FROM_READINGS, FROM_OUTLOOKS, FROM_NEIGHBOURS = (0.5, 2.5), (1.0, 9.0), (1.0, 12.0)


class Steps(NamedTuple):
    """The steps of a current forecast, and what is known of each."""

    origin: int
    has_outlook: NDArray[np.bool_]
    has_outage: NDArray[np.bool_]
    has_storm: NDArray[np.bool_]


def weights(intraday: Forecasts, rules: Rules, steps: Steps) -> Floats:
    """The weight of an intraday forecast at each step. It may be from an earlier origin."""
    hours_a_period = rules.period_seconds / 3600
    periods = steps.origin - intraday.origin[0] + np.arange(1, len(steps.has_outlook) + 1)
    hours_past_end = np.maximum(periods - rules.steps, 0) * hours_a_period
    is_misled = bool(intraday.flags[0] & UNBELIEVED)
    against_outlook = np.interp(periods * hours_a_period, _fade_of(intraday), (1.0, 0.0))
    if not steps.has_outlook[min(rules.steps, len(periods) - 1) :].any():
        against_outlook[:] = 1.0  # The day-ahead model learns nothing from outlooks as short as notifications.
    against_outlook[(hours_past_end > 0) | is_misled] = 0.0
    # Where there is no outlook, the day-ahead forecast soon becomes climatology, which a reading beats for hours.
    against_climatology: Floats = np.exp(-hours_past_end / FADE_HOURS)
    return np.where(steps.has_outlook, against_outlook, against_climatology).astype(float)


def _fade_of(intraday: Forecasts) -> tuple[float, float]:
    if intraday.warming_up[0]:  # It has not yet learned what the outlooks are worth.
        return FROM_READINGS
    if intraday.model == FLEET:
        return FROM_NEIGHBOURS
    return FROM_OUTLOOKS if MODELS[intraday.model].takes_covariates else FROM_READINGS


def to_period(forecast: Forecasts, last: int) -> Forecasts:
    """One forecast, cut or carried on so that it ends with this period. Its last step stands for any beyond."""
    rows = np.minimum(np.arange(last - forecast.origin[0]), forecast.values.shape[1] - 1)
    return forecast._replace(values=forecast.values[:, rows])


def blend(intraday: Forecasts | None, day_ahead: Forecasts, rules: Rules, steps: Steps) -> CurrentForecast:
    """The weighted mean of two forecasts' quantiles. It has no revision or time of issue yet."""
    count, capacity = len(steps.has_outlook), float(day_ahead.capacity[0])
    values, weight, flags = _by_step(day_ahead, steps), np.zeros(count), int(day_ahead.flags[0])
    names, is_warming_up = [day_ahead.model] * count, bool(day_ahead.warming_up[0])
    if intraday:
        weight, capacity = weights(intraday, rules, steps), max(capacity, float(intraday.capacity[0]))
        values = _weighted(_by_step(intraday, steps), values, weight, rules, capacity)
        names = [intraday.model if each >= 0.5 else day_ahead.model for each in weight.tolist()]
        flags |= int(intraday.flags[0])
        is_warming_up = bool(intraday.warming_up[0]) or (is_warming_up and bool(steps.has_outlook.any()))
    step_flags = OUTAGE * steps.has_outage | STORM * steps.has_storm | NO_OUTLOOK * (~steps.has_outlook & (weight < 1))
    forecast = Forecasts.unissued(CURRENT, np.array([steps.origin]), np.array([capacity]), is_warming_up, values[None])
    details = CurrentDetails(rules.means(values).tolist(), names, step_flags.tolist())
    return CurrentForecast(forecast._replace(flags=np.array([of_forecast(flags, step_flags)])), details)


def _by_step(forecast: Forecasts, steps: Steps) -> Floats:
    count = len(steps.has_outlook)
    values: Floats = to_period(forecast, steps.origin + count).values[0, -count:]
    return values


def _weighted(first: Floats, second: Floats, weight: Floats, rules: Rules, capacity: float) -> Floats:
    """Values by step. A step that has all its weight on one forecast is that forecast's, to the last digit."""
    values, is_mixed = np.where(weight[:, None] == 1, first, second), (weight > 0) & (weight < 1)
    mixed, share = values[is_mixed], weight[is_mixed, None]
    quantiles = share * first[is_mixed, :-MASSES] + (1 - share) * mixed[:, :-MASSES]
    adjustments.set_quantiles(mixed, quantiles, np.array(rules.levels), capacity)
    values[is_mixed] = mixed
    return values
