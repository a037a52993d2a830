"""The chance that a farm shuts down in the wind that a source gives.

A farm sees few storms, so its cut-out speed starts from what is usual for turbines. That is stated relative to the
midpoint of the source's power curve, which makes it hold at any height. The readings then correct it, by a logistic
regression with one weight.
"""

import math

import numpy as np

from galecast_models.base import Fields
from galecast_models.compiler import inline

CutOut = np.dtype([("shift", "f8"), ("variance", "f8")], align=True)  # Of the log of the speed, from the usual one.

USUAL_CUT_OUT, USUAL_MIDPOINT = 24.0, 8.5  # In m/s at the hub.
FOLLOWS_MIDPOINT = 0.8  # Below 1, since the wind near the ground comes closer to the hub's in a storm.
LEAST_MIDPOINT = 0.85  # Of the usual speed. A curve that is nearly flat may have its midpoint in a calm.
PRIOR_VARIANCE, LEAST_VARIANCE = 0.1**2, 0.04**2
SPEED_ERROR = 0.06  # The logistic scale of the error in the log of a forecast speed.
RESTART = 0.1  # Turbines that have stopped wait for the log of the speed to fall this much further.
ERROR_HOURS = 6.0  # Readings this far apart count as separate evidence.
P_OTHER_STOP = 0.08  # The chance that a farm is mostly stopped in a gale for another reason.
LEAST_CHANCE = 0.02  # A smaller chance changes no forecast and teaches nothing.
AT_RISK = 0.1  # A step has the flag `storm` from this chance on.


@inline
def speed_of(cut_out: Fields, midpoint: float, usual_speed: float) -> float:
    """The speed, as the source gives it, at which a shutdown is as likely as not."""
    midpoint = max(midpoint, LEAST_MIDPOINT * usual_speed)
    return float(USUAL_CUT_OUT * (midpoint / USUAL_MIDPOINT) ** FOLLOWS_MIDPOINT * math.exp(cut_out.shift))


@inline
def scale_of(cut_out: Fields) -> float:
    """The logistic scale of a forecast, which allows for the cut-out speed being uncertain too."""
    return math.sqrt(SPEED_ERROR**2 + math.pi / 8 * cut_out.variance)


@inline
def chance(speed: float, cut_out_speed: float, scale: float, chance_before: float) -> float:
    """The chance of a shutdown in one period, given the chance in the period before. It is zero for NaN."""
    if not speed > cut_out_speed / 2:
        return 0.0
    found = 1 / (1 + math.exp(-(math.log(speed / cut_out_speed) + RESTART * chance_before) / scale))
    return found if found >= LEAST_CHANCE else 0.0


@inline
def learn(cut_out: Fields, p_shutdown: float, is_stopped: bool, hours: float) -> None:
    """Learn from one period that had this chance of a shutdown."""
    p_was_storm = p_shutdown / (p_shutdown + P_OTHER_STOP * (1 - p_shutdown)) if is_stopped else 0.0
    weight, scale = hours / ERROR_HOURS, scale_of(cut_out)
    precision = 1 / cut_out.variance + weight * p_shutdown * (1 - p_shutdown) / scale**2
    cut_out.variance = max(1 / precision, LEAST_VARIANCE)
    cut_out.shift -= weight * cut_out.variance / scale * (p_was_storm - p_shutdown)
