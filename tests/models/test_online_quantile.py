import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import norm

from galecast.local.simulate import simulated_power
from galecast_models.levels import LEVELS
from tests.data import forecast


def test_it_learns_the_true_quantiles_of_a_process_unlike_wind():
    power = 50 + lfilter([1], [1, -0.7], np.random.default_rng(0).normal(0, 5, 40_000))
    values = forecast("online-quantile", power, steps=1)[1].values[-10_001:-1, 0, :-2]
    shares = (power[-10_000:, None] < values).mean(axis=0)
    truth = 50 + 0.7 * (power[-10_001:-1, None] - 50) + 5 * norm.ppf(LEVELS)
    assert shares == pytest.approx(LEVELS, abs=0.015)  # Three standard errors at the median.
    assert np.abs(values - truth).mean() < 1.5


@pytest.mark.parametrize("minutes", [10, 30])
def test_it_learns_a_daily_cycle_at_any_period_length(minutes):
    n, per_day = 30_000, 1440 // minutes
    angle = 2 * np.pi * np.arange(n) / per_day
    power = 50 + 25 * np.sin(angle) + lfilter([1], [1, -0.9], np.random.default_rng(0).normal(0, 2, n))
    values = forecast("online-quantile", power, steps=6, period_seconds=60 * minutes)[1].values
    error = values[-5006:-6, 5, LEVELS.index(0.5)] - power[-5000:]
    assert error.std() < 0.8 * (power[-5006:-6] - power[-5000:]).std()


def test_published_levels_do_not_change_what_it_learns():
    power = simulated_power(600, 100, 0)
    few = forecast("online-quantile", power, levels=(0.1, 0.5, 0.93))[1].values
    many = forecast("online-quantile", power)[1].values
    assert np.allclose(few[..., :2], many[..., [LEVELS.index(0.1), LEVELS.index(0.5)]], atol=1e-3)
    assert (many[..., LEVELS.index(0.9)] <= few[..., 2]).all() and (few[..., 2] <= many[..., LEVELS.index(0.95)]).all()
