"""The current forecast of one 100 MW farm, from messages that each come at a given time."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from galecast.farm import checkpoint
from galecast.farm.adjustments import set_quantiles
from galecast.farm.events import Output, Refinement, Refusal
from galecast.farm.farm import Farm
from galecast.farm.forecasting.current import forecast
from galecast.farm.recording.outages import Notice, Outages, Span
from galecast.farm.rules import Rules
from galecast.local.simulate import simulated_power, simulated_speeds
from galecast.settings import Settings
from galecast.wire.decode import InputDecoder
from galecast.wire.forecast_messages import ForecastMessages
from galecast_models.base import MASSES
from tests.checkpoints import whole_checkpoint
from tests.data import FIRST, action, at, notice, outlook, reading
from tests.mixes.inputs import Sent

SETTINGS = Settings(training_days=2, shadow_models=())
RULES, NOW, MEDIAN = Rules.of(SETTINGS), 480, SETTINGS.levels.index(0.5)
KINDS = {"points": "outlooks", "outage_id": "outages", "side": "balancing", "power_mw": "metering"}
# Ordinary weather, and then a strong wind that lasts from some hours before NOW.
POWER = np.append(simulated_power(NOW - 20, 100, 1), 94 + np.random.default_rng(0).normal(0, 1, 400)).round(2)
SPEEDS = np.append(simulated_speeds(POWER[: NOW - 20], 100, 0), np.full(400, 14.0))


def event(index, message, seconds=5):
    """A message's event, when it arrives some seconds into the period `index`."""
    kind = next(kind for field, kind in KINDS.items() if field in message)
    return InputDecoder(SETTINGS)(Sent((FIRST + index) * 1800 + seconds, kind, message).record, 1)[1]


def events(end, start=0, weather_until=10**6, meter_until=10**6):
    """What arrives up to the start of the period `end`: each reading, and a run of 54 hours every six."""
    found = []
    for index in range(start + 1, end + 1):
        if index % 12 == 6 and index <= weather_until:
            found.append(event(index, outlook("F", index, SPEEDS[index : index + 108]), 0))
        if index <= meter_until:
            found.append(event(index, reading("F", index - 1, POWER[index - 1], capacity_mw=100), 0))
    return found


def farm_after(history, rules=RULES):
    farm = Farm("F", rules)
    farm.apply(history, publish=False)
    return farm


@pytest.fixture(scope="module")
def stored():
    farm = farm_after(events(NOW - 12))
    farm.apply(events(NOW, NOW - 12))
    return whole_checkpoint(farm)


@pytest.fixture
def farm(stored):
    return checkpoint.load("F", RULES, stored)


def messages(output):
    return [json.loads(ForecastMessages.of("F", each, RULES).newest()) for each in output.current]


def issued(farm, *new):
    """The one current forecast that some events issue."""
    [message] = messages(farm.apply(new))
    return message


def medians(message):
    return np.array([step["quantiles_mw"][MEDIAN] for step in message["steps"]])


def flagged(message, flag):
    return [step["step"] for step in message["steps"] if flag in step["flags"]]


def test_it_runs_from_the_period_under_way_and_fades_from_one_model_to_the_other(farm):
    output = farm.apply(events(NOW + 1, NOW))
    [message], [intraday] = messages(output), output.forecasts
    assert (message["model"], message["origin"], message["revision"], message["flags"]) == ("current", at(NOW), 0, [])
    assert [step["model"] for step in message["steps"]] == ["online-quantile"] * 10 + ["day-ahead"] * 86
    assert message["steps"][0]["quantiles_mw"] == intraday.values[0, 0, :-2].tolist()
    assert message["steps"][5]["quantiles_mw"] != intraday.values[0, 5, :-2].tolist()
    for step in message["steps"][::19]:
        mean, _ = quad(np.interp, 0, 1, (message["levels"], step["quantiles_mw"]), points=message["levels"])
        assert step["mean_mw"] == pytest.approx(mean, abs=1e-3)


def test_making_it_changes_nothing(farm):
    farm.apply([event(NOW, notice("F", NOW, NOW + 3, NOW + 30, 50.0))])
    before = whole_checkpoint(farm)
    assert all(forecast(farm, (FIRST + NOW + ahead) * 1_800_000) for ahead in (-5, 0, 3, 60))
    assert whole_checkpoint(farm) == before


def test_with_no_outlooks_or_only_short_ones_it_is_the_intraday_forecast():
    plain = events(200, weather_until=0)
    point = {"period_start": at(201), "power_mw": 50.0}
    notified = event(199, {"farm_id": "F", "source": "pn", "available_at": at(199), "points": [point]})
    for more, steps in (([], 12), ([notified], 96)):
        output = farm_after([*plain[:-1], *more]).apply(plain[-1:])
        [(made, _)], [intraday] = output.current, output.forecasts
        assert made.values.shape[1] == steps and np.array_equal(made.values[:, :12], intraday.values)


def test_history_issues_none_until_its_last_days():
    now = (FIRST + NOW) * 1_800_000
    output = Farm("F", RULES).apply(each._replace(arrival=now) for each in events(NOW))
    assert 96 < len(output.current) < 130
    assert not Farm("F", RULES).apply(each._replace(arrival=now + 10**9) for each in events(NOW)).current


@pytest.mark.parametrize("form", ["spans", "flat"])
def test_a_trip_shows_at_once_and_its_withdrawal_too(farm, form):
    trip = notice("F", NOW, NOW, NOW + 40, 100.0)
    message = issued(farm, event(NOW, trip if form == "spans" else {**trip, **trip["spans"][0], "spans": []}))
    assert medians(message)[:40].max() < 1 and medians(message)[41:].min() > 70 and message["revision"] == 1
    assert flagged(message, "outage") == list(range(1, 41)) and message["flags"] == ["outage"]
    assert medians(issued(farm, event(NOW, trip | {"spans": [], "revision": 1}, 60))).min() > 70


def test_half_a_span_is_no_withdrawal():
    with pytest.raises(Refusal, match="needs start, end and unavailable_mw"):
        event(NOW, notice("F", NOW, 0, 0, 0) | {"spans": [], "start": at(NOW), "unavailable_mw": 5})


@pytest.mark.parametrize("periods_early", [3, 4 * 48])
def test_a_run_counts_from_its_arrival_and_does_not_hide_a_trip(farm, periods_early):
    calm = outlook("F", NOW, [4.0] * 108) | {"available_at": at(NOW + periods_early)}
    assert medians(issued(farm, event(NOW, calm)))[12:].max() < 30
    assert farm.apply([event(NOW, calm, 60)]) == Output([], [], [], []), "a repeat was published"
    output = farm.apply([event(NOW, notice("F", NOW, NOW, NOW + 200, 100.0), 90)])
    assert medians(*messages(output)).max() < 1
    assert [each.origin.tolist() for each in output.forecasts if each.model == "day-ahead"] == [[FIRST + NOW - 1]]


def test_a_notice_revises_the_newest_forecasts_whatever_its_date(farm):
    farm.apply([event(NOW, notice("F", NOW, NOW + 60, NOW + 70, 100.0))])
    output = farm.apply([event(NOW, notice("F", NOW - 30, NOW + 20, NOW + 30, 100.0, outage_id="older"), 60)])
    assert flagged(*messages(output), "outage") == [*range(21, 31), *range(61, 71)]
    [day_ahead] = (each for each in output.forecasts if each.model == "day-ahead")
    assert (day_ahead.origin[0], day_ahead.revision[0]) == (FIRST + NOW - 1, 1)


def test_a_short_run_does_not_hide_a_long_one_from_a_notice(farm):
    farm.apply([event(NOW, outlook("F", NOW, [14.0] * 4))])
    output = farm.apply([event(NOW, notice("F", NOW, NOW + 50, NOW + 60, 100.0), 60)])
    [day_ahead] = (each for each in output.forecasts if each.model == "day-ahead")
    assert medians(*messages(output))[50:60].max() < 1 and day_ahead.values[0, 50:60, MEDIAN].max() < 1


def test_an_old_notice_gives_a_forecast_from_now_when_the_weather_has_stopped():
    farm = farm_after(events(NOW, weather_until=100))
    output = farm.apply([event(NOW, notice("F", 50, 60, NOW + 500, 100.0, outage_id="old"))])
    assert {each.origin[0] for each in output.forecasts} == {FIRST + NOW - 1}
    assert [each["origin"] for each in messages(output)] == [at(NOW - 1)]


def test_a_missed_run_is_flagged_and_so_are_the_steps_that_no_run_reaches(farm):
    found = messages(farm.apply(events(NOW + 30, NOW, weather_until=NOW)))
    assert ["outlook_late" in each["flags"] for each in found] == [False] * 10 + [True] * 20
    assert not flagged(found[0], "no_outlook") and flagged(found[-1], "no_outlook") == list(range(73, 97))
    assert issued(farm, event(NOW + 30, outlook("F", NOW + 30, [14.0] * 108)))["flags"] == []


def test_it_outlasts_a_meter_that_stops_or_freezes(farm, stored):
    found = messages(farm.apply(events(NOW + 150, NOW, meter_until=NOW)))
    assert [each["origin"] for each in found] == [at(index - 1) for index in range(NOW + 6, NOW + 151, 12)]
    assert {step["model"] for step in found[-1]["steps"]} == {"day-ahead"} and medians(found[-1]).min() > 70
    stuck = [event(index + 1, reading("F", index, 30.0)) for index in range(NOW, NOW + 8)]
    last = messages(checkpoint.load("F", RULES, stored).apply(stuck))[-1]
    assert "frozen" in last["flags"] and last["steps"][0]["model"] == "day-ahead" and medians(last)[0] > 50


def test_readings_that_wait_for_their_actions_do_not_pull_it_down(farm):
    for index in range(NOW, NOW + 12):
        late = [event(index + 1, action("F", index - 2, -32.0))] * (index >= NOW + 2)
        found = messages(farm.apply([*late, event(index + 1, reading("F", index, POWER[index] - 64), 9)]))
    assert "awaiting_actions" in found[-1]["flags"] and medians(found[-1])[:12].min() > 75


def test_a_refinement_counts_only_for_the_forecast_that_it_was_made_from(farm):
    [own] = farm.apply(events(NOW + 1, NOW)).forecasts
    [lower] = Refinement.each_of(own._replace(values=(0.5 * own.values).round(3)))
    assert not farm.apply([lower._replace(period=lower.period - 1)]).current
    message = issued(farm, lower)
    assert (message["steps"][0]["model"], message["revision"]) == ("fleet", 1) and medians(message)[0] < 50
    assert not farm.apply([lower]).current
    farm = checkpoint.load("F", RULES, whole_checkpoint(farm))
    message = issued(
        farm, event(NOW + 1, notice("F", NOW + 1, NOW + 1, NOW + 2, 100.0) | {"available_at": at(NOW + 2)})
    )
    assert message["steps"][1]["model"] == "fleet" and medians(message)[0] < 1 < 40 < medians(message)[1] < 55
    revised = issued(farm, event(NOW + 1, reading("F", NOW, 90.0, revision=1), 60))
    assert revised["steps"][1]["model"] == "online-quantile" and not farm.apply([lower]).current


def test_an_event_with_an_old_timestamp_issues_no_older_forecast(farm):
    message = issued(farm, event(NOW - 40, notice("F", NOW - 40, NOW + 20, NOW + 30, 100.0)))
    assert (message["origin"], message["revision"]) == (at(NOW - 1), 1)


def test_without_the_day_ahead_model_it_has_the_intraday_steps():
    farm = farm_after(events(199), replace(RULES, day_ahead_steps=0))
    message = issued(farm, *events(200, 199))
    assert len(message["steps"]) == 12 and message["flags"] == [] and not flagged(message, "no_outlook")


def test_a_first_reading_from_1971_does_not_end_the_warm_up():
    stray = event(0, reading("F", 0, 50.0) | {"period_start": "1971-01-01T00:00:00Z"})
    [made] = Farm("F", RULES).apply([stray, *events(120, weather_until=0)]).forecasts
    assert made.warming_up.tolist() == [True] * 97 + [False] * 24


@pytest.mark.parametrize("seed", range(20))
def test_the_notice_in_force_is_the_highest_revision_that_was_available_in_any_order_of_arrival(seed):
    rng, held = np.random.default_rng(seed), Outages()
    keys = {tuple(each) for each in rng.integers(0, 8, (12, 2)).tolist()}
    notices = [Notice.of(*key, None, [Span(0, 1800, 10.0 * key[0] + key[1] + 1)]) for key in keys]
    for at_random in rng.permutation(2 * len(notices)):
        held.put("cable", notices[at_random % len(notices)])
    found = held.announced(np.arange(9), np.zeros(9, int), 1, 1800, np.full(9, 100.0)).unavailable[:, 0]
    known = ([each for each in notices if each.available_at <= time] for time in range(9))
    assert 100 * found == pytest.approx([max(each).largest_mw if each else 0 for each in known])
    assert held == Outages({"cable": sorted(notices)})


def test_with_no_capacity_all_of_the_mass_is_at_zero():
    values = np.ones((1, len(RULES.levels) + MASSES))
    set_quantiles(values, 0 * values[:, :-MASSES], np.array(RULES.levels), 0.0)
    assert values[0, -MASSES:].tolist() == [RULES.levels[-1], 0]
