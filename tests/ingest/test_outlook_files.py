"""Weather files and vendors' files, as their publishers lay them out."""

import json
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import pandas as pd
import pytest

import galecast
from galecast.errors import GalecastError
from galecast.ingest import reader
from galecast.ingest.options import ReadOptions

DAY = "2025-02-10"


def points(text, name="a.csv", **options):
    """Each point as its farm, source, run, time and value. A time ends in + if it starts a mean."""
    Path(name).write_text(text if isinstance(text, str) else json.dumps(text))
    data = reader.read([Path(name)], ReadOptions(**options), 1800)
    assert data.readings.is_empty()

    def clock(seconds):
        return f"{datetime.fromtimestamp(seconds, UTC):%H:%M}"

    return [
        (
            p["farm_id"],
            p["source"],
            clock(p["available_at"]),
            clock(p["time"]) + "+" * p["are_starts"],
            round(p["value"], 3),
        )
        for p in data.outlooks.iter_rows(named=True)
    ]


VENDOR = [("F", "vendor", "05:00", "07:00+", 10), ("F", "vendor", "05:00", "08:00+", 20)]
WEATHER = [("F", "weather", "05:00", "07:00", 5), ("F", "weather", "05:00", "08:00", 10)]
ONE_RUN = {"kind": "outlooks", "farm_id": "F", "available_at": f"{DAY}T05:00Z"}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            f"Site,Issued,Start,kW\nF,{DAY} 06:00,{DAY} 08:00,10000\nF,{DAY} 06:00,{DAY} 09:00,20000",
            {"timezone": "CET"},
        ),
        (f"Site,Start (UTC),Horizon (min),MW\nF,{DAY} 07:00,120,10\nF,{DAY} 08:00,180,20", {}),
        (f"End (UTC),Actual (MWh),Forecast (MWh)\n{DAY} 08:00,1,10\n{DAY} 09:00,2,20", ONE_RUN),
        (f"Start (UTC),F (MW)\n{DAY} 07:00,10\n{DAY} 08:00,20", ONE_RUN | {"farm_id": None}),
        (f"Start (UTC),T1 (MW),T2 (MW)\n{DAY} 07:00,4,6\n{DAY} 08:00,15,5", ONE_RUN | {"sum": "columns"}),
        (f"Start (UTC),MW\n{DAY} 07:00,-10\n{DAY} 08:00,-20\n{DAY} 09:00,9999", ONE_RUN | {"flip_sign": True}),
        (
            {"issuedAt": f"{DAY}T05:00Z", "data": [{"start": f"{DAY}T0{h}:00Z", "MW": 10 * h - 60} for h in (7, 8)]},
            {"farm_id": "F"},
        ),
        (
            {
                "site": "F",
                "runs": [
                    {
                        "issued": f"{DAY}T05:00Z",
                        "series": [{"start": f"{DAY}T0{h}:00Z", "MW": 10 * h - 60} for h in (7, 8)],
                    }
                ],
            },
            {},
        ),
    ],
)
def test_a_vendors_layouts(text, options):
    assert points(text, **options) == VENDOR


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            f"site,init,valid_time,speed_kmh\nF,{DAY}T00:00Z,{DAY}T07:00Z,18\nF,{DAY}T00:00Z,{DAY}T08:00Z,36",
            {"delay": "5h"},
        ),
        (
            "run,lead,u10,v10\n2025021000,7,3,4\n2025021000,8,-6,8",
            {"farm_id": "F", "delay": "300m", "unit": "m/s", "timezone": "UTC"},
        ),
        (
            f"latitude,utc_offset_seconds\n55,-3600\n\ntime,wind_speed_100m (m/s)\n{DAY}T06:00,5\n{DAY}T07:00,10",
            ONE_RUN | {"timezone": "Asia/Tokyo"},
        ),
        (
            {
                "utc_offset_seconds": 19800,
                "hourly_units": {"time": "iso8601", "wind_speed_10m": "km/h", "wind_speed_80m": "km/h"},
                "hourly": {
                    "time": [f"{DAY}T12:30", f"{DAY}T13:30"],
                    "wind_speed_10m": [1, 2],
                    "wind_speed_80m": [18, 36],
                },
            },
            ONE_RUN | {"speed_column": "wind_speed_80m"},
        ),
        (
            {
                "properties": {
                    "timeseries": [{"time": f"{DAY}T0{h}:00Z", "data": {"wind_speed": 5 * h - 30}} for h in (7, 8)]
                }
            },
            ONE_RUN | {"unit": "m/s"},
        ),
    ],
)
def test_weather_layouts(text, options):
    assert points(text, **options) == WEATHER


def test_a_vendors_day_in_one_row():
    header = "Site,Issued (UTC),Date," + ",".join(f"SP{n}" for n in range(1, 49))
    found = points(f"{header}\nF,2025-02-09 09:00,{DAY}," + ",".join(["5"] * 48), unit="MWh", timezone="UTC")
    assert len(found) == 48 and found[1] == ("F", "vendor", "09:00", "00:30+", 10)


def test_components_give_the_direction_that_the_wind_comes_from():
    frame = pd.DataFrame({"time": pd.date_range(DAY, periods=2, freq="h", tz="UTC"), "u": [5.0, 0.0], "v": [0.0, -5.0]})
    options = {"available_at": datetime(2025, 2, 9, tzinfo=UTC), "delay": timedelta(hours=1), "source": "gfs"}
    found = galecast.read(frame, farm_id="F", unit="m/s", **options).outlooks
    assert found["wind_direction_deg"].tolist() == [270, 0] and set(found["source"]) == {"gfs"}
    assert found["available_at"][0] == datetime(2025, 2, 9, 1, tzinfo=UTC)


def test_the_first_argument_may_still_be_given_as_source():
    Path("a.csv").write_text(f"farm_id,period_start,power_mw\nF,{DAY}T00:00Z,1")
    assert len(galecast.read(source="a.csv").readings) == 1


def test_units_are_summed_and_their_speeds_are_averaged():
    Path("map.csv").write_text("unit,farm_id\nA,F\nB,F\n")
    rows = [f"{unit},{DAY}T05:00Z,{DAY}T0{hour}:00Z,{value}" for unit, hour, value in ("A74", "B76", "A89")]
    power, speed = (
        points("\n".join([f"farm_id,available_at,period_start,{name}", *rows]), mapping=Path("map.csv"))
        for name in ("power_mw", "wind_speed_ms")
    )
    assert [each[-1] for each in power] == [10] and [each[-1] for each in speed] == [5, 9]


def test_a_data_folders_metering_is_left_alone_by_the_options_for_a_weather_file():
    Path("metering.csv").write_text(f"farm_id,period_start,power_mw\nF,{DAY}T00:00Z,1")
    Path("gfs.csv").write_text(f"at,Wind\n{DAY}T07:00Z,5")
    data = reader.read([Path()], ReadOptions(**ONE_RUN, time_column="at", speed_column="Wind", unit="m/s"), 1800)
    assert data.count() == (1, 0, 1, 0)


FORECASTS = {
    "an earlier time": "Site,Start (UTC),Seen,MW\n"
    + "".join(f"F,{DAY} {start},{DAY} 05:12,1\n" for start in ("07:00", "07:30", "08:00")),
    "quantiles": f"Start (UTC),P10 (MW),P90 (MW)\n{DAY} 07:00,1,2\n{DAY} 07:30,1,3",
    "a header": f"Start (UTC),F predicted (MW),G predicted (MW)\n{DAY} 07:00,1,2\n{DAY} 07:30,1,3",
}


@pytest.mark.parametrize("text", FORECASTS.values(), ids=FORECASTS)
def test_what_may_be_a_forecast_is_metering_only_if_the_user_says_so(text):
    with pytest.raises(GalecastError, match=r"looks like a forecast.*--kind metering"):
        points(text)
    assert len(reader.read([Path("a.csv")], ReadOptions(kind="metering"), 1800).readings) > 1


@pytest.mark.parametrize(
    "text",
    [
        f"Site,Start (UTC),Published (UTC),MW\nF,{DAY} 07:00,{DAY} 07:40,1\nF,{DAY} 07:30,{DAY} 08:20,2",
        f"Site,Start (UTC),Chicago,MW\nF,{DAY} 07:00,{DAY} 01:00,1\nF,{DAY} 07:30,{DAY} 01:30,2",
        f"Site,Start (UTC),Commissioned,MW\nF,{DAY} 07:00,2015-01-01,1\nF,{DAY} 07:30,2015-01-01,2",
        f"Start (UTC),P10 (MW),P11 (MW)\n{DAY} 07:00,1,2",
    ],
)
def test_metering_with_a_later_time_another_clock_or_numbered_farms_is_still_metering(text):
    Path("a.csv").write_text(text)
    assert reader.read([Path("a.csv")], ReadOptions(), 1800).count() == (2, 0, 0, 0)


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        (f"site,init_time,valid_time,speed_ms\nF,{DAY}T00:00Z,{DAY}T07:00Z,5", {}, "--delay"),
        (f"time,speed_ms\n{DAY}T07:00Z,5", ONE_RUN | {"delay": "soon"}, "not a length of time"),
        (f"time,speed_ms\n{DAY}T07:00Z,5", ONE_RUN | {"available_at": "noon"}, "not a time"),
        (f"time,speed\n{DAY}T07:00Z,5", ONE_RUN, "--unit m/s"),
        (f"time,speed (mph)\n{DAY}T07:00Z,5", ONE_RUN | {"unit": "kn"}, "is in mph"),
        (f"time,speed10,speed100\n{DAY}T07:00Z,5,6", ONE_RUN, "--speed-column"),
        (f"time,u\n{DAY}T07:00Z,5", ONE_RUN | {"u_column": "u"}, "--v-column"),
        (f"time,MW\n{DAY}T07:00Z,5", ONE_RUN, "--stamp"),
        (f"time,z,speed_ms\n{DAY}T07:00Z,10,5\n{DAY}T07:00Z,100,7", ONE_RUN, "--where 'z=VALUE'"),
        (f"site,time,speed_ms\nF,{DAY}T07:00Z,5", {}, "--kind outlooks"),
        ("CDF\x01", {}, "NetCDF.*convert"),
    ],
)
def test_what_a_file_cannot_say_is_asked_for(text, options, said):
    with pytest.raises(GalecastError, match=said):
        points(text, **options)


def test_a_parquet_file_may_have_any_offset():
    start = pd.date_range(DAY, periods=2, freq="30min", tz=timezone(timedelta(hours=5, minutes=30)))
    (frame := pd.DataFrame({"Site": "F", "Start": start, "MW": 1.0})).to_parquet("a.parquet")
    assert (
        galecast.read("a.parquet").readings["period_start"][0]
        == galecast.read(frame).readings["period_start"][0]
        == start[0]
    )


def test_notifications_are_an_outlook_from_gate_closure_unless_they_only_serve_acceptances():
    def segment(start, end, first, last):
        times = {"timeFrom": f"{DAY}T{start}:00Z", "timeTo": f"{DAY}T{end}:00Z"}
        return {"bmUnit": "F", "dataset": "PN", **times, "levelFrom": first, "levelTo": last}

    segments = [segment("07:00", "07:10", 0, 30), segment("07:10", "08:10", 30, 30)]
    assert points(segments, "pn.json") == [("F", "pn", "06:00", "07:00+", 25), ("F", "pn", "06:30", "07:30+", 30)]
    acceptance = segments[0] | {"dataset": "BOALF", "acceptanceNumber": 1, "acceptanceTime": f"{DAY}T06:50:00Z"}
    Path("boalf.json").write_text(json.dumps([acceptance]))
    assert [reader.read([Path()], ReadOptions(kind=kind), 1800).count()[2] for kind in (None, "outlooks")] == [0, 2]
