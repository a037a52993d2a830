"""The day-ahead forecast of one farm, and of a portfolio."""

from dataclasses import replace

import numpy as np
import pytest

from galecast.farm import checkpoint
from galecast.farm.events import Forecasts
from galecast.farm.farm import Farm
from galecast.farm.flags import OUTLOOK_MISMATCH, OUTLOOK_STALE
from galecast_models.quantile.day_ahead import climatology
from galecast_models.quantile.knots import KNOT_LEVELS
from galecast_models.scoring import evaluate
from tests.data import FIRST, RULES, outlook, reading
from tests.farm.test_covariates import SPEEDS, WIND, event

STEPS = 96
DAY_AHEAD = replace(RULES, models=("online-quantile",), day_ahead_steps=STEPS)
LOW, MEDIAN, HIGH = (RULES.levels.index(level) for level in (0.1, 0.5, 0.9))


def run_at(index, speeds=SPEEDS, source="model", length=110):
    return event(outlook("F", index, speeds[index : index + length], source))


def history(end, delay=0, start=0, power=WIND):
    """A run every six hours, and each reading so many periods late. The first declares the capacity."""
    for i in range(start, end):
        if i == 0 or i > delay:
            yield event(reading("F", max(i - delay, 0), power[max(i - delay, 0)], capacity_mw=100))
        if i % 12 == 0:
            yield run_at(i + 1)


def issued(events, farm=None, model="day-ahead"):
    output = (farm or Farm("F", DAY_AHEAD)).apply(events)
    assert not output.refused
    return next(each for each in output.forecasts if each.model == model)


def outcomes_of(forecasts, step):
    return WIND[forecasts.origin - FIRST + step]


def crps(forecasts, step, since=1500):
    later = forecasts.origin >= FIRST + since
    outcomes, values = outcomes_of(forecasts, step)[later], forecasts.values[later, step - 1].copy()
    return evaluate(values, np.array(RULES.levels), outcomes, np.full(len(outcomes), 100.0))[1].mean()


@pytest.mark.parametrize("delay", [0, 30 * 48])
def test_it_beats_climatology_and_its_range_holds_however_late_the_meter(delay):
    ours, usual = (issued(history(3800, delay), model=model) for model in ("day-ahead", "climatology"))
    assert crps(ours, 48, 2400) < 0.75 * crps(usual, 48, 2400)
    outcomes = np.column_stack([outcomes_of(ours, step) for step in range(1, STEPS + 1)])
    inside = (ours.values[..., LOW] <= outcomes + 0.5) & (outcomes - 0.5 <= ours.values[..., HIGH])
    assert 0.72 < inside[200:].mean() < 0.92
    assert (np.diff(ours.values[..., : len(RULES.levels)]) >= 0).all()


def test_a_fresh_reading_improves_the_first_hours_and_not_the_second_day():
    fresh, late = issued(history(3800)), issued(history(3800, delay=96))
    assert crps(fresh, 1) < 0.7 * crps(late, 1)
    assert crps(fresh, 80) == pytest.approx(crps(late, 80), rel=0.05)


def test_a_farm_with_a_capacity_and_no_history_follows_the_wind_and_is_warming_up():
    calm, gale = (
        issued([event(reading("F", 0, 30, capacity_mw=100)), run_at(200, np.full(400, speed))]) for speed in (3, 14)
    )
    assert calm.warming_up.all() and calm.origin.tolist() == [FIRST + 199]
    assert calm.values[0, :, MEDIAN].max() < 10 and gale.values[0, :, MEDIAN].min() > 70


def test_a_run_that_ends_within_the_intraday_steps_issues_nothing_and_a_second_one_is_a_revision():
    farm = Farm("F", DAY_AHEAD)
    farm.apply(history(30))
    assert not farm.apply([run_at(31, length=RULES.steps)]).forecasts
    assert issued([run_at(33), run_at(33, source="other"), run_at(33)], farm).revision.tolist() == [0, 1]


def test_no_later_reading_or_run_changes_a_forecast_even_if_it_arrives_first():
    on_time = issued([*history(600), run_at(601)])
    changed = np.concatenate((WIND[:601], WIND[601:][::-1]))
    events = [*history(600), event(reading("F", 600, WIND[600], capacity_mw=100))]
    expected = issued([*events, run_at(601)]).values[-1]
    overtaken = issued([*events, *history(640, start=601, power=changed), run_at(601)])
    assert overtaken.origin[-1] == on_time.origin[-1] and np.array_equal(overtaken.values[-1], expected)


@pytest.mark.parametrize("delay", [0, 300])
def test_batches_and_checkpoints_leave_no_trace(delay):
    rng, events = np.random.default_rng(delay), list(history(1000, delay))
    farm, stored, found = Farm("F", DAY_AHEAD), {}, []
    for batch in np.split(np.arange(len(events)), np.unique(rng.integers(1, len(events), 25))):
        found += [each for each in farm.apply([events[i] for i in batch]).forecasts if each.model == "day-ahead"]
        saved = checkpoint.dump(farm)._asdict()
        runs = {key: run for key, run in (stored.get("runs", {}) | saved["runs"]).items() if run}
        stored |= {name: section for name, section in saved.items() if section} | {"runs": runs}
        farm = checkpoint.load("F", DAY_AHEAD, checkpoint.Checkpoint(**stored))
    assert np.array_equal(Forecasts.joined(found).values, issued(events).values)


def test_it_changes_no_intraday_forecast():
    ours, without = (
        issued(history(500), Farm("F", replace(DAY_AHEAD, day_ahead_steps=steps)), "online-quantile")
        for steps in (STEPS, 0)
    )
    assert np.array_equal(ours.values, without.values)


def test_a_source_that_stops_or_is_impossible_is_flagged_with_no_reading_to_show_it():
    farm = Farm("F", DAY_AHEAD)
    assert not issued(history(600), farm).flags.any()
    assert issued([run_at(800, source="other")], farm).flags.tolist() == [OUTLOOK_STALE]
    broken = issued([run_at(812, 20 * SPEEDS), run_at(812, source="other")], farm)
    assert (broken.flags & OUTLOOK_MISMATCH).all()


def test_climatology_has_the_quantiles_of_the_readings():
    shares, power = climatology.PRIOR.copy(), np.random.default_rng(0).beta(1.2, 2.5, 24 * 360)
    for count, x in enumerate(power, 1):
        climatology.update(shares, x, count / 24, 1 / 24)
    inner = (KNOT_LEVELS > 0.04) & (KNOT_LEVELS < 0.96)
    assert climatology.knot_quantiles(shares)[inner] == pytest.approx(np.quantile(power, KNOT_LEVELS[inner]), abs=0.02)


def test_it_learns_a_loss_at_full_power_that_depends_on_the_direction():
    """A power curve's shift in speed cannot show this, so only the day-ahead model's own regressors can."""
    directions = np.random.default_rng(0).uniform(0, 360, 400).repeat(12)
    power = 100 * (0.75 + 0.2 * np.cos(np.radians(4 * directions))) + np.random.default_rng(1).normal(0, 1, 4800)
    events = []
    for i in range(4600):
        events.append(event(reading("F", i, power[i], capacity_mw=100)))
        if i % 12 == 0:
            run = outlook("F", i + 1, np.full(60, 15.0), "model")
            for point, direction in zip(run["points"], directions[i + 1 :], strict=False):
                point["wind_direction_deg"] = direction
            events.append(event(run))
    later = issued(events).rows(slice(-60, None))
    errors = later.values[:, 40, MEDIAN] - power[later.origin - FIRST + 41]
    assert np.abs(errors).mean() < 0.5 * np.abs(power - power.mean()).mean()
