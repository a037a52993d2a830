"""The regression on the wind at all sources, against a batch fit and on a site that it alone can explain."""

import numba
import numpy as np
import pytest

from galecast_models.quantile.day_ahead import wind_field
from galecast_models.quantile.day_ahead.wind_field import FEATURES, LEAST_ERROR, NOISE, WindField
from galecast_models.quantile.refine import stretch, unstretch
from galecast_models.quantile.snapshot import CHANNELS, EAST, NORTH, SPEED

SOURCES = [("low", False), ("high", False)]


@numba.njit
def learn_each(numbers, features, usual, outcomes):
    """Returns each case's error on the stretched scale, from before it was learned."""
    field, errors = numbers.view(WindField)[0], np.empty(len(outcomes))
    for i, x in enumerate(outcomes):
        errors[i] = stretch(x) - usual[i] - wind_field.correction(field, features[i])
        wind_field.learn(field, features[i], usual[i], x)
    return errors


def described(speeds, sources=SOURCES):
    """The features and the usual power of one hour, in a steady westerly of these speeds."""
    levels, features = np.zeros((len(speeds), 9, CHANNELS)), np.empty(FEATURES)
    levels[..., SPEED], levels[..., EAST], levels[..., NORTH] = np.array(speeds)[:, None], 1.0, 0.0
    usual = wind_field.describe(levels, np.ones(len(speeds)), wind_field.places_of(sources), 4, 0.0, 1.0, features)
    return features, usual


def site_where_shear_costs_power(count):
    rng = np.random.default_rng(0)
    speeds, shears = rng.uniform(0.9, 1.5, count), rng.normal(0, 0.1, count)
    hours = [described([speed - shear, speed + shear]) for speed, shear in zip(speeds, shears, strict=True)]
    features, usual = map(np.array, zip(*hours, strict=True))
    return features, usual, np.vectorize(unstretch)(usual - shears).clip(0, 1)


def test_its_weights_are_those_of_a_weighted_ridge_regression():
    (features, usual, outcomes), numbers = site_where_shear_costs_power(100), wind_field.start()
    noises = NOISE * np.maximum(abs(learn_each(numbers, features, usual, outcomes)), LEAST_ERROR)
    weighted, targets = features.T / noises, np.vectorize(stretch)(outcomes) - usual
    batch = np.linalg.solve(weighted @ features + np.eye(FEATURES), weighted @ targets)
    assert numbers.view(WindField)[0]["weights"] == pytest.approx(batch, abs=1e-3)


def test_it_learns_what_only_the_difference_between_sources_shows():
    errors = learn_each(wind_field.start(), *site_where_shear_costs_power(3000))
    assert errors[-500:].std() < 0.03  # It would be 0.1 with no correction.


def test_the_order_of_the_sources_does_not_matter():
    assert described([1.0, 1.3])[0] == pytest.approx(described([1.3, 1.0], SOURCES[::-1])[0])
