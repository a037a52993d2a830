"""This build takes over from release 01055c6, with outlooks, notices, a fleet and a portfolio in mid-stream."""

import signal

import pytest

from galecast.farm import checkpoint
from galecast.farm.rules import Rules
from galecast.store import farms
from galecast_models.quantile.day_ahead.model import DAY_AHEAD
from galecast_models.quantile.source import SourceState
from tests.data import at, fleet, notice, reading, with_covariates
from tests.faults.harness import RELATIONS, Trial
from tests.integration.test_day_ahead import messages as recent_messages
from tests.integration.test_day_ahead import until_now
from tests.release import run_release
from tests.upgrade.test_from_415ffa7 import contents, view_columns
from tests.upgrade.test_from_d140d51 import verify_with_portfolio

RELEASE = "01055c6"
pytestmark = pytest.mark.fault

# By the period in which each is sent. The release is killed at about period 270, so it never sees the last.
NOTICES = {
    20: notice("F0", 21, 30, 50, 40.0, outage_id="ended"),
    150: notice("F0", 151, 220, 400, 30.0),
    160: notice("F3", 161, 310, 320, 50.0, unit="1"),
    190: notice("F0", 191, 220, 340, 60.0, revision=1),
    315: notice("F0", 316, 220, 340, 0.0, revision=2),
}


def vendors_run(index):
    points = [{"period_start": at(index + step), "power_mw": 30.0 + (index + step) % 40} for step in range(1, 30)]
    return {"farm_id": "F1", "source": "vendor", "available_at": at(index + 1), "points": points}


def every_kind_of_input():
    """No record is late, since what a fleet makes of a late one depends on timing."""
    messages = [reading("F3", 0, "lots")]
    for index, period in enumerate(zip(*[iter(fleet(4, 330))] * 4, strict=True)):
        messages += [NOTICES[index]] if index in NOTICES else []
        messages += [vendors_run(index)] if index % 6 == 0 else []
        messages += with_covariates(period, is_ever_late=False)
    return messages


def test_this_build_takes_over_from_the_killed_release(new_site):
    trial = Trial(new_site, messages=every_kind_of_input(), init=False, fleet_wait_seconds=3600)
    trial.declare(fleets={"north": ["F0", "F1", "F2"]}, portfolios={"book": ["F0", "F1"]})
    site, dying = trial.site, {"module": "tests.upgrade.dying_service", "status": -signal.SIGKILL}
    run_release(RELEASE, site, "init")
    # With --exit-at-end the fleet waits for no farm, so the release stops between two periods.
    trial.feed(trial.messages.index(vendors_run(204)))
    for service in ("run", "fleet", "score"):
        run_release(RELEASE, site, service, "--exit-at-end")
    trial.feed(300)
    run_release(RELEASE, site, "run", "--exit-at-end")
    run_release(RELEASE, site, "fleet", **dying)
    trial.feed(300)
    run_release(RELEASE, site, "run", **dying)
    unpublished = site.sql("SELECT DISTINCT service FROM galecast.progress WHERE outgoing IS NOT NULL ORDER BY 1")
    assert unpublished == [("fleet",), ("run",)]
    assert site.sql("SELECT 1 FROM galecast.fleet_bases") and site.sql("SELECT 1 FROM galecast.fleet_reports")
    assert "book" in {forecast["farm_id"] for forecast in site.read(site.topics.day_ahead)}
    site.sql("CREATE VIEW public.a_users_own AS SELECT * FROM galecast.current_forecasts")
    columns = view_columns(site)
    stored = contents(site, columns)
    assert stored["outlook_scores"]

    site.cli("init")
    assert view_columns(site) >= columns and contents(site, columns) == stored
    site.sql("SELECT * FROM public.a_users_own")

    with site.engine.connect() as connection:
        [found] = farms.load(connection, "live", ["F0"])
    farm = checkpoint.load("F0", Rules.of(site.settings), found.checkpoint)
    assert farm.window.outages.notices.keys() == {"cable", "ended"} and len(farm.window.outlooks) > 10
    assert DAY_AHEAD.days_learned(farm.base.day_ahead) > 1 and farm.base.availability, "what it had learned was lost"
    [source] = (state.view(SourceState)[0] for state in farm.base.sources.states.values())
    assert source["curve"]["cases"] > 50 and source["agreement"]["hours_seen"] > 20, "its source was lost"

    trial.feed()
    site.run()
    site.fleet()
    # F0 and F1 have outlooks, and are in F2's fleet.
    sites = verify_with_portfolio(trial, ("F0", "F1", "F2"), relations=set(RELATIONS) - {"checkpoints"})
    # These sections have not changed since the upgrade, so they keep the number of the release's format.
    rows = (each.rows("checkpoints", without=("actions", "outages", "outlooks")) for each in sites)
    ours, unbroken = ([row for row in found if '"F3"' in row] for found in rows)
    assert len(ours) == 1 and ours == unbroken
    of_book = [each for each in site.read(site.topics.day_ahead) if each["farm_id"] == "book"]
    keys = [(each["origin"], each["revision"]) for each in of_book]
    assert len(keys) == len(set(keys)) and of_book[-1]["origin"] >= at(324)


def test_the_view_of_current_forecasts_shows_what_it_showed_until_a_farm_next_issues_one(new_site):
    site, shift = new_site(init=False), until_now(25, seconds=120)
    run_release(RELEASE, site, "init")
    site.send([*recent_messages("A", 25, shift), *(reading("B", shift + i, 900.0 + 50 * i) for i in range(25))])
    run_release(RELEASE, site, "run", "--exit-at-end")
    columns = "run, farm_id, period_start, model, p10_mw, median_mw, p90_mw, levels, quantiles_mw, flags"
    shown = site.sql(query := f"SELECT {columns} FROM galecast.current_forecasts ORDER BY 2, 3")
    site.cli("init")
    assert len(shown) == 96 + 12 and site.sql(query) == shown
    site.send([notice("A", shift + 25, shift + 25, shift + 200, 100.0)])
    site.run()
    assert {row.median_mw for row in site.sql(query) if row.farm_id == "A"} == {0}
