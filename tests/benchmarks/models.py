"""One update and one forecast at step 1, against river and ondil, on the same simulated farm and lags."""

import time
import warnings
from functools import partial

import numpy as np
from ondil.distributions import Normal
from ondil.estimators import OnlineDistributionalRegression
from river.linear_model import BayesianLinearRegression
from scipy.special import logit, ndtri

from galecast.local.simulate import simulated_power
from galecast_models.base import NewReadings, Series
from galecast_models.levels import LEVELS
from galecast_models.paper import ar_fit
from galecast_models.registry import MODELS
from tests.benchmarks.common import medians, show

N, TRAINING, Z = 30_000, 10_000, ndtri(LEVELS)
POWER = simulated_power(N, 100, 0)
SERIES = Series(np.arange(N), POWER, np.full(N, 100.0), 48.0)
PAST = SERIES.rows(0, TRAINING)
ORDER, Y = ar_fit.lag_order(PAST), logit((POWER / 100).clip(0.005, 0.995))
LAGS = np.column_stack([np.roll(Y, lag) for lag in range(1, ORDER + 1)])


def ours(name, singly):
    model = MODELS[name]
    state = model.fit(PAST, 1) if model.fit else model.start(1)
    one_by_one = (NewReadings(SERIES.rows(i - 6, i + 1), 6) for i in range(TRAINING, N))
    calls = list(one_by_one) if singly else [NewReadings(SERIES, TRAINING)]
    started = time.perf_counter()
    for readings in calls:
        model.update_and_predict(state, readings, Z)
    return (time.perf_counter() - started) / (N - TRAINING)


def river():
    model, rows = (
        BayesianLinearRegression(smoothing=0.995),
        [dict(enumerate([1.0, *row])) for row in LAGS[:5000].tolist()],
    )
    started = time.perf_counter()
    for row, y in zip(rows, Y.tolist(), strict=False):
        model.predict_dist_one(row)
        model.learn_one(row, y)
    return (time.perf_counter() - started) / len(rows)


def ondil():
    model = OnlineDistributionalRegression(
        distribution=Normal(), equation={0: "all", 1: "all"}, forget=0.0002, method="ols"
    )
    model.fit(LAGS[:TRAINING], Y[:TRAINING])
    started = time.perf_counter()
    for i in range(TRAINING, TRAINING + 100):
        model.predict_quantile(LAGS[i : i + 1], np.array(LEVELS))
        model.update(LAGS[i : i + 1], Y[i : i + 1])
    return (time.perf_counter() - started) / 100


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, peer in (("bayes", river), ("bayes-nu", river), ("online-quantile", ondil)):
        ours(name, singly=False), peer()  # Both sides compile kernels on first use, which must not be timed.
        bulk, single, theirs = medians(partial(ours, name, False), partial(ours, name, True), peer)
        times = f"{bulk * 1e6:.2f} µs ({single * 1e6:.2f} one call a reading)"
        show(
            f"`{name}`", times, f"{peer.__name__} {theirs * 1e6:.1f} µs", f"{theirs / bulk:.0f} ({theirs / single:.0f})"
        )
