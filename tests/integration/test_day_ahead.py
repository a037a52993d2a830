"""The day-ahead forecast and the current forecast, on real servers."""

import time
from pathlib import Path

import polars as pl
import pytest

from galecast.local.simulate import simulated_power, simulated_speeds
from tests.data import FIRST, at, outlook, reading
from tests.site import wait_until

POWER = {farm: simulated_power(600, 100, seed) for seed, farm in enumerate("AB")}
SPEEDS = {farm: simulated_speeds(power, 100, 0) for farm, power in POWER.items()}


def messages(farm, periods, shift=0, delay=0):
    """A run every six hours, and each reading so many periods late. The first declares the capacity."""
    for i in range(periods):
        if i == 0 or i > delay:
            yield reading(farm, shift + max(i - delay, 0), POWER[farm][max(i - delay, 0)], capacity_mw=100.0)
        if i % 12 == 0:
            yield outlook(farm, shift + i + 1, SPEEDS[farm][i + 1 : i + 110])


def until_now(periods, seconds=60):
    """The shift that makes the last of so many periods the one that has just ended."""
    if (left := 1800 - time.time() % 1800) < seconds:  # The period must not change during the test.
        time.sleep(left + 1)
    return int(time.time()) // 1800 - FIRST - periods


def test_live_a_replay_and_a_backtest_agree_and_a_late_outcome_is_scored(site):
    sent = list(messages("A", 460, delay=200))
    site.process(sent)
    live = site.read(site.topics.day_ahead)
    assert [each["origin"] for each in live] == [at(i) for i in range(0, 460, 12)]
    assert all(each["model"] == "day-ahead" and len(each["steps"]) == 96 for each in live)
    scored = site.sql("SELECT step, n FROM galecast.rolling_crps WHERE model = 'day-ahead' AND window_days = 30")
    assert dict(scored)[96] == len(range(0, 260 - 96, 12))
    [(skill,)] = site.sql("SELECT avg(skill) FROM galecast.daily_scores WHERE model = 'climatology'")
    assert skill == 0

    site.cli("replay", "--run", "again", "--model", "day-ahead")
    ours, again = ([row for row in site.rows("scores", run) if '"day-ahead"' in row] for run in ("live", "again"))
    assert ours == again

    points = [{**message, **point} for message in sent for point in message.get("points", ())]
    pl.DataFrame(points).drop("points").write_csv("outlooks.csv")
    pl.DataFrame([message for message in sent if "points" not in message]).write_csv("metering.csv")
    site.cli("backtest", "metering.csv", "outlooks.csv", "--model", "day-ahead", "--metering-delay", "100h")
    written = pl.read_parquet("backtest/forecasts.parquet").filter(model="day-ahead", step=40).sort("period_start")
    medians = [each["steps"][39]["quantiles_mw"][each["levels"].index(0.5)] for each in live]
    assert written["q0.5"].to_list()[-15:] == pytest.approx(medians[-15:], abs=1e-3)


def test_a_storm_shows_in_the_topic_the_view_and_the_report(site):
    shift, speeds = until_now(301), [9.0] * 40 + [34.0] * 16 + [9.0] * 52
    site.process([*messages("A", 301, shift), *messages("B", 301, shift), outlook("A", shift + 301, speeds)])
    newest = {each["farm_id"]: each for each in site.read(site.topics.current)}
    at_risk = [step["period_start"] for step in newest["A"]["steps"] if "storm" in step["flags"]]
    assert newest["A"]["flags"] == ["storm"] and not newest["B"]["flags"] and 16 <= len(at_risk) <= 17
    rows = site.sql("SELECT farm_id, p10_mw FROM galecast.current_forecasts WHERE 'storm' = ANY (flags)")
    assert rows == [("A", 0)] * len(at_risk)
    site.cli("report")
    page = Path("report.html").read_text()
    assert page.count("A storm may shut it down</figcaption>") == 1 and "hours at risk" in page


def test_the_current_forecast_is_the_fleets_then_the_day_ahead_one_and_outlasts_a_meter(site):
    shift = until_now(181)
    site.declare(portfolios={"book": ["A", "B"]})
    is_stopped = lambda message: "points" not in message and message["period_start"] > at(shift + 150)  # noqa: E731
    site.send([*messages("A", 181, shift), *(each for each in messages("B", 181, shift) if not is_stopped(each))])
    site.run()

    def models(farm):
        query = "SELECT model FROM galecast.current_forecasts WHERE farm_id = %s ORDER BY period_start"
        return [model for (model,) in site.sql(query, farm)]

    assert models("A") == ["online-quantile"] * 10 + ["day-ahead"] * 86 and models("B") == ["day-ahead"] * 96
    site.configure(fleet_wait_seconds=3600)
    site.fleet()
    site.run()
    site.score()
    assert models("A") == ["fleet"] * 12 + ["day-ahead"] * 84 and models("book")[12:] == ["day-ahead"] * 84
    newest = {each["farm_id"]: each["steps"][0] for each in site.read(site.topics.current)}
    refined = {each["farm_id"]: each["steps"][0] for each in site.read(site.topics.fleet_forecasts)}
    assert newest["A"]["quantiles_mw"] == refined["A"]["quantiles_mw"] and newest.keys() == {"A", "B", "book"}
    assert " current" in site.cli("tail", "--current", "--from-start", "--count", "1").stdout
    for row in site.sql("SELECT * FROM galecast.current_forecasts"):
        assert [row.p10_mw, row.median_mw, row.p90_mw] == [
            row.quantiles_mw[row.levels.index(x)] for x in (0.1, 0.5, 0.9)
        ]

    assert "day-ahead" in site.cli("tail", "--day-ahead", "--from-start", "--count", "1").stdout
    process, page = site.spawn("report", "--every", "1"), Path("report.html")
    first = wait_until(lambda: page.exists() and page.stat().st_mtime_ns)
    wait_until(lambda: page.stat().st_mtime_ns != first)
    process.terminate()
    opening, _, text = page.read_text().partition("The coming hours</h2")
    assert ">book<" in opening and text.index(">book<") < text.index(">A<") < text.index("Needs attention</h2")
    assert 'http-equiv="refresh"' in opening


def test_no_hours_switch_it_off(new_site):
    site = new_site(day_ahead_hours=0)
    site.process(messages("A", 30))
    assert site.read(site.topics.forecasts) and not site.read(site.topics.day_ahead)


def test_a_fleet_ends_without_waiting_for_a_member_that_has_no_outlooks(new_site):
    site = new_site(fleet_wait_seconds=3600)
    site.declare(portfolios={"book": ["A", "B"]})
    site.send([*messages("A", 40, delay=30), *(reading("B", i, 50.0 + i) for i in range(10))])
    site.run()
    site.fleet()
    newest = [each for each in site.read(site.topics.day_ahead) if each["farm_id"] == "book"][-1]
    assert newest["origin"] == at(36) and newest["flags"] == ["member_missing"]
