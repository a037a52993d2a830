"""The work for a portfolio of 1,000 members, against that for its members. It needs no server."""

import time

from msgspec.structs import replace

from galecast.farm.farm import Farm
from galecast.fleet.events import FleetOutput, MemberForecast, reports_of, round_of
from galecast.fleet.fleet import Fleet
from tests.benchmarks.common import show
from tests.fleet.test_portfolios import RULES, events

MEMBERS, UNTIMED, TIMED = 1000, 12, 48  # Periods. The timed ones are a day, so they have each kind of daily work once.


def main():
    """Every member is a copy of one farm, which gets a reading each period and a run every six hours."""
    farm, every, ids = Farm("A", RULES), list(events("A")), [f"F{number}" for number in range(MEMBERS)]
    first = every[-1].period - UNTIMED - TIMED
    farm.apply([event for event in every if event.period <= first], publish=False)
    alone, with_portfolio = Fleet.new(RULES), Fleet.new(RULES)
    with_portfolio.portfolios.declare({"book": dict.fromkeys(ids, 1.0)})
    seconds = dict.fromkeys(("worker", "alone", "with"), 0.0)
    for event in (event for event in every if event.period > first):
        is_timed, started = event.period > first + UNTIMED, time.perf_counter()
        output = farm.apply([event])
        seconds["worker"] += is_timed * MEMBERS * (time.perf_counter() - started)
        reports = reports_of("A", output, RULES.levels)
        for name, fleet in (("alone", alone), ("with", with_portfolio)):
            # Only a member's current forecasts are passed on.
            is_current = [isinstance(each, MemberForecast) and each.model == "current" for each in reports]
            passed_on = [each for each, skip in zip(reports, is_current, strict=True) if name == "with" or not skip]
            for period in sorted(set(map(round_of, passed_on))):
                given = [replace(each, farm_id=i) for i in ids for each in passed_on if round_of(each) == period]
                started = time.perf_counter()
                fleet.apply(period, given, FleetOutput.empty())
                seconds[name] += is_timed * (time.perf_counter() - started)
    ours, theirs = (seconds["with"] - seconds["alone"]) / TIMED, seconds["worker"] / TIMED
    work = f"A period of a portfolio of {MEMBERS:,} farms"
    show(work, f"{ours:.2f} s", f"its members' forecasts: {theirs:.2f} s", f"{ours / theirs:.2f}")
