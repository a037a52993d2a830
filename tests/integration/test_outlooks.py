"""Broken outlooks and vendors' scores, from the topics to everything that shows them."""

from pathlib import Path

import polars as pl
import pytest

from galecast.local.simulate import simulated_power, simulated_speeds
from galecast.store import queries
from tests.data import at, outlook, reading
from tests.site import wait_until

PERIODS = 260
POWER = simulated_power(PERIODS + 50, 100, 0)
SPEEDS = simulated_speeds(POWER, 100, 0)
VENDOR = "<Gust & Co>"


def vendors_run(farm, index, factor=1.0):
    points = [
        {"period_start": at(i), "power_mw": round(factor * (POWER[i] + i - index), 1)} for i in range(index, index + 8)
    ]
    return {"farm_id": farm, "source": VENDOR, "available_at": at(index), "points": points}


def messages(farm, run_at):
    for i in range(PERIODS):
        yield from [run] if i % 4 == 0 and (run := run_at(i + 1)) else []
        yield reading(farm, i, POWER[i], capacity_mw=100.0)


def test_a_stale_or_mismatched_source_is_named_everywhere(site):
    stopped = messages("stopped", lambda i: i < 200 and outlook("stopped", i, SPEEDS[i : i + 24], "ecmwf"))
    in_kw = messages("in kW", lambda i: vendors_run("in kW", i, 1000 if i > 250 else 1))
    site.process([*stopped, *in_kw, *messages("healthy", lambda i: vendors_run("healthy", i))])
    flags = site.sql("SELECT farm_id, flags FROM galecast.latest_forecasts WHERE step = 1 ORDER BY 1")
    assert flags == [("healthy", []), ("in kW", ["outlook_mismatch"]), ("stopped", ["outlook_stale"])]
    listed = site.sql("SELECT farm_id, reason, source FROM galecast.farm_attention WHERE source IS NOT NULL ORDER BY 1")
    assert listed == [("in kW", "outlook_mismatch", VENDOR), ("stopped", "outlook_stale", "ecmwf")]
    status = site.cli("status").stdout
    assert "outlook_stale (ecmwf): 1  stopped" in status and f"outlook_mismatch ({VENDOR}): 1  in kW" in status
    site.cli("report")
    page = Path("report.html").read_text()
    assert "The outlook ecmwf has run out" in page and "The outlook &lt;Gust &amp; Co&gt; disagrees with" in page
    [worker] = site.serve("run")
    for flag in ("outlook_stale", "outlook_mismatch"):
        assert wait_until(lambda flag=flag: f'{{flag="{flag}"}} 1.0' in site.probe(worker, "/metrics").text)


def test_a_vendor_is_scored_on_our_periods_and_steps_alike_live_in_a_replay_and_in_a_backtest(site):
    sent = list(messages("F", lambda i: vendors_run("F", i)))
    site.process(sent)
    rows = site.sql(
        "SELECT * FROM galecast.outlook_scores WHERE model = 'online-quantile' AND period_start = %s", at(102)
    )
    # The run of period 101 is known from origin 100, and the one before it, which ends at period 104, from origin 96.
    assert [row.step for row in rows] == [1, 2, 3, 4, 5, 6]
    assert [row.outlook_error_mw for row in rows] == pytest.approx([1, 1, 5, 5, 5, 5], abs=0.06)

    points = [{**message, **point} for message in sent for point in message.get("points", ())]
    pl.DataFrame(points).drop("points").write_csv("outlooks.csv")
    pl.DataFrame([message for message in sent if "points" not in message]).write_csv("metering.csv")
    assert VENDOR in site.cli("backtest", "metering.csv", "outlooks.csv").stdout
    assert VENDOR in site.cli("replay", "--run", "again").stdout and VENDOR in site.cli("scores").stdout
    expected = pl.read_csv("backtest/outlook_scores.csv")
    assert expected["step"].to_list() == list(range(1, 9))
    for run in ("live", "again"):
        found = queries.outlook_scores(site.engine, run).filter(model="online-quantile")
        assert found.drop("farm_id", "source", "model").to_numpy() == pytest.approx(
            expected[:, 3:].to_numpy(), abs=1e-4
        )
    site.cli("report")
    assert "Power outlooks beside ours" in Path("report.html").read_text()


def test_held_runs_are_rows_that_come_and_go_and_a_reset_removes_them(site):
    site.send(messages("F", lambda i: vendors_run("F", i)))
    site.run()
    [(held,)] = site.sql("SELECT count(*) FROM galecast.held_runs")
    assert 96 / 4 <= held <= (96 + 48 + 62) / 4 + 4
    site.cli("rebuild")
    assert site.sql("SELECT count(*) FROM galecast.held_runs") == [(held,)]
    site.cli("reset", "F")
    assert not site.sql("SELECT 1 FROM galecast.held_runs")
