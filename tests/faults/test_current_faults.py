"""Kills and a rebalance while farms issue current forecasts, with a fleet's refinements among their input."""

import signal

import pytest

from tests.data import notice, reading
from tests.faults.harness import Trial, assignment
from tests.integration.test_day_ahead import messages, until_now
from tests.site import wait_until

pytestmark = pytest.mark.fault


def test_each_current_forecast_is_published_kept_and_scored_once(new_site):
    shift = until_now(60)
    in_turn = [each for pair in zip(messages("A", 60, shift), messages("B", 60, shift), strict=True) for each in pair]
    sent = [reading("A", shift, "lots"), *in_turn, notice("A", shift + 60, shift + 70, shift + 90, 50.0)]
    trial = Trial(new_site, messages=sent, batch_size=400, fleet_wait_seconds=3600)
    site = trial.site
    for count, gap in ((30, "records_sent"), (30, "in_database_transaction")):
        trial.feed(count)
        assert trial.start("run", f"kill@{gap}").wait(120) == -signal.SIGKILL
    first = trial.start("run")
    wait_until(lambda: assignment(first))
    trial.keep_feeding(per_second=10)
    second = trial.start("run")
    wait_until(lambda: assignment(second))
    first.terminate()
    trial.drain(second)
    site.fleet()
    site.run()
    assert {each["steps"][0]["model"] for each in site.read(site.topics.current)} >= {"fleet", "online-quantile"}
    unbroken = trial.verify(with_fleet=True)
    archives = (
        each.sql("SELECT * FROM galecast.archive ORDER BY farm_id, issued_at, revision") for each in (site, unbroken)
    )
    for kept, expected in zip(*archives, strict=True):
        assert kept._asdict() == expected._asdict()
