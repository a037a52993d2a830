"""Storms, broken feeds with a late meter, new farms and standing notices, on a simulated hourly farm."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d

from galecast.farm import checkpoint, flags
from galecast.farm.events import Forecasts
from galecast.farm.farm import Farm
from galecast.farm.flags import OUTLOOK_MISMATCH, OUTLOOK_STALE, STORM
from galecast.farm.recording.outlooks import Outlooks
from galecast.farm.recording.readings import from_power
from galecast.local.simulate import simulated_power, simulated_speeds
from galecast.study.series import FarmSeries
from galecast.study.timeline import Timeline, by_origin
from tests import weather
from tests.checkpoints import whole_checkpoint
from tests.weather import DAY, LOW, MEDIAN, RULES, day_ahead

START, DAYS = 473_352, 130  # The first hour of 2024.
WITH_CURRENT = replace(RULES, models=("online-quantile", "history-only"), steps=6, issues_current=True)


def day(number):
    return START + 24 * number


def farm_of(power, capacity=np.nan, **sources):
    """A farm that has a run of 36 hours from each source twice a day. The source `vendor` gives power."""
    ends = range(0, len(power) - 36, 12)
    runs = {
        (name, name == "vendor"): [weather.run_of(START + at - 1, START + at, values[at : at + 36]) for at in ends]
        for name, values in sources.items()
    }
    return FarmSeries.of("F", from_power(START + np.arange(len(power)), power, capacity), Outlooks(runs))


def simulated(seed):
    power = simulated_power(24 * DAYS, 100, seed, 60)
    return power, simulated_speeds(power, 100, seed, 60)


POWER, SPEEDS = simulated(3)
FARM = farm_of(POWER, 100.0, model=SPEEDS)
ELSEWHERE = farm_of(POWER, 100.0, model=simulated(4)[1])


def ours(farm, delay_days=0, since=0, until=DAYS):
    return next(day_ahead(weather.part(farm, 0, day(until)), delay_days, since=day(since)))


def loss(issued, start, end):
    return np.nansum(issued.between(day(start), day(end)).loss)


@pytest.fixture(scope="module")
def healthy():
    return ours(FARM)


@pytest.mark.parametrize(("height", "speed"), [(1.0, 32.0), (0.75, 24.0)])
def test_a_storm_is_foreseen_from_the_first_at_any_height_and_costs_the_other_days_nothing(height, speed):
    farm = weather.scaled(FARM, height, 0)
    # The first begins with a run, and the second ends with one, which is where a change of unit would show.
    stormy, periods = weather.with_storms(farm, [day(40), day(60) + 4, day(80) + 9, day(100) + 2], speed)
    found, calm = ours(stormy, since=30), ours(farm, since=30)
    is_storm = np.isin(found.period, periods)
    assert found.quantiles[np.isin(found.period, periods[0]), LOW].max() < 1
    assert found.quantiles[np.isin(found.period, periods[-1]), MEDIAN].max() < 1
    assert (found.flags[is_storm.any(axis=1)] == STORM).all() and not (found.flags & ~STORM).any()
    assert not calm.flags.any()
    assert np.nansum(found.loss[~is_storm]) < 1.02 * np.nansum(calm.loss[~is_storm])


def test_a_farm_that_runs_through_storms_learns_its_own_cut_out():
    stormy, periods = weather.with_storms(FARM, [day(each) + 3 for each in range(30, 120, 10)], 27.0, shuts_down=False)
    found = ours(stormy, since=29)
    first, last = (found.quantiles[np.isin(found.period, each), MEDIAN] for each in periods[[0, -1]])
    assert first.max() < 20 and last.min() > 80


def test_a_storm_that_one_poor_source_alone_gives_is_not_forecast():
    noisy = weather.with_storms(farm_of(POWER, poor=simulated(4)[1]), [day(50)])[0]
    both = FARM._replace(outlooks=Outlooks(FARM.outlooks.runs | noisy.outlooks.runs))
    assert not (ours(both, since=48, until=52).flags & STORM).any()


def test_a_storm_marks_its_steps_of_the_current_forecast_and_limits_each_model_that_takes_outlooks():
    stormy, [periods] = weather.with_storms(weather.part(FARM, 0, day(32)), [day(30) + 14])
    outputs = list(Timeline(stormy, replace(WITH_CURRENT, test_from=day(30)), 0).until(periods[0] - 3))
    forecast, details = outputs[-1].current[-1]
    at_risk = np.flatnonzero(np.array(details.flags) & STORM)
    assert (forecast.origin[0] + 1 + at_risk).tolist() == periods.tolist() and forecast.flags[0] == STORM
    assert forecast.values[0, at_risk, MEDIAN].max() < 1 and forecast.values[0, at_risk, -2].min() > 0.5
    assert flags.of_step(STORM, details.flags[0]) == 0
    newest = {each.model: each for each in outputs[-1].forecasts}
    assert newest["online-quantile"].flags[-1] == STORM and newest["online-quantile"].values[-1, 2:, MEDIAN].max() < 1
    assert newest["history-only"].flags[-1] == 0


def test_a_storm_is_allowed_for_in_a_batch_that_ends_the_warming_up():
    stormy, [periods] = weather.with_storms(weather.part(FARM, 0, day(32)), [day(30)])
    ours = stormy.new_farm(WITH_CURRENT).apply_rows(stormy.rows).forecasts[0]
    assert ours.warming_up[0] and not ours.warming_up[-1]
    assert ours.origin[ours.flags == STORM].min() == periods[0] - WITH_CURRENT.steps


BREAKS = {
    "zeros": weather.scaled(FARM, 0, day(70)),
    "knots": weather.scaled(FARM, 1.944, day(70)),
    "km/h": weather.scaled(FARM, 3.6, day(70)),
    "placeholders": weather.with_values(FARM, lambda values, _: np.full_like(values, 999), day(70)),
    "renamed": weather.with_runs_of(FARM, weather.scaled(FARM, 0.6, 0), day(70), suffix="-2"),
}


@pytest.mark.parametrize("name", BREAKS)
def test_a_broken_feed_is_flagged_from_its_runs_when_the_meter_is_16_days_late(name):
    flagged = ours(BREAKS[name], 16, since=70, until=86).flags & (OUTLOOK_MISMATCH | OUTLOOK_STALE) > 0
    assert len(flagged) > 30 and flagged[3:].all()


@pytest.mark.parametrize(("name", "by_day"), [("knots", 85), ("km/h", 74)])
def test_a_new_unit_is_converted_before_the_meter_has_confirmed_it_and_unflagged_after(name, by_day, healthy):
    found = ours(BREAKS[name], 16, since=70, until=100)
    assert loss(found, by_day, 88) < 1.3 * loss(healthy, by_day, 88) and not found.between(day(92)).flags.any()


def test_a_windy_week_is_not_converted_as_if_it_were_in_knots():
    windier = np.interp(np.arange(len(SPEEDS)), np.array([69, 70, 77, 78]) * 24, [0, 1, 1, 0])
    speeds = (1 - windier) * SPEEDS + windier * (13 + (SPEEDS - SPEEDS.mean()) / 3)
    found = ours(farm_of(np.where(speeds > 12, 95 + POWER / 50, POWER), 100.0, model=speeds), 16, since=71, until=78)
    assert found.between(day(71), day(76)).quantiles[..., MEDIAN].mean() > 70


def test_zeros_in_a_calm_are_flagged_at_once_and_one_placeholder_is_left_out():
    calm = farm_of(np.append(POWER[: 24 * 30], np.zeros(120)), 100.0, model=np.append(SPEEDS[: 24 * 30], np.ones(120)))
    assert (ours(weather.scaled(calm, 0, day(32)), since=32).between(day(32) - 1).flags == OUTLOOK_MISMATCH).all()
    spiked = weather.with_values(FARM, lambda values, periods: np.where(periods == day(31), 999, values))
    assert not ours(spiked, since=29, until=33).flags.any()


def test_a_vendors_zeros_are_flagged_unless_the_meter_has_them_too():
    stopped = np.where(np.arange(len(POWER)) < 24 * 30, POWER, 0.0)
    assert ours(farm_of(POWER, 100.0, vendor=stopped), 16, since=33, until=40).flags.all()
    assert not ours(farm_of(stopped, 100.0, vendor=stopped), since=30, until=40).flags.any()


@pytest.mark.parametrize("delay_days", [0, 16])
def test_a_feed_that_gave_zeros_is_used_again_with_its_next_run(delay_days):
    found, sound = (ours(each, delay_days, 60, 90) for each in (weather.scaled(FARM, 0, day(60), day(65)), FARM))
    assert not found.between(day(65)).flags.any() and loss(found, 65, 90) < 1.03 * loss(sound, 65, 90)


def test_another_farms_feed_is_distrusted_by_degrees_and_forgiven_within_two_days(healthy):
    found, usual = day_ahead(weather.with_runs_of(weather.part(FARM, 0, day(80)), ELSEWHERE, day(60), day(64)))
    is_flagged = found.flags == OUTLOOK_MISMATCH
    assert is_flagged.any() and found.origin[is_flagged].max() < day(66)
    assert (found.quantiles[is_flagged] != usual.quantiles[is_flagged]).any(axis=(1, 2)).all()
    assert loss(found, 66, 79) < 1.05 * loss(healthy, 66, 79)


def test_a_feed_that_stays_swapped_costs_little_more_than_none():
    found, usual = day_ahead(weather.with_runs_of(weather.part(FARM, 0, day(90)), ELSEWHERE, day(60)), since=day(60))
    assert np.nansum(found.loss) < 1.15 * np.nansum(usual.loss)


def test_a_farm_that_stops_unannounced_does_not_blame_its_source():
    hours = np.arange(len(POWER))
    stopped = weather.with_power(FARM, np.where((hours >= 24 * 60) & (hours < 24 * 66), 0.0, POWER), 100.0)
    assert not ours(stopped, since=59, until=70).flags.any()


@pytest.mark.parametrize("case", ["false", "caps", "scales"])
def test_it_keeps_learning_under_a_standing_notice(case):
    # This source needs a curve of its own, which is far from the one that it starts with.
    announced, without = weather.with_standing_notice(weather.scaled(FARM, 0.6, 0), 0.15, case)
    assert np.nansum(ours(announced, since=40).loss) < 1.08 * np.nansum(ours(without, since=40).loss)


def new_farm(weekly_scales, error):
    """A farm with no declared capacity, whose weeks are this windy, and whose vendor has an error of this size."""
    scale = np.repeat(weekly_scales, 168)
    power, noise = POWER[: len(scale)] * scale, np.random.default_rng(0).normal(0, 3 * error, len(scale))
    return farm_of(power, vendor=(power + scale * uniform_filter1d(noise, 9)).clip(0, 100))


@pytest.mark.parametrize("error", [2, 12])
@pytest.mark.parametrize("delay_days", [0, 7])
@pytest.mark.parametrize("weekly_scales", [(1, 0.3, 0.6, 1, 1), (0.1, 0.1, 1, 1, 1)])
def test_a_new_farm_is_as_good_as_a_sound_vendor_in_each_week(weekly_scales, delay_days, error):
    farm = new_farm(weekly_scales, error)
    found = ours(farm, delay_days)
    theirs = abs(weather.said_by(farm, "vendor", found) - found.outcome)
    week, is_scored = (found.period - START) // 168, theirs >= 0
    errors = [np.bincount(week[is_scored], each[is_scored]) for each in (found.error, theirs)]
    assert (errors[0] <= 1.05 * errors[1]).all() and not found.flags.any()


def test_a_biased_vendor_is_corrected():
    farm = farm_of(POWER, vendor=0.7 * POWER + 5)
    found = ours(farm, 2, since=60)
    assert np.nanmean(found.error) < 0.6 * np.nanmean(abs(weather.said_by(farm, "vendor", found) - found.outcome))


def test_a_new_farms_capacity_outlasts_calm_weeks_but_not_a_lower_ceiling():
    def capacity_after(*weekly_peaks):
        power = np.concatenate([peak * np.sin(np.arange(168) / 20) ** 2 + 0.1 for peak in weekly_peaks])
        return weather.learned(farm_of(power)).head.capacity

    assert capacity_after(100, 40, 65, 50) == pytest.approx(100, abs=2)
    assert capacity_after(100, 65, 65, 50) == pytest.approx(65, abs=2)
    assert capacity_after(100, 40, 65, 50, 45, 30, 55, 35, 20) == pytest.approx(65, abs=2)


@pytest.mark.parametrize("delay_days", [0, 3])
def test_batches_and_checkpoints_leave_no_trace_through_all_of_these_at_once(delay_days):
    farm = weather.part(farm_of(POWER, 100.0, model=SPEEDS, low=0.7 * SPEEDS, vendor=POWER), 0, day(24))
    farm = weather.scaled(weather.scaled(farm, 3.6, day(10), day(14)), 0, day(17), day(19))
    farm, _ = weather.with_standing_notice(weather.with_storms(farm, [day(8), day(21)])[0], 0.3, "scales")
    farm = FarmSeries.of("F", farm.rows[(farm.period < day(13)) | (farm.period > day(16))], *farm[-2:])
    rules = replace(WITH_CURRENT, issues_current=False)
    events = [event for _, group in by_origin(farm, rules, delay_days * DAY) for event in group]
    live, found = Farm("F", rules), []
    for batch in np.split(np.arange(len(events)), np.unique(np.random.default_rng(0).integers(1, len(events), 40))):
        found += live.apply([events[i] for i in batch]).forecasts
        live = checkpoint.load("F", rules, whole_checkpoint(live))
    for whole in Farm("F", rules).apply(events).forecasts:
        in_parts = Forecasts.joined([each for each in found if each.model == whole.model])
        assert np.array_equal(in_parts.values, whole.values) and np.array_equal(in_parts.flags, whole.flags)
