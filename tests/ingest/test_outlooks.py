"""Outlooks and finer readings in files; and `fetch`, against a local server that behaves as Open-Meteo documents."""

import json
import time
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import polars as pl
import pytest

from galecast.errors import GalecastError
from galecast.ingest import reader
from galecast.ingest.options import ReadOptions
from galecast.ingest.remote.backfill import Backfill
from galecast.ingest.remote.open_meteo import OutlookFetcher, Place
from galecast.ingest.remote.web import Unavailable
from galecast.jobs.fetch import Fetch
from galecast.jobs.progress import silent
from galecast.jobs.send import messages
from galecast.settings import Settings
from galecast.wire.messages import Metering, Outlook
from tests.commands import galecast
from tests.data import at
from tests.ingest.conftest import KEY
from tests.ingest.exports import table


def sent(text, **options):
    Path("a.csv").write_text(text)
    return list(messages(reader.read([Path("a.csv")], ReadOptions(**options), 1800), 1800))


def test_finer_readings_are_sent_as_parts_and_summed_place_by_place():
    def row(i):
        return f"T{i % 2},2024-01-01T00:{i // 2}0Z,{'' if i == 9 else i}"

    found = sent(table("Turbine,start,MW", row, 12), sum="Turbine", farm_id="F")
    assert [(each.power_mw, each.parts_mw) for each in found] == [(5, [1, 5, 9]), (17, [13, None, 21])]
    Path("b.jsonl").write_text(
        json.dumps({"farm_id": "F", "period_start": at(0), "power_mw": 2, "parts_mw": [1, None, 3]})
    )
    assert reader.read([Path("b.jsonl")], ReadOptions(), 1800).readings["parts_mw"].to_list() == [[1, None, 3]]


def test_flip_sign_turns_the_parts_too():
    [found] = sent(f'farm_id,period_start,power_mw,parts_mw\nF,{at(0)},-2,"[-1,null,-3]"\n', flip_sign=True)
    assert (found.power_mw, found.parts_mw) == (2, [1, None, 3])


def test_a_run_that_is_too_long_is_cut_with_a_warning(caplog):
    [run] = sent(table("farm_id,source,available_at,time,wind_speed_ms", lambda i: f"F,m,{at(0)},{at(i)},9", 5002))
    assert len(run.points) == 5000 and "2 outlook points are left out" in caplog.text


def test_a_file_may_mix_sources_of_speed_and_of_power():
    header = "farm_id,source,available_at,time,period_start,wind_speed_ms,wind_direction_deg,power_mw\n"
    speed, power = sent(header + f"F,model,{at(0)},{at(2)},,9.1,250,\nF,vendor,{at(1)},,{at(2)},,,88\n")
    assert (speed.points[0].wind_speed_ms, speed.points[0].wind_direction_deg, speed.points[0].period_start) == (
        9.1,
        250,
        None,
    )
    assert (power.source, power.points[0].power_mw, power.points[0].time) == ("vendor", 88, None)


def test_a_long_history_of_outlooks_is_sent_a_little_ahead_of_its_readings():
    Path("metering.csv").write_text(table("farm_id,period_start,power_mw", lambda i: f"F,{at(i)},{i % 7}", 9600))
    header = "farm_id,source,available_at,time,wind_speed_ms"
    Path("outlooks.csv").write_text(table(header, lambda i: f"F,m,{at(24 * i)},{at(24 * i + 1)},5", 400))
    newest, leads = datetime.fromisoformat(at(0)), []
    for message in messages(reader.read([Path()], ReadOptions(), 1800), 1800):
        if isinstance(message, Metering):
            newest = message.period_start
        else:
            leads.append(message.available_at - newest)
    assert len(leads) == 400 and timedelta(0) <= min(leads) and max(leads) <= timedelta(2)


def test_past_runs_are_available_hours_after_they_began_and_are_fetched_once(weather):
    Path("places.csv").write_text("farm_id,latitude,longitude\nB,57,-2\nA,53,1.5\n")
    command = "fetch", "--coordinates", "places.csv", "--from", "2025-03-01", "--to", "2025-03-01", "--out", "out"
    command += "--grid-points", "1"
    done = galecast(*command, env=weather.env | {"GALECAST_LOG_LEVEL": "DEBUG"})
    assert "run of 2025-03-01 06:00Z is left out" in done.stderr and "non-commercial" in done.stdout
    assert KEY not in done.stderr and {query["apikey"] for query in weather.queries} == {KEY}
    runs = list(messages(reader.read([Path("out")], ReadOptions(), 1800), 1800))
    assert all(isinstance(run, Outlook) and len(run.points) == 95 for run in runs)
    expected = [(time, farm, speed) for time in ("01 08", "01 20", "02 02") for farm, speed in (("A", 5.3), ("B", 5.7))]
    assert [(f"{run.available_at:%d %H}", run.farm_id, run.points[0].wind_speed_ms) for run in runs] == expected
    weather.queries.clear()
    galecast(*command, env=weather.env)
    assert [query["run"] for query in weather.queries] == ["2025-03-01T06:00"]


def test_the_newest_outlook_is_available_from_when_it_was_fetched(weather, site):
    Path("places.csv").write_text("farm_id,lat,lon\nA,53,1.5\n")
    started, yesterday = time.time(), f"{datetime.now(UTC) - timedelta(1):%F}"
    site.cli("fetch", "--coordinates", "places.csv", "--from", yesterday, "--topics", env=weather.env)
    times = pl.Series([run["available_at"] for run in site.read(site.topics.by_kind["outlooks"])]).str.to_datetime(
        time_zone="UTC"
    )
    assert started <= times.max().timestamp() <= time.time() + 1 and len(times) > 2
    site.run()
    assert not site.dead_letters()


def fetcher(weather, places=1, model="ecmwf_ifs", sleep=lambda _: None):
    url = weather.env["GALECAST_OPEN_METEO_URL"]
    settings = Settings(open_meteo_url=url, open_meteo_runs_url=url)
    return OutlookFetcher(settings, Path("out"), [Place(f"F{i}", 50 + i, 1) for i in range(places)], model, sleep)


def past_runs(fetching, first=date(2025, 3, 1), last=date(2025, 3, 1)):
    return Backfill(fetching, first, last, now := datetime.now(UTC)).fetch(0, now.date(), silent)


def test_a_missing_run_in_a_streamed_reply_is_left_out_and_the_nearest_cell_is_asked_for(weather):
    assert past_runs(fetcher(weather, places=10)) == 3 == len(weather.queries) - 1
    assert {query["cell_selection"] for query in weather.queries} == {"nearest"}


def test_a_limit_is_waited_out_or_named(weather, caplog):
    weather.failures, waits = (
        [(429, f"{span} API request limit exceeded.") for span in ("Minutely", "Hourly", "Daily")],
        [],
    )
    with pytest.raises(Unavailable, match="Daily API request limit exceeded"):
        past_runs(fetcher(weather, sleep=waits.append))
    assert waits[0] == 60 and abs((time.time() + waits[1] + 1800) % 3600 - 1800) < 60 and "Minutely" in caplog.text
    assert fetcher(weather, places=375).least_seconds_between_polls == 3600


@pytest.mark.parametrize(("model", "day"), [("ecmwf_ifs", date(2024, 3, 14)), ("icon_eu", date(2026, 4, 2))])
def test_runs_are_asked_for_only_from_when_they_are_archived(weather, caplog, model, day):
    assert past_runs(fetcher(weather, model=model), date(2024, 3, 1), day) == 3
    assert f"only from {day}" in caplog.text


def test_a_model_that_lacks_the_wind_is_named_at_the_first_try(weather):
    with pytest.raises(GalecastError, match=r"no wind_speed_100m from without_100m.*--weather-model"):
        fetcher(weather, model="without_100m").newest(lambda: datetime.now(UTC))
    assert len(weather.queries) == 1


def test_a_backfill_leaves_the_live_runs_their_calls_through_a_restart_and_goes_on_the_next_day(weather):
    now, fetching = datetime.now(UTC), fetcher(weather, places=40)
    days = date(2025, 3, 1), date(2025, 3, 10), now
    backfill, live_runs = Backfill(fetching, *days), 9800 // 40 - 5
    assert [backfill.fetch(live_runs, now.date(), silent) for _ in range(2)] == [4, 0] and len(weather.queries) == 5
    assert weather.queries[0]["run"] == "2025-03-10T18:00"
    assert Backfill(fetching, *days).fetch(live_runs + 1, now.date(), silent) == 0 and len(weather.queries) == 5
    backfill.fetch(0, now.date() + timedelta(1), silent)
    assert 40 * (len(weather.queries) - 5 + 1) == 600


@pytest.mark.parametrize("cause", ["the budget", "the service"])
def test_the_live_run_and_what_is_in_hand_are_sent_when_the_days_calls_run_out(weather, site, monkeypatch, cause):
    if cause == "the budget":
        monkeypatch.setattr("galecast.ingest.remote.backfill.CALLS_A_DAY", 5)
    else:
        weather.failures = [*[(200, None)] * 5, (429, "Daily API request limit exceeded.")]
    started, first = datetime.now(UTC), date(2025, 3, 1)
    with pytest.raises(Unavailable, match="again"):
        Fetch(Path("out"), first, None, None, fetcher(weather), site.kafka, None, 1800, False, False).poll(silent)
    times = [datetime.fromisoformat(run["available_at"]) for run in site.read(site.topics.by_kind["outlooks"])]
    assert len(times) == 4 and max(times) >= started and min(times) > started - timedelta(1)


@pytest.mark.parametrize("days", [[], ["--from", f"{datetime.now(UTC) - timedelta(2):%F}"]])
def test_a_plan_with_no_past_runs_still_gets_live_ones(weather, days):
    Path("places.csv").write_text("farm_id,lat,lon\nA,53,1.5\n")
    weather.failures = [(200, None), (403, "Not in your plan")] if days else []
    done = galecast("fetch", "--coordinates", "places.csv", *days, "--out", "out", env=weather.env)
    assert ("Standard plan" in done.stderr) == bool(days) and len(weather.queries) == 1 + bool(days)
    assert len(reader.read([Path("out")], ReadOptions(), 1800).outlooks)
