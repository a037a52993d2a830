"""The sum of farms' forecasts, against simulation and against a plain loop over pairs."""

from itertools import permutations

import numpy as np
import pytest

from galecast_models.quantile import portfolio
from galecast_models.quantile.knots import KNOT_LEVELS, KNOT_Z
from galecast_models.quantile.portfolio import CORRELATION_SAMPLES, Dependence

MEANS, SPREADS = np.array([200.0, 60.0, 35.0, 90.0]), np.array([30.0, 12.0, 5.0, 20.0])
NORMAL = MEANS[:, None] + SPREADS[:, None] * KNOT_Z
INNER = slice(3, -3)


def correlated_errors(correlation, count):
    covariance = (correlation + (1 - correlation) * np.eye(len(SPREADS))) * np.outer(SPREADS, SPREADS)
    return np.random.default_rng(0).multivariate_normal(0 * MEANS, covariance, count).T


def added(quantiles, correlation, scale=1.0):
    return portfolio.add_up(np.array(quantiles)[:, None], Dependence(np.array([correlation]), np.array([scale])))[0]


@pytest.mark.parametrize("correlation", [0.0, 0.3, 1.0])
def test_normal_members_give_the_quantiles_of_their_simulated_sum(correlation):
    simulated = np.quantile(MEANS.sum() + correlated_errors(correlation, 400_000).sum(axis=0), KNOT_LEVELS)
    assert added(NORMAL, correlation)[INNER] == pytest.approx(simulated[INNER], abs=0.6)


def test_one_member_or_one_beside_a_certain_one_keeps_its_own_shape():
    skewed = 100 * KNOT_LEVELS**3
    assert added([skewed], 0.3, scale=1.4) == pytest.approx(skewed)
    assert added([skewed, np.full(len(skewed), 40.0)], 0.3, scale=1.4) == pytest.approx(skewed + 40)


def test_an_outage_that_may_not_happen_stays_in_the_upper_tail():
    rng = np.random.default_rng(0)
    simulated = np.quantile(rng.normal(93, 3, 100_000) + 280 * (rng.random(100_000) < 0.07), KNOT_LEVELS)
    found = added([93 + 3 * KNOT_Z, 280.0 * (KNOT_LEVELS > 0.93)], 0.1)
    assert found[5:18] == pytest.approx(simulated[5:18], abs=4) and found[-2] > 330


@pytest.mark.parametrize(("correlation", "too_narrow"), [(0.05, 1.0), (0.5, 1.3)])
def test_the_estimate_makes_the_range_hold_and_its_correlation_is_that_of_the_pairs(correlation, too_narrow):
    errors, count = too_narrow * correlated_errors(correlation, 5000), 5000
    present = np.random.default_rng(1).random(errors.shape) < 0.9
    summaries = portfolio.summarise(NORMAL)[:, None] * present[..., None]
    found, scale = portfolio.estimate((MEANS[:, None] + errors) * present, summaries, 0.2)
    spreads, pairs = summaries[..., portfolio.SPREAD], list(permutations(range(len(MEANS)), 2))
    seen = sum((errors * present)[i] @ (errors * present)[j] for i, j in pairs)
    seen /= sum(spreads[i] @ spreads[j] for i, j in pairs)
    assert found == pytest.approx((count * seen + CORRELATION_SAMPLES * 0.2) / (count + CORRELATION_SAMPLES), abs=1e-4)
    low, high = added(NORMAL, found, scale)[portfolio.RANGE] - MEANS.sum()
    assert ((low < errors.sum(axis=0)) & (errors.sum(axis=0) < high)).mean() == pytest.approx(0.8, abs=0.015)


def test_the_correlation_of_power_is_that_of_the_simulation_whatever_is_missing():
    power = MEANS[:, None] + correlated_errors(0.7, 20_000)
    is_known = np.random.default_rng(1).random(power.shape) < 0.8
    assert portfolio.correlation_of_power(np.where(is_known, power, 999), is_known) == pytest.approx(0.7, abs=0.02)
    assert portfolio.correlation_of_power(power, is_known & False) == portfolio.USUAL_POWER_CORRELATION
