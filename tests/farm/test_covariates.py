"""Finer readings and outlooks, in one farm."""

import json
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest

from galecast.farm import checkpoint
from galecast.farm.events import Refusal
from galecast.farm.farm import Farm
from galecast.farm.findings import findings
from galecast.farm.recording.grid import Points, RunsOfPoints, on_grid
from galecast.farm.recording.readings import METERED
from galecast.jobs.history import Hindsight
from galecast.local.simulate import simulated_power, simulated_speeds
from galecast.settings import Settings
from galecast.wire.decode import InputDecoder
from galecast.wire.messages import MAX_REVISION
from galecast.wire.records import Record
from galecast_models.quantile import kalman
from galecast_models.scoring import evaluate
from tests.data import FIRST, RULES, at, outlook, reading
from tests.farm.test_farm import observed

OURS, ALONE = "online-quantile", "history-only"
BOTH = replace(RULES, models=(OURS, ALONE), steps=6)
FINE = simulated_power(3 * 4000, 100, seed=2, period_minutes=10).reshape(-1, 3)
WIND = FINE.mean(axis=1)
SPEEDS = simulated_speeds(WIND, 100, seed=2)
DECODE = InputDecoder(Settings(steps=6))


def event(message):
    topic = "wind.outlooks" if "points" in message else "wind.metering"
    return DECODE(Record(2 * 10**12, topic, 0, 0, b"F", json.dumps(message).encode()), 1)[1]


def finer_reading(index, place, power, **more):
    start = at(index).replace(":00:00Z", f":{place}0:00Z").replace(":30:00Z", f":{3 + place}0:00Z")
    return event(reading("F", index, power, interval_minutes=10, **more) | {"period_start": start})


def history(count, *sources, length=24, parts=False, start=0):
    """Each source is a series of speeds, with a run every six hours."""
    for i in range(start, count):
        for name, speeds in enumerate(sources if i % 12 == 0 else ()):
            yield event(outlook("F", i, speeds[i : i + length], str(name)))
        yield event(reading("F", i, WIND[i], capacity_mw=100, **({"parts_mw": FINE[i].tolist()} if parts else {})))


def first_issues(events, rules=BOTH):
    output = Farm("F", rules).apply(events)
    assert not output.refused
    return {each.model: each.values[each.revision == 0] for each in output.forecasts}


def gain(events, step, since):
    """Over history-only, in per cent."""
    values = first_issues(events)
    outcomes = WIND[since + step : len(values[OURS])]
    ours, alone = (
        evaluate(values[model][since:-step, step - 1].copy(), np.array(RULES.levels), outcomes, np.ones(len(outcomes)))[
            1
        ]
        for model in (OURS, ALONE)
    )
    return 100 * (1 - ours.sum() / alone.sum())


def covariate_state(farm):
    arrays = farm.head.models[OURS].state.by_name | farm.head.sources.states
    return {name: array.tobytes() for name, array in arrays.items()}


def test_the_kalman_step_gives_the_batch_ridge_fit():
    rng, prior = np.random.default_rng(0), np.diag([1.0, 4.0, 0.25])
    x, y, noise = rng.normal(size=(200, 3)), rng.normal(size=200), rng.uniform(0.5, 2, 200)
    weights, covariance = np.zeros(3), prior.copy()
    for i in range(200):
        kalman.update(weights, covariance, x[i], y[i] - x[i] @ weights, noise[i], np.empty(3))
    assert weights == pytest.approx(np.linalg.solve(np.linalg.inv(prior) + (x.T / noise) @ x, (x.T / noise) @ y))


def test_without_covariates_it_is_history_only_and_stores_no_more():
    farm = Farm("F", BOTH)
    ours, alone = farm.apply(history(300)).forecasts
    assert (ours.values == alone.values).all() and not covariate_state(farm)


def test_finer_readings_and_outlooks_each_help_a_new_farm():
    assert gain(history(1440, parts=True), 1, since=0) > 5
    assert gain(history(1440, SPEEDS), 6, since=0) > 10


def test_a_power_outlook_helps_too():
    runs = [outlook("F", i, SPEEDS[i : i + 24]) for i in range(0, 1440, 12)]
    for point in (point for run in runs for point in run["points"]):
        point["power_mw"] = 100 / (1 + np.exp((8.5 - point.pop("wind_speed_ms")) / 1.5))
    assert gain([*map(event, runs), *history(1440)], 6, since=0) > 10


NOISE = np.random.default_rng(0).uniform(0, 20, len(WIND))


@pytest.mark.parametrize("speeds", [NOISE, 50 * SPEEDS.clip(1, 20)], ids=["noise", "wrong unit"])
def test_a_useless_outlook_costs_under_one_per_cent_and_does_not_spoil_a_good_one(speeds):
    assert min(gain(history(4000, speeds), step, since=1500) for step in (1, 6)) > -1
    assert gain(history(4000, SPEEDS, speeds), 6, since=1500) > gain(history(4000, SPEEDS), 6, since=1500) - 2


def in_hindsight(events):
    hindsight = Hindsight()
    hindsight.add({"F": events})
    return [each for batch in hindsight.batches(100) for each in batch["F"]]


@pytest.mark.parametrize("order", ["as they come", "outlooks first", "outlooks late", "hindsight"])
@pytest.mark.parametrize("seconds_late", [1, 900, 1800])
def test_an_outlook_changes_no_forecast_from_before_it_was_available(order, seconds_late):
    def forecasts(speeds):
        events, run = list(history(260, SPEEDS)), event(outlook("F", 200, speeds[200:240], "0"))
        available = (FIRST + 221) * 1800 + seconds_late  # Origin 220 ends that much too soon.
        run = run._replace(period=FIRST + 221, run=run.run._replace(available_at=available))
        events.insert({"outlooks first": 0, "outlooks late": len(events)}.get(order, 235), run)
        farm = Farm("F", BOTH)
        issued = farm.apply(in_hindsight(events) if order == "hindsight" else events).forecasts[0]
        return (
            issued.values[issued.origin <= FIRST + 220],
            issued.values[issued.origin > FIRST + 220],
            covariate_state(farm),
        )

    (before, after, state), (other_before, other_after, other_state) = forecasts(SPEEDS), forecasts(NOISE)
    assert (before == other_before).all() and (after != other_after).any() and state != other_state


@pytest.mark.parametrize(("available_at", "origin"), [("00:30:00", 0), ("00:30:00.001", 1), ("00:59:59", 1)])
def test_the_first_origin_that_may_see_an_outlook(available_at, origin):
    assert event(outlook("F", 0, [5.0], available_at=f"2024-01-01T{available_at}Z")).period == FIRST + origin


@pytest.mark.parametrize("seed", range(3))
def test_disorder_batches_and_checkpoints_leave_no_trace(seed):
    rng, events = np.random.default_rng(seed), list(history(400, SPEEDS, NOISE, parts=True))
    clean, farm, stored = Farm("F", BOTH), Farm("F", BOTH), {}
    clean.apply(events)
    order = np.argsort(np.arange(len(events)) + rng.choice([0, 0, 0, 20], len(events)), kind="stable")
    for batch in np.split(order, np.unique(rng.integers(1, len(events), 30))):
        assert not farm.apply([events[i] for i in batch]).refused
        saved = checkpoint.dump(farm)._asdict()
        runs = {key: run for key, run in (stored.get("runs", {}) | saved["runs"]).items() if run}
        stored |= {name: section for name, section in saved.items() if section} | {"runs": runs}
        farm = checkpoint.load("F", BOTH, checkpoint.Checkpoint(**stored))
    assert covariate_state(farm) == covariate_state(clean) and farm.window.outlooks.runs == clean.window.outlooks.runs
    assert len(farm.window.outlooks) <= 2 * (4 + (96 + 48 + 62) // 12)  # The window, its stride, and a case.


def test_a_late_outlook_revises_the_newest_forecast_and_a_repeat_does_not():
    farm, run = Farm("F", BOTH), event(outlook("F", 290, NOISE[:24]))
    farm.apply(history(300, SPEEDS))
    output = farm.apply([run, run])
    assert not output.observations and output.forecasts[0].revision.tolist() == [1]
    assert farm.apply([event(outlook("F", 100, NOISE[:24]))]).refused[0][1].reason == "too_late"


@pytest.mark.parametrize("delay", [0, 1, 5, 30, 96])
def test_late_outlooks_in_a_backlog_give_what_they_give_one_by_one(delay):
    events = list(history(400, parts=True))
    for i in reversed(range(12, 300, 36)):
        events.insert(i + delay, event(outlook("F", i, SPEEDS[i : i + 48])))
    paced, at_once = Farm("F", BOTH), Farm("F", BOTH)
    singly = [output.forecasts[0] for each in events if (output := paced.apply([each])).forecasts]
    together = at_once.apply(events).forecasts[0]
    assert together.revision.sum() == 8 and covariate_state(at_once) == covariate_state(paced)
    assert np.array_equal(together.values, np.concatenate([each.values for each in singly]))


def test_runs_and_sources_are_limited():
    refused = (
        Farm("F", replace(BOTH, max_outlooks=2)).apply(event(outlook("F", i, [5.0])) for i in (0, 1, 2, 1)).refused
    )
    assert [(run.period - FIRST, refusal.reason) for run, refusal in refused] == [(1, "too_many_outlooks")]
    assert len(Farm("F", BOTH).apply(event(outlook("F", 0, [5.0], str(i))) for i in range(25)).refused) == 1


def test_a_longer_horizon_keeps_what_the_covariates_taught():
    farm = Farm("F", BOTH)
    farm.apply(history(400, SPEEDS))
    longer = checkpoint.load("F", replace(BOTH, steps=9), checkpoint.dump(farm))
    cases = longer.head.models[OURS].state.by_name["steps"][:, 0]
    assert cases[0] > 380 and 0 < cases[8] < 150


@pytest.mark.parametrize(
    ("minutes", "values", "are_starts", "expected"),
    [
        ([0, 180], [3, 9], False, [3.5, 4.5, 5.5, 6.5, 7.5, 8.5]),
        ([0, 30, 60, 240], [1, 2, 9, 9], True, [1, 2, 4, 6, 8, *[9] * 9]),
        ([0, 30, 480], [1, 2, 4], True, [1, 2, *[np.nan] * 14, 4]),
        ([0, 10, 20, 30, 40, 50], [3, 3, 3, 6, 6, 6], True, [3.125, 5.875]),
        ([0, 60], [2, 6], True, [2, 3, 5, 6]),
    ],
)
def test_points_may_be_finer_or_coarser_than_periods(minutes, values, are_starts, expected):
    start, directions = FIRST * 1800, np.resize([350.0, 10.0], len(values))
    one_run = RunsOfPoints(np.array([start]), np.array([len(values)]), np.array([are_starts]))
    [run] = on_grid(one_run, Points(start + 60 * np.array(minutes), np.array(values, float), directions), 1800, 6)
    grid = np.frombuffer(run.values, "<f4").reshape(-1, 2)[FIRST - run.first :][: len(expected)]
    assert grid[:, 0] == pytest.approx(expected, nan_ok=True) and np.nanmax(abs(np.degrees(grid[:, 1]))) < 10.1


def test_a_period_is_issued_at_its_last_interval_or_at_a_later_periods_and_a_straggler_revises():
    farm = Farm("F", BOTH)
    steps = [
        ([finer_reading(0, 0, 1.0), finer_reading(0, 1, 2.0)], []),
        ([finer_reading(0, 2, 6.0)], [(0, 0, 3)]),
        ([finer_reading(1, 0, 1.0), finer_reading(1, 1, 2.0)], []),
        ([finer_reading(2, 0, 9.0)], [(1, 0, 1.5)]),
        ([finer_reading(1, 2, 6.0), finer_reading(1, 2, 6.0)], [(1, 1, 3)]),
        ([event(reading("F", 3, 5.0))], [(3, 0, 5)]),  # Period 2 has one of its three.
        ([finer_reading(2, 2, 7.0, available_mw=27)], [(2, 0, 18)]),
        ([finer_reading(1, 0, 4.0, revision=1), finer_reading(1, 0, 99.0)], [(1, 2, 4)]),
    ]
    assert [observed(farm.apply(events)) for events, _ in steps] == [expected for _, expected in steps]


def whole(index, power, **more):
    return event(reading("F", index, power, **more))


def in_the_window(events):
    farm = Farm("F", BOTH)
    farm.apply(events)
    return farm.window.rows[0, METERED]


@pytest.mark.parametrize("intervals", [2, 3])
@pytest.mark.parametrize(("finer_revision", "whole_revision"), [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_the_higher_revision_wins_then_the_later_however_whole_and_finer_readings_mix(
    intervals, finer_revision, whole_revision
):
    finer = [finer_reading(0, place, 1.0, revision=finer_revision * (place == 0)) for place in range(intervals)]
    for order in permutations([*finer, whole(0, 9.0, revision=whole_revision)]):
        whole_wins = (whole_revision, order[-1].interval is None) > (finer_revision, False)
        events = [*order, whole(1, 5.0)]
        assert in_the_window(events) == in_the_window(in_hindsight(events)) == (9.0 if whole_wins else 1.0), order


def test_an_old_revision_of_a_finer_reading_does_not_bring_them_back():
    finer = [finer_reading(0, place, 1.0, revision=1) for place in range(3)]
    assert in_the_window([*finer, whole(0, 9.0, revision=3), finer_reading(0, 0, 2.0)]) == 9.0


def test_finer_readings_may_each_have_the_highest_revision():
    events = [finer_reading(0, place, 1.0, revision=MAX_REVISION) for place in range(3)]
    assert in_the_window([*events, finer_reading(0, 1, 4.0, revision=MAX_REVISION)]) == 2.0


def test_periods_with_too_few_intervals_are_counted_and_a_farm_that_goes_on_so_is_listed():
    farm = Farm("F", BOTH)
    farm.apply(
        [finer_reading(0, 0, 1.0), finer_reading(1, 2, 1.0), *(finer_reading(2, place, 1.0) for place in range(3))]
    )
    assert (farm.window.gatherer.incomplete_count, findings(farm)) == (2, {})
    farm.apply([finer_reading(3, 0, 1.0), whole(4, 1.0)])
    assert (farm.window.gatherer.incomplete_count, findings(farm)) == (3, {"incomplete_periods": 3})
    farm.apply([whole(0, 1.0)])
    assert findings(farm) == {}


def test_finer_readings_give_the_same_forecasts_one_by_one_as_in_parts_mw():
    finer_readings = [
        finer_reading(i, place, FINE[i, place], capacity_mw=100) for i in range(200) for place in range(3)
    ]
    assert first_issues(finer_readings)[OURS] == pytest.approx(first_issues(history(200, parts=True))[OURS], abs=0.002)


@pytest.mark.parametrize(
    ("message", "said"),
    [
        (reading("F", 0, 1.0, interval_minutes=7), "must divide"),
        (reading("F", 0, 1.0, interval_minutes=10, parts_mw=[1, 1]), "whole period"),
        (reading("F", 0, 1.0, interval_minutes=10) | {"period_start": "2024-01-01T00:05:00Z"}, "10-minute"),
        (outlook("F", 0, [1.0], points=[{"time": at(0), "power_mw": 1}, {"time": at(1), "wind_speed_ms": 1}]), "every"),
        (outlook("F", 0, [1.0], points=[{"wind_speed_ms": 1}]), "every point a time"),
        (outlook("F", 0, [-1.0]), "wind_speed_ms"),
        (outlook("F", 0, []), "points"),
        (outlook("F", 0, [1.0], available_at="2124-01-01T00:00:00Z"), "clock"),
    ],
)
def test_what_is_refused_says_why(message, said):
    with pytest.raises(Refusal, match=said):
        event(message)
