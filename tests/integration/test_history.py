"""Replays and rebuilds."""

from datetime import datetime

import polars as pl
import pytest

from galecast.errors import GalecastError
from galecast.jobs.rebuild import Rebuild
from galecast.jobs.replay import Replay
from galecast.jobs.replay_options import Options
from galecast.local.simulate import simulated_power, simulated_speeds
from galecast.store import replays
from tests.data import FIRST, action, at, fleet, outlook, reading, untidy
from tests.site import wait_until


class Interrupted(Exception):
    pass


@pytest.mark.parametrize(("order", "label"), [("arrival", "Reading the topics"), ("hindsight", "Forecasting")])
def test_an_interrupted_replay_resumes_and_stops_at_its_first_end_offsets(new_site, order, label):
    site, options = new_site(steps=2, batch_size=5), Options(order=order)
    site.send(untidy(3, 150))
    Replay(site.kafka, site.engine, "whole", options).run()

    def interrupt(doing, done, total):
        if doing == label and done > total / 2:
            raise Interrupted

    with pytest.raises(Interrupted):
        Replay(site.kafka, site.engine, "cut", options).run(interrupt)
    assert 0 < len(site.rows("scores", "cut")) < len(site.rows("scores", "whole"))
    site.send(fleet(3, 5, start=150))
    Replay(site.kafka, site.engine, "cut", options).run()
    assert site.rows("scores", "cut") == site.rows("scores", "whole") and site.state("cut") == site.state("whole")


def test_a_replay_that_is_deleted_under_way_stops_and_leaves_nothing(new_site):
    site = new_site(steps=1, batch_size=2)
    site.send(fleet(6, 100))

    def delete(doing, done, total):
        if done > total / 3 and replays.find(site.engine, "r"):
            replays.remove(site.engine, "r")

    with pytest.raises(GalecastError, match="has deleted the replay"):
        Replay(site.kafka, site.engine, "r", Options()).run(delete)
    assert site.rows("scores", "r") == site.rows("checkpoints", "r") == site.rows("observations", "r") == []


@pytest.mark.long
def test_a_replay_obeys_its_options_and_leaves_live_untouched(new_site):
    site = new_site(steps=2)
    site.process(fleet(2, 300))
    topic_partitions = [(topic, partition) for topic in site.topics for partition in range(3)]

    def live():
        return (
            site.kafka.ends(topic_partitions),
            site.sql("TABLE galecast.progress"),
            site.rows("checkpoints"),
            site.rows("scores"),
        )

    before = live()
    arguments = (
        "replay",
        "--run",
        "it's mine",
        "--model",
        "rls",
        "--farm",
        "F1",
        "--test-from",
        "2024-01-04",
        "--to",
        "2024-01-06",
    )
    done = site.cli(*arguments)
    assert "rls" in done.stdout and "skill" in done.stdout and "100%" in done.stderr
    query = """SELECT farm_id, model, min(period_start), count(*) FROM galecast.scores
               WHERE run <> 'live' GROUP BY 1, 2 ORDER BY 2"""
    assert site.sql(query) == [
        ("F1", model, datetime.fromisoformat(at(144)), 2 * 96) for model in ("persistence", "rls")
    ]
    for run, message in (("it's mine", "exists with different"), ("live", "cannot be named")):
        with pytest.raises(GalecastError, match=message):
            Replay(site.kafka, site.engine, run, Options()).run()
    assert "finished" in site.cli("replays", "list").stdout
    assert "no replay named" in site.cli("replays", "delete", "live", ok=False).stderr
    site.cli("replays", "delete", "it's mine")
    assert site.sql(query) == site.state("it's mine") == []
    assert live() == before


@pytest.mark.long
def test_rebuild_takes_in_later_history_and_settlement_runs(new_site):
    site, clean = new_site(steps=1), new_site(steps=1)
    runs = [reading("F0", 10, power, revision=revision) for power, revision in ((31.0, 1), (30.0, 2), (31.0, 1))]
    site.process([*fleet(2, 100, start=300), action("F0", 399, -1.0), *fleet(2, 300), *runs])
    assert {letter["reason"] for letter in site.dead_letters()} == {"too_late"}
    published = len(site.read(site.topics.forecasts))
    site.send(fleet(2, 2, start=400))
    site.cli("rebuild")
    assert len(site.read(site.topics.forecasts)) == published
    site.process([action("F0", 399, -2.0)])
    clean.process([action("F0", 399, -2.0), *fleet(2, 11), runs[1], *fleet(2, 391, start=11)])
    assert site.state() == clean.state()
    assert len(site.read(site.topics.forecasts)) == published + 5
    observations = site.read(site.topics.observations)
    assert [o["revision"] for o in observations if (o["farm_id"], o["period_start"]) == ("F0", at(399))] == [0, 1, 2]


def test_rebuild_before_the_worker_has_run_needs_no_dead_letters(new_site):
    site, clean = new_site(steps=1), new_site(steps=1)
    site.send(fleet(2, 300)[::-1])
    Rebuild(site.kafka, site.engine).run()
    site.process(fleet(2, 1, start=300))
    clean.process(fleet(2, 301))
    assert site.state() == clean.state()
    assert len(site.read(site.topics.forecasts)) == 2 and not site.dead_letters()


@pytest.mark.long
def test_rebuild_and_reset_beside_a_running_worker(new_site):
    site, clean = new_site(steps=1, partitions=1), new_site(steps=1)
    site.spawn("run")
    site.send([*fleet(2, 100, start=200), *fleet(2, 100)])
    wait_until(lambda: not site.lag("run"))

    def meanwhile(doing, done, total):
        if doing == "Learning farms" and done == 1:
            site.send(fleet(2, 3, start=300))
            wait_until(lambda: not site.lag("run"))

    Rebuild(site.kafka, site.engine).run(meanwhile)
    site.send(fleet(2, 1, start=303))
    wait_until(lambda: not site.lag("run"))
    clean.process([*fleet(2, 100), *fleet(2, 104, start=200)])
    assert site.state() == clean.state()

    site.cli("reset", "F1")
    site.send(fleet(2, 1, start=304))
    wait_until(lambda: not site.lag("run"))
    assert site.sql("SELECT DISTINCT farm_id, warming_up FROM galecast.farm_state ORDER BY 1") == [
        ("F0", False),
        ("F1", True),
    ]
    assert len(site.read(site.topics.forecasts)) == 2 * 105


def test_farms_with_covariates_agree_live_in_replays_in_a_backtest_and_after_a_rebuild(new_site, tmp_path):
    site, power = new_site(steps=3, shadow_models=("history-only", "persistence")), simulated_power(900, 100, 0, 10)
    start = pl.from_epoch(pl.int_range(900) * 600 + FIRST * 1800).dt.replace_time_zone("UTC")
    (folder := tmp_path / "data").mkdir()
    pl.select(farm_id=pl.lit("F"), period_start=start, power_mw=power).write_parquet(folder / "metering.parquet")
    speeds = simulated_speeds(power, 100, 0, 10)[1::3]
    runs = (outlook("F", i, speeds[i : i + 24]) for i in range(0, 300, 12))
    rows = [{**run, "points": None, **point} for run in runs for point in run["points"]]
    pl.DataFrame(rows).drop("points").write_csv(folder / "outlooks.csv")
    assert "Sent 25 outlooks" in site.cli("ingest", folder).stdout
    site.process([])
    assert not site.dead_letters()
    for order in ("arrival", "hindsight"):
        Replay(site.kafka, site.engine, order, Options(order=order)).run()
    assert site.rows("scores", "arrival") == site.rows("scores")
    # A day-ahead forecast knows the readings that had arrived before its run, so it depends on the order.
    live, hindsight = (
        [row for row in site.rows("scores", run) if "day-ahead" not in row and "climatology" not in row]
        for run in ("live", "hindsight")
    )
    assert live == hindsight
    site.cli("backtest", folder, "--out", tmp_path)
    backtest = pl.read_parquet(tmp_path / "forecasts.parquet").select("^q0.*$").rows()
    assert backtest == [tuple(s["quantiles_mw"]) for f in site.read(site.topics.forecasts) for s in f["steps"]]
    crps = dict(site.sql("SELECT model, avg(crps_mw) FROM galecast.scores WHERE run = 'live' GROUP BY 1"))
    assert crps["online-quantile"] < crps["history-only"]
    learned = site.sql("SELECT learned, outlooks FROM galecast.checkpoints WHERE run = 'live'")
    Rebuild(site.kafka, site.engine).run()
    assert site.sql("SELECT learned, outlooks FROM galecast.checkpoints WHERE run = 'live'") == learned
