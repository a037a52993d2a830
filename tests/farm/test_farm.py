import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from galecast.farm import checkpoint
from galecast.farm.events import Action, Output, Reading
from galecast.farm.farm import Farm
from galecast.local.simulate import simulated_power
from tests.data import FIRST, RULES, forecast, readings
from tests.faults.harness import LONG

WIND = simulated_power(1500, 100, seed=3)


def act(index, volume, side="bid", action_id="", revision=0):
    return Action(FIRST + index, revision, 0, side, action_id, volume)


def read(index, power, revision=0, capacity=math.nan):
    return Reading(FIRST + index, revision, 0, power, capacity)


def observed(output):
    return [row for o in output.observations for row in zip(o.period - FIRST, o.revision, o.corrected, strict=True)]


def learned(farm):
    states = {
        name: (m.state.shared.tobytes(), m.state.by_step.tobytes(), m.fitted) for name, m in farm.head.models.items()
    }
    return farm.head.feed.tobytes(), farm.head.power.tobytes(), states


def farm_after(events, rules=RULES):
    farm = Farm("F", rules)
    farm.apply(events)
    return farm


@pytest.mark.parametrize("bid", [-28.0, 28.0])
def test_correction(bid):
    assert observed(Farm("F", RULES).apply([act(0, bid), act(0, 9.0, "offer"), read(0, 62.0)])) == [(0, 0, 100.0)]


def test_correction_uses_the_period_length():
    assert observed(Farm("F", replace(RULES, period_seconds=600)).apply([act(0, -5.0), read(0, 10.0)])) == [
        (0, 0, 40.0)
    ]


def test_actions_add_up_replace_and_withdraw():
    events = [
        read(0, 10.0),
        act(0, -1, action_id="a"),
        act(0, -2, action_id="b"),
        act(0, -4, action_id="a", revision=1),
    ]
    events += [act(0, -9, action_id="a"), act(0, 0, action_id="b")]
    assert observed(Farm("F", RULES).apply(events)) == [(0, 0, 10), (0, 1, 12), (0, 2, 16), (0, 3, 22), (0, 4, 18)]


def test_the_highest_settlement_run_is_learned_once():
    farm = farm_after(readings(WIND[:200]))
    output = farm.apply([read(200, 0.0), read(200, 31.0, 1), read(200, 30.0, 2), read(200, 31.0, 1)])
    assert observed(output) == [(200, 0, 0), (200, 1, 31), (200, 2, 30)]
    assert learned(farm) == learned(farm_after(readings([*WIND[:200], 30.0])))


def test_a_repeat_publishes_nothing():
    farm = farm_after([act(5, -3.0), *readings(WIND[:10])])
    assert farm.apply([act(5, -3.0), *readings(WIND[:10]), read(9, WIND[9], revision=4)]) == Output([], [], [], [])


def test_a_late_action_reissues_only_the_newest_forecast():
    output = farm_after(readings(WIND[:50])).apply([act(40, -5.0)._replace(arrival=777)])
    assert observed(output) == [(40, 1, WIND[40] + 10)]
    issues = [(f.model, *f.origin, *f.revision, *f.issued_at) for f in output.forecasts]
    assert issues == [(model, FIRST + 49, 1, 777) for model in RULES.models]


def test_the_window_is_96_periods():
    output = farm_after(readings(WIND[:300])).apply([read(203, 1.0), read(202, 1.0), act(202, -1.0)])
    assert observed(output) == [(203, 1, 1.0)]
    assert [(event.period - FIRST, refusal.reason) for event, refusal in output.refused] == [(202, "too_late")] * 2
    assert "galecast rebuild" in output.refused[0][1].detail


@settings(max_examples=100 if LONG else 10)
@given(st.integers(0, 2**32))
def test_any_disorder_within_the_window_ends_in_the_clean_state(seed):
    rng = np.random.default_rng(seed)
    final = [event._replace(revision=1) for event in readings(WIND[:260]) if rng.random() > 0.05]
    final[rng.integers(200)] = read(0, 1.0, 1)._replace(period=FIRST - 1)
    final.sort()
    final[100] = final[100]._replace(capacity=120.0)
    actions = [
        act(int(i), -float(rng.integers(1, 9)), action_id=str(n)) for n, i in enumerate(rng.integers(0, 260, 20))
    ]
    stale = [event._replace(revision=0, power=55.0) for event in final[::7]]
    events = [*final, *final[::5], *stale, *actions, *actions[::2]]
    events = [events[i] for i in np.argsort([event.period + rng.uniform(0, 90) for event in events])]
    farm = Farm("F", RULES)
    for cut in np.split(np.arange(len(events)), np.sort(rng.integers(len(events), size=8))):
        assert not farm.apply([events[i] for i in cut]).refused
    assert learned(farm) == learned(farm_after([*actions, *final]))


def test_one_at_a_time_equals_all_at_once():
    events, single = [act(7, -2.0), *readings([0, 0, 0, *WIND[:400], 9e4, *WIND[400:450]])], Farm("F", RULES)
    pieces = [f for event in events for f in single.apply([event]).forecasts]
    whole = (bulk := Farm("F", RULES)).apply(events).forecasts
    for model in RULES.models:
        ours, theirs = (np.concatenate([f.values for f in found if f.model == model]) for found in (pieces, whole))
        assert np.array_equal(ours, theirs)
    assert checkpoint.dump(single) == checkpoint.dump(bulk)


@settings(max_examples=100 if LONG else 15)
@given(st.integers(0, 2**32), st.sampled_from([20, 120, 400]), st.booleans())
def test_a_flood_gives_the_outputs_of_its_records_one_at_a_time(seed, history, in_order):
    """Before the first fit, across it and long after; with gaps that are filled, spikes and changes of capacity."""
    rng, rules = np.random.default_rng(seed), replace(RULES, models=(*RULES.models, "rls", "nr"))
    past = [event for event in readings(WIND[:history]) if rng.random() > 0.02]
    flood = []
    for number, index in enumerate(rng.integers(max(history - 48, 0), history, 80).tolist()):
        unusual = [read(index, 900.0, number), read(index, 50.0, number, 400.0), read(index, 7.0, number)]
        event = unusual[rng.integers(3)] if rng.random() < 0.03 else act(index, -rng.uniform(0, 3), revision=number)
        flood.append(event._replace(arrival=number))
    flood = sorted(flood, key=lambda event: event.period) if in_order else flood
    singly, together = farm_after(past, rules), farm_after(past, rules)
    pieces = [singly.apply([event]) for event in flood]
    expected = Output.joined(pieces)
    np.testing.assert_equal(together.apply(flood), expected)
    assert checkpoint.dump(together) == checkpoint.dump(singly) and learned(together) == learned(singly)


def test_actions_held_are_limited_and_freed_as_readings_pass():
    farm = Farm("F", replace(RULES, max_actions=3))
    output = farm.apply([act(i, -1.0) for i in range(4)] + [act(0, -2.0)])
    assert [(event.period - FIRST, refusal.reason) for event, refusal in output.refused] == [(3, "too_many_actions")]
    assert not farm.apply([*readings(WIND[:200]), act(201, -1.0)]).refused


def test_zero_capacity_publishes_zeros_and_learns_nothing():
    farm = farm_after(readings(WIND[:200], 100.0))
    before = learned(farm)[2]
    for forecasts in farm.apply([read(200, 0.0, capacity=0.0), read(201, 3.0)]).forecasts:
        assert not forecasts.values[..., :-2].any() and (forecasts.values[..., -2:] == [1, 0]).all()
    assert learned(farm)[2] == before


def test_a_declared_capacity_holds_from_then_on():
    declared = np.full(300, np.nan)
    declared[[100, 200]] = 100, 50
    capacity, _ = forecast("persistence", WIND[:300] / 2, declared)
    assert (capacity[100:200] == 100).all() and (capacity[200:] == 50).all()


def test_learned_capacity_ignores_spikes_and_follows_growth():
    power = simulated_power(9000, 100, seed=4)
    power[3000:3004] = 220
    power[6000:] *= 3
    capacity, _ = forecast("persistence", power, np.nan)
    assert capacity[1500:6000] == pytest.approx(100, rel=0.03)
    assert capacity[7500:] == pytest.approx(300, rel=0.03)


def test_training_waits_for_a_farm_that_is_not_running_yet():
    power = np.concatenate([[5.0] * 4, np.zeros(400), WIND])
    warming = forecast("ar-l", power)[1].warming_up
    assert warming[:600].all() and not warming[-1]


def test_a_farm_that_outgrows_its_fit_trains_again():
    warming = forecast("ar-l", np.concatenate([WIND[:700] / 10, WIND[:700]]), np.repeat([10, 100], 700))[1].warming_up
    assert np.flatnonzero(np.diff(warming)).tolist() == [95, 699, 795]


def test_test_from_extends_training():
    assert forecast("ar-l", WIND[:600], test_from=FIRST + 500)[1].warming_up.sum() == 500
