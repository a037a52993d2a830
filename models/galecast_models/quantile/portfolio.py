"""The forecast of a sum of farms, from the quantiles of each and two numbers for how their errors go together.

Its mean is the sum of their means. With s for a member's spread, and one correlation r for every pair,

    spread = sqrt(sum(s^2) + r (sum(s)^2 - sum(s^2)))

Its shape is that of the members' summed quantiles with the weight spread / sum(s), and otherwise normal. So it keeps
the shape of a member that has nearly all of the uncertainty, as one with a doubtful outage does.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast_models.base import Floats
from galecast_models.quantile.knots import KNOT_LEVELS, KNOT_WIDTH, KNOT_Z

RANGE = KNOT_LEVELS.searchsorted([0.1, 0.9])  # The knots of the range whose share of outcomes sets the scale.
HELD = 0.8
MEAN, SPREAD, TO_LOW, TO_HIGH = range(4)  # The numbers of a summary.
SUMMARY_NUMBERS = 4
# What is assumed before any error is known, and how many errors each guess is worth.
USUAL_SCALE, SCALE_SAMPLES, CORRELATION_SAMPLES = 1.05, 60, 12
USUAL_POWER_CORRELATION = 0.5
LEAST_SCALE, MOST_SCALE = 0.7, 1.6
# The scale applies in full once the other members have about a quarter of the largest one's spread.
SCALE_ONSET = 3.0
TINY = 1e-12


class Dependence(NamedTuple):
    """How the members' errors go together. Each array has a number for each step."""

    correlation: Floats
    scale: Floats  # The factor on the spread that makes the 80% range hold 80% of outcomes.


def summarise(quantiles: Floats) -> Floats:
    """Quantiles at the knots as their mean, their spread, and the distances from the mean to the ends of the range."""
    mean = quantiles @ KNOT_WIDTH
    deviations = quantiles - mean[..., None]
    spread = np.sqrt(deviations**2 @ KNOT_WIDTH)
    return np.concatenate((mean[..., None], spread[..., None], deviations[..., RANGE]), axis=-1)


def add_up(quantiles: Floats, dependence: Dependence) -> Floats:
    """The sum's quantiles by step and knot, from the members', which are by member, step and knot."""
    summaries = summarise(quantiles)
    mean, spreads = summaries[..., MEAN].sum(axis=0)[:, None], summaries[..., SPREAD]
    deviations = _deviations(spreads, quantiles.sum(axis=0) - mean, KNOT_Z, dependence.correlation)
    # A portfolio of one farm is that farm, so the scale has no say where one member has all of the spread.
    from_others = 1 - ((spreads**2).sum(axis=0) + TINY) / (spreads.sum(axis=0) ** 2 + TINY)
    scale = dependence.scale ** np.minimum(SCALE_ONSET * from_others, 1.0)
    return np.asarray(mean + scale[:, None] * deviations)


def estimate(outcomes: Floats, summaries: Floats, usual_correlation: float) -> tuple[float, float]:
    """The correlation and the scale that past errors show.

    Both arrays are by member and sample, and are zero where a member has no error.
    """
    errors, spreads = outcomes - summaries[..., MEAN], summaries[..., SPREAD]
    has_pair, correlation = _has_pair(spreads), _correlation(errors, spreads, usual_correlation)
    if not (count := int(has_pair.sum())):
        return correlation, USUAL_SCALE
    summed = summaries[..., [TO_LOW, TO_HIGH]].sum(axis=0)
    to_low, to_high = _deviations(spreads, summed, KNOT_Z[RANGE], correlation)[has_pair].T
    error = errors.sum(axis=0)[has_pair]
    needed = np.quantile(abs(error) / np.maximum(np.where(error < 0, -to_low, to_high), TINY), HELD)
    scale = (count * np.clip(needed, LEAST_SCALE, MOST_SCALE) + SCALE_SAMPLES * USUAL_SCALE) / (count + SCALE_SAMPLES)
    return correlation, float(scale)


def correlation_of_power(outcomes: Floats, is_known: NDArray[np.bool_]) -> float:
    """How the members' power goes together, which is how their errors do when nothing is known of the weather."""
    count = np.maximum(is_known.sum(axis=1, keepdims=True), 1)
    errors = (outcomes - (outcomes * is_known).sum(axis=1, keepdims=True) / count) * is_known
    spreads = np.sqrt((errors**2).sum(axis=1, keepdims=True) / count) * is_known
    return _correlation(errors, spreads, USUAL_POWER_CORRELATION)


def _correlation(errors: Floats, spreads: Floats, usual: float) -> float:
    """The one correlation that gives the errors' sum its variance, drawn toward the usual one while samples are few."""
    if not (count := int(_has_pair(spreads).sum())):
        return usual
    seen = np.clip(_sum_over_pairs(errors).sum() / _sum_over_pairs(spreads).sum(), 0, 1)
    return float((count * seen + CORRELATION_SAMPLES * usual) / (count + CORRELATION_SAMPLES))


def _has_pair(spreads: Floats) -> NDArray[np.bool_]:
    """For each sample, whether two members have a spread."""
    return np.asarray(_sum_over_pairs(spreads) > TINY * spreads.sum(axis=0) ** 2)


def _sum_over_pairs(values: Floats) -> Floats:
    """The sum of the products of every two different members' values. Its work is only that of one sum."""
    return np.asarray(values.sum(axis=0) ** 2 - (values**2).sum(axis=0))


def _deviations(spreads: Floats, summed: Floats, z: Floats, correlation: Floats | float) -> Floats:
    """How far the sum's quantiles lie from its mean. `summed` is how far the members' do, added up."""
    spread = np.sqrt((spreads**2).sum(axis=0) + correlation * _sum_over_pairs(spreads))[:, None]
    weight = spread / np.maximum(spreads.sum(axis=0), TINY)[:, None]
    return np.asarray(weight**2 * summed + (1 - weight) * spread * z)
