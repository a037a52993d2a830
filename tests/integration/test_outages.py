"""Announced outages, from a folder or the topic to the fleet, the portfolios and the report."""

import json
from pathlib import Path

import numpy as np
import polars as pl

from galecast.jobs.rebuild import Rebuild
from tests.data import fleet, notice, reading
from tests.integration.test_day_ahead import until_now


def test_live_replays_a_backtest_and_a_rebuild_agree(site):
    notices = [notice("F0", 50, 100, 160, 60.0), notice("F0", 120, 100, 140, 60.0, revision=1)]
    Path("data").mkdir()
    pl.DataFrame(fleet(1, 200)).write_csv("data/metering.csv")
    Path("data/outages.jsonl").write_text("\n".join(map(json.dumps, notices)))
    assert "Sent 2 outage notices" in site.cli("ingest", "data").stdout
    site.process([])
    live = site.read(site.topics.forecasts)
    assert not site.dead_letters() and "outage" in live[95]["flags"]
    for order in ("arrival", "hindsight"):
        site.cli("replay", "--run", order, "--order", order)
        assert site.rows("scores", order) == site.rows("scores")
    site.cli("backtest", "data")
    backtest = pl.read_parquet("backtest/forecasts.parquet").select("^q0.*$").rows()
    assert backtest == [tuple(step["quantiles_mw"]) for forecast in live for step in forecast["steps"]]
    stored = site.sql("SELECT learned, outages FROM galecast.checkpoints WHERE run = 'live'")
    Rebuild(site.kafka, site.engine).run()
    assert site.sql("SELECT learned, outages FROM galecast.checkpoints WHERE run = 'live'") == stored


def test_the_fleet_the_book_and_the_report_show_an_outage(site):
    shift, power = until_now(200), 90 + np.random.default_rng(0).normal(0, 2, (200, 2))
    site.declare(portfolios={"book": ["A", "B"]})
    notices = [notice("A", shift, shift + 203, shift + 300, 100.0), notice("B", shift, shift, shift + 300, 9e4)]
    readings = [reading(f, shift + i, power[i, n], capacity_mw=100.0) for i in range(200) for n, f in enumerate("AB")]
    site.send([*notices, notice("A", shift, shift + 9, shift + 8, 5.0), *readings])
    site.run()
    site.fleet()
    site.run()
    site.fleet()
    site.score()
    rows = site.sql("SELECT farm_id, model, median_mw FROM galecast.current_forecasts WHERE step = 12 ORDER BY 1")
    a, b, book = (row.median_mw for row in rows)
    assert [row.model for row in rows[:2]] == ["online-quantile", "fleet"]  # A fleet does not refine an outage.
    assert a == 0 and b > 70 and abs(book - b) < 4
    assert [letter["reason"] for letter in site.dead_letters()] == ["invalid"]
    assert site.sql("SELECT farm_id, value FROM galecast.farm_attention WHERE reason LIKE 'outage%%'") == [("B", 9e4)]
    site.cli("report")
    page = Path("report.html").read_text()
    assert page.count("An outage is announced</figcaption>") == 1 and "many times its capacity" in page
