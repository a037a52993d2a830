"""`galecast fleet`, on real servers."""

import json
import re
import subprocess
import time
from datetime import timedelta

import polars as pl
import pytest

from galecast.errors import GalecastError
from galecast.fleet.membership import Membership
from galecast.jobs.recover import recover
from galecast.jobs.replay import Replay
from galecast.jobs.replay_options import Options
from galecast.local.postgres import installation
from galecast.store import replays
from tests.data import FIRST, fleet, reading


def quantiles(site):
    found = site.read(site.topics.fleet_forecasts)
    return sorted((f["farm_id"], s["period_start"], s["step"], *s["quantiles_mw"]) for f in found for s in f["steps"])


def test_a_bulk_load_a_replay_and_a_backtest_agree_and_are_scored(new_site, tmp_path):
    site, messages = new_site(steps=2, batch_size=300), fleet(4, 260)
    site.declare(portfolios={"book": ["F0", "F1"]})
    site.send(sorted(messages, key=lambda message: message["farm_id"]))  # As unevenly as can be.
    site.run()
    site.fleet()
    site.score()
    assert not site.dead_letters() and not site.sql("SELECT 1 FROM galecast.fleet_reports WHERE NOT is_applied")
    scored = site.sql("SELECT DISTINCT farm_id FROM galecast.rolling_crps WHERE model = 'fleet' AND skill IS NOT NULL")
    assert sorted(scored) == [("F0",), ("F1",), ("F2",), ("F3",), ("book",)]
    shares = site.sql("SELECT sum(share) FROM galecast.neighbours GROUP BY farm_id")
    assert [share for (share,) in shares] == pytest.approx([1] * 4)

    pl.DataFrame(messages).write_csv(tmp_path / "metering.csv")
    site.cli("backtest", tmp_path / "metering.csv", "--model", "fleet", "--out", tmp_path)
    written = pl.read_parquet(tmp_path / "forecasts.parquet").select("farm_id", "period_start", "step", "^q0.*$")
    assert sorted(written.with_columns(pl.col("period_start").dt.strftime("%FT%TZ")).rows()) == quantiles(site)

    site.cli("replay", "--run", "r", "--model", "fleet")
    live, replayed = ([row for row in site.rows("scores", run) if '"fleet"' in row] for run in ("live", "r"))
    assert live == replayed


def test_a_fleets_replay_resumes_by_name_after_its_farms_are_done(new_site, monkeypatch):
    site, membership = new_site(steps=1, batch_size=40), Membership(portfolios={"book": ("F0", "F1")})
    site.send(fleet(3, 130))
    Replay(site.kafka, site.engine, "whole", Options(), membership).run()

    def dying(connection, run, part, reached, move=replays.move):
        if (part, reached) == ("fleet", 4):
            raise KeyboardInterrupt
        move(connection, run, part, reached)

    monkeypatch.setattr(replays, "move", dying)
    with pytest.raises(KeyboardInterrupt):
        Replay(site.kafka, site.engine, "cut", Options(), membership).run()
    assert 0 < len(site.rows("scores", "cut")) < len(site.rows("scores", "whole"))
    assert "book" in site.cli("replay", "--run", "cut").stdout
    assert site.rows("scores", "cut") == site.rows("scores", "whole")


def test_a_late_farm_delays_the_others_by_the_wait_and_a_portfolio_says_so(new_site):
    site, first = new_site(steps=1, fleet_wait_seconds=3), int(time.time()) // 1800 - FIRST - 3
    site.declare(fleets={"north": ["A", "B"]}, portfolios={"book": ["A", "B"]})
    _, service = site.serve("run", "fleet")
    assert "names 'A', 'B', for which there are no readings" in service.log()

    def issued(count):
        return {record.key().decode(): record for record in site.await_records(site.topics.fleet_forecasts, count)}

    site.send(reading(farm, first, 50.0, capacity_mw=100) for farm in ("A", "B", "outside"))
    issued(3)
    site.send([reading("A", first + 1, 50.0)])
    newest, own = issued(5), [r for r in site.records(site.topics.forecasts) if r.key() == b"A"][-1]
    assert newest["A"].timestamp()[1] - own.timestamp()[1] >= 3000 and b'["member_missing"]' in newest["book"].value()
    assert site.probe(service, "/metrics").text.count("galecast_fleet_silent_farms 1.0") == 1
    site.send([reading("B", first + 1, 40.0)])
    revised = json.loads(issued(7)["book"].value())
    assert (revised["revision"], revised["flags"]) == (1, [])
    observed = site.await_records(site.topics.observations, 7)
    assert [json.loads(record.value())["corrected_mw"] for record in observed if record.key() == b"book"] == [100, 90]
    assert "fleet" in site.cli("status").stdout


def test_a_portfolio_with_a_farms_id_is_refused(site):
    site.process(fleet(3, 1))
    site.declare(portfolios={"F2": ["F0", "F1"]})
    with pytest.raises(GalecastError, match="'F2' is the id of both"):
        site.fleet()


def test_a_reading_under_a_portfolios_id_is_a_dead_letter_live_and_in_history(new_site):
    site = new_site(steps=1)
    site.declare(portfolios={"book": ["F0", "F1"]})
    site.send([reading("book", 0, 5.0), *fleet(2, 5)])
    site.run()
    site.fleet()
    assert [(letter["key"], letter["reason"]) for letter in site.dead_letters()] == [(b"book", "is_portfolio")]
    assert [f["farm_id"] for f in site.read(site.topics.fleet_forecasts)].count("book") == 5
    assert "1 records were refused: is_portfolio" in site.cli("replay", "--run", "r", "--model", "fleet").stderr
    site.cli("rebuild")
    assert site.sql("SELECT DISTINCT farm_id FROM galecast.farm_state ORDER BY 1") == [("F0",), ("F1",)]


def test_a_stray_reading_that_was_learned_before_its_portfolio_was_declared_stops_nothing_once_it_is_reset(new_site):
    site = new_site(steps=1)
    site.process([reading("book", 0, 5.0), *fleet(2, 5)])
    site.declare(portfolios={"book": ["F0", "F1"]})
    with pytest.raises(GalecastError, match="galecast reset"):
        site.fleet()
    site.cli("reset", "book")
    site.fleet()
    assert [letter["reason"] for letter in site.dead_letters()] == ["is_portfolio"]
    assert [f["farm_id"] for f in site.read(site.topics.fleet_forecasts)].count("book") == 5


def test_a_fleet_that_is_too_large_goes_on_once_it_is_split_and_loses_no_forecast(new_site, monkeypatch):
    site = new_site(steps=1)
    monkeypatch.setattr("galecast.services.loaded_fleet.MAX_FARMS", 4)
    site.process(fleet(4, 5))
    site.fleet()
    site.process(fleet(5, 5, start=5))
    with pytest.raises(GalecastError, match="Split them by region, with GALECAST_FLEETS"):
        site.fleet()
    site.declare(fleets={"all": ["F0", "F1"], "south": ["F2", "F3", "F4"]})
    site.fleet()
    own, refined = (
        sorted((f["farm_id"], f["origin"]) for f in site.read(topic))
        for topic in (site.topics.forecasts, site.topics.fleet_forecasts)
    )
    assert own == refined and len(own) == 45


def test_a_dead_members_portfolio_keeps_few_forecasts_and_stays_a_portfolio_when_it_is_taken_out(new_site, monkeypatch):
    monkeypatch.setattr("galecast.services.batch_scorer.LATEST_MEMBER_DAYS", -1)
    site, kept = new_site(steps=1, revision_window=10), []
    site.declare(portfolios={"book": ["F0", "F1"]})
    for start in range(0, 120, 30):
        site.send(fleet(1 if start else 2, 30, start))
        site.run()
        site.fleet()
        site.score()
        kept += site.sql(
            "SELECT max(last_target) - min(first_target) FROM galecast.forecast_blocks WHERE farm_id = 'book'"
        )
    assert max(kept) < (timedelta(hours=36),)
    site.configure(portfolios=None)
    site.fleet()
    assert site.sql("SELECT * FROM galecast.portfolios") == [("live", "book")]
    assert re.search(r"fleet +2 .*portfolios.* book +1 +fleet", site.cli("scores").stdout, re.DOTALL)


@pytest.mark.long
def test_after_a_restore_the_fleet_is_caught_up_and_publishes_nothing_twice(new_site):
    site, unbroken = new_site(steps=1), new_site(steps=1)

    def advance(site, periods, start):
        site.send(fleet(3, periods, start))
        site.run()
        site.fleet()

    advance(site, 120, 0)
    subprocess.run([installation() / "bin/pg_dump", "-Fc", "-f", "backup", site.url], check=True)
    advance(site, 50, 120)
    subprocess.run([installation() / "bin/pg_restore", "--clean", "-d", site.url, "backup"], check=True)
    with pytest.raises(GalecastError, match="galecast recover"):
        site.fleet()
    assert list(recover(site.kafka, site.engine, accept_loss=False))
    advance(site, 30, 170)
    advance(unbroken, 200, 0)
    assert quantiles(site) == quantiles(unbroken)
