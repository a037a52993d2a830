"""Portfolios of live farms that have outlooks: two of 100 MW and one of 300, which end in a strong wind."""

import math
from collections import defaultdict
from functools import cache

import numpy as np
import pytest

from galecast.farm.events import Output
from galecast.farm.farm import Farm
from galecast.farm.flags import FROZEN, MEMBER_MISSING, NO_OUTLOOK, OUTAGE, OUTLOOK_LATE, STORM
from galecast.fleet import checkpoint
from galecast.fleet.events import FleetOutput, MemberForecast, Observed, reports_of, round_of
from galecast.fleet.fleet import Fleet
from galecast.fleet.wait import Wait
from galecast.local.simulate import simulated_power, simulated_speeds
from galecast_models.quantile.knots import KNOT_LEVELS
from tests.data import FIRST, notice, outlook, reading
from tests.farm.test_current import MEDIAN, RULES, event
from tests.fleet.test_fleet import PERIOD_MS, WAIT

SIZES, NOW = {"A": 100.0, "B": 100.0, "C": 300.0}, 240
BOOK = {"book": {"A": 1.0, "C": 1.0}}


@cache
def wind(name):
    seed = ord(name)
    power = np.append(simulated_power(NOW - 20, 100, seed), 94 + np.random.default_rng(seed).normal(0, 1, 400))
    return (power * SIZES[name] / 100).round(2), np.append(simulated_speeds(power[: NOW - 20], 100, 0), [14.0] * 400)


def events(name, end=NOW, delay=0, weather_until=10**6, stuck_from=10**6):
    """A run every six hours and each reading so many periods late, with a few seconds for each farm."""
    (power, speeds), seconds = wind(name), ord(name) - 60
    for index in range(1, end + 1):
        if index % 12 == 6 and index <= weather_until:
            yield event(index, outlook("F", index, speeds[index : index + 108]), seconds)
        if (metered := index - 1 - delay) >= 0:
            mw = 0.3 * SIZES[name] if metered >= stuck_from else power[metered]
            yield event(index, reading("F", metered, mw, capacity_mw=SIZES[name]), 20 + seconds)


def arrivals(name, *more, **options):
    """A farm's reports for each of its events, with that event's time."""
    farm = Farm(name, RULES)
    every = sorted([*events(name, **options), *more], key=lambda each: each.arrival)
    return [(each.arrival, reports_of(name, farm.apply([each]), RULES.levels)) for each in every]


usual = cache(arrivals)


def in_backlog(fleet, arrived, first=0, end=math.inf):
    """The output when every report is there before any is applied."""
    rounds, output = defaultdict(list), FleetOutput.empty()
    for report in (report for _, reports in arrived for report in reports):
        rounds[round_of(report)].append(report)
    for period in sorted(each for each in rounds if first <= each - FIRST < end):
        fleet.apply(period, rounds[period], output)
    return output


def live(fleet, arrived):
    """The output when each report comes at its time, and goes out as the service lets it."""
    wait, output, held, runs_out_at = Wait(), FleetOutput.empty(), [], math.inf
    wait.expect({report.farm_id for _, reports in arrived for report in reports})

    def release():
        runs_out_at = wait.release(WAIT, PERIOD_MS, fleet.portfolios.of_member)
        for period in sorted({round_of(report) for report in held if round_of(report) <= wait.due_until}):
            fleet.apply(period, [report for report in held if round_of(report) == period], output)
        held[:] = [report for report in held if round_of(report) > wait.due_until]
        wait.note_all_taken()
        return runs_out_at

    for time, reports in [*sorted(arrived, key=lambda each: each[0]), (2**60, [])]:
        while runs_out_at <= time:
            wait.move_clock(math.ceil(runs_out_at))
            runs_out_at = release()
        held += reports
        wait.hear(reports, time, WAIT, PERIOD_MS)
        runs_out_at = release()
    return output


def fleet_with(portfolios=BOOK):
    fleet = Fleet.new(RULES)
    fleet.portfolios.declare(portfolios)
    return fleet


def of(name, output):
    forecasts = [each for its_name, each in output.forecasts() if its_name == name]
    observations = [each for its_name, each in output.observations() if its_name == name]
    current = [each for its_name, each in output.current if its_name == name]
    return Output(observations, sorted(forecasts, key=lambda each: each.model), current, [])


def last_current(arrived):
    return [report for _, reports in arrived for report in reports if getattr(report, "model", "") == "current"][-1]


def test_it_follows_a_members_trip_and_its_withdrawal_between_runs():
    trip = notice("F", NOW, NOW, NOW + 60, 300.0)
    of_c = arrivals("C", event(NOW, trip, 300), event(NOW, trip | {"spans": [], "revision": 1}, 900))
    before, during, after = of("book", live(fleet_with(), [*usual("A"), *of_c])).current[-3:]
    own = 100 * last_current(usual("A")).shares()[:, MEDIAN]
    assert during.forecast.values[0, :60, MEDIAN] == pytest.approx(own[:60], abs=7)
    assert during.forecast.values[0, 20, -3] > 250, "a notice may be false"
    assert during.details.flags == [OUTAGE] * 60 + [0] * 36 and during.forecast.flags == [OUTAGE]
    assert np.array_equal(after.forecast.values, before.forecast.values) and after.forecast.flags == [0]
    assert after.details.models == ["online-quantile"] * 10 + ["day-ahead"] * 86


def test_a_members_storm_marks_its_steps_and_takes_that_member_away():
    speeds = [14.0] * 40 + [34.0] * 16 + [14.0] * 52
    of_c = arrivals("C", event(NOW, outlook("F", NOW, speeds), 300))
    book = of("book", live(fleet_with(), [*usual("A"), *of_c])).current[-1]
    at_risk = np.flatnonzero(np.array(book.details.flags) & STORM)
    assert book.forecast.flags == [STORM] and {*range(40, 55)} <= {*at_risk} <= {*range(38, 58)}
    own = 100 * last_current(usual("A")).shares()[:, MEDIAN]
    assert book.forecast.values[0, 42:54, MEDIAN] == pytest.approx(own[42:54], abs=15)


@pytest.mark.parametrize("delay", [0, 100])
def test_a_members_missed_run_is_flagged_even_if_its_meter_is_too_late_to_issue_anything(delay):
    of_c = arrivals("C", weather_until=NOW - 40, delay=delay, end=NOW - 40 if delay else NOW)
    book = of("book", live(fleet_with(), [*usual("A"), *of_c]))
    assert book.current[-1].forecast.flags[0] & OUTLOOK_LATE and not book.current[-50].forecast.flags[0] & OUTLOOK_LATE
    [day_ahead] = (each for each in book.forecasts if each.model == "day-ahead")
    assert (day_ahead.flags[-6:] & MEMBER_MISSING > 0).tolist() == [False] * 4 + [True] * 2


def test_where_no_outlook_reaches_its_members_miss_the_same_weather():
    """A and B have the same size, so independent errors would give 0.71 of the width of their added ranges."""
    of_members = [arrivals(name, weather_until=NOW - 60) for name in "AB"]
    fleet = fleet_with({"book": {"A": 1.0, "B": 1.0}})
    live(fleet, [each for arrived in of_members for each in arrived])
    book = fleet.portfolios.by_id["book"]
    fits = book.fits["current"].by_model
    fits["day-ahead"] = fits["day-ahead"]._replace(steps=[1], correlation=[0.0], scale=[1.0], power_correlation=1.0)
    made = book.forecast_current(fleet.portfolios.history, book.revisions.current_issued_at + 1)
    low, high = (RULES.levels.index(level) for level in (0.1, 0.9))
    added = sum(100 * last_current(arrived).shares() for arrived in of_members)
    share = (made.forecast.values[0, :, high] - made.forecast.values[0, :, low]) / (added[:, high] - added[:, low])
    has_none = np.array(made.details.flags) & NO_OUTLOOK != 0
    assert has_none[60:].all() and share[60:] == pytest.approx(1, abs=0.02)
    assert not has_none[20:40].any() and (share[20:40] < 0.9).all()


def test_a_members_broken_meter_shows_on_it():
    book = of("book", live(fleet_with(), [*usual("A"), *arrivals("C", stuck_from=NOW - 10)]))
    assert book.current[-1].forecast.flags == [FROZEN] and book.current[-1].details.mean[0] > 250


@pytest.mark.parametrize("delay", [0, 110])
def test_live_and_through_a_backlog_it_is_the_same_with_notices_and_late_meters(delay):
    trip = event(NOW - 30, notice("F", NOW - 30, NOW - 20, NOW + 60, 150.0), 400)
    arrived = [*usual("A", delay=delay), *usual("B", delay=delay), *arrivals("C", trip, delay=delay)]
    one, other = (of("book", run(fleet_with(), arrived)) for run in (live, in_backlog))
    assert len(one.current) > 120 and len(one.forecasts) == 4
    assert not any((each.flags & MEMBER_MISSING).any() for each in one.forecasts)
    np.testing.assert_equal(one, other)


def test_a_new_or_changed_one_is_what_it_would_have_been_all_along():
    arrived, wanted = [*usual("A"), *usual("B"), *usual("C")], {"A": 1.0, "B": 1.0, "C": 1.0}
    fleet = fleet_with({"changed": {"A": 1.0, "B": 1.0}, "old": wanted})
    in_backlog(fleet, arrived, end=192)
    fleet = checkpoint.load("F", RULES, checkpoint.dump(fleet))
    assert fleet.portfolios.declare({"changed": wanted, "new": wanted, "old": wanted}) == ["changed", "new"]
    output = in_backlog(fleet, arrived, first=192)
    old = of("old", output)
    assert fleet.portfolios.by_id["old"].fits["current"].by_model["fleet"].correlation[0] != 0.1
    for found in (of("changed", output), of("new", output)):
        np.testing.assert_equal(found.observations, old.observations)
        for ours, theirs in zip(found.current[1:], old.current[1:], strict=True):
            assert np.array_equal(ours.forecast.values, theirs.forecast.values)
        every = [*found.forecasts, *found.observations, *(each.forecast for each in found.current)]
        assert {capacity for each in every for capacity in each.capacity} == {500}
        assert not any(each.forecast.flags[0] or each.forecast.warming_up[0] for each in found.current)


def test_shares_scale_it_and_a_farm_may_be_in_several():
    output = in_backlog(fleet_with({"part": {"C": 0.25}, "mix": {"A": 0.5, "C": 0.75}}), [*usual("A"), *usual("C")])
    part, mix, own = of("part", output), of("mix", output), last_current(usual("C"))
    assert part.current[-1].forecast.values[0, :, :-2] == pytest.approx(75 * own.shares(), abs=0.002)
    assert mix.observations[0].corrected == pytest.approx((0.5 * wind("A")[0] + 0.75 * wind("C")[0])[:NOW])
    assert {capacity for each in (*mix.forecasts, *mix.observations) for capacity in each.capacity} == {275}


def test_a_member_with_no_outlooks_keeps_its_size_and_the_steps_beyond_its_forecast_say_so():
    [*_, made] = of("book", live(fleet_with(), [*usual("A"), *arrivals("C", weather_until=0)])).current
    assert made.forecast.capacity == [400] and made.forecast.flags == [0]
    assert made.details.flags == [0] * 12 + [MEMBER_MISSING] * 84
    widths = made.forecast.values[0, :, -6] - made.forecast.values[0, :, 3]
    assert widths[-1] > 3 * widths[0]


@pytest.mark.parametrize(("days", "count"), [(3, 120), (30, 120), (36, 0)])
def test_it_gets_every_observation_of_a_member_that_is_up_to_30_days_late(days, count):
    fleet, output, [*_, (_, reports)] = fleet_with(), FleetOutput.empty(), usual("A")
    [own] = (each for each in reports if not isinstance(each, Observed | MemberForecast))
    for period in range(FIRST, FIRST + 48 * days + 120):
        if period < FIRST + 120 or period % 24 == 0:
            forecast = type(own)("A", period, 0, 0, 100.0, False, 0, own.quantiles)
            fleet.apply(period, [Observed("A", period, 10.0, 10.0, 100.0), forecast], output)
        if (late := period - 48 * days) >= FIRST:
            fleet.apply(late, [Observed("C", late, 5.0, 6.0, 300.0)], output)
    assert [each[2:] for each in output.outcomes] == [(0, 15.0, 16.0, 400.0, False)] * count


def width_of_three(are_alike):
    """The day-ahead range of three members whose errors are one and the same, or independent. It must hold 80%."""
    rng, count, fleet = np.random.default_rng(0), 48 * 70, fleet_with({"book": dict.fromkeys("ABC", 1.0)})
    outcomes = (np.tile(rng.random(count), (3, 1)) if are_alike else rng.random((3, count))) * 100
    quantiles, output = np.tile(KNOT_LEVELS * 65535, 96).astype("<u2").tobytes(), FleetOutput.empty()
    past_errors = fleet.portfolios.history.past_errors["day-ahead"]
    for index in range(count - 100):
        past_errors.add_outcomes("ABC", FIRST + index, outcomes[:, index] / 100, [0] * 3)
        if index % 12 == 0:
            runs = [
                MemberForecast(name, "day-ahead", FIRST + index, 0, 0, 100.0, False, 0, quantiles) for name in "ABC"
            ]
            fleet.apply(FIRST + index + 1, runs, output)
    climatology, made = (each.rows(slice(-100, None)) for each in of("book", output).forecasts)
    totals = outcomes.sum(axis=0)[made.origin[:, None] - FIRST + np.arange(1, 97)]
    low, high = made.values[..., 3], made.values[..., -6]
    assert ((low < totals) & (totals < high)).mean() == pytest.approx(0.8, abs=0.035)
    assert climatology.values[-1, 0, MEDIAN] == pytest.approx(150, abs=12)
    return (high - low).mean()


def test_its_range_follows_how_alike_its_members_errors_are():
    assert width_of_three(are_alike=True) / width_of_three(are_alike=False) == pytest.approx(240 / 131, rel=0.07)
