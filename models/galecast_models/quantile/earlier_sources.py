"""Reads what releases up to 0.2.0 stored of a source."""

import math

import numpy as np

from galecast_models.base import Floats, floats_in
from galecast_models.quantile import agreement, run_checks
from galecast_models.quantile.curve import Curve
from galecast_models.quantile.source import PRIORS, SourceState

# Format 2 stored the curve alone, so its other fields are read as zeros.
EarlierSource = np.dtype(
    [
        ("curve", Curve),
        ("unit", "f8"),
        ("cusum", "f8"),
        ("is_set_aside", "f8"),
        ("hours_seen", "f8"),
        ("usual_error", "f8"),
        ("usual_speed", "f8"),
        ("trial_of_units", "f8", 12),
        ("flags", "f8"),
    ],
    align=True,
)
EARLIER_HIGHEST = 130.0


def restore(stored: Floats, is_power: bool) -> Floats:
    """A source's state, with its curve, its unit and its usual error. Its cut-out speed starts as any source's does."""
    earlier = np.pad(stored, (0, floats_in(EarlierSource) - len(stored))).view(EarlierSource)[0]
    state = PRIORS[is_power].copy()
    source = state.view(SourceState)[0]
    source["curve"], source["flags"] = earlier["curve"], earlier["flags"]
    for name in ("hours_seen", "usual_error"):
        source["agreement"][name] = earlier[name]
    share = max(earlier["cusum"] / EARLIER_HIGHEST, earlier["is_set_aside"])
    source["agreement"]["cusum"] = share * agreement.HIGHEST
    run_checks.start(source["runs"], is_power, int(earlier["unit"]))
    source["runs"]["hours_seen"] = earlier["hours_seen"]
    if not is_power and earlier["usual_speed"] > 0:
        source["runs"]["usual_level"] = math.log(earlier["usual_speed"])
    return state
