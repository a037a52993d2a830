"""Scores at the gate, a source on trial and the report's opening, live and in a backtest."""

import io
import re
from pathlib import Path

import polars as pl
import psycopg
import pytest

import galecast
from tests.data import at, notice
from tests.integration.test_analysis import sections
from tests.integration.test_current import send_as_if_live, with_own_timestamps
from tests.integration.test_day_ahead import messages, until_now
from tests.integration.test_loading import vendors_runs, write
from tests.integration.test_portfolios import declare


def test_sql_the_command_a_replay_a_backtest_and_the_bid_file_agree(new_site, monkeypatch):
    site = with_own_timestamps(new_site, local_timezone="Asia/Kolkata", trial_sources="vendor", fleet_wait_seconds=3600)
    declare(site, A=1, B=0.5)
    sent = [*messages("A", 140), *messages("B", 140), *vendors_runs("A", 140, 0), *vendors_runs("B", 140, 0)]
    write("data", sent)
    # This revises the forecast that stood at the second gate, which is 05:40 in UTC, within the same period.
    too_late = notice("A", 59, 90, 120, 100.0) | {"available_at": "2024-01-02T05:45:00Z"}
    pl.DataFrame([too_late | too_late["spans"][0]]).drop("spans").write_csv("data/outages.csv")
    send_as_if_live(site, [*sent, too_late])
    site.run()
    site.fleet()
    site.score()
    with psycopg.connect(site.url) as connection:
        connection.execute("SET ROLE galecast_analyst")
        found = connection.execute("SELECT * FROM galecast.gate_scores('11:10', 'Asia/Kolkata') ORDER BY 2, 4")
        in_sql = pl.DataFrame(found.fetchall(), [column.name for column in found.description], orient="row")
    assert len(in_sql) == 3 * (48 + 48 + 7) and in_sql.filter(farm_id="A")["median_mw"][53:80].max() > 10

    scored = pl.DataFrame(site.sql("SELECT * FROM galecast.scores WHERE model = 'current'"))
    assert in_sql.columns == [*scored.columns, "mean_mw", "day"]
    both = in_sql.join(scored, ["farm_id", "period_start", "step", "revision"])
    assert 200 <= len(both) < len(in_sql)
    for name in ("crps", "crps_mw", "p10_mw", "median_mw", "p90_mw", "observed_mw"):
        assert both[name].to_list() == pytest.approx(both[f"{name}_right"].to_list(), abs=1e-4)
    assert both["pit"].to_list() == pytest.approx(both["pit_right"].to_list(), abs=0.05)

    said = site.cli("backtest", "data", "--gate", "11:10", "--trial-source", "vendor").stdout
    backtested = (
        pl.read_parquet("backtest/forecasts.parquet").cast({"farm_id": pl.String}).sort("farm_id", "period_start")
    )
    for name in ("mean_mw", "crps", "crps_mw"):
        assert backtested.drop_nulls("observed_mw")[name].to_list() == pytest.approx(in_sql[name].to_list())
    bid = pl.read_csv(io.StringIO(site.cli("export", "--as-of", "2024-01-02 11:10").stdout))
    of_day = backtested.filter(pl.col("period_start").dt.convert_time_zone("Asia/Kolkata").dt.day() == 3)
    assert bid.select("farm_id", "mean_mw", "p10_mw").rows() == of_day.select("farm_id", "mean_mw", "q0.1").rows()

    errors = in_sql.filter(farm_id="book").with_columns(error=pl.col("mean_mw") - pl.col("observed_mw"))
    energy = errors.group_by("day").agg(pl.sum("error") / 2, pl.len()).filter(len=48)["error"]
    [book] = pl.read_csv("backtest/scores.csv").filter(farm_id="book").select(pl.nth(range(5, 10))).rows()
    assert book == pytest.approx(
        (errors["error"].abs().mean(), errors["error"].mean(), 2, energy.abs().mean(), energy.mean())
    )
    trial = pl.read_csv("backtest/trial_scores.csv")
    assert trial["farm_id"].to_list() == ["A", "B", "book"] and trial["outlook_mae_mw"].max() < 0.001
    assert (trial["with_mae_mw"] < trial["without_mae_mw"]).all() and trial["without_mae_mw"][2] == pytest.approx(
        book[0]
    )
    site.cli("replay", "--run", "again")
    for run in ("live", "again"):
        printed = site.cli("scores", "--run", run, "--gate", "11:10").stdout.splitlines()
        assert len(printed) == 14 and printed[2:] == said.splitlines()[2:14]

    monkeypatch.setenv("GALECAST_TRAINING_DAYS", "2")
    result = galecast.backtest("data", gate="11:10", local_timezone="Asia/Kolkata", trial_sources="vendor", farms="A")
    assert result.trial_scores["with_mae_mw"][0] == pytest.approx(trial["with_mae_mw"][0])
    assert result.forecasts["crps"].mean() == pytest.approx(result.scores["crps"][0])
    assert "no source 'vendr'" in site.cli("backtest", "data", "--trial-source", "vendr", ok=False).stderr


def test_the_sources_are_listed_and_the_report_opens_with_tomorrow(new_site):
    site = with_own_timestamps(
        new_site, local_timezone="Europe/Berlin", trial_sources="vendor", fleet_wait_seconds=3600
    )
    shift = until_now(170, seconds=120)
    declare(site, A=1, B=1)
    runs = [each for each in messages("A", 170, shift) if "points" in each]
    late = [each | {"source": "late"} for each in runs if each["available_at"] < at(shift + 140)]
    points = [point | {"wind_speed_ms": 300.0} for point in runs[-1]["points"]]
    broken = [each | {"source": "broken"} for each in [*runs[:-1], runs[-1] | {"points": points}]]
    vendors = [*vendors_runs("A", 170, shift), *vendors_runs("B", 170, shift)]
    send_as_if_live(site, [*messages("A", 170, shift), *messages("B", 170, shift), *vendors, *late, *broken])
    site.run()
    site.fleet()
    site.score()
    found = site.sql("SELECT * FROM galecast.outlook_sources WHERE farm_id = 'A' ORDER BY source")
    assert [(row.source, row.status, row.weight > 0) for row in found] == [
        ("broken", "set aside", False),
        ("late", "late", True),
        ("model", "used", True),
        ("vendor", "on trial", False),
    ]
    assert sum(row.weight for row in found) == pytest.approx(1, abs=1e-3) and found[2].reason is None
    assert (found[2].reaches - found[2].newest_run).total_seconds() == 109 * 1800
    assert re.search(r"vendor +on trial +2 +A ", site.cli("status").stdout)
    reasons = site.sql("SELECT farm_id, reason, source FROM galecast.farm_attention WHERE source = 'late' ORDER BY 1")
    assert reasons == [("A", "outlook_late", "late"), ("book", "member_outlook_late", "late")]

    site.cli("report")
    page = Path("report.html").read_text()
    shown = sections(page)
    assert list(shown)[:2] == ["Tomorrow", "The coming hours"] and "Europe/Berlin" in page
    energy, low, high = re.search(r"book\|([\d,]+)\n([\d,]+)\u2013([\d,]+)\|", shown["Tomorrow"]).groups()
    bid = pl.read_csv(io.StringIO(site.cli("export", "--farm", "book").stdout))
    assert energy == f"{bid['mean_mw'].sum() / 2:,.0f}"
    assert bid["p10_mw"].sum() / 2 < int(low.replace(",", "")) < int(high.replace(",", "")) < bid["p90_mw"].sum() / 2
    [(error,)] = site.sql(
        """SELECT sum(mean_mw - observed_mw) / 2 FROM galecast.gate_scores('11:00', 'Europe/Berlin')
           WHERE farm_id = 'book' AND day = (now() AT TIME ZONE 'Europe/Berlin')::date - 1"""
    )
    assert f"|{error:+,.0f}\n" in shown["Tomorrow"] and re.search(r"reading \d+ min old, run \d+ min old", page)
    assert page.count("The dashed line is vendor</figcaption>") == 3 and "48 h ahead" in shown["Calibration"]
