"""One set of checks, run on every registered model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtri

from galecast.farm import checkpoint
from galecast.farm.farm import Farm
from galecast.local.simulate import simulated_power
from galecast_models.base import PADDING, PART_FEATURES, Covariates, NewReadings, Series
from galecast_models.levels import LEVELS
from galecast_models.registry import MODELS
from galecast_models.scoring import evaluate
from tests.data import FIRST, RULES, forecast, readings

pytestmark = pytest.mark.parametrize("model", MODELS)
WIND = simulated_power(3000, 100, seed=1)
LOW, HIGH = LEVELS.index(0.05), LEVELS.index(0.95)


def assert_valid(capacity, values):
    quantiles, masses = values[..., :-2], values[..., -2:]
    assert np.isfinite(values).all()
    assert (np.diff(quantiles) >= 0).all()
    assert (quantiles >= 0).all() and (quantiles <= capacity[:, None, None]).all()
    assert (masses >= 0).all() and (masses.sum(axis=-1) <= 1.0001).all()


def crps(values, power, step=1):
    return evaluate(values[:-step, step - 1].copy(), np.array(LEVELS), power[step:], np.full(len(power), 100.0))[
        1
    ].mean()


def stored(state):
    return (
        state.shared.tobytes(),
        state.by_step.tobytes(),
        {name: each.tobytes() for name, each in state.by_name.items()},
    )


@pytest.mark.parametrize("has_covariates", [False, True])
def test_update_learns_predict_changes_nothing_and_a_backlog_gives_the_same(model, has_covariates):
    method, steps, z, rng = MODELS[model], 4, ndtri(LEVELS), np.random.default_rng(0)
    period = FIRST + np.delete(np.arange(1303), [1100, 1101, 1200])
    series, first = Series(period, WIND[:1300], np.full(1300, 100.0), 48.0), 1000
    expected, reach = rng.uniform(0, 1, (300, steps + 1 + 2 * PADDING)), rng.integers(0, steps + 2, 300)
    covariates = Covariates(rng.uniform(0, 2, (300, PART_FEATURES)), expected, reach) if has_covariates else None
    new = NewReadings(series, first, covariates)
    start = method.fit(series.rows(0, first), steps) if method.fit else method.start(steps)
    at_once, silent, singly = start.copy(), start.copy(), start.copy()

    expected = method.update_and_predict(at_once, new, z)
    method.update(silent, new)
    for row in range(first, len(period)):
        method.update(singly, new.between(row, row + 1))
        before, known = stored(singly), series.rows(0, row + 1)
        for _ in range(2):
            assert np.array_equal(method.predict(singly, known, z), expected[row - first])
        assert stored(singly) == before
    assert stored(singly) == stored(silent) == stored(at_once)
    assert (stored(singly) != stored(start)) == (model not in ("ar-l", "ar-l-nu"))


def test_quantiles_are_ordered_bounded_and_agree_with_the_masses(model):
    capacity, (*_, values) = forecast(model, WIND * 1.03, steps=14)
    assert_valid(capacity, values)
    quantiles, levels = values[..., :-2], np.array(LEVELS)
    assert (quantiles == 0).any() and (quantiles == 100).any()
    for mass, tail, bound in ((values[..., -2:-1], levels, 0), (values[..., -1:], 1 - levels, 100)):
        assert (quantiles[tail < mass - 1e-3] == bound).all()
        assert (quantiles[tail > mass + 1e-3] != bound).all()


def test_forecasts_are_the_same_after_save_and_restore(model):
    rules, events = replace(RULES, models=(model,)), readings(WIND[:700])
    for cut in (1, 60, 200, 500):
        whole = Farm("F", rules)
        whole.apply(events[:cut])
        restored = checkpoint.load("F", rules, checkpoint.dump(whole))
        for ours, theirs in zip(
            whole.apply(events[cut:]).forecasts, restored.apply(events[cut:]).forecasts, strict=True
        ):
            assert np.array_equal(ours.values, theirs.values)


@pytest.mark.parametrize("cut", [50, 96, 97, 400])
def test_no_look_ahead(model, cut):
    other = np.concatenate([WIND[:cut], 3 * WIND[cut:600][::-1] + 5])
    ours, theirs = (forecast(model, power, np.nan)[1].values for power in (WIND[:600], other))
    assert np.array_equal(ours[:cut], theirs[:cut])
    assert not np.array_equal(ours[cut:], theirs[cut:])


@pytest.mark.parametrize("bound", [0.0, 100.0])
def test_the_spread_recovers_within_hours_of_sixty_days_at_a_bound(model, bound):
    after = 50 + np.cumsum(np.random.default_rng(0).normal(0, 4, 24))
    power = np.concatenate([WIND[:1500], np.full(60 * 48, bound), after])
    capacity, (*_, values) = forecast(model, power, training_days=14)
    assert_valid(capacity, values)
    width = values[-12:, 0, HIGH] - values[-12:, 0, LOW]
    assert 6 < np.median(width) < 60


@pytest.mark.parametrize("capacity", [100.0, np.nan])
@pytest.mark.parametrize("spike", [50_000, -50_000])
def test_a_wild_reading_does_the_harm_of_a_gap_and_no_more(model, capacity, spike):
    power = WIND[:1200].copy()
    power[900] = spike
    sizes, (*_, values) = forecast(model, power, capacity)
    _, (*_, gapped) = forecast(model, np.delete(power, 900), capacity, FIRST + np.delete(np.arange(1200), 900))
    assert_valid(sizes, values)
    assert sizes[900] == sizes[899]
    assert np.array_equal(values[901:], gapped[900:])


@pytest.mark.parametrize(
    "power",
    [
        np.linspace(0, 100, 900),
        np.full(900, 40.0),
        np.zeros(900),
        np.tile([0, 100.0], 450),
        np.tile([1, 99.0, 50], 300),
    ],
    ids=["ramp", "constant", "zeros", "square wave", "sawtooth"],
)
@pytest.mark.parametrize("capacity", [100.0, np.nan])
def test_unnatural_series_give_valid_forecasts(model, power, capacity):
    sizes, (*_, values) = forecast(model, power, capacity, steps=48)
    assert_valid(sizes, values)


def test_isolated_readings_are_forecast_from_but_not_learned_from(model):
    period = FIRST + np.concatenate([np.arange(500), 600 + 20 * np.arange(30)])
    power = np.concatenate([WIND[:500], np.tile([20.0, 80.0], 15)])
    farm = Farm("F", replace(RULES, models=(model,)))
    events = [event._replace(period=int(p)) for event, p in zip(readings(power, 100.0), period, strict=True)]
    farm.apply(events[:500])
    before = MODELS[model].describe(farm.head.models[model].state)
    medians = np.concatenate([f.values[:, 0, LEVELS.index(0.5)] for f in farm.apply(events[500:]).forecasts])
    assert np.abs(medians - power[500:]).max() < 20  # The reading before is 60 MW away.
    assert MODELS[model].describe(farm.head.models[model].state) == before


@pytest.mark.parametrize("minutes", [10, 30])
def test_it_is_no_worse_than_persistence_at_any_period_length(model, minutes):
    power, per_day = simulated_power(6000, 100, 2, minutes), 1440 // minutes
    options = {"period_seconds": 60 * minutes, "training_days": 14}
    ours, baseline = (forecast(name, power, **options)[1] for name in (model, "persistence"))
    assert ours.warming_up.sum() == 14 * per_day
    assert crps(ours.values, power) <= crps(baseline.values, power)
