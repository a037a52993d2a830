"""Announced outages, in one farm."""

import json
from dataclasses import replace

import numpy as np
import pytest

from galecast.farm import checkpoint
from galecast.farm.events import Reading, Refusal
from galecast.farm.farm import Farm
from galecast.farm.findings import findings
from galecast.farm.flags import FROZEN, OUTAGE, OUTAGE_TOO_LARGE
from galecast.farm.recording import window
from galecast.farm.recording.outages import Outages
from galecast.wire.records import Record
from galecast_models import outage
from tests.data import FIRST, RULES, notice, reading
from tests.farm.test_covariates import DECODE, WIND, event
from tests.farm.test_day_ahead import DAY_AHEAD, MEDIAN, crps, history, issued, run_at

INTRADAY = replace(RULES, steps=12)
STEADY = 90 + np.random.default_rng(0).normal(0, 2, 1000)
TOP = len(RULES.levels) - 1


def told(*arguments, **more):
    message = json.dumps(notice("F", *arguments, **more)).encode()
    return DECODE(Record(2 * 10**12, "wind.outages", 0, 0, b"F", message), 1)[1]


def metered(power, start, end):
    return [event(reading("F", i, power[i], capacity_mw=100)) for i in range(start, end)]


def by_model(events, farm=None):
    return {each.model: each for each in (farm or Farm("F", INTRADAY)).apply(events).forecasts}


def out_at(events, known_at):
    """The MW that are announced to be out in each of periods 10 to 13."""
    outages = Outages()
    for each in events:
        outages.put(each.outage_id, each.notice)
    times, firsts = np.array([(FIRST + known_at) * 1800]), np.array([FIRST + 10])
    return (100 * outages.announced(times, firsts, 4, 1800, np.array([100.0])).unavailable[0]).round(6).tolist()


def test_of_one_units_notices_the_largest_holds_and_all_others_add_up():
    one_unit = [told(0, 10, 12, 30, outage_id="a", unit="1"), told(0, 11, 13, 20, outage_id="b", unit="1")]
    others = [told(0, 10, 11, 5, outage_id="c", unit="2"), told(0, 10, 11, 1, outage_id="d"), told(0, 10, 11.5, 2)]
    assert out_at(one_unit, 1) == [30, 30, 20, 0] and out_at(one_unit + others, 1) == [38, 31, 20, 0]


def test_the_highest_revision_holds_from_its_own_time_in_every_order():
    notices = [told(0, 10, 14, 40), told(2, 10, 11, 10, revision=2), told(4, 10, 14, 90, revision=1)]
    notices.append(told(6, 10, 14, 0, revision=3))
    for order in (notices, notices[::-1]):
        assert [out_at(order, time) for time in (-1, 1, 2, 5, 6)] == [[0] * 4, [40] * 4, *[[10, 0, 0, 0]] * 2, [0] * 4]


def test_an_announced_start_lowers_our_forecast_alone_and_only_from_then():
    ours, without = (by_model([*known, *metered(STEADY, 0, 300)]) for known in ([told(290, 305, 400, 60)], []))
    newest, before = ours["online-quantile"].values[-1], without["online-quantile"].values[-1]
    assert np.array_equal(newest[:5], before[:5]) and (abs(newest[8:, MEDIAN] - 38) < 3).all()
    assert (newest[:, TOP] > 80).all() and ours["online-quantile"].flags[-1] == OUTAGE
    assert all(np.array_equal(ours[name].values, without[name].values) for name in ("bayes-nu", "persistence"))


def test_an_outage_lowers_the_forecast_of_a_farm_whose_meter_is_frozen():
    power, farm = np.concatenate((STEADY[:280], np.full(20, 70.0))), Farm("F", INTRADAY)
    without = by_model(metered(power, 0, 300))["online-quantile"]
    for start in (295, 303):  # The first has begun since the last reading that was believed.
        ours = by_model([told(290, start, 400, 60, revision=start), *metered(power, 0, 300)])["online-quantile"]
        assert ours.flags[-1] == FROZEN | OUTAGE and ours.values[-1, -1, MEDIAN] < 41 < without.values[-1, -1, MEDIAN]
    by_model(metered(power, 0, 300), farm)
    assert np.array_equal(by_model([told(290, 303, 400, 60)], farm)["online-quantile"].values[0], ours.values[-1])


def test_an_announced_end_opens_the_range_upward():
    power = np.concatenate((STEADY[:280], np.zeros(20)))
    values = by_model([told(0, 280, 304, 100), *metered(power, 0, 300)])["online-quantile"].values[-1]
    assert values[3, RULES.levels.index(0.9)] < 10 and values[-1, RULES.levels.index(0.9)] > 50


def test_a_late_notice_revises_the_newest_forecast_and_no_earlier_one():
    late, on_time = Farm("F", INTRADAY), Farm("F", INTRADAY)
    first = by_model(metered(STEADY, 0, 300), late)["online-quantile"]
    expected = by_model([told(298, 305, 400, 60), *metered(STEADY, 0, 300)], on_time)["online-quantile"]
    revised = by_model([told(298, 305, 400, 60)] * 2, late)["online-quantile"]
    assert revised.revision.tolist() == [1] and np.array_equal(revised.values[0], expected.values[-1])
    assert np.array_equal(first.values[:297], expected.values[:297])
    assert not by_model([told(298, 500, 600, 60, outage_id="far off")], late)
    withdrawn = by_model([told(298, 305, 400, 0)], late)["online-quantile"]
    assert np.array_equal(withdrawn.values[0], first.values[-1])
    assert by_model([told(1, 305, 400, 60, outage_id="long known")], late)["online-quantile"].flags[0] == OUTAGE


def test_a_notice_that_the_meter_contradicts_is_ignored_but_a_later_outage_is_not():
    ours, without = (by_model([*known, *metered(STEADY, 0, 300)]) for known in ([told(0, 290, 400, 60)], []))
    assert np.array_equal(ours["online-quantile"].values[-9:], without["online-quantile"].values[-9:])
    both = [told(0, 290, 302, 60), told(0, 305, 400, 60, outage_id="next"), *metered(STEADY, 0, 300)]
    assert by_model(both)["online-quantile"].values[-1, -1, MEDIAN] < 45


def test_a_notice_that_cannot_be_right_is_refused_or_flagged():
    with pytest.raises(Refusal, match="before it starts"):
        told(0, 12, 10, 5)
    farm = Farm("F", INTRADAY)
    ours = by_model([told(0, 305, 400, 60_000), *metered(STEADY, 0, 300)], farm)["online-quantile"]
    assert ours.flags[-1] == OUTAGE_TOO_LARGE and ours.values[-1, -1, MEDIAN] > 70
    assert findings(farm) == {"outage_too_large": 60_000}


def test_notices_are_limited_and_forgotten(monkeypatch):
    monkeypatch.setattr(window, "MAX_NOTICES", 2)
    farm = Farm("F", INTRADAY)
    refused = farm.apply([told(0, 5, 9, 10, outage_id=name) for name in "abc"]).refused
    assert [refusal.reason for _, refusal in refused] == ["too_many_outages"]
    farm.apply([event(reading("F", 92 * 48 + i, 50.0)) for i in range(200)])
    assert not len(farm.window.outages)


@pytest.mark.parametrize("seed", range(3))
def test_disorder_batches_and_checkpoints_leave_no_trace(seed):
    rng, events = np.random.default_rng(seed), list(history(500))
    for at in sorted(rng.integers(20, 480, 12).tolist(), reverse=True):
        start, name = at + int(rng.integers(-5, 30)), str(rng.integers(4))
        events.insert(at, told(at, start, start + 40, float(rng.choice([0, 8, 50])), outage_id=name, revision=at))
    clean, farm, stored = Farm("F", DAY_AHEAD), Farm("F", DAY_AHEAD), {}
    clean.apply(events)
    order = np.argsort(np.arange(len(events)) + rng.choice([0, 0, 60], len(events)), kind="stable")
    for batch in np.split(order, np.unique(rng.integers(1, len(events), 30))):
        assert not farm.apply([events[i] for i in batch]).refused
        saved = checkpoint.dump(farm)._asdict()
        runs = {key: run for key, run in (stored.get("runs", {}) | saved["runs"]).items() if run}
        stored |= {name: section for name, section in saved.items() if section} | {"runs": runs}
        farm = checkpoint.load("F", DAY_AHEAD, checkpoint.Checkpoint(**stored))
    assert checkpoint.stored_learner(farm.head, DAY_AHEAD) == checkpoint.stored_learner(clean.head, DAY_AHEAD)


@pytest.mark.parametrize("in_outage", [WIND / 2, WIND.clip(max=50)], ids=["scaled", "capped"])
def test_the_day_ahead_model_follows_an_outage_and_is_no_worse_after_it(in_outage):
    power = np.where((np.arange(len(WIND)) >= 1500) & (np.arange(len(WIND)) < 2900), in_outage, WIND)
    ours = issued([*history(1400), told(1400, 1500, 2900, 50), *history(3400, start=1400, power=power)])
    during = (ours.origin > FIRST + 2000) & (ours.origin < FIRST + 2800)
    errors = ours.values[during, 47, MEDIAN] - power[ours.origin[during] - FIRST + 48]
    assert abs(errors.mean()) < 3 and (ours.flags[during] == OUTAGE).all()
    unmetered = (
        each for each in history(3400) if not (isinstance(each, Reading) and 1500 <= each.period - FIRST < 2900)
    )
    assert crps(ours, 48, 2900) < 1.02 * crps(issued(unmetered), 48, 2900)


def test_a_notice_revises_the_day_ahead_forecast_only_if_it_touches_the_horizon():
    farm = Farm("F", DAY_AHEAD)
    before = issued([*history(30), run_at(31, np.full(200, 14.0))], farm)
    assert not farm.apply([told(31, 300, 400, 50, outage_id="far off")]).forecasts
    after = issued([told(31, 60, 70, 50)], farm)
    is_changed = (after.values[0] != before.values[-1]).any(axis=1)
    assert after.revision.tolist() == [1] and np.flatnonzero(is_changed).tolist() == list(range(29, 39))


def test_the_mixture_has_the_quantiles_of_a_sample_from_it():
    rng, levels, chances = np.random.default_rng(0), np.array(RULES.levels), np.array([0.2, 0.3, 0.5])
    whole, case = rng.beta(3, 2, 400_000), rng.choice(3, 400_000, p=chances)
    sample = np.choose(case, [whole, whole.clip(max=0.6), 0.6 * whole])
    quantiles = np.quantile(whole, levels)[None].copy()
    outage.apply(quantiles, levels, np.zeros(1), np.array([0.4]), chances[None], quantiles.copy())
    assert quantiles[0] == pytest.approx(np.quantile(sample, levels), abs=0.015)


def test_an_old_notice_issues_no_day_ahead_forecast_from_before_the_window():
    """The meter has refuted a notice for 15 days, and the weather stopped 6 days ago."""
    farm, stopped = Farm("F", DAY_AHEAD), 712
    farm.apply([*metered(STEADY, 0, 280), told(280, 280, 5000, 100), *metered(STEADY, 280, stopped)])
    farm.apply([run_at(stopped, length=140), *metered(STEADY, stopped, 1000)])
    output = farm.apply([told(40, 700, 5000, 30, outage_id="old")])
    assert not output.refused and len(farm.window.outages) == 2
    assert [(each.model, each.origin.tolist()) for each in output.forecasts] == [("online-quantile", [FIRST + 999])]


def test_a_notice_that_is_too_large_flags_no_forecast_between_its_spans():
    message = notice("F", 0, 10, 12, 1000)
    message["spans"] += notice("F", 0, 60, 62, 1000)["spans"]
    _, sent = DECODE(Record(2 * 10**12, "wind.outages", 0, 0, b"F", json.dumps(message).encode()), 1)
    flags = by_model([sent, *metered(STEADY, 0, 70)])["online-quantile"].flags
    assert np.flatnonzero(flags & OUTAGE_TOO_LARGE).tolist() == [*range(15), *range(48, 65)]
