"""Limiting forecasts for the chance that a farm shuts down in a storm."""

import numpy as np
from scipy.special import ndtri

from galecast.farm import adjustments
from galecast.farm.events import Forecasts
from galecast.farm.flags import STORM
from galecast.farm.rules import Rules
from galecast_models.base import MASSES, Floats
from galecast_models.quantile.storm import AT_RISK

PARTIAL_SHUTDOWN = 0.6  # Turbines stop one by one, over this many standard deviations of the error in the wind.


def allow_for(forecasts: Forecasts, rules: Rules, p_shutdown: Floats) -> Forecasts:
    """Forecasts of a farm that runs, limited and flagged for the chance of a shutdown at each origin and step.

    In a storm, the lowest quantiles are those of the strongest wind. So the levels below that chance fall to zero.
    Doing this twice changes nothing more.
    """
    if not (is_changed := p_shutdown > 0).any():
        return forecasts
    steps, capacity = forecasts.values[is_changed], forecasts.capacity[is_changed.nonzero()[0], None]
    running = (0.5 + (rules.z - ndtri(p_shutdown[is_changed, None])) / PARTIAL_SHUTDOWN).clip(0, 1)
    limited = np.minimum(steps[:, :-MASSES], running * capacity)
    adjustments.set_quantiles(steps, limited, np.array(rules.levels), capacity)
    values = forecasts.values.copy()
    values[is_changed] = steps
    return forecasts._replace(values=values, flags=forecasts.flags | STORM * (p_shutdown >= AT_RISK).any(axis=1))
