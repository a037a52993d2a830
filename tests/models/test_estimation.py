"""The recursions against batch fits, the paper's printed equations, and known parameters."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter
from scipy.special import expit, ndtri

from galecast_models.base import NewReadings, Series
from galecast_models.levels import LEVELS
from galecast_models.paper import ar, ar_fit, bayes, nr, rls
from galecast_models.registry import MODELS

THETA, SIGMA = np.array([0.02, 1.05, -0.25]), 0.35


def logit(x, nu):
    return np.log(x**nu / (1 - x**nu))


def simulate(n, nu, seed=0):
    y = lfilter([1], [1, *-THETA[1:]], THETA[0] + np.random.default_rng(seed).normal(0, SIGMA, n))
    return Series(np.arange(n), expit(y) ** (1 / nu), np.ones(n), 48.0)


def learn(model, state, series, first):
    MODELS[model].update(state, NewReadings(series, first))
    return ar.describe(state)


def design(series, nu, order, first):
    y = logit(series.power, nu)
    return np.column_stack([np.ones(len(y) - first), *(y[first - k : -k] for k in range(1, order + 1))]), y[first:]


@pytest.mark.parametrize("nu", [0.7, 1.0, 1.8])
def test_the_batch_fit_recovers_known_parameters(nu):
    found = ar_fit.fit(simulate(40_000, nu))
    assert found.nu == pytest.approx(nu, rel=0.1)
    assert found.theta[1:3] == pytest.approx(THETA[1:], abs=0.02)
    assert found.variance**0.5 == pytest.approx(SIGMA, rel=0.05)


def test_the_lag_order_comes_from_the_partial_autocorrelations():
    orders = [ar_fit.lag_order(simulate(5000, 1.0, seed)) for seed in range(20)]
    assert min(orders) == 2 and orders.count(2) >= 13  # Four tests at 5% each leave about 81% right.


@pytest.mark.parametrize("model", ["rls", "nr", "bayes", "bayes-nu"])
def test_adaptive_methods_recover_known_parameters_and_keep_them(model):
    series = simulate(100_000, 1.6)
    found = learn(model, MODELS[model].fit(series.rows(0, 20_000), 1), series, 20_000)
    assert found["nu"] == pytest.approx(1.6, abs=0.35)
    assert found["theta"][1:3] == pytest.approx(THETA[1:], abs=0.15)
    assert found["sigma"] == pytest.approx(SIGMA, rel=0.2)


# The reconstructed sample holds bayes-nu's nu very stiffly, so all that can be asked of it is the direction.
@pytest.mark.parametrize(("model", "share_left"), [("nr", 0.45), ("bayes-nu", 0.99)])
@pytest.mark.parametrize("start", [0.8, 2.8])
def test_nu_moves_from_a_wrong_start_toward_the_truth(model, share_left, start):
    series = simulate(150_000, 1.6)
    state = MODELS[model].fit(series.rows(0, 3000), 1)
    ar.fields(state)["nu"] = start
    assert abs(learn(model, state, series, 3000)["nu"] - 1.6) < share_left * abs(start - 1.6)


def test_rls_equals_weighted_least_squares():
    series, split = simulate(4000, 1.0), 2000
    state = rls.fit(series.rows(0, split), 1)
    found = learn("rls", state, series, split)
    order = len(found["theta"]) - 1
    regressors, y = design(series, found["nu"], order, order)
    root = np.sqrt(rls.FORGETTING ** np.minimum(np.arange(len(y))[::-1], 4000 - split))
    assert found["theta"] == pytest.approx(np.linalg.lstsq(regressors * root[:, None], y * root)[0], abs=1e-6)


def test_rls_variance_keeps_most_of_its_old_value():
    series, state = simulate(3, 1.0), ar.new_state(1, THETA, 2.0, 1.0)
    [u], [y] = design(series, 1.0, 2, 2)
    weight = 1 - 1e-4 * 4 * expit(u @ THETA) * (1 - expit(u @ THETA))
    assert learn("rls", state, series, 2)["sigma"] ** 2 == pytest.approx(
        weight * 2 + (1 - weight) * (y - u @ THETA) ** 2, rel=1e-12
    )


def test_bayes_follows_the_papers_equations():
    series, split = simulate(900, 1.0), 600
    state = bayes.fit(series.rows(0, split), 1)
    start = ar.describe(state)
    mean, n = np.array(start["theta"]), len(start["theta"])
    precision, alpha = ar.fields(state)["precision"][:n, :n].copy(), ar.fields(state)["count"]
    beta = alpha * start["sigma"] ** 2
    for u, y in zip(*design(series, start["nu"], n - 1, split), strict=True):
        variance, prior = beta / alpha, 0.995 * precision + 0.005 * bayes.RESTING_PRECISION * np.eye(n)
        precision = prior + np.outer(u, u) / variance
        old, mean = mean, np.linalg.solve(precision, u * y / variance + prior @ mean)
        alpha = 0.995 * alpha + 0.5
        beta = 0.995 * beta + (y**2 + variance * (old @ prior @ old - mean @ precision @ mean)) / 2
    found = learn("bayes", state, series, split)
    assert found["theta"] == pytest.approx(mean, abs=1e-9)
    assert found["sigma"] ** 2 == pytest.approx(beta / alpha, rel=1e-8)


def log_likelihood(x, theta, variance, nu):
    y = logit(x, nu)
    error = y[0] - theta[0] - theta[1:] @ y[1:]
    return -np.log(2 * np.pi * variance) / 2 + np.log(nu / (x[0] * (1 - x[0] ** nu))) - error**2 / (2 * variance)


@pytest.mark.parametrize("seed", range(10))
def test_the_nr_gradient_matches_finite_differences(seed):
    rng = np.random.default_rng(seed)
    x, w = rng.uniform(0.01, 0.99, 3), np.array([*rng.normal(0, 0.5, 3), rng.uniform(0.1, 1), rng.uniform(0.3, 2.8)])
    nr.gradient(ar.fields(ar.new_state(1, w[:3], w[3], w[4])), logit(x, w[4]), found := np.empty(5))
    ups, downs = ([log_likelihood(x, v[:3], v[3], v[4]) for v in w + sign * 1e-6 * np.eye(5)] for sign in (1, -1))
    assert found == pytest.approx((np.array(ups) - downs) / 2e-6, rel=1e-5, abs=1e-6)


def test_the_nu_step_matches_a_numerical_minimum_of_the_papers_objective():
    x, nu, variance, theta = np.array([0.35, 0.2, 0.25]), 1.2, 0.15, np.array([-0.1, 1.1, -0.2])
    lower = np.array([[12.0, 0, 0], [-15, 14, 0], [-14, 13, 4]])
    logs = [-np.logaddexp(0, -y) / nu for y in (lower / bayes.SAMPLE_SCALE, lower.T @ theta / bayes.SAMPLE_SCALE)]

    def objective(shape):
        regressors, response = (shape * v - np.log(-np.expm1(shape * v)) for v in logs)
        return ((response - regressors.T @ theta) ** 2).sum() / (2 * variance) - log_likelihood(
            x, theta, variance, shape
        )

    best = minimize_scalar(objective, bounds=(0.1, 3), method="bounded", options={"xatol": 1e-9}).x
    step = bayes.nu_step(ar.fields(ar.new_state(1, theta, variance, nu)), logit(x, nu), np.empty(3), lower)
    assert step == pytest.approx(best - nu, rel=0.05)


def test_later_steps_match_simulated_paths():
    series = simulate(5, 1.4)
    values = MODELS["ar-l-nu"].predict(ar.new_state(8, THETA, SIGMA**2, 1.4), series, ndtri(LEVELS))
    older, newer = logit(series.power[-2:], 1.4)
    for step, noise in enumerate(np.random.default_rng(0).normal(0, SIGMA, (8, 400_000))):
        older, newer = newer, THETA[0] + THETA[1] * newer + THETA[2] * older + noise
        assert values[step, :-2] == pytest.approx(np.quantile(expit(newer) ** (1 / 1.4), LEVELS), abs=0.003)
