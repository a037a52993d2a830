"""A simulated wind farm, for the demo and the tests."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from galecast_models.base import Floats


def simulated_power(periods: int, capacity: float, seed: int, period_minutes: int = 30) -> Floats:
    """Mean MW in each period: a wind speed with weather, gusty spells and a daily cycle, through a power curve."""
    rng, fine = np.random.default_rng(seed), 5
    hours, burn_in = period_minutes / 60 / fine, 1000
    n = periods * fine + burn_in

    def drift(memory_hours: float, noise: Floats) -> Floats:
        keep = np.exp(-hours / memory_hours)
        return np.asarray(lfilter([np.sqrt(1 - keep**2)], [1, -keep], noise))

    weather = drift(30, rng.normal(size=(2, n)))
    gusts = drift(1, rng.standard_t(5, n) * np.exp(0.6 * drift(6, rng.normal(size=n))))
    speed = np.hypot(*(6.5 * weather + 2)) + 0.35 * gusts + 0.5 * np.sin(2 * np.pi * np.arange(n) * hours / 24)
    speed = np.asarray(lfilter([1 - np.exp(-hours / 0.3)], [1, -np.exp(-hours / 0.3)], speed))  # A farm is wide.
    share = np.clip(1.04 / (1 + np.exp(-(speed - 8.5) / 1.5)) - 0.04, -0.003, 0.985)
    return np.asarray(capacity * share[burn_in:].reshape(periods, fine).mean(axis=1)).round(2)


def simulated_speeds(power: Floats, capacity: float, seed: int, period_minutes: int = 30) -> Floats:
    """What a weather model might say in each period: the wind behind that power, smoothed, with errors that last."""
    share = np.clip(power / capacity, 0.01, 0.97)
    speed = gaussian_filter1d(8.5 + 1.5 * np.log(share / (1 - share)), 90 / period_minutes)
    keep = np.exp(-period_minutes / 360)
    error = lfilter([np.sqrt(1 - keep**2)], [1, -keep], np.random.default_rng(seed).normal(size=len(power)))
    return np.asarray(np.maximum(speed + 0.8 * error, 0).round(2))
