"""This build takes over from release d140d51, with a fleet, a portfolio, outlooks and finer readings in mid-stream."""

import json
import os
import signal
import subprocess
import sys
from operator import itemgetter

import polars as pl
import pytest

from galecast.farm import checkpoint
from galecast.farm.rules import Rules
from galecast.store import farms
from galecast_models.quantile.source import SourceState
from tests.commands import ROOT
from tests.data import action, fleet, reading, with_covariates
from tests.faults.harness import RELATIONS, Trial
from tests.release import release_environment, run_release
from tests.upgrade.test_from_415ffa7 import contents, view_columns

RELEASE = "d140d51"
pytestmark = pytest.mark.fault

OBSERVED, ISSUED = ("period_start", "revision", "metered_mw", "corrected_mw"), ("origin", "revision", "issued_at")


def verify_with_portfolio(trial, changed_farms=(), **options):
    """The release forecast a portfolio, and perhaps some farms, in another way.

    Each of those must still get every forecast, observation and score once, and be forecast about as well.
    """
    names = "book", *changed_farms
    sites = trial.site, trial.verify(with_fleet=True, except_for=names, **options)
    query = """SELECT model, count(*) AS n, avg(crps_mw) AS crps FROM galecast.scores
               WHERE farm_id = %s AND model = ANY (%s) GROUP BY 1 ORDER BY 1"""
    for name in names:
        topics = ["observations", "fleet_forecasts"] + ["forecasts"] * (name != "book")
        for topic in topics:
            fields = itemgetter(*OBSERVED if topic == "observations" else ISSUED)
            found = (site.read(getattr(site.topics, topic)) for site in sites)
            ours, unbroken = ([fields(each) for each in read if each["farm_id"] == name] for read in found)
            assert len(ours) >= 330 and ours == unbroken, (name, topic)
        models = ["fleet", "persistence"] + ["online-quantile", "day-ahead"] * (name != "book")
        for ours, unbroken in zip(*(site.sql(query, name, models) for site in sites), strict=True):
            assert ours.n == unbroken.n and ours.crps == pytest.approx(unbroken.crps, rel=0.1), (name, ours.model)
    return sites


def test_this_build_takes_over_from_the_killed_release(new_site):
    # F3 is outside the fleet, since only it has late records, and what a fleet makes of those depends on timing.
    # F2 goes first in each period, so that the release can stop among its finer readings with every period whole.
    readings = sorted(fleet(5, 330), key=lambda message: (message["period_start"], message["farm_id"] != "F2"))
    messages = with_covariates([reading("F0", 0, "lots"), *readings], is_ever_late=False)
    messages.insert(1400, action("F3", 180, -5.0))
    trial = Trial(new_site, messages=messages, init=False, fleet_wait_seconds=3600)
    trial.declare(fleets={"north": ["F0", "F1", "F2", "F4"]}, portfolios={"book": ["F0", "F2"]})
    site, dying = trial.site, {"module": "tests.upgrade.dying_service", "status": -signal.SIGKILL}
    run_release(RELEASE, site, "init")
    # The release stops with finer readings of F2 waiting for the rest of their period.
    trial.feed(
        next(i for i, m in enumerate(messages) if i > 1500 and m.get("period_start", "").endswith(":10:00+00:00"))
    )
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
    site.sql("CREATE VIEW public.a_users_own AS SELECT * FROM galecast.farm_attention")
    columns = view_columns(site)
    stored = contents(site, columns)

    site.cli("init")
    assert view_columns(site) >= columns and contents(site, columns) == stored
    assert site.sql("SELECT * FROM public.a_users_own")
    assert site.sql("SELECT * FROM galecast.portfolios") == [("live", "book")]

    with site.engine.connect() as connection:
        [found] = farms.load(connection, "live", ["F0"])
    [source] = checkpoint.load("F0", Rules.of(site.settings), found.checkpoint).base.sources.states.values()
    assert source.view(SourceState)[0]["curve"]["cases"] > 100, "the power curve was lost"

    trial.feed()
    site.run()
    site.fleet()
    assert {forecast["farm_id"] for forecast in site.read(site.topics.day_ahead)} == {"F0", "book"}
    # The day-ahead model has learned only since the upgrade, so it differs from that of an unbroken run.
    options = {"relations": set(RELATIONS) - {"checkpoints"}, "newer_models": ("day-ahead", "climatology")}
    verify_with_portfolio(trial, **options)


def test_a_program_written_against_the_five_public_names_gives_what_it_gave(tmp_path):
    messages = with_covariates(fleet(4, 200), is_ever_late=False)
    readings = [m for m in messages if "points" not in m and m["farm_id"] != "F2"]
    points = [{**m, **point, "points": None} for m in messages for point in m.get("points", ())]
    pl.DataFrame(readings, infer_schema_length=None).write_parquet(tmp_path / "metering.parquet")
    pl.DataFrame(points).drop("points").write_csv(tmp_path / "outlooks.csv")
    pl.DataFrame([action("F1", 150, -5.0)]).write_csv(tmp_path / "balancing.csv")

    def output(env):
        command = [sys.executable, ROOT / "tests/upgrade/users_program.py", tmp_path]
        return json.loads(subprocess.check_output(command, env={**os.environ, **env}))

    before, now = output(release_environment(RELEASE)), output({})
    assert len(before["forecasts.q0.5"]) > 1000 and "p" in before["scores.farm_id"] and "'F0'" in before["refusal"]
    assert before.keys() <= now.keys()
    for name, (kind, *values) in ((name, column) for name, column in before.items() if name != "refusal"):
        frame, _, column = name.partition(".")
        # A portfolio is now forecast from its members, so its rows are the same, and the numbers in them are not.
        is_forecast = frame in ("forecasts", "scores") and kind == "Float64" and column != "observed_mw"
        rows = [at for at in range(len(values)) if not is_forecast or before[f"{frame}.farm_id"][1 + at] != "p"]
        assert (now[name][0], len(now[name])) == (kind, 1 + len(values)), name
        assert [now[name][1 + at] for at in rows] == [values[at] for at in rows], name
    assert now["refusal"] == before["refusal"]
