from itertools import combinations, pairwise

import numpy as np
import pytest
import scoringrules
from scipy.integrate import quad
from scipy.stats import norm, ttest_1samp

from galecast_models import scoring, statistics
from galecast_models.levels import LEVELS
from galecast_models.scoring import evaluate, pinball_weights, pit_range

L, WIDE = np.array(LEVELS), (-np.inf, np.inf)


def crps(quantiles, levels, *rest):
    return scoring.crps(quantiles, levels, pinball_weights(levels), *rest)


@pytest.mark.parametrize("seed", range(20))
def test_crps_matches_the_integral_of_the_squared_cdf_error(seed):
    rng = np.random.default_rng(seed)
    quantiles, outcome = np.sort(rng.normal(size=len(L))), rng.normal(0, 2)
    edges = np.sort([*quantiles, outcome])
    pieces = (
        quad(lambda z: (np.interp(z, quantiles, L, 0, 1) - (z >= outcome)) ** 2, a, b)[0] for a, b in pairwise(edges)
    )
    assert crps(quantiles, L, outcome, *WIDE) == pytest.approx(sum(pieces), rel=1e-9)


@pytest.mark.parametrize("outcome", [-3.0, 0.2, 1.0])
def test_crps_matches_scoringrules(outcome):
    fine = (np.arange(4000) + 0.5) / 4000
    assert crps(norm.ppf(fine), fine, outcome, *WIDE) == pytest.approx(
        scoringrules.crps_normal(outcome, 0, 1), rel=1e-4
    )
    members = np.interp(fine, L, norm.ppf(L))
    expected = scoringrules.crps_ensemble(outcome, members, estimator="qd", backend="numpy")
    assert crps(norm.ppf(L), L, outcome, *WIDE) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("outcome", [-2.0, 2.0])
def test_crps_of_a_uniform_with_the_outcome_outside(outcome):
    assert crps(np.array([-1.0, 1.0]), np.array([0.0, 1.0]), outcome, *WIDE) == pytest.approx(5 / 3)


def test_crps_of_equal_quantiles_is_the_absolute_error():
    assert crps(np.full(len(L), 3.0), L, 7.5, *WIDE) == pytest.approx(4.5)
    assert crps(np.full(len(L), 3.0), L, 7.5, 0.0, 5.0) == pytest.approx(2.0)


def test_pit():
    levels, forecast = np.array([0.1, 0.5, 0.9]), np.array([0, 20, 60, 0.3, 0.02])
    assert pit_range(forecast, levels, 40.0, 100.0) == pytest.approx((0.7, 0.7))
    assert pit_range(forecast, levels, -0.8, 100.0) == (0, 0.3)
    assert pit_range(forecast, levels, 70.0, 100.0) == (1, 1)
    assert pit_range(forecast, levels, 120.0, 100.0) == (0.98, 1)


def test_a_true_forecast_with_masses_at_both_bounds_is_calibrated():
    truth, n = norm(40, 60), 100_000
    quantiles = np.where(truth.ppf(L) < 0.5, 0, np.where(truth.ppf(L) > 99.5, 100, truth.ppf(L)))
    forecasts = np.tile([*quantiles, truth.cdf(0.5), truth.sf(99.5)], (n, 1))
    assert evaluate(forecasts, L, truth.rvs(n, random_state=0).clip(0, 100), np.full(n, 100.0))[2] == pytest.approx(
        L, abs=0.005
    )


def test_band_depth_matches_its_definition():
    curves = np.random.default_rng(0).integers(0, 6, (9, 12)).astype(float)
    inside = [(np.minimum(a, b) <= curves) & (curves <= np.maximum(a, b)) for a, b in combinations(curves, 2)]
    assert statistics.band_depth(curves) == pytest.approx(np.mean(inside, axis=(0, 2)))


def test_the_functional_boxplot_finds_the_median_and_the_outlier():
    box = statistics.functional_boxplot(np.array([0, 1, 2, 3, 4, 5, 40.0])[:, None] + np.arange(5))
    assert box.outlier.tolist() == [False] * 6 + [True]
    assert (box.median[0], *box.envelope[:, 0]) == (3, 0, 5)


def test_diebold_mariano_is_a_t_test_without_lags_and_keeps_its_size_with_them():
    rng = np.random.default_rng(0)
    noise = rng.normal(0.05, 1, 2000)
    assert statistics.diebold_mariano(noise, 0)[0] == pytest.approx(ttest_1samp(noise, 0).statistic, rel=1e-3)
    correlated = [np.convolve(rng.normal(size=500), np.ones(3), "valid") for _ in range(400)]
    naive, robust = (np.mean([statistics.diebold_mariano(d, lags)[1] < 0.05 for d in correlated]) for lags in (0, 7))
    assert robust < 0.1 < naive


def test_the_block_bootstrap_reflects_serial_correlation():
    rng = np.random.default_rng(0)
    rows = np.convolve(rng.normal(size=5002), np.ones(3), "valid")[:, None]
    assert statistics.block_bootstrap(rows, 30, 500, rng).std() == pytest.approx(3 * 5000**0.5, rel=0.15)
