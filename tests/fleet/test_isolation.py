"""One farm that misbehaves, in a fleet that runs live: the others and their portfolios must hardly notice."""

import math
from functools import cache

import numpy as np
import pytest
from msgspec.structs import replace

from galecast.farm.flags import MEMBER_MISSING
from galecast.fleet.events import FleetOutput
from galecast.fleet.fleet import Fleet
from galecast.fleet.wait import Wait
from galecast_models.scoring import evaluate
from tests.data import FIRST
from tests.faults.harness import LONG, SEED
from tests.fleet.test_fleet import OWN, PERIOD_MS, WAIT, power, reports

HEALTHY, BOOK, BAD = ("a", "down", "up"), ("a", "down"), "bad"
COUNT, SCORED_FROM = 330, 180
MINUTE = 60_000


def punctual(name, index, delay=0):
    """A farm's two reports for a period, with the time at which they come. Each farm has a few seconds of its own."""
    at = (FIRST + index + 1) * PERIOD_MS + 10 * MINUTE + 1000 * (sum(name.encode()) % 20) + delay
    observed, forecast = reports(name)[index]
    return at, observed, replace(forecast, issued_at=at)


def changed(index, observed=(), forecast=(), both=(), delay=0):
    at, *pair = punctual(BAD, index, delay)
    return at, *(replace(each, **dict(own), **dict(both)) for each, own in zip(pair, (observed, forecast), strict=True))


def filled(value):
    return np.full(len(reports(BAD)[0][1].quantiles) // 4, value, "<f4").tobytes()


# Each gives the bad farm's reports for a period, from the one in which its fault begins.
FAULTS = {
    "early": lambda i, _: changed(i, delay=-9 * MINUTE),
    "late": lambda i, _: changed(i, delay=9 * MINUTE),
    "hours late": lambda i, _: changed(i, delay=130 * MINUTE),
    "a period ahead": lambda i, _: changed(i, both={"period": FIRST + i + 1}),
    "two periods ahead": lambda i, _: changed(i, both={"period": FIRST + i + 2}),
    "silent": lambda i, _: None,
    "at zero capacity": lambda i, _: changed(
        i, {"metered": 0.0, "corrected": 0.0}, {"capacity": 0.0, "quantiles": filled(0)}
    ),
    "named as the portfolio": lambda i, _: changed(i, both={"farm_id": "book"}),
    "power that is no number": lambda i, _: changed(i, {"corrected": math.nan}),
    "infinite quantiles": lambda i, _: changed(i, forecast={"quantiles": filled(math.inf)}),
    "an infinite capacity": lambda i, _: changed(i, forecast={"capacity": math.inf}),
    "a broken state": lambda i, _: changed(i),
}
OUTSIDERS_FAULTS = FAULTS | {
    "months ahead, once": lambda i, first: changed(i, both={"period": FIRST + 9000}) if first else None
}


def live(arrivals, members, spoil=lambda fleet, period: None):
    """Each farm's and portfolio's forecasts, when reports are released as the service releases them."""
    fleet, wait, output, held, runs_out_at = Fleet.new(OWN), Wait(), FleetOutput.empty(), [], math.inf
    fleet.portfolios.declare({"book": dict.fromkeys(members, 1.0)})
    wait.expect(members)

    def release():
        runs_out_at = wait.release(WAIT, PERIOD_MS)
        for period in sorted({report.period for report in held if report.period <= wait.released}):
            spoil(fleet, period)
            fleet.apply(period, [report for report in held if report.period == period], output)
        held[:] = [report for report in held if report.period > wait.released]
        return runs_out_at

    for at, *pair in [*sorted(arrivals, key=lambda arrival: arrival[0]), (2**60,)]:
        while runs_out_at <= at:
            wait.move_clock(math.ceil(runs_out_at))
            runs_out_at = release()
        held += pair
        wait.hear(pair, at, WAIT, PERIOD_MS)
        runs_out_at = release()
    return {name: each for name, each in output.forecasts() if each.model == "fleet"}


def healthy():
    return [punctual(name, index) for index in range(COUNT) for name in HEALTHY]


@cache
def undisturbed():
    return live(healthy(), BOOK)


def disturbed(fault, seed, members):
    begins = int(np.random.default_rng([seed, *fault.encode()]).integers(1, 250))

    def spoil(fleet, period):
        refiner, rng = fleet.refiner, np.random.default_rng([seed, period])
        if fault == "a broken state" and period >= FIRST + begins and BAD in refiner.ids and rng.random() < 0.1:
            floats = [array for array in refiner.arrays if array.dtype == float]
            floats[rng.integers(len(floats))][refiner.ids.index(BAD)] = rng.choice([math.nan, math.inf])

    bad = [punctual(BAD, index) for index in range(begins)]
    bad += filter(None, (OUTSIDERS_FAULTS[fault](index, index == begins) for index in range(begins, COUNT)))
    return live([*healthy(), *bad], members, spoil)


def crps(name, forecasts):
    outcomes = sum(map(power, BOOK if name == "book" else [name]))[SCORED_FROM + 1 : COUNT + 1]
    return evaluate(forecasts.values[SCORED_FROM:, 0].copy(), np.array(OWN.levels), outcomes, np.ones(COUNT))[1].mean()


seeded = pytest.mark.parametrize("seed", range(SEED, SEED + (20 if LONG else 1)))


@pytest.mark.parametrize("fault", OUTSIDERS_FAULTS)
@seeded
def test_the_others_and_their_portfolio_get_every_forecast_nearly_as_good(fault, seed):
    found = disturbed(fault, seed, BOOK)
    for name in (*HEALTHY, "book"):
        assert found[name].origin.tolist() == list(range(FIRST, FIRST + COUNT)), name
        assert found[name].flags.tolist() == undisturbed()[name].flags.tolist(), name
        assert crps(name, found[name]) < 1.05 * crps(name, undisturbed()[name]), name


@pytest.mark.parametrize("fault", FAULTS)
@seeded
def test_a_portfolio_gets_every_forecast_whatever_one_member_does(fault, seed):
    book = disturbed(fault, seed, (*BOOK, BAD))["book"]
    keys = list(zip(book.origin.tolist(), book.revision.tolist(), strict=True))
    assert keys == sorted(set(keys)) and set(book.origin.tolist()) == set(range(FIRST, FIRST + COUNT))
    assert np.isfinite(book.values).all()
    if fault in ("early", "late", "at zero capacity", "a broken state"):
        last_of_each_origin = np.diff(book.origin, append=0) != 0
        assert not (book.flags[last_of_each_origin] & MEMBER_MISSING).any()


def test_the_upwind_neighbour_is_worth_enough_for_these_tests_to_notice_its_loss():
    alone = live([punctual("down", index) for index in range(COUNT)], ("down",))
    assert crps("down", alone["down"]) > 1.15 * crps("down", undisturbed()["down"])
