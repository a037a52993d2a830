"""Readings that were curtailed by an amount that is not known."""

import numpy as np
import pytest

from galecast.farm import checkpoint
from galecast.farm.events import Interval
from galecast.farm.farm import Farm
from galecast.farm.flags import CURTAILED
from tests.data import FIRST, RULES, notice, outlook, reading, readings
from tests.farm import test_current
from tests.farm.test_farm import WIND, act, read

MEDIAN = RULES.levels.index(0.5)


def held(index, mw, **more):
    return read(index, mw, **more)._replace(is_curtailed=True)


def models(farm):
    return checkpoint.stored_learner(farm.head, RULES).models


def test_a_setpoint_teaches_nothing_is_not_frozen_and_does_not_pull_the_forecast_down():
    before, after = [*readings(WIND[:800], 100.0), read(800, 80.0)], readings(WIND[850:900], start=850)
    farm, with_a_gap = Farm("F", RULES), Farm("F", RULES)
    farm.apply(before)
    during = farm.apply(held(index, 20.0) for index in range(801, 850)).forecasts[0]
    assert (during.flags == CURTAILED).all() and during.values[0, 0, MEDIAN] > 70
    farm.apply(after)
    with_a_gap.apply([*before, *after])
    assert models(farm) == models(with_a_gap)


def test_the_forecast_rises_to_a_lower_bound_that_is_above_the_last_reading():
    events = [*readings(WIND[:800], 100.0), read(800, 10.0), held(801, 60.0)]
    assert Farm("F", RULES).apply(events).forecasts[0].values[-1, 0, MEDIAN] > 50


@pytest.mark.parametrize(
    ("later", "is_lower_bound"),
    [
        (act(0, -10.0), False),
        (act(0, 2.0, "offer"), True),
        (read(0, 20.0, revision=1), False),
        (held(0, 20.0, revision=1)._replace(available=50.0), False),
    ],
)
def test_it_is_a_lower_bound_until_something_says_how_much_was_withheld(later, is_lower_bound):
    farm = Farm("F", RULES)
    assert farm.apply([held(0, 20.0)]).observations[0].is_lower_bound == [True]
    farm = checkpoint.load("F", RULES, checkpoint.dump(farm))
    [revised] = farm.apply([later]).observations
    assert revised.revision == [1] and revised.is_lower_bound == [is_lower_bound]


def test_one_finer_reading_makes_its_period_a_lower_bound():
    parts = [each._replace(interval=Interval(at, 2)) for at, each in enumerate([held(0, 10.0), read(0, 30.0)])]
    [found] = Farm("F", RULES).apply(parts).observations
    assert found.corrected == [20] and found.is_lower_bound == [True]


def test_the_current_forecast_goes_on_from_the_outlooks_and_allows_for_an_outage():
    farm, event = Farm("F", test_current.RULES), test_current.event
    farm.apply(event(i + 1, reading("F", i, 90.0 + i % 5, capacity_mw=100.0)) for i in range(20))
    sent = outlook("F", 20, np.full(110, 14.0)), notice("F", 20, 40, 60, 100.0), reading("F", 20, 5.0, curtailed=True)
    forecast, details = farm.apply(event(21, each) for each in sent).current[-1]
    medians = forecast.values[0, :, MEDIAN]
    assert forecast.origin == [FIRST + 20] and forecast.flags[0] & CURTAILED and set(details.models) == {"day-ahead"}
    assert medians[:15].min() > 75 and medians[22:36].max() < 1
