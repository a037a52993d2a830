"""A portfolio's current forecast, from its newest intraday and day-ahead forecasts."""

from dataclasses import dataclass, field

import numpy as np

from galecast.farm.events import CurrentForecast, Forecasts
from galecast.farm.flags import OUTAGE
from galecast.farm.forecasting.blend import Steps, blend, weights
from galecast.farm.forecasting.issuing import Revisions
from galecast.farm.rules import Rules
from galecast_models.names import DAY_AHEAD, FLEET


@dataclass
class PortfolioCurrent:
    """A portfolio's newest forecast by each of the two models."""

    newest: dict[str, Forecasts] = field(default_factory=dict)
    revisions: Revisions = field(default_factory=Revisions)

    def take(self, forecast: Forecasts, rules: Rules) -> CurrentForecast | None:
        """Keep one forecast. Returns the current forecast, if this changes a period that has not ended."""
        as_of, held = self.revisions.as_of(int(forecast.issued_at[0])), self.newest.get(forecast.model)
        origin = rules.origin_at(as_of)
        if not _reaches(forecast, rules, origin) or (held and held.origin[0] > forecast.origin[0]):
            return None
        self.newest[forecast.model] = forecast
        self.newest = {model: each for model, each in self.newest.items() if _reaches(each, rules, origin)}
        intraday, day_ahead = self.newest.get(FLEET), self.newest.get(DAY_AHEAD)
        periods = origin + np.arange(1, (rules.current_steps if day_ahead else rules.steps) + 1)
        has_outlook = periods <= (_last_period(day_ahead) if day_ahead else origin)
        steps = Steps(origin, has_outlook, np.full(len(periods), bool(day_ahead and day_ahead.flags[0] & OUTAGE)))
        if intraday and intraday.flags[0] & OUTAGE:
            steps.has_outage[weights(intraday, rules, steps) >= 0.5] = True
        return self.revisions.number_current(blend(intraday, day_ahead or forecast, rules, steps), rules, as_of)


def _last_period(forecast: Forecasts) -> int:
    return int(forecast.origin[0] + forecast.values.shape[1])


def _reaches(forecast: Forecasts, rules: Rules, origin: int) -> bool:
    """Whether a forecast covers the period after this origin, at the levels that are now set."""
    return bool(forecast.origin[0] <= origin < _last_period(forecast)) and forecast.has_levels(len(rules.levels))
