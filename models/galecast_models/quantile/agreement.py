"""Whether a source of outlooks still agrees with the meter, and so how far to trust it.

The evidence against it is a cumulative sum (Page's CUSUM) of the log of a likelihood ratio. That sets the source's
forecast, with its usual error, against a forecast that leans mostly on the farm's mean. So a hard day for forecasting
counts only as far as ignoring the source would have done better, and the sum falls back within a day or two once the
source is right again.
"""

import math

import numpy as np

from galecast_models.base import EPSILON, Fields, clip
from galecast_models.compiler import inline

# Trust begins to fall when the sum passes SLIGHT, and the source is reported from WARNING. The sum stops at HIGHEST.
SLIGHT, WARNING, HIGHEST = 15.0, 20.0, 45.0
LEAST_TRUST = 0.25  # Climatology is seldom better than a doubtful source, so the last one is never left out whole.
FORGIVEN_PER_HOUR = 0.15
KEPT_SHARE = 0.25  # The other forecast keeps this much of the source's difference from the farm's mean.
SHORTFALL_WEIGHT = 0.5  # Power below the outlook counts for less against it, since stopped turbines explain that too.
LEAST_ERROR, START_ERROR, START_MEAN, START_MEANS_ERROR, MOST_COUNTED = 0.001, 0.05, 0.35, 0.08, 12.0
MEMORY_HOURS, MATURE_HOURS = 720.0, 168.0
LASTING_HOURS = 12.0  # Any source is right in a calm, so one that was reported for this long must earn its trust back.
RELEARN_HOURS = 96.0  # A source that has been reported for this long, while the farm ran, is learned anew.
LEAST_SKILL = 0.1  # A source that cuts the squared error of the farm's mean by less than this is of no use.
RUNNING = 0.15  # A farm that gives nothing when more than this is expected has stopped.

Agreement = np.dtype(
    [
        ("cusum", "f8"),
        ("hours_seen", "f8"),
        ("hours_reported", "f8"),
        ("usual_error", "f8"),  # A moving average of the source's squared error.
        ("mean", "f8"),  # A moving average of the power.
        ("means_error", "f8"),  # A moving average of the squared error of that mean.
    ],
    align=True,
)


def start(agreement: Fields) -> None:
    agreement["mean"], agreement["means_error"] = START_MEAN, START_MEANS_ERROR


@inline
def trust(agreement: Fields) -> float:
    return 1 - (1 - LEAST_TRUST) * clip((agreement.cusum - SLIGHT) / (HIGHEST - SLIGHT), 0, 1)


@inline
def is_mismatched(agreement: Fields) -> bool:
    """Whether the source disagrees with the meter, or has been reported for a while and is not yet trusted again."""
    return bool(agreement.cusum >= WARNING or agreement.hours_reported >= LASTING_HOURS)


@inline
def usefulness(agreement: Fields) -> float:
    """Whether the source has lately said anything of the power, from 0 to 1. A new one is taken to."""
    youth = max(1 - agreement.hours_seen / MATURE_HOURS, 0.0)
    skill = 1 - (1 - youth) * agreement.usual_error / agreement.means_error
    return clip((skill - LEAST_SKILL) / LEAST_SKILL, 0, 1)


@inline
def is_learning(agreement: Fields) -> bool:
    """Whether the source's curve may learn. A fault that passes within days then leaves no trace in it."""
    return bool(agreement.cusum < WARNING or agreement.hours_reported >= RELEARN_HOURS)


@inline
def has_stopped(expected: float, x: float) -> bool:
    return x <= EPSILON and expected > RUNNING


@inline
def _squared_error(expected: float, x: float) -> float:
    """The squared error, made larger near the bounds, where errors are usually smaller."""
    level = (x + expected) / 2
    return (x - expected) ** 2 / (0.3 + 5 * level * (1 - level))


@inline
def _usual_error(agreement: Fields) -> float:
    youth = max(1 - agreement.hours_seen / MATURE_HOURS, 0.0)
    return float(agreement.usual_error + LEAST_ERROR + START_ERROR * youth)


@inline
def _surprise(squared_error: float, usual: float) -> float:
    """Minus the log of Student's density with three degrees of freedom, up to a constant."""
    return 2 * math.log(1 + squared_error / usual / 1.5) + math.log(usual) / 2


@inline
def surprise(agreement: Fields, expected: float, x: float) -> float:
    """How unlikely the share of capacity `x` is, if the source is sound and expected another."""
    return _surprise(_squared_error(expected, x), _usual_error(agreement))


@inline
def compare(agreement: Fields, expected: float, x: float, hours: float) -> None:
    """Weigh one period of so many hours, in which the source expected one share of capacity and `x` was observed."""
    other = agreement.mean + KEPT_SHARE * (expected - agreement.mean)
    others_error = max(agreement.means_error, 2 * _usual_error(agreement))
    evidence = surprise(agreement, expected, x) - _surprise(_squared_error(other, x), others_error)
    evidence *= SHORTFALL_WEIGHT if evidence > 0 and x < expected else 1.0
    agreement.cusum = clip(agreement.cusum + hours * (evidence - FORGIVEN_PER_HOUR), 0, HIGHEST)
    if agreement.cusum >= WARNING:
        agreement.hours_reported += hours
    elif agreement.cusum <= (SLIGHT if agreement.hours_reported < RELEARN_HOURS else 0.0):
        agreement.hours_reported = 0.0
    agreement.hours_seen += hours
    if is_learning(agreement):
        rate = hours / min(agreement.hours_seen, MEMORY_HOURS)
        error = min(_squared_error(expected, x), MOST_COUNTED * _usual_error(agreement))
        agreement.usual_error += rate * (error - agreement.usual_error)
    rate = hours / min(agreement.hours_seen + MATURE_HOURS, MEMORY_HOURS)
    agreement.means_error += rate * (_squared_error(agreement.mean, x) - agreement.means_error)
    agreement.mean += rate * (x - agreement.mean)
