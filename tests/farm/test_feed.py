"""Broken feeds, on a simulated farm of 400 MW that has run for 30 days."""

import math
from dataclasses import replace

import numpy as np
import pytest

from galecast.farm import checkpoint
from galecast.farm.events import Action, Reading
from galecast.farm.farm import Farm
from galecast.farm.findings import findings
from galecast.farm.flags import CAPACITY_MISMATCH, FROZEN, IMPLAUSIBLE
from galecast.farm.learning.capacity import LEARN
from galecast.local.simulate import simulated_power
from tests.data import FIRST, RULES, forecast, readings
from tests.farm.test_farm import act, farm_after, learned

DAY = 48
WIND = simulated_power(60 * DAY, 400, seed=1)
FAULT = 30 * DAY + int(np.argmax(WIND[30 * DAY :] > 300))
LOW, MEDIAN, HIGH = (RULES.levels.index(level) for level in (0.1, 0.5, 0.9))


def run(power=WIND, declared=math.nan):
    capacity, issued = forecast("online-quantile", power, declared)
    return capacity, issued.flags, issued.values[:, 0]


def with_fault(change, periods):
    power = WIND.copy()
    power[FAULT : FAULT + periods] = change(power[FAULT : FAULT + periods])
    return power


def declarations(before=math.nan, **at):
    declared = np.full(len(WIND), math.nan)
    declared[0], declared[FAULT] = before, at["fault"]
    return declared


@pytest.mark.parametrize("declared", [math.nan, 400])
def test_a_healthy_farm_is_never_flagged(declared):
    for seed in range(6):
        assert not run(simulated_power(200 * DAY, 400, seed), declared)[1].any()


@pytest.mark.parametrize("before", [math.nan, 400])
@pytest.mark.parametrize("wrong", [400_000, 4000, 40, 0])
def test_a_declaration_that_the_readings_contradict_is_not_followed_and_lapses(before, wrong):
    capacity, flags, values = run(declared=declarations(before, fault=wrong))
    assert capacity[FAULT:] == pytest.approx(400, rel=0.02)
    assert (flags[FAULT : FAULT + 3 * DAY] == CAPACITY_MISMATCH).all() and not flags[FAULT + 12 * DAY :].any()
    assert values == pytest.approx(run(declared=declarations(before, fault=math.nan))[2])


def test_a_wrong_declaration_stays_flagged_while_it_is_repeated_and_clears_when_it_is_mended():
    declared = np.full(len(WIND), 400.0)
    declared[FAULT:-DAY] = 400_000
    assert np.flatnonzero(run(declared=declared)[1]).tolist() == list(range(FAULT, len(WIND) - DAY))


@pytest.mark.parametrize("size", [160, 0])
def test_a_true_drop_is_followed(size):
    capacity, flags, _ = run(with_fault(lambda power: power * size / 400, 10**6), declarations(400, fault=size))
    assert (capacity[FAULT:] == size).all() and not flags.any()


def test_a_farm_can_go_back_to_its_learned_capacity():
    assert (run(declared=declarations(500, fault=LEARN))[0][FAULT:] == run()[0][FAULT:]).all()


@pytest.mark.parametrize("declared", [math.nan, 400])
@pytest.mark.parametrize("periods", [16, 10 * DAY])
@pytest.mark.parametrize(
    "change", [lambda p: 1000 * p, lambda p: -p, lambda p: -999, lambda p: 9999], ids=["kW", "sign", "-999", "9999"]
)
def test_nonsense_is_flagged_and_the_farm_recovers_unaided(change, periods, declared):
    power, end = with_fault(change, periods), FAULT + periods
    capacity, flags, values = run(power, declared)
    assert (flags[FAULT:end][WIND[FAULT:end] > 45] & IMPLAUSIBLE).all() and not flags[end:].any()
    assert capacity[end:] == pytest.approx(400, rel=0.02)
    assert values[end + DAY :, MEDIAN] == pytest.approx(run(declared=declared)[2][end + DAY :, MEDIAN], abs=15)


def test_nonsense_is_not_learned():
    farm = farm_after(readings(WIND[:FAULT]))
    before = learned(farm)[1:]
    farm.apply(readings([-999] * 200, start=FAULT))
    assert learned(farm)[1:] == before


def test_a_sign_that_is_wrong_from_the_start_is_flagged():
    assert (run(-WIND)[1][WIND > 30] == IMPLAUSIBLE).all()


@pytest.mark.parametrize("before", [FAULT, 0], ids=["established", "from the start"])
def test_a_flipped_sign_stays_flagged_through_a_light_wind_until_a_reading_shows_that_it_has_mended(before):
    flipped = -np.concatenate([WIND[FAULT : FAULT + 3 * DAY], [6.0, 5.0, 0.0, -1.2, 6.5]])
    flags = run(np.concatenate([WIND[:before], flipped, [1.0, 40.0, -1.2]]))[1]
    assert (flags[before:-2] == IMPLAUSIBLE).all() and not flags[-2:].any()


def test_a_calm_after_a_placeholder_is_believed():
    assert not run(np.concatenate([WIND[:FAULT], [-999] * 20, [-1.2, 0.0]]))[1][-2:].any()


def test_a_learned_capacity_that_no_farm_has_is_listed_until_one_is_declared():
    farm = farm_after(readings(310 * WIND[:FAULT]))
    assert findings(farm) == {"capacity_too_large": pytest.approx(124_000, rel=0.02)}
    farm.apply(readings([90_000], 124_000, start=FAULT))
    assert findings(farm) == {}


@pytest.mark.parametrize(("seconds", "expected"), [(4, {"early_readings": 30}), (1770, {}), (1804, {})])
def test_a_farm_whose_readings_come_before_their_period_has_ended_is_listed(seconds, expected):
    farm = farm_after([Reading(FIRST, 0, 1000 * (FIRST * 1800 + seconds), 5.0, math.nan), act(0, -1.0)])
    assert findings(checkpoint.load("F", RULES, checkpoint.dump(farm))) == expected


def test_a_frozen_meter_is_flagged_and_the_range_widens():
    end = FAULT + 3 * DAY
    _, flags, values = run(with_fault(lambda _: 245, 3 * DAY))
    assert (flags[FAULT + 16 : end] == FROZEN).all() and not flags[end:].any()
    widths = values[FAULT + 16 : end, HIGH] - values[FAULT + 16 : end, LOW]
    assert (np.diff(widths) >= 0).all() and widths[-1] > 350
    assert (np.diff(values[:, :-2]) >= 0).all() and values[FAULT:, :-2].max() <= 400


@pytest.mark.parametrize("level", [WIND.max(), 0.0, -1.2, 2.0])
def test_a_plateau_or_a_calm_is_not_frozen(level):
    assert not run(with_fault(lambda _: level, 3 * DAY))[1].any()


def test_a_farm_that_is_held_at_a_set_point_is_not_frozen():
    bids = [act(i, -20.0 - i % 7) for i in range(FAULT, FAULT + DAY)]
    output = farm_after(readings(WIND[:FAULT])).apply([*bids, *readings([245.0] * DAY, start=FAULT)])
    assert not output.forecasts[0].flags.any()


def test_an_over_corrected_period_lifts_neither_capacity_nor_forecast():
    farm = farm_after(readings(WIND[:FAULT]))
    before = farm.head.capacity
    bids = [act(i, -200.0) for i in range(FAULT, FAULT + 12)]
    output = farm.apply([*bids, *readings([100.0] * 12, start=FAULT)])
    assert (output.observations[0].corrected == 500).all() and farm.head.capacity == before
    assert all(300 < each.values[:, 0, MEDIAN].min() <= each.values.max() <= before for each in output.forecasts)


def test_a_farm_that_is_always_curtailed_above_some_level_still_shows_its_size():
    power = np.concatenate([WIND[: 20 * DAY] / 2, WIND])
    bids = [act(i, (200 - mw) / 2) for i, mw in enumerate(power) if mw > 200]
    farm = farm_after([*bids, *readings(np.minimum(power, 200))], replace(RULES, max_actions=10**6))
    assert farm.head.capacity == pytest.approx(400, rel=0.03)


def test_a_reading_from_an_hour_ahead_does_not_take_the_current_periods_forecasts():
    def at(index, arrives_after):
        return Reading(FIRST + index, 0, (FIRST + arrives_after + 1) * 1_800_000 + 4000, float(WIND[index]), math.nan)

    farm, clean = farm_after(readings(WIND[:300])), farm_after(readings(WIND[:300]))
    assert farm.apply([at(302, arrives_after=299)]).forecasts[0].flags.tolist() == [IMPLAUSIBLE]
    for index in (300, 301):
        ours, expected = (each.apply([at(index, index)]).forecasts[-1].rows(slice(-1, None)) for each in (farm, clean))
        np.testing.assert_equal(ours, expected)
    clean.apply([at(302, 302)])
    assert learned(farm) == learned(clean)


@pytest.mark.parametrize("seed", range(3))
def test_faults_give_the_same_output_however_they_are_batched_and_checkpointed(seed):
    rng, power = np.random.default_rng(seed), WIND[:900].copy()
    power[600:630], power[700:716], power[800:820] = 245, 1000 * power[700:716], -999
    events = readings(power)
    events[650] = events[650]._replace(capacity=40.0)
    for index in rng.integers(660, 900, 60).tolist():
        events.insert(index + int(rng.integers(-2, 6)), Action(FIRST + index, 0, 0, "bid", "", -30.0))
    whole, farm, stored, values = Farm("F", RULES).apply(events), Farm("F", RULES), {}, []
    for piece in np.split(np.arange(len(events)), np.unique(rng.integers(1, len(events), 40))):
        output = farm.apply([events[i] for i in piece])
        values += [(each.values, each.flags) for each in output.forecasts if each.model == RULES.models[0]]
        stored |= {name: part for name, part in checkpoint.dump(farm)._asdict().items() if part}
        farm = checkpoint.load("F", RULES, checkpoint.Checkpoint(**stored))
    expected = whole.forecasts[0]
    np.testing.assert_equal([*map(np.concatenate, zip(*values, strict=True))], [expected.values, expected.flags])
    assert np.bitwise_or.reduce(expected.flags) == 15
