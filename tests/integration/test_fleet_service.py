"""`galecast fleet`, on real servers."""

import json
import subprocess
import time
from pathlib import Path

import polars as pl
import pytest

from galecast.errors import GalecastError
from galecast.fleet.membership import Membership
from galecast.jobs.recover import recover
from galecast.jobs.replay import Options, Replay
from galecast.local.postgres import installation
from galecast.store import replays
from tests.data import FIRST, fleet, reading


def declare(site, **groups):
    files = {name: Path(f"{name}.csv").resolve() for name in groups}
    for name, path in files.items():
        rows = (f"{group},{farm}\n" for group, farms in groups[name].items() for farm in farms)
        path.write_text(f"{name[:-1]}_id,farm_id\n" + "".join(rows))
    site.configure(**files)


def quantiles(site):
    found = site.read(site.topics.fleet_forecasts)
    return sorted((f["farm_id"], s["period_start"], s["step"], *s["quantiles_mw"]) for f in found for s in f["steps"])


def test_a_bulk_load_a_replay_and_a_backtest_agree_and_are_scored(new_site, tmp_path):
    site, messages = new_site(steps=2, batch_size=300), fleet(4, 260)
    declare(site, portfolios={"book": ["F0", "F1"]})
    site.send(sorted(messages, key=lambda message: message["farm_id"]))  # As unevenly as can be.
    site.run()
    site.fleet()
    site.score()
    assert not site.dead_letters() and not site.sql("SELECT 1 FROM galecast.fleet_reports WHERE NOT is_applied")
    scored = site.sql("SELECT DISTINCT farm_id FROM galecast.rolling_crps WHERE model = 'fleet' AND skill IS NOT NULL")
    assert sorted(scored) == [("F0",), ("F1",), ("F2",), ("F3",), ("book",)]
    shares = site.sql("SELECT sum(share) FROM galecast.neighbours GROUP BY farm_id")
    assert [share for (share,) in shares] == pytest.approx([1] * 5)

    pl.DataFrame(messages).write_csv(tmp_path / "metering.csv")
    site.cli("backtest", tmp_path / "metering.csv", "--model", "fleet", "--out", tmp_path)
    written = pl.read_parquet(tmp_path / "forecasts.parquet").drop("model", "observed_mw")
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
    declare(site, fleets={"north": ["A", "B"]}, portfolios={"book": ["A", "B"]})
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
    assert set(issued(6)) == {"A", "B", "book"}
    observed = site.await_records(site.topics.observations, 7)
    assert [json.loads(record.value())["corrected_mw"] for record in observed if record.key() == b"book"] == [100, 90]
    assert "fleet" in site.cli("status").stdout


def test_a_portfolio_with_a_farms_id_is_refused(site):
    site.process(fleet(3, 1))
    declare(site, portfolios={"F2": ["F0", "F1"]})
    with pytest.raises(GalecastError, match="'F2' is the id of both"):
        site.fleet()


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
