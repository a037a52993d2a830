"""The model `fleet`, portfolios and the wait, on simulated farms of which some are downwind of others."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from msgspec.structs import astuple
from msgspec.structs import replace as changed

from galecast.errors import GalecastError
from galecast.farm.farm import Farm
from galecast.farm.flags import FROZEN, MEMBER_MISSING
from galecast.fleet import checkpoint
from galecast.fleet.events import BaseForecast, FleetOutput, Observed, reports_of
from galecast.fleet.fleet import Fleet
from galecast.fleet.membership import Membership
from galecast.fleet.wait import Wait
from galecast.local.simulate import simulated_power
from galecast_models.base import floats_in
from galecast_models.quantile.fleet import network, ridge, state
from galecast_models.scoring import evaluate
from tests.data import FIRST, RULES, readings

OWN = replace(RULES, models=("online-quantile",), steps=2)
PERIODS, MEDIAN = 1500, RULES.levels.index(0.5)


@cache
def power(name):
    """`down` has the wind that `up` had a period before. The rest have their own."""
    seed = 0 if name in ("up", "down") else sum(name.encode())
    return simulated_power(PERIODS + 1, 100, seed)[name == "up" :][:PERIODS]


@cache
def own(name):
    return Farm(name, OWN).apply(readings(power(name), 100.0))


@cache
def reports(name):
    found = reports_of(name, own(name), OWN.levels)
    return [[observed, based] for observed, based in zip(found[:PERIODS], found[PERIODS:], strict=True)]


def run(names, span=range(PERIODS), fleet=None, change=lambda name, index, pair: pair):
    fleet, output = fleet or Fleet.new(OWN), FleetOutput.empty()
    for index in span:
        fleet.apply(FIRST + index, [r for name in names for r in change(name, index, reports(name)[index])], output)
    forecasts = {name: each for name, each in output.forecasts() if each.model == "fleet"}
    return fleet, forecasts, dict(output.observations())


def gain(name, forecasts, since=500):
    def crps(values):
        outcomes = power(name)[since + 1 :]
        return evaluate(values[since:-1, 0].copy(), np.array(OWN.levels), outcomes, np.ones(len(outcomes)))[1].sum()

    return 100 * (1 - crps(forecasts[name].values) / crps(own(name).forecasts[0].values))


def test_a_farm_finds_its_upwind_neighbour_and_useless_ones_cost_little():
    fleet, forecasts, _ = run(["a", "b", "down", "up"])
    assert gain("down", forecasts) > 30 and min(gain(name, forecasts) for name in "ab") > -0.3
    assert max((row for row in fleet.refiner.reliance() if row[0] == "down"), key=lambda row: row[2])[1] == "up"
    assert gain("a", run(["a"])[1]) > -0.3


def test_the_ridge_equals_a_batch_fit():
    rng, width, steps = np.random.default_rng(0), 3 * state.INPUTS, 5
    x, weights = np.zeros((200, state.WIDTH)), rng.uniform(0.2, 1.5, 200)
    x[:, :width], errors = rng.normal(size=(200, width)), rng.uniform(-2, 2, (200, steps))
    arrays = state.start(["a"], steps)
    learned = arrays.by_step[0].view(state.Step)[:, 0]
    for inputs, weight in zip(x, weights, strict=True):
        ridge.add_inputs(arrays.squares[0], inputs, width, weight)
    learned["products"] = (errors * weights[:, None]).T @ x
    ridge.solve(arrays.squares[0], arrays.by_step[0], width)
    root = np.sqrt(weights * 0.5 ** (ridge.SOLVE_DAYS / ridge.HALF_LIFE_DAYS))
    for h, shared_from in enumerate((0, 1, 1, 3, 3)):
        penalty = np.sqrt(ridge.RIDGE * (1 + ridge.RIDGE_GROWTH * shared_from)) * np.eye(state.WIDTH)
        target = np.concatenate([root * errors[:, h], np.zeros(state.WIDTH)])
        assert learned["weights"][h] == pytest.approx(
            np.linalg.lstsq(np.vstack([root[:, None] * x, penalty]), target)[0]
        )


def test_the_networks_advice_does_not_depend_on_the_neighbours_order():
    rng = np.random.default_rng(0)
    own, around = rng.normal(0, 0.5, network.OWN_INPUTS), rng.normal(0, 0.5, (7, network.NEIGHBOUR_INPUTS))
    given, shuffled, fewer = np.zeros((3, 14, floats_in(state.Pending)))
    for rows, out in ((around, given), (rng.permutation(around), shuffled), (around[:3], fewer)):
        network.advise(own, rows, out)
    assert given == pytest.approx(shuffled) and given != pytest.approx(fewer)


@pytest.mark.long
def test_in_a_large_fleet_too():
    names = ["down", *(f"{letter}{'x' * count}" for letter in "abcdefghij" for count in range(4)), "up"]
    fleet, forecasts, _ = run(names)
    assert gain("down", forecasts, since=800) > 20 and len(fleet.refiner.reliance()) <= 30 * len(names)
    np.testing.assert_equal(checkpoint.load("F", OWN, checkpoint.dump(fleet)).refiner.arrays, fleet.refiner.arrays)


def test_no_forecast_sees_a_later_period():
    def spoil(name, index, pair):
        return [Observed(name, FIRST + index, 1.0, 1.0), pair[1]] if index > 400 and name == "up" else pair

    plain, spoilt = (run(["down", "up"], range(420), **how)[1]["down"].values for how in ({}, {"change": spoil}))
    assert (plain[:401] == spoilt[:401]).all() and (plain[401] != spoilt[401]).any()


def test_a_flagged_farm_misleads_nobody_and_keeps_its_own_forecast():
    def absent(name, index, pair):
        return [] if name == "up" and index >= 400 else pair

    def frozen(name, index, pair):
        if absent(name, index, pair):
            return pair
        return [Observed(name, FIRST + index, 3.0, 3.0), BaseForecast(*astuple(pair[1])[:6], FROZEN, pair[1].quantiles)]

    without, flagged = (run(["down", "up"], range(450), change=how)[1] for how in (absent, frozen))
    assert (without["down"].values == flagged["down"].values).all() and (flagged["up"].flags[400:] == FROZEN).all()
    assert flagged["up"].values[400:, :, :-2] == pytest.approx(
        own("up").forecasts[0].values[400:450, :, :-2], abs=0.002
    )


def test_a_late_farm_and_a_revision_each_get_a_forecast():
    fleet, _, _ = run(["down", "up"], range(400))
    run(["down"], [400, 401], fleet)
    _, late, _ = run(["up"], [400, 401], fleet)
    assert late["up"].origin.tolist() == [FIRST + 400, FIRST + 401]
    based = reports("down")[401][1]
    revised = BaseForecast(based.farm_id, based.period, 1, *astuple(based)[3:])
    assert run(["down"], [401], fleet, lambda *_: [revised])[1]["down"].revision.tolist() == [1]


def with_book(*members):
    fleet = Fleet.new(OWN)
    fleet.portfolios.declare({"book": dict.fromkeys(members, 1.0)})
    return fleet


def test_a_portfolio_is_calibrated_where_added_quantiles_are_not():
    _, forecasts, observations = run("abc", fleet=with_book("a", "b", "c"))
    total, levels = sum(map(power, "abc")), np.array(OWN.levels)
    assert observations["book"].corrected == pytest.approx(total) and not forecasts["book"].flags[300:].any()
    both = [values[500:-1, 0].copy() for values in (forecasts["book"].values, sum(forecasts[n].values for n in "abc"))]
    ours, added = (np.abs((total[501:, None] < values[:, :-2]).mean(axis=0) - levels).max() for values in both)
    assert ours < 0.05 < added
    ours, added = (evaluate(values, levels, total[501:], np.ones(len(values)))[1].mean() for values in both)
    assert ours < 0.98 * added


def test_a_missing_member_is_flagged_and_never_zero_and_its_outcome_waits_for_it():
    index = 400 + int(np.argmax(power("b")[400:] > 80))
    fleet, _, _ = run("ab", range(index), with_book("a", "b"))
    _, forecasts, observations = run("a", [index], fleet)
    assert forecasts["book"].flags.tolist() == [MEMBER_MISSING] and not observations
    assert forecasts["book"].values[0, 0, MEDIAN] == pytest.approx(power("a")[index] + power("b")[index], abs=25)
    _, forecasts, observations = run("b", [index], fleet)
    assert observations["book"].corrected == pytest.approx([power("a")[index] + power("b")[index]])
    assert (forecasts["book"].revision.tolist(), forecasts["book"].flags.tolist()) == ([1], [0])
    revised = run("b", [index], fleet, lambda *_: [Observed("b", FIRST + index, 1.0, 2.0)])[2]["book"]
    assert (revised.revision, revised.corrected) == ([1], pytest.approx([power("a")[index] + 2]))


def test_a_member_at_zero_capacity_counts_as_zero_and_is_not_missing():
    def switched_off(name, index, pair):
        if name != "b" or index < 300:
            return pair
        return [
            Observed(name, FIRST + index, 0.0, 0.0),
            changed(pair[1], capacity=0.0, quantiles=bytes(len(pair[1].quantiles))),
        ]

    book = run("abc", range(700), with_book("a", "b", "c"), switched_off)[1]["book"]
    assert book.values[310:-1, 0, MEDIAN].sum() == pytest.approx((power("a") + power("c"))[311:700].sum(), rel=0.02)
    assert not (book.flags & MEMBER_MISSING).any()


def test_the_range_widens_with_a_members_silence_and_holds_most_sums():
    def with_silences(name, index, pair):
        return [] if index >= 300 and index % 40 < 16 and name == "abc"[index // 40 % 3] else pair

    book = run("abc", fleet=with_book("a", "b", "c"), change=with_silences)[1]["book"]
    low, high = (book.values[300:-1, 0, OWN.levels.index(level)] for level in (0.1, 0.9))
    total, age = sum(map(power, "abc"))[301:], np.arange(300, PERIODS - 1) % 40 + 1
    assert 0.7 < ((low <= total) & (total <= high))[(age >= 10) & (age <= 16)].mean() < 0.95
    widths = [(high - low)[age == periods].mean() for periods in (40, 1, 4, 16)]
    assert widths == sorted(widths)


def test_a_farm_whose_state_breaks_starts_afresh_alone(caplog):
    fleet, _, _ = run(["a", "down", "up"], range(500))
    fleet.refiner.arrays.squares[fleet.refiner.ids.index("a")] = np.nan
    found, unbroken = run(["a", "down", "up"], range(500, 700), fleet)[1], run(["a", "down", "up"], range(700))[1]
    assert caplog.text.count("'a' reached a number that is not finite") == 1 and np.isfinite(found["a"].values).all()
    assert abs(found["down"].values - unbroken["down"].values[500:]).mean() < 0.3


def test_after_a_change_of_members_a_revision_does_not_change_an_earlier_observation():
    fleet, _, _ = run("abc", range(300), with_book("a", "b"))
    wanted = {"book": {"a": 1.0, "c": 1.0}}
    assert fleet.portfolios.declare(wanted) and not fleet.portfolios.declare(wanted)
    assert not run("ac", [299], fleet, lambda name, index, _: [Observed(name, FIRST + index, 1.0, 1.0)])[2]
    _, forecasts, observations = run("abc", [300], fleet)
    assert not forecasts["book"].warming_up.any() and observations["book"].period == [FIRST + 300]
    assert (forecasts["a"].values[0] == run("abc", range(301))[1]["a"].values[300]).all()


def test_a_checkpoint_carries_on_exactly_and_opens_with_other_steps():
    fleet, _, _ = run("abc", range(300), with_book("a", "b"))
    stored = list(checkpoint.dump(fleet))
    restored, unbroken = (
        run("abc", range(300, 400), each)[1] for each in (checkpoint.load("F", OWN, iter(stored)), fleet)
    )
    np.testing.assert_equal(restored, unbroken)
    longer = checkpoint.load("F", replace(OWN, steps=3), iter(stored))
    assert longer.refiner.reliance() and run("abc", range(300, 310), longer)[1]["book"].values.shape[:2] == (10, 3)


def test_a_later_releases_fleet_is_refused_and_not_taken_for_corrupt(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(state, "VERSION", state.VERSION + 1)
        stored = list(checkpoint.dump(run("ab", range(3))[0]))
    with pytest.raises(GalecastError, match=r"fleet 'F' has format.*Upgrade"):
        checkpoint.load("F", OWN, iter(stored))


@pytest.mark.parametrize(
    ("fleets", "portfolios", "said"),
    [
        ({"n": ("a",), "s": ("a",)}, {}, "two fleets"),
        ({"n": ("a",), "s": ("b",)}, {"p": ("a", "b")}, "not all in one fleet"),
        ({}, {"a": ("a", "b")}, "both a portfolio and a farm"),
    ],
)
def test_membership_that_cannot_work_is_refused(fleets, portfolios, said):
    with pytest.raises(GalecastError, match=said):
        Membership(fleets, portfolios)


def test_a_farm_that_is_still_to_come_does_not_hide_a_misprint():
    membership = Membership(portfolios={"p": ("a", "coming", "misprint"), "q": ("a",), "r": ("a", "other")})
    said = membership.unknown_members(["a"])
    assert "'p' names 'coming', 'misprint'," in said and "'r' names 'other'," in said and "'q'" not in said
    assert membership.unknown_members(["a", "coming", "misprint", "other"]) is None


WAIT, PERIOD_MS = 60_000, 1_800_000


def hear(wait, name, index, at):
    wait.hear(reports(name)[index], at, WAIT, PERIOD_MS)
    return wait.release(WAIT, PERIOD_MS)


def tick(wait, at):
    wait.move_clock(at)
    return wait.release(WAIT, PERIOD_MS)


def test_live_a_late_farm_delays_the_others_by_the_wait_once_and_is_waited_for_again_when_it_is_back():
    wait, end = Wait(gone_out=dict.fromkeys("ab", FIRST - 1)), lambda index: (FIRST + index + 1) * PERIOD_MS
    wait.expect("ab")
    assert hear(wait, "a", 0, end(0)) == end(0) + WAIT and hear(wait, "b", 0, end(0) + 900) == math.inf
    assert hear(wait, "a", 1, end(1)) == tick(wait, end(1) + WAIT - 1) == end(1) + WAIT and wait.released == FIRST
    assert tick(wait, end(1) + WAIT) == math.inf and wait.released == FIRST + 1
    assert hear(wait, "a", 2, end(2)) == math.inf and wait.released == FIRST + 2
    hear(wait, "b", 2, end(2) + 5)
    assert hear(wait, "a", 3, end(3)) == end(3) + WAIT


def test_through_a_backlog_a_farm_that_is_catching_up_is_waited_for_however_long_it_takes():
    wait, now = Wait(), 2 * 10**12
    for index in range(100):
        hear(wait, "a", index, now)
    assert wait.released == 0
    for index in range(100):
        hear(wait, "b", index, now := now + 5000)
        assert wait.released <= FIRST + index
    assert wait.released == FIRST + 99 and not wait.silent
