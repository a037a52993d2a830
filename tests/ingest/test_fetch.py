"""`fetch`, against a local server that behaves as Elexon documents its API."""

import json
import threading
from datetime import UTC, date, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlparse
from zoneinfo import ZoneInfo

import pytest

from galecast.errors import GalecastError
from galecast.ingest import reader
from galecast.ingest.options import ReadOptions
from galecast.ingest.remote.elexon import Fetcher
from galecast.ingest.remote.insights import Insights
from galecast.ingest.remote.web import Unavailable
from galecast.jobs.progress import silent
from tests.commands import galecast
from tests.data import remit
from tests.site import wait_until

UNITS = [
    ("T_EXMPW-1", "EXMPO-1", "WIND"),
    ("T_OTHRW-1", "OTHRW-1", "WIND"),
    ("T_GAS-1", "GAS-1", "CCGT"),
    (None, "NEW-1", "WIND"),
]
LONDON, HALF_HOUR = ZoneInfo("Europe/London"), timedelta(minutes=30)


class Api(BaseHTTPRequestHandler):
    def do_GET(self):
        server, url = self.server, urlparse(self.path)
        server.requests.append(self.path)
        status = server.statuses.pop(0) if server.statuses else 200
        query = {name: values[0] for name, values in parse_qs(url.query).items()}
        self.send_response(status)
        self.send_header("Retry-After", "3")
        self.end_headers()
        self.wfile.write(
            json.dumps(self.reply(url.path, query) if status == 200 else {"errors": {"from": ["bad"]}}).encode()
        )

    def reply(self, path, query):
        if path == "/reference/bmunits/all":
            return [{"elexonBmUnit": a, "nationalGridBmUnit": b, "fuelType": fuel} for a, b, fuel in UNITS]
        if path == "/datasets/B1610/stream":
            start, end = (datetime.fromisoformat(query[name]) for name in ("from", "to"))
            starts = (start + n * HALF_HOUR for n in range((end - start) // HALF_HOUR + 1))
            return [self.metering(query["bmUnit"], at) for at in starts if at < self.server.published_until]
        if path == "/remit/list/by-event/stream":
            ours = [row for row in self.server.remit if row["assetId"] == query["assetId"]]
            return [{"id": row["id"]} for row in (ours if query.get("latestRevisionOnly") == "false" else ours[-1:])]
        if path == "/remit":
            asked = parse_qs(urlparse(self.path).query)["messageId"]
            return {"metadata": {}, "data": [row for row in self.server.remit if str(row["id"]) in asked]}
        if path in self.server.segments:
            return [row for row in self.server.segments[path] if query["from"] <= row["timeFrom"] <= query["to"]]
        side, day = path.removeprefix("/balancing/settlement/acceptance/volumes/all/").split("/")
        asked = parse_qs(urlparse(self.path).query).get("bmUnit")
        grids = [grid for _, grid, _ in UNITS if not asked or grid in asked]
        rows = [(grid, n) for grid in grids for n in self.server.acceptances if side == "bid"]
        period = {
            "settlementDate": day,
            "settlementPeriod": 20,
            "bmUnit": None,
            "totalVolumeAccepted": self.server.volume,
        }
        return {"metadata": {}, "data": [{**period, "nationalGridBmUnit": grid, "acceptanceId": n} for grid, n in rows]}

    def metering(self, unit, start):
        local = start.astimezone(LONDON)
        number = (start - local.replace(hour=0, minute=0, fold=0).astimezone(UTC)) // HALF_HOUR + 1
        stamps = {
            "settlementDate": str(local.date()),
            "settlementPeriod": number,
            "halfHourEndTime": f"{start + HALF_HOUR:%FT%T}",
        }
        return {"bmUnit": unit, **stamps, "settlementRunType": "SF", "quantity": 10.0}

    def log_message(self, *arguments):
        pass


@pytest.fixture
def api():
    with ThreadingHTTPServer(("127.0.0.1", 0), Api) as server:
        server.requests, server.statuses, server.acceptances = [], [], [1, 2]
        server.volume, server.remit = -1.0, []
        server.segments = {"/datasets/BOALF/stream": [], "/datasets/PN/stream": []}
        server.published_until, server.url = datetime.now(UTC), f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        yield server
        server.shutdown()


def fetch(api, folder, first, last, today=date(2025, 1, 1), sleep=lambda _: None):
    Fetcher(Insights(api.url, sleep), folder, ["EXMPO-1"], all_wind=False).fetch(first, last, today, False, silent)
    return reader.read([folder], ReadOptions(), 1800, may_be_empty=True)


def test_all_wind_units_over_a_clock_change_and_a_month_end(api, tmp_path):
    galecast(
        "fetch", "--all-wind", "--from", "2023-10-29", "--to", "2023-11-01", "--out", tmp_path, "--base-url", api.url
    )
    data = reader.read([tmp_path], ReadOptions(), 1800)
    assert data.farms == set(data.actions["farm_id"]) == {"T_EXMPW-1", "T_OTHRW-1"}
    assert (len(data.readings), len(data.actions), set(data.readings["power_mw"])) == (
        2 * (50 + 3 * 48),
        2 * 4 * 2,
        {20},
    )


def test_it_backs_off_then_gives_up_and_later_resumes(api, tmp_path):
    waits, days = [], (date(2024, 7, 1), date(2024, 7, 3))
    api.statuses = [200, 429, 200, 200, *[500] * 7]
    with pytest.raises(Unavailable, match="resumes"):
        fetch(api, tmp_path, *days, sleep=waits.append)
    assert waits == [3, 3, 3, 3, 4, 8, 16]
    api.requests.clear()
    assert len(fetch(api, tmp_path, *days).readings) == 3 * 48
    assert not any("bid/2024-07-01" in path for path in api.requests)


def test_a_refusal_or_an_unknown_unit_is_not_retried(api, tmp_path):
    with pytest.raises(GalecastError, match="no unit 'T_NONE'"):
        Fetcher(Insights(api.url), tmp_path, ["T_NONE"], all_wind=False)
    api.statuses = [400]
    with pytest.raises(GalecastError, match=r"status 400.*bad"):
        fetch(api, tmp_path, date(2024, 7, 1), date(2024, 7, 1))
    assert len(api.requests) == 2


def test_data_that_was_not_published_yet_is_fetched_later(api, tmp_path):
    day = date(2024, 7, 1)
    api.published_until = datetime(2024, 6, 1, tzinfo=UTC)
    assert fetch(api, tmp_path, day, day, today=day).readings.is_empty()
    api.published_until, api.acceptances = datetime.now(UTC), [2]
    data = fetch(api, tmp_path, day, day)
    assert len(data.readings) == 48 and data.actions["action_id", "volume_mwh"].rows() == [("1", 0), ("2", -1)]


def test_only_the_chosen_units_volumes_are_asked_for_and_a_lone_one_is_withdrawn(api, tmp_path):
    day = date(2024, 7, 1)
    assert len(fetch(api, tmp_path, day, day, today=day).actions) == 2
    assert all("bmUnit=T_EXMPW-1" in path and "OTHR" not in path for path in api.requests if "volumes" in path)
    api.acceptances = []
    assert fetch(api, tmp_path, day, day, today=day).actions["volume_mwh"].to_list() == [-1, -1]
    assert fetch(api, tmp_path, day, day).actions["volume_mwh"].to_list() == [0, 0]
    api.requests.clear()
    fetch(api, tmp_path, day, day)
    assert not any("volumes" in path for path in api.requests)


def test_a_null_volume_is_no_action_and_no_warning(api, tmp_path, caplog):
    api.volume, day = None, date(2024, 7, 1)
    assert fetch(api, tmp_path, day, day).actions.is_empty()
    reply = Insights(api.url).get(f"/balancing/settlement/acceptance/volumes/all/bid/{day}")
    (tmp_path / "saved_bids.json").write_text(json.dumps({"data": reply}))
    assert reader.read([tmp_path], ReadOptions(), 1800).actions.is_empty() and "WARNING" not in caplog.text


def test_a_mapping_without_topics_says_where_it_applies(api, tmp_path):
    (tmp_path / "units.csv").write_text("unit,farm_id\nT_EXMPW-1,Example\n")
    options = "--unit", "T_EXMPW-1", "--from", "2024-07-01", "--to", "2024-07-01", "--base-url", api.url
    assert "backtest elexon --mapping units.csv" in galecast("fetch", *options, "--mapping", "units.csv").stderr


def test_polling_into_the_topics_sends_each_message_once(api, site, tmp_path):
    start = datetime.now(LONDON).replace(hour=0, minute=0, second=0, microsecond=0) - timedelta(5)
    api.published_until = start.astimezone(UTC) + 10 * HALF_HOUR
    options = ("--unit", "T_EXMPW-1", "--from", str(start.date()), "--out", str(tmp_path), "--base-url", api.url)
    poller = site.spawn("fetch", *options, "--topics", "--follow", "--every", "0.2")
    wait_until(lambda: "Sent 22 new" in poller.log())
    api.published_until += 20 * HALF_HOUR
    wait_until(lambda: "Sent 20 new" in poller.log())
    site.run()
    assert len(site.records(site.topics.by_kind["metering"])) == 30 and not site.dead_letters()
    assert [o["corrected_mw"] for o in site.read(site.topics.observations)] == [20] * 19 + [24] + [20] * 10


def test_instructions_are_polled_between_whole_polls_until_official_volumes_replace_them(api, site, tmp_path):
    day = datetime.now(LONDON).replace(hour=0, minute=0, second=0, microsecond=0) - timedelta(1)
    start, api.acceptances = day.astimezone(UTC) + 19 * HALF_HOUR, []
    span = {"bmUnit": "T_EXMPW-1", "timeFrom": f"{start:%FT%TZ}", "timeTo": f"{start + HALF_HOUR:%FT%TZ}"}
    options = ("--unit", "T_EXMPW-1", "--from", str(day.date()), "--out", str(tmp_path), "--base-url", api.url)
    poller = site.spawn("fetch", *options, "--topics", "--follow", "--instructions-every", "0.2")
    wait_until(lambda: "Sent" in poller.log())
    api.requests.clear()
    api.segments["/datasets/PN/stream"] = [span | {"levelFrom": 50, "levelTo": 50}]
    acceptance = {"levelFrom": 20, "levelTo": 20, "acceptanceNumber": 77, "acceptanceTime": span["timeFrom"]}
    api.segments["/datasets/BOALF/stream"] = [span | acceptance]
    wait_until(lambda: site.records(site.topics.by_kind["balancing"]))
    assert all("BOALF" in path or "PN" in path for path in api.requests)
    poller.kill()
    api.acceptances = [1]
    site.cli("fetch", *options, "--topics")
    site.run()
    outcomes = [o["corrected_mw"] for o in site.read(site.topics.observations) if o["period_start"] == span["timeFrom"]]
    assert outcomes == [20, 50, 22]


def test_notifications_become_the_outlook_pn_once_their_gate_has_closed_summed_by_the_mapping(api, tmp_path):
    noon, units = datetime(2024, 7, 1, 12, tzinfo=UTC), ["T_EXMPW-1", "T_OTHRW-1"]
    api.segments["/datasets/PN/stream"] = [
        {
            "bmUnit": unit,
            "timeFrom": f"{start:%FT%TZ}",
            "timeTo": f"{start + HALF_HOUR:%FT%TZ}",
            "levelFrom": 0,
            "levelTo": 9,
        }
        for unit in units
        for start in (noon + n * HALF_HOUR for n in range(8))
    ]
    (mapping := tmp_path / "units.csv").write_text("unit,farm_id\n" + "".join(f"{unit},F\n" for unit in units))
    for seconds, periods in ((-1, 2), (0, 3), (1799, 3), (86_400, 8)):
        now = noon.timestamp() + seconds
        fetcher = Fetcher(Insights(api.url), tmp_path / "out", units, False, lambda now=now: now)
        fetcher.fetch_instructions(noon.date(), noon.date(), noon.date())
        points = reader.read([tmp_path / "out"], ReadOptions(mapping=mapping), 1800).outlooks
        assert points["farm_id", "source", "value"].rows() == [("F", "pn", 9)] * periods
        assert points["available_at"].max() <= now and set(points["time"] - points["available_at"]) == {3600}


def test_public_data_alone_gives_a_live_day_ahead_forecast(api, weather, site):
    api.published_until = datetime.now(UTC) - timedelta(days=5)
    Path("farms.csv").write_text("farm_id,latitude,longitude\nT_EXMPW-1,53,1.5\n")
    command = "fetch", "--unit", "T_EXMPW-1", "--coordinates", "farms.csv", "--topics", "--base-url", api.url
    site.cli(*command, "--from", f"{datetime.now(UTC) - timedelta(days=7):%F}", env=weather.env)
    site.run()
    site.score()
    assert not site.dead_letters()
    assert len({run["source"] for run in site.read(site.topics.by_kind["outlooks"])}) == 5
    rows = site.sql("SELECT model, period_start FROM galecast.current_forecasts ORDER BY period_start")
    assert {row.model for row in rows} == {"day-ahead"} and len(rows) >= 95
    assert rows[0].period_start <= datetime.now(UTC)
    assert site.sql("SELECT 1 FROM galecast.scores WHERE model = 'day-ahead'")


def test_every_revision_of_a_units_outages_is_fetched_once(api, tmp_path):
    api.remit, day = [remit(1), remit(2), remit(3, assetId="T_GAS-1")], date(2024, 1, 1)
    assert fetch(api, tmp_path, day, day).outages["revision"].to_list() == [1, 2]
    api.remit.append(remit(4, eventStatus="Dismissed"))
    assert fetch(api, tmp_path, day, day).outages["unavailable_mw"].to_list() == [120, 120, None]
    assert api.requests.count("/remit?messageId=7004") == 1
