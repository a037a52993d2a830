"""The intraday models' forecasts, as they are published."""

from typing import TYPE_CHECKING

import numpy as np

from galecast.farm import adjustments
from galecast.farm.events import Forecasts
from galecast.farm.flags import AWAITING_ACTIONS
from galecast.farm.forecasting.outages import allow_in_intraday
from galecast.farm.learning.availability import ExpectedOutages
from galecast.farm.learning.learner import Learner
from galecast.farm.rules import Rules
from galecast_models.registry import MODELS

if TYPE_CHECKING:
    from galecast.farm.farm import Farm


def from_newest(learner: Learner, rules: Rules) -> list[Forecasts]:
    """Each model's forecast from a learner's newest reading."""
    return with_outages(learner.predict(rules), rules, learner.expected_outages)


def with_outages(forecasts: list[Forecasts], rules: Rules, outages: ExpectedOutages | None) -> list[Forecasts]:
    """The models' forecasts from some readings, changed for the outages that were known at each."""
    return [
        allow_in_intraday(each, rules, outages) if outages and MODELS[each.model].takes_covariates else each
        for each in forecasts
    ]


def with_late_actions(farm: "Farm", forecasts: list[Forecasts], curtailed: int) -> list[Forecasts]:
    """The same forecasts with each model's newest raised, since the readings after `curtailed` may be held back too."""
    earlier = from_newest(farm.learner_before(curtailed + 1), farm.rules)
    return [raised_to(each, before, farm.rules) for each, before in zip(forecasts, earlier, strict=True)]


def raised_to(forecasts: Forecasts, earlier: Forecasts, rules: Rules) -> Forecasts:
    """One model's forecasts, with the newest no lower than an earlier forecast of the same periods."""
    if not (capacity := float(forecasts.capacity[-1])):
        return forecasts
    values, flags, age = forecasts.values.copy(), forecasts.flags.copy(), int(forecasts.origin[-1] - earlier.origin[0])
    adjustments.raise_to_earlier(values[-1], earlier.values[0], age, np.array(rules.levels), capacity)
    flags[-1] |= AWAITING_ACTIONS
    return forecasts._replace(values=values, flags=flags)
