"""Every file here is made up. The tests at the end read real ones, where they are to hand."""

import json
import logging
from datetime import UTC, datetime, timedelta
from pathlib import Path

import polars as pl
import pytest
import xlsxwriter

from galecast.errors import GalecastError
from galecast.ingest import reader
from galecast.ingest.options import ReadOptions
from tests.commands import galecast
from tests.data import REAL, needs_real_data

CLEAN = "farm_id,period_start,power_mw\nBé,2024-03-15T12:00:00Z,1062.5\nBé,2024-03-15T12:30:00Z,-0.4\n"
EXPECTED = [("Bé", "2024-03-15 12:00", 1062.5), ("Bé", "2024-03-15 12:30", -0.4)]
LEGACY = "A title (B1610)\nBM Unit ID,NGC BM Unit ID,Settlement Date,SP,Quantity (MW)\n"
NESO = "Date,Settlement_Period,Generator_Name,Generator_Full_Name,BOA_Volume\n"
REGISTER = json.dumps(
    [{"elexonBmUnit": "T_EXMPW-1", "nationalGridBmUnit": "EXMPO-1"}] * 2
    + [{"elexonBmUnit": None, "nationalGridBmUnit": "X"}]
)


def read(files, **options):
    """The readings and actions, with times as text."""
    for name, content in (files := files if isinstance(files, dict) else {"data.csv": files}).items():
        if content is not None:
            Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    data = reader.read([Path(name) for name in files], ReadOptions(**options), 1800)
    clock = pl.from_epoch("start").dt.strftime("%Y-%m-%d %H:%M")
    return data.readings[:, :5].with_columns(clock).rows(), data.actions[:, :6].with_columns(clock).rows()


def power(files, **options):
    return [row[:3] for row in read(files, **options)[0]]


def b1610(day, period, quantity, **more):
    return {"bmUnit": "T_EXMPW-1", "settlementDate": day, "settlementPeriod": period, "quantity": quantity, **more}


def boav(volume, acceptance, **more):
    unit = {"bmUnit": None, "nationalGridBmUnit": "EXMPO-1", "startTime": "2026-07-15T12:00:00Z"}
    return {**unit, "acceptanceId": acceptance, "totalVolumeAccepted": volume, **more}


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace(",", "\t").encode("utf-16-le"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("é", "e\u0301"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace("1062.5", "1.062,5").replace("-0.4", "\u22120,4"),
        CLEAN.replace("1062.5", '"1,062.5"').replace("-0.4", "(0.4)"),
        CLEAN.replace("farm_id,period_start,power_mw", " Farm ID , PERIOD START,Power (MW),"),
        "sep=,\nSite export\nDate,15 March 2024\n\n" + CLEAN.replace("\nBé", "\n,,\n \nBé") + "Total,,1062.1\n",
        CLEAN.replace("_mw\n", "_mw,note\n").replace("1062.5", '1062.5,"two\nlines"').replace("-0.4", '-0.4,5" pipe'),
        CLEAN.replace("T12:", " 17:").replace("17:30:00Z", "18:00:00+0530").replace("17:00:00Z", "17:30:00+05:30"),
        *(
            CLEAN.replace("2024-03-15T", day)
            for day in ("15/03/2024 ", "3/15/2024 ", "15.03.2024 ", "15-Mar-24 ", "2024/03/15 ")
        ),
        CLEAN.replace("2024-03-15T12:00:00Z", '"March 15, 2024 12:00 PM UTC"').replace(
            "2024-03-15T12:30:00Z", "1710505800"
        ),
        "power_mw,period_start,farm_id\n-0.4,2024-03-15T12:30Z,Bé\n1062.5,2024-03-15T12:00Z,Bé",
    ],
)
def test_files_as_people_save_them(saved):
    assert power(saved) == EXPECTED


def test_other_formats():
    frame = pl.read_csv(CLEAN.encode(), try_parse_dates=True)
    frame.with_columns(
        pl.col("power_mw").cast(pl.Float32), pl.col("period_start").dt.convert_time_zone("Asia/Tokyo")
    ).write_parquet("a.parquet")
    with xlsxwriter.Workbook("b.xlsx") as book:
        book.add_worksheet("Notes").write(0, 0, "Nothing here")
        sheet = book.add_worksheet("Dataset")
        sheet.write_row(2, 1, ["Site", "Date", "End time", "Energy (kWh)"])
        for row, (fraction, energy) in enumerate([(12.5 / 24, 531_250), (13 / 24, -200)], 3):
            sheet.write(row, 1, "Bé")
            sheet.write(row, 2, 45366, book.add_format({"num_format": "dd/mm/yyyy"}))
            sheet.write(row, 3, fraction, book.add_format({"num_format": "hh:mm"}))
            sheet.write(row, 4, energy)
    for files in ({"a.parquet": None}, {"b.xlsx": None}, {"c.jsonl": pl.read_csv(CLEAN.encode()).write_ndjson()}):
        assert power(files, timezone="Europe/London") == EXPECTED


@pytest.mark.parametrize(
    ("text", "option", "value"),
    [
        (CLEAN.encode("cp1252"), "encoding", "cp1252"),
        (CLEAN.replace("Z", ""), "timezone", "UTC"),
        (CLEAN.replace("2024-03-15T", "15/03/24 "), "date_order", "dmy"),
        (
            CLEAN.replace("2024-03-15T12:00:00Z", "45366.5").replace("2024-03-15T12:30:00Z", "45366.5208333333"),
            "timezone",
            "UTC",
        ),
        (CLEAN.replace("power_mw", "output"), "unit", "MW"),
        (CLEAN.replace("period_start", "timestamp"), "stamp", "start"),
        (CLEAN.replace("power_mw", "P1 (MW)"), "value_column", "p1 mw"),
        (CLEAN.replace("farm_id", "code"), "farm_column", "code"),
        (CLEAN.replace("farm_id,", "").replace("Bé,", ""), "farm_id", "Bé"),
    ],
)
def test_what_a_file_cannot_say_stops_the_read_and_names_the_option(text, option, value):
    with pytest.raises(GalecastError, match=f"data.csv.*--{option.replace('_', '-')}"):
        power(text)
    assert power(text, **{option: value}) == EXPECTED


def test_a_day_and_month_or_a_decimal_mark_is_never_guessed():
    dates, numbers = (
        CLEAN.replace("2024-03-15T", "04/03/2024 "),
        CLEAN.replace("1062.5", '"1,062"').replace("-0.4", "7"),
    )
    for text, option in ((dates, "--date-order"), (numbers, "--decimal")):
        with pytest.raises(GalecastError, match=option):
            power(text)
    assert [power(dates, date_order=order)[0][1][:10] for order in ("dmy", "mdy")] == ["2024-03-04", "2024-04-03"]
    assert [power(numbers, decimal=mark)[0][2] for mark in ("point", "comma")] == [1062, 1.062]


def test_bad_rows_are_set_aside_with_their_line_numbers(caplog):
    caplog.set_level(logging.INFO)
    bad = [
        "A,2024-03-15T13:00Z,NaN",
        "A,soon,1",
        "A,2024-03-15T13:07Z,1",
        ",2024-03-15T13:00Z,1",
        "A,2024-03-15T13:00Z,1,5",
        '"A,2024',
    ]
    head, first, second = CLEAN.splitlines()
    assert power("\n".join([head, first, *bad, second])) == EXPECTED
    assert "took 2 rows, set aside 6" in caplog.text
    assert all(f"data.csv line {number}: " in caplog.text for number in range(3, 9))
    lines = pl.read_csv(CLEAN.encode()).write_ndjson().replace("\n", "\n{oops\n", 1)
    assert power({"a.jsonl": lines}) == EXPECTED and "a.jsonl line 2: " in caplog.text


def test_one_column_a_farm():
    text = "Interval End (UTC),North (kW),South MW,Empty (MW),Remarks\n"
    text += "2024-03-15 24:00,1500,,,ok\n2024-03-16 00:30,n/a,2.5,,\n"
    assert power(text) == [("North", "2024-03-15 23:30", 1.5), ("South", "2024-03-16 00:00", 2.5)]
    assert reader.read([Path("data.csv")], ReadOptions(), 1800).farms == {"North", "South", "Empty"}


@pytest.mark.parametrize(("header", "stamp", "expected"), [("MW", "start", [2, 5.5]), ("MWh", "end", [9, 24, 39])])
def test_finer_readings_are_averaged_and_a_missing_one_is_not_zero(header, stamp, expected):
    rows = [("12:00", 1), ("12:10", 2), ("12:20", 3), ("12:30", 5), ("12:50", 6), ("13:00", 9)]
    if stamp == "end":
        rows = [("11:50", 1), ("12:00", 2), ("12:10", 3), ("12:20", 4), ("12:30", 5), ("12:40", 6), ("13:00", 7)]
    text = f"farm,time,{header}\n" + "".join(f"A,2024-03-15T{clock}Z,{value}\n" for clock, value in rows[::-1])
    assert [row[2] for row in power(text, stamp=stamp)] == expected


def test_hourly_energy_is_not_read_as_half_hourly():
    with pytest.raises(GalecastError, match="60 minutes apart"):
        power("farm,start,MWh\n" + "".join(f"A,2024-03-15T0{hour}:00Z,5\n" for hour in range(4)))


@pytest.mark.parametrize("direction", [1, -1])
def test_the_repeated_autumn_hour_is_two_hours(direction):
    clocks = ["00:30", "01:00", "01:30", "01:00", "01:30", "02:00"]
    rows = [f"{farm},2023-10-29 {clock},{i}\n" for i, clock in enumerate(clocks) for farm in "AB"]
    found = power("farm,start,MW\n" + "".join(rows[::direction]), timezone="Europe/London")
    assert [(start[11:], mw) for farm, start, mw in found if farm == "B"] == list(
        zip(["23:30", "00:00", "00:30", "01:00", "01:30", "02:00"], range(6), strict=True)
    )


@pytest.mark.parametrize("clocks", [["01:00", "01:00", "01:30", "01:30"], ["01:00", "01:30"]])
def test_a_repeated_hour_that_cannot_be_told_apart_gets_a_message(clocks):
    text = "farm,start,MW\n" + "".join(f"A,2023-10-29 {clock},1\n" for clock in ["00:30", *clocks, "02:00"])
    with pytest.raises(GalecastError, match=r"line 3.*--skip-repeated-hour"):
        power(text, timezone="Europe/London")
    assert len(power(text, timezone="Europe/London", skip_repeated_hour=True, interval=30)) == 2


def test_the_missing_spring_hour_is_set_aside(caplog):
    assert len(power("farm,start,MW\nA,2026-03-29 00:30,1\nA,2026-03-29 01:00,1\n", timezone="Europe/London")) == 1
    assert "does not exist" in caplog.text


def test_the_settlement_calendar(caplog):
    autumn = power(LEGACY + "".join(f"T_A,A,2023-10-29,{n},{n}\n" for n in range(50, 0, -1)))
    first = datetime(2023, 10, 28, 23, tzinfo=UTC)
    assert autumn == [("T_A", f"{first + timedelta(minutes=30 * n):%Y-%m-%d %H:%M}", n + 1) for n in range(50)]
    rows = [
        b1610("2026-03-29", 46, 1),
        b1610("2026-03-29", 47, 1),
        b1610("2026-07-15", 1, -0.412),
        b1610("2026-07-15", 2, 3),
    ]
    found = [row[1:] for row in power({"a.json": json.dumps(rows)})]
    assert found == [("2026-03-29 22:30", 2), ("2026-07-14 23:00", -0.824), ("2026-07-14 23:30", 6)]
    assert "record 2: that day has no settlement period '47'" in caplog.text


def test_settlement_runs_rank_in_their_own_order():
    rows = [
        b1610("2026-01-15", 1, mwh, settlementRunType=run)
        for run, mwh in (("II", 0), ("SF", 15.5), ("R1", 15), ("SF", 15.5))
    ]
    assert read({"a.json": json.dumps(rows)})[0] == [("T_EXMPW-1", "2026-01-15 00:00", 30, 2, None)]


@pytest.mark.parametrize("envelope", ["bare", "data", "metadata", "csv"])
def test_insights_metering_and_volumes_join_through_the_register(envelope, caplog):
    def saved(rows):
        wrapped = {"bare": rows, "data": {"data": rows}, "metadata": {"metadata": {}, "data": rows}}
        return pl.DataFrame(rows).write_csv() if envelope == "csv" else json.dumps(wrapped[envelope])

    metering = [{"bmUnit": "T_EXMPW-1", "halfHourEndTime": "2026-07-15T12:30:00", "quantity": 31.0}]
    files = {"m.txt": saved(metering), "v.txt": saved([boav(-20.0, 1), boav(-8.0, 2), boav(None, 3)])}
    read(files)
    assert "MATCH NO METERED FARM" in caplog.text and "--register" in caplog.text
    caplog.clear()
    readings, actions = read({**files, "units.json": REGISTER})
    assert readings == [("T_EXMPW-1", "2026-07-15 12:00", 62, 0, None)]
    assert actions == [("T_EXMPW-1", "2026-07-15 12:00", "bid", mwh, name, 0) for mwh, name in ((-20, "1"), (-8, "2"))]
    assert "MATCH NO" not in caplog.text


def test_volumes_need_a_side_and_recalculations_win():
    rows = json.dumps(
        [boav(9.0, 1, createdDateTime="2026-07-16T12:00:00Z"), boav(4.0, 1, createdDateTime="2026-07-15T13:00:00Z")]
    )
    with pytest.raises(GalecastError, match="--side"):
        read({"v.json": rows})
    assert [row[2:4] for row in read({"offers.json": rows})[1]] == [("offer", 9)]
    assert [row[2:4] for row in read({"v.json": rows}, side="bid")[1]] == [("bid", -9)]


def test_neso_volumes_are_megawatts_and_rows_without_ids_are_summed():
    actions = read(
        NESO + "2021-10-31,5,EXMPO-1,Example,-10\n2021-10-31,5,EXMPO-1,Example,-4\n2021-10-31,5,EXMPO-1,Example,2\n"
    )[1]
    assert actions == [("EXMPO-1", "2021-10-31 01:00", side, mwh, "", 0) for side, mwh in (("bid", -7), ("offer", 1))]


def test_units_are_summed_into_farms_without_inventing_zeros():
    Path("map.csv").write_text("Unit;Farm ID\nA-1;Big\nT_A-2;Big\n")
    metering = (
        LEGACY
        + "T_A-1,A-1,2024-01-15,1,10\nT_A-2,A-2,2024-01-15,1,5\nT_A-1,A-1,2024-01-15,2,10\nT_B,B,2024-01-15,2,1\n"
    )
    files = {"m.csv": metering, "n.csv": NESO + "2024-01-15,1,A-1,x,-2\n2024-01-15,1,A-2,x,-4\n"}
    readings, actions = read(files, mapping=Path("map.csv"))
    assert [row[:3] for row in readings] == [("Big", "2024-01-15 00:00", 15), ("T_B", "2024-01-15 00:30", 1)]
    assert [(row[0], row[3], row[4]) for row in actions] == [("Big", -1, "T_A-1/"), ("Big", -2, "T_A-2/")]


@pytest.mark.parametrize("name", ["a.csv", "a.json", "a.xlsx", "a.parquet"])
@pytest.mark.parametrize("content", [b"", b"\x00\x01garbage", b"[1, 2", b"a,b\n1,2\n"])
def test_files_that_hold_no_data_get_a_plain_error(name, content):
    with pytest.raises(GalecastError, match=name):
        read({name: content})


def test_a_dry_run_prints_actions_first_whatever_the_local_time_zone(tmp_path):
    (tmp_path / "metering.csv").write_text(
        "farm_id,period_start,power_mw,capacity_mw,revision\nA,2026-07-15T12:00:00Z,62,130,2\n"
    )
    (tmp_path / "balancing.csv").write_text(
        "farm_id,period_start,side,volume_mwh\nA,2026-07-15T13:00:00+01:00,Bid,28\n"
    )
    (tmp_path / "notes.txt").write_text("Exported on Monday")
    done = galecast("ingest", tmp_path, "--dry-run", env={"TZ": "America/New_York"})
    common = {"farm_id": "A", "period_start": "2026-07-15T12:00:00Z"}
    assert [json.loads(line) for line in done.stdout.splitlines()] == [
        {**common, "side": "bid", "volume_mwh": -28},
        {**common, "power_mw": 62, "revision": 2, "capacity_mw": 130},
    ]
    assert "notes.txt is passed over" in done.stderr


@needs_real_data
def test_elexons_real_files_load_whole_and_join(caplog):
    data = reader.read([REAL / "elexon"], ReadOptions(), 1800)
    assert len(data.readings) == 46 + 192 + 3 + 8 and "line" not in caplog.text
    assert set(data.readings.join(data.actions, ["farm_id", "start"])["farm_id"]) == {"T_MOWWO-1", "T_VKNGW-1"}
