"""The fleet service through kills, rebalances and outages. No wait runs out, so an unbroken run must be the same."""

import signal
import time

import pytest

from tests.data import fleet
from tests.faults.harness import assignment
from tests.faults.test_faults import GAPS
from tests.integration.test_fleet_service import quantiles
from tests.site import wait_until

FLEETS = {"north": ["F0", "F1", "F2"], "south": ["F3", "F4"], "west": ["F5", "F6"]}


def prepared(new_site):
    site = new_site(steps=2, batch_size=40, timeout_seconds=3, fleet_wait_seconds=3600)
    site.declare(fleets=FLEETS, portfolios={"book": ["F0", "F2"]})
    site.send(fleet(7, 400))
    site.run()
    return site


def start(site, *arguments, fault=""):
    return site.spawn("fleet", *arguments, module="tests.faults.victim", env={"FAULT": fault})


def verify(site, new_site):
    assert start(site, "--exit-at-end").wait(200) == 0
    unbroken = prepared(new_site)
    unbroken.fleet()
    assert len(quantiles(site)) == 8 * 400 * 2 and quantiles(site) == quantiles(unbroken)
    outcomes = ([o for o in each.read(each.topics.observations) if o["farm_id"] == "book"] for each in (site, unbroken))
    assert next(outcomes) == next(outcomes)


def await_progress(site):
    before = len(site.records(site.topics.fleet_forecasts))
    wait_until(lambda: len(site.records(site.topics.fleet_forecasts)) > before or not site.lag("fleet"))


@pytest.mark.long
def test_a_kill_at_each_gap_of_either_stage(new_site):
    site = prepared(new_site)
    for stage in range(2):
        for gap in GAPS:
            assert start(site, fault=f"kill@{gap}").wait(120) == -signal.SIGKILL
        if stage == 0:
            service = start(site)
            wait_until(lambda: site.records(site.topics.fleet_forecasts))
            service.kill()
    verify(site, new_site)


@pytest.mark.long
@pytest.mark.parametrize("server", ["postgres", "kafka"])
def test_replicas_that_come_and_go_and_an_outage(new_site, stack, server):
    site = prepared(new_site)
    services = [start(site), start(site)]
    wait_until(lambda: all(map(assignment, services)))
    wait_until(lambda: site.records(site.topics.fleet_forecasts))
    getattr(stack, server).stop()
    time.sleep(3)
    getattr(stack, server).start()
    site.engine.dispose()
    services.pop().kill()
    await_progress(site)
    services[0].terminate()
    assert services[0].wait(90) == 0, services[0].log()
    verify(site, new_site)
