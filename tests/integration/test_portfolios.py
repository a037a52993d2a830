"""Portfolios on real servers: what is published, kept, scored, replayed and backtested, and a change of members."""

from datetime import datetime
from pathlib import Path

import polars as pl
import pytest

import galecast
from tests.data import at, notice, reading
from tests.integration.test_current import kept, send_as_if_live, with_own_timestamps
from tests.integration.test_day_ahead import messages, until_now


def declare(site, **shares):
    rows = "".join(f"book,{farm_id},{share}\n" for farm_id, share in shares.items())
    Path("book.csv").write_text(f"portfolio_id,farm_id,share\n{rows}")
    site.configure(portfolios=Path("book.csv").resolve())


def of_book(site, topic):
    return [each for each in site.read(topic) if each["farm_id"] == "book"]


def test_what_is_published_kept_scored_replayed_and_backtested_agrees(new_site, monkeypatch):
    site = with_own_timestamps(new_site, fleet_wait_seconds=3600, batch_size=600)
    declare(site, A="25%", B=1)
    sent = [*messages("A", 130), *messages("B", 130), notice("B", 110, 115, 140, 60.0)]
    send_as_if_live(site, sent)
    site.run()
    site.fleet()
    site.score()
    published = {each["origin"]: each for each in of_book(site, site.topics.current)}
    topics = site.topics.current, site.topics.fleet_forecasts, site.topics.day_ahead, site.topics.shadow
    everything = [each for topic in (*topics, site.topics.observations) for each in of_book(site, topic)]
    assert len(published) == 130 and {each["capacity_mw"] for each in everything} == {125}
    assert {flag for each in everything for flag in each.get("flags", ())} == {"outage"} and not site.dead_letters()
    rows = kept(site, "book", published[at(112)]["issued_at"])
    assert [row.quantiles_mw for row in rows] == [step["quantiles_mw"] for step in published[at(112)]["steps"]]

    for run, options in (("whole", ()), ("day", ("--model", "day-ahead"))):
        site.cli("replay", "--run", run, *options)
        for model in ("day-ahead", "climatology", *(() if options else ("current", "fleet", "persistence"))):
            live, again = ([x for x in site.rows("scores", r) if model in x and "book" in x] for r in ("live", run))
            assert live and live == again, (run, model)

    points = [{**each, **point} for each in sent for point in each.get("points", ())]
    spans = [{**each, **span} for each in sent for span in each.get("spans", ())]
    frames = {"outlooks": pl.DataFrame(points).drop("points"), "outages": pl.DataFrame(spans).drop("spans")}
    monkeypatch.setenv("GALECAST_TRAINING_DAYS", "2")
    readings, book = pl.DataFrame([each for each in sent if "power_mw" in each]), {"book": {"A": 0.25, "B": 1}}
    result = galecast.backtest(readings, models="current", values="interval", portfolios=book, **frames)
    columns = result.forecasts.filter(farm_id="book").select("period_start", "step", "q0.1", "mean_mw")
    assert {row[:2]: row[2:] for row in columns.iter_rows()} == {
        (datetime.fromisoformat(step["period_start"]), step["step"]): (step["quantiles_mw"][3], step["mean_mw"])
        for message in published.values()
        for step in message["steps"]
    }
    query = "SELECT crps, skill FROM galecast.rolling_crps WHERE (run, farm_id, model, step, window_days) = %s"
    [live] = site.sql(query % "('live', 'book', 'current', 4, 30)")
    assert live == pytest.approx(result.scores.filter(farm_id="book", step=4).select("crps", "skill").row(0), abs=1e-5)


def test_a_changed_one_is_right_at_once_and_names_the_member_that_needs_attention(new_site):
    site, shift = new_site(fleet_wait_seconds=3600), until_now(40, seconds=90)
    declare(site, A=1, B=1)
    # This meter is late, so nothing makes its farm issue another forecast.
    large = [reading("C", shift + i, 280.0 + i % 9, capacity_mw=300.0) for i in range(20)]
    runs = [each | {"farm_id": "C"} for each in messages("A", 40, shift) if "points" in each]
    site.send([*messages("A", 40, shift), *messages("B", 40, shift), *large, *runs])
    site.run()
    site.fleet()
    declare(site, A=1, B=1, C=1)
    site.fleet()
    now = pl.DataFrame(site.sql("SELECT farm_id, step, mean_mw, capacity_mw, flags FROM galecast.current_forecasts"))
    book, members = now.filter(farm_id="book").sort("step"), now.filter(pl.col("farm_id") != "book")
    assert book["capacity_mw"].to_list() == [500] * 96 and not book["flags"].list.contains("member_missing").any()
    sums = members.group_by("step").agg(pl.sum("mean_mw")).sort("step")["mean_mw"]
    assert book["mean_mw"].to_list() == pytest.approx(sums.to_list(), abs=2)

    declare(site, A=1, C=0.5, misprint=1)
    site.fleet()
    site.score()
    found = site.sql("SELECT reason, member_id FROM galecast.farm_attention WHERE farm_id = 'book' ORDER BY 1")
    assert found == [("member_missing", "misprint"), ("member_stale", "C")]
    assert site.sql("SELECT share FROM galecast.portfolio_members ORDER BY farm_id") == [(1,), (0.5,), (1,)]
    assert of_book(site, site.topics.current)[-1]["flags"] == ["member_missing"]
    site.cli("report")
    assert "Its member C: Its newest reading is" in Path("report.html").read_text()
