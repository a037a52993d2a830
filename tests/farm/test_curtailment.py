"""Curtailment as it happens: derived volumes, the owner's word, and actions that are late."""

import math
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest

from galecast.farm.farm import Farm
from galecast.farm.flags import AWAITING_ACTIONS
from galecast_models.scoring import evaluate
from tests.data import FIRST, RULES, readings
from tests.farm.test_farm import WIND, act, farm_after, learned, observed, read


def derived(*arguments, **options):
    return act(*arguments, **options)._replace(derived=True)


def corrected(events):
    return observed(Farm("F", RULES).apply(events))[-1][2]


@pytest.mark.parametrize("official_id", ["7", "other", ""])
def test_official_volumes_replace_derived_ones_in_any_order(official_id):
    events = [read(0, 10.0), derived(0, -20, action_id="7"), derived(0, 3, "offer", action_id="8")]
    assert corrected(events) == 44
    for order in permutations([*events, act(0, -15, action_id=official_id)]):
        assert corrected(order) == 40


def test_official_volumes_replace_only_their_own_unit_and_period():
    events = [read(0, 10.0), derived(0, -20, action_id="A/1"), derived(0, -5, action_id="B/1"), act(1, -1)]
    assert corrected([*events, act(0, -10, action_id="A/9")]) == 40
    assert corrected([*events, act(0, 0, action_id="A/9")]) == 20
    assert corrected([*events, act(0, -10, action_id="9")]) == 30


@pytest.mark.parametrize(("available", "expected"), [(118.0, 118), (15.0, 20)])
def test_available_power_stands_in_for_the_actions(available, expected):
    for order in permutations([read(0, 20.0)._replace(available=available), act(0, -28.0)]):
        assert corrected(order) == expected


def test_a_revision_that_takes_back_available_power_brings_back_the_actions():
    assert corrected([act(0, -28.0), read(0, 20.0)._replace(available=118.0), read(0, 20.0, revision=1)]) == 76


WITHHELD = np.where((np.arange(len(WIND)) % 60 < 20) & (WIND > 20), 0.9 * WIND, 0).round(2)


def curtailed(delay, rules=RULES):
    """The farm, and the forecast that went out with each reading. An action comes `delay` periods after its own."""
    bids = [act(index, -mw / 2) for index, mw in enumerate(WITHHELD.tolist()) if mw]
    events = sorted([*readings(WIND - WITHHELD, 100.0), *bids], key=lambda e: e.period + delay * hasattr(e, "side"))
    farm = Farm("F", rules)
    forecasts = farm.apply(events).forecasts[0]
    return farm, forecasts.rows(forecasts.revision == 0)


def crps(forecasts):
    return evaluate(forecasts.values[:-1, 0], np.array(RULES.levels), WIND[1:], np.ones(len(WIND)))[1].mean()


@pytest.mark.parametrize("steps", [1, 4])
def test_late_actions_cost_little_and_leave_no_trace_in_the_models(steps):
    rules = replace(RULES, steps=steps)
    (clean, first), (late, waiting), (_, unaided) = (curtailed(delay, rules) for delay in (-0.5, 1.5, 20.5))
    assert not first.flags.any() and learned(late) == learned(clean)
    assert crps(waiting) < min(1.8 * crps(first), crps(unaided) / 2)
    assert (np.diff(waiting.values[..., :-2]) >= 0).all() and waiting.values.max() <= 100
    flagged = waiting.origin[waiting.flags == AWAITING_ACTIONS] - FIRST
    assert flagged.tolist() == (np.flatnonzero(WITHHELD[:-2]) + 2).tolist()


def test_the_flag_goes_when_the_actions_come_or_the_owner_says_what_was_available():
    events = [*readings([80.0] * 3, 100.0), act(1, -10.0)]
    assert farm_after(events).apply([read(3, 5.0)]).forecasts[0].flags.tolist() == [AWAITING_ACTIONS]
    assert farm_after([*events, read(3, 5.0)]).apply([act(3, -30.0)]).forecasts[0].flags.tolist() == [0]
    assert farm_after(events).apply([read(3, 5.0)._replace(available=70.0)]).forecasts[0].flags.tolist() == [0]


def test_a_farm_learns_that_its_actions_have_become_prompt():
    farm, _ = curtailed(1.5)
    assert farm.window.lateness.periods(1800) == 2
    for index in range(len(WIND), len(WIND) + 8):
        farm.apply([act(index, -1.0), read(index, 50.0 + index % 3, capacity=math.nan)])
    assert farm.window.lateness.periods(1800) == 0


def test_a_days_recalculation_is_not_taken_for_lateness():
    farm = farm_after(readings(WIND[:300]))
    assert not farm.apply([act(index, -1.0) for index in range(252, 300)]).forecasts[0].flags.any()
