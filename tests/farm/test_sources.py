"""Outlooks that end early, break or stop, and a meter that stops, in one farm."""

from dataclasses import replace

import numpy as np
import pytest

from galecast.farm import checkpoint
from galecast.farm.farm import Farm
from galecast.farm.findings import outlook_sources
from galecast.farm.flags import OUTLOOK_MISMATCH, OUTLOOK_STALE
from galecast.local.simulate import simulated_power, simulated_speeds
from galecast_models.scoring import evaluate
from tests.data import FIRST, RULES, outlook, reading
from tests.farm.test_covariates import BOTH, SPEEDS, WIND, event, gain, history

SIX_HOURS = replace(BOTH, steps=12)
BREAK, WEEK = 2004, 336
MEDIAN = RULES.levels.index(0.5)
ELSEWHERE = simulated_speeds(simulated_power(len(WIND), 100, 9), 100, 9)
VENDOR = 100 / (1 + np.exp((8.5 - SPEEDS) / 1.5))


def run_of(index, values, is_power=False, source="0"):
    message = outlook("F", index, values, source)
    for point in message["points"] if is_power else ():
        point["power_mw"] = point.pop("wind_speed_ms")
    return event(message)


def through(values, end, is_power=False, start=0, farm=None):
    """A farm that has had a day's run of these values every six hours, and both models' forecasts."""
    farm, events = farm or Farm("F", SIX_HOURS), []
    for i in range(start, end):
        if i % 12 == 0 and not np.isnan(values[i]):
            events.append(run_of(i + 1, values[i + 1 : i + 49][~np.isnan(values[i + 1 : i + 49])], is_power))
        events.append(event(reading("F", i, WIND[i], capacity_mw=100)))
    return farm, *farm.apply(events).forecasts


def changed_at(healthy, broken, is_power=False, end=BREAK + 4 * WEEK):
    farm, _, _ = through(healthy, BREAK, is_power)
    return through(broken, end, is_power, BREAK, farm)


def crps_ratio(ours, alone, week):
    rows = slice(week * WEEK, (week + 1) * WEEK)
    outcomes = WIND[ours.origin[rows] - FIRST + 12]
    first, second = (
        evaluate(each.values[rows, -1].copy(), np.array(RULES.levels), outcomes, np.ones(WEEK))[1].sum()
        for each in (ours, alone)
    )
    return first / second


def test_a_healthy_outlook_is_never_flagged():
    _, ours, _ = through(SPEEDS, 3900)
    assert not ours.flags.any()


@pytest.mark.parametrize(
    ("healthy", "factor", "is_power"), [(SPEEDS, 3.6, False), (SPEEDS, 1.944, False), (VENDOR, 1000, True)]
)
def test_a_change_of_unit_is_flagged_within_hours_costs_little_and_is_learned(healthy, factor, is_power):
    _, ours, alone = changed_at(healthy, factor * healthy, is_power)
    assert (ours.flags[:24] & OUTLOOK_MISMATCH).any() and crps_ratio(ours, alone, 0) < 1.05
    assert not ours.flags[-WEEK:].any() and crps_ratio(ours, alone, 3) < 0.85


def test_a_feed_that_is_mended_after_its_new_unit_was_learned_is_used_again():
    farm, _, _ = changed_at(SPEEDS, 3.6 * SPEEDS, end=BREAK + WEEK)
    _, ours, alone = through(SPEEDS, BREAK + 4 * WEEK, start=BREAK + WEEK, farm=farm)
    assert crps_ratio(ours, alone, 0) < 1.05 and crps_ratio(ours, alone, 2) < 0.85


def test_another_farms_feed_is_flagged_and_named_and_costs_little():
    farm, ours, alone = changed_at(SPEEDS, ELSEWHERE, end=BREAK + 96)
    assert ours.flags[-1] == OUTLOOK_MISMATCH
    assert [(each["source"], each["flags"]) for each in outlook_sources(farm)] == [("0", OUTLOOK_MISMATCH)]
    _, ours, alone = changed_at(SPEEDS, ELSEWHERE)
    assert max(crps_ratio(ours, alone, week) for week in range(4)) < 1.15


def test_a_feed_that_stops_fades_with_no_cliff_and_is_then_flagged():
    _, ours, alone = changed_at(SPEEDS, np.full(len(SPEEDS), np.nan), end=BREAK + 100)
    last_covered = BREAK - 12 + 48
    assert ours.flags.tolist() == [OUTLOOK_STALE * (i >= last_covered) for i in range(BREAK, BREAK + 100)]
    assert np.array_equal(ours.values[-50:], alone.values[-50:])
    # From this origin the outlook reaches step 4.
    row = last_covered - 4 - BREAK
    widths = [each.values[row, :, MEDIAN + 5] - each.values[row, :, MEDIAN - 5] for each in (ours, alone)]
    share = widths[0] / widths[1]
    assert share[3] < 0.9 and abs(np.diff(share[3:])).max() < 0.1 and share[-1] > share[3]


def test_a_source_that_ends_while_another_goes_on_is_retired_after_a_week():
    events = [*history(480, SPEEDS, SPEEDS + 1), *history(1000, SPEEDS, start=480)]
    ours = Farm("F", BOTH).apply(events).forecasts[0]
    stale = np.flatnonzero(ours.flags[ours.revision == 0])
    assert stale[0] == 480 - 12 + 23 and len(stale) == pytest.approx(7 * 48, abs=6)


def test_an_outlook_of_three_steps_helps_at_the_steps_beyond_it():
    rng = np.random.default_rng(0)
    runs = [run_of(i, [WIND[i] + rng.normal(0, 3)], is_power=True) for i in range(3000)]
    early = [
        run._replace(period=run.period - 2, run=run.run._replace(available_at=run.run.available_at - 3600))
        for run in runs
    ]
    events = [*early, *history(3000)]
    at_three, at_four, at_six = (gain(events, step, since=1000) for step in (3, 4, 6))
    assert at_three > at_four > at_six > 10


def test_saving_a_run_costs_the_same_however_many_wait_for_a_stopped_meter():
    farm = Farm("F", BOTH)
    farm.apply(history(100, SPEEDS))
    checkpoint.dump(farm)
    sizes = set()
    for i in range(108, 3900, 12):
        farm.apply([run_of(i, SPEEDS[i : i + 24])])
        saved = checkpoint.dump(farm)
        sizes.add((len(saved.runs), sum(map(len, saved.runs.values())), saved.outlooks, saved.learned))
    assert len(sizes) == 1 and len(farm.window.outlooks) > 300


def test_a_live_run_makes_room_for_itself_when_the_meter_has_been_silent_for_over_a_month():
    farm = Farm("F", replace(BOTH, max_outlooks=40))
    runs = [run_of(48 * day, SPEEDS[:4]) for day in range(60)]
    assert not farm.apply(run._replace(arrival=1000 * run.run.available_at) for run in runs).refused
    assert 34 <= len(farm.window.outlooks) <= 40
