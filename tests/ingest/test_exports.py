"""Owners' exports, in the layouts of SCADA systems, meters and markets. Every file here is made up."""

import gzip
import json
import re
import zipfile
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl
import pytest
import xlsxwriter

from galecast.errors import GalecastError
from galecast.ingest import reader
from galecast.ingest.options import ReadOptions
from tests.site import galecast

DAY = datetime(2024, 7, 13, tzinfo=UTC)
MW = [round(10 + 1.37 * (5 * i % 7), 2) for i in range(96)]
PLAIN = "Site,Start time (UTC),Power (MW)"
ON_UTC = {"stamp": "start", "timezone": "UTC"}


def at(index, minutes=30, form="%Y-%m-%d %H:%M", hours=0):
    return (DAY + timedelta(minutes=minutes * index, hours=hours)).strftime(form)


def table(header, row, count=6):
    return "\n".join([header, *map(row, range(count))]) + "\n"


def expected(power=MW[:6], farm="Fell", first=0, minutes=30):
    return [(farm, at(first + i, minutes), pytest.approx(mw)) for i, mw in enumerate(power)]


def load(files, minutes=30, **options):
    files = files if isinstance(files, dict) else {"data.csv": files}
    for name, content in files.items():
        Path(name).parent.mkdir(exist_ok=True)
        if content is not None:
            Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    paths = list(dict.fromkeys(Path(Path(name).parts[0]) for name in files))
    readings = reader.read(paths, ReadOptions(**options), 60 * minutes).readings.sort("farm_id", "start")
    return readings.select("farm_id", pl.from_epoch("start").dt.strftime("%Y-%m-%d %H:%M"), "power_mw").rows()


def workbook(**sheets):
    with xlsxwriter.Workbook("book.xlsx") as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return {"book.xlsx": None}


def by_day(labels, first="Site,Date", site="Fell"):
    def row(day):
        return f"{site},{at(48 * day, form='%Y-%m-%d')}," + ",".join(f"{500 * mw:g}" for mw in MW[48 * day :][:48])

    return table(f"{first}," + ",".join(labels), row, 2)


def scada(turbine):
    notes = f'# Exported at 2024-08-02 09:00:00.\n#\n# Turbine: {turbine}\n# Missing values are written "NaN"\n'
    header = '# Date and time,Wind speed (m/s),"Wind speed, Maximum (m/s)",Energy Export (kWh),Power (kW)'
    return notes + table(header, lambda i: f"{at(i, 10)},7.1,9.4,166.7,{turbine * 1000 * MW[i // 3] / 3:.4f}", 18)


SIMPLE = table(PLAIN, lambda i: f"Fell,{at(i)},{MW[i]}")
TURBINES = table(
    "Site,Turbine,Start time (UTC),Wind speed (m/s),Power (MW)",
    lambda i: f"Fell,WT{i % 2},{at(i // 2)},{i}.5,{MW[i // 2] * (0.25, 0.75)[i % 2]}",
    12,
)
CHANNELS = table(
    "Site,Channel,Start time (UTC),Energy (MWh)",
    lambda i: f"Fell,{('AE', 'AI')[i % 2]},{at(i // 2)},{(MW[i // 2] / 2, 0)[i % 2]}",
    12,
)
COUNTER = table("Site,Time (UTC),Energy (kWh)", lambda i: f"Fell,{at(i)},{5_200_000 + 500 * sum(MW[:i]):.1f}", 61)
FINER_LATER = table(
    PLAIN[:-10] + "Energy (MWh)", lambda i: f"Fell,{at(i if i < 4 else 4 + (i - 4) / 3)},{(6, 2)[i > 3]}", 22
)
TWO_CLOCKS = table(
    "timestamp_utc,settlement_date,settlement_period,generation_mw",
    lambda i: f"{at(i)},2024-07-13,{i + 1},{MW[i]}",
)
WEATHER = table(
    "Timestamp,Wind speed (m/s),Wind direction (deg),Grid active power",
    lambda i: f"{at(i)}Z,7.{i},200,{1000 * MW[i]:g}",
)
ENDS = [at(i + 1, form="%H:%M") for i in range(47)]

# Each is a file, its options, and what it loads as.
LAYOUTS = {
    "a farm id for one column": (table("Start (UTC),Wind_MW", lambda i: f"{at(i)},{MW[i]}"), {"farm_id": "Fell"}),
    "watts": (table("Start time (UTC),Fell (W)", lambda i: f"{at(i)},{MW[i] * 1e6:.0f}"), {}),
    "turbines in rows": (TURBINES, {"sum": "Turbine"}),
    "turbines in columns": (
        table("Start (UTC),WT1 (MW),WT2 (kW),Wind speed (m/s)", lambda i: f"{at(i)},{MW[i] - 2:.2f},2000,7"),
        {"sum": "columns", "farm_id": "Fell"},
    ),
    "turbines among other columns": (
        table("Site,Start (UTC),T1 P (MW),T1 Max (MW),T2 P (MW)", lambda i: f"Fell,{at(i)},{MW[i] - 2:.2f},99,2"),
        {"sum": "columns", "value_column": "T* P (MW)"},
    ),
    "one channel": (CHANNELS, {"where": ["channel=ae"]}),
    "a counter": (COUNTER, {"values": "counter"}, expected(MW[:60])),
    "export below zero": (table(PLAIN, lambda i: f"Fell,{at(i)},{-MW[i]}"), {"flip_sign": True}),
    "power among weather": (
        WEATHER,
        {"value_column": "Grid active power", "unit": "kW", "farm_id": "Fell", "stamp": "start"},
    ),
    "a change of spacing": (FINER_LATER, {"mixed_intervals": True}, expected([12] * 10)),
    "date, from and to": (
        table(
            "Site,Date,From,To,MW", lambda i: f"Fell,{at(i, form='%Y-%m-%d,%H:%M')},{at(i + 1, form='%H:%M')},{MW[i]}"
        ),
        {"timezone": "UTC"},
    ),
    "a time of day that is named": (
        table("Site,Date,Time,MW", lambda i: f"Fell,{at(i, form='%Y-%m-%d,%H:%M')},{MW[i]}"),
        {"time_column": "Time", **ON_UTC},
    ),
    "hour ending": (
        table("Site,Date,Hour Ending,MWh", lambda i: f"Fell,2024-07-13,{i + 1},{MW[i]}", 24),
        {"timezone": "America/Chicago", "minutes": 60},
        expected(MW[:24], first=5, minutes=60),
    ),
    "midnight under the same date": (
        table("Site,Date,End time,MW", lambda i: f"Fell,2024-07-13,{at(43 + i, form='%H:%M')},{MW[i]}"),
        {"timezone": "UTC"},
        expected(first=42),
    ),
    "an offset in the header": (table("Site,Start (UTC+01:00),MW", lambda i: f"Fell,{at(i, hours=1)},{MW[i]}"), {}),
    "British time in the header": (table("Site,Start (GMT/BST),MW", lambda i: f"Fell,{at(i, hours=1)},{MW[i]}"), {}),
    "a zone that beats the header": (
        table("Site,Start (GMT),MW", lambda i: f"Fell,{at(i, hours=1)},{MW[i]}"),
        {"timezone": "Europe/London"},
    ),
    "local and UTC columns": (
        table("Site,Local time,UTC time,MW", lambda i: f"Fell,{at(i, hours=1)},{at(i)},{MW[i]}"),
        {"stamp": "start"},
    ),
    "the clock that is chosen": (TWO_CLOCKS, {"time_column": "timestamp_utc", "stamp": "start", "farm_id": "Fell"}),
    "trading periods elsewhere": (
        table("Site,Date,Settlement period,MW", lambda i: f"Fell,2024-07-13,{25 + i},{MW[i]}"),
        {"timezone": "Pacific/Auckland"},
    ),
    "a range in one cell": (
        table(
            "Area,MTU,Solar [MW],Wind [MW]",
            lambda i: f"Fell,{at(i, hours=2)} - {at(i + 1, hours=2)} (CET/CEST),n/e,{MW[i]}",
        ),
        {"farm_column": "Area", "value_column": "Wind [MW]", "timezone": "Europe/Brussels"},
    ),
    "a zone's short name": (table("Site,Start time,MW", lambda i: f"Fell,{at(i, hours=2)}:00 CEST,{MW[i]}"), {}),
    "stamps a little late": (table(PLAIN, lambda i: f"Fell,{at(i, 10)}:0{i % 4},{MW[i // 3]}", 18), {}),
    "notes above the header": (scada(3), {"value_column": "Power (kW)", "farm_id": "Fell", **ON_UTC}),
    "a unit inside the header": (
        table("Datum von,Datum bis,Wind [MWh] Original", lambda i: f"{at(i, 15)},{at(i + 1, 15)},{MW[i // 2] / 4}", 12),
        {"time_column": "Datum von", "value_column": "Wind [MWh] Original", "farm_id": "Fell", **ON_UTC},
    ),
    "a day of times": (by_day([*ENDS, "24:00"], "MPAN,Date"), {"unit": "kWh", "timezone": "UTC"}, expected(MW)),
    "a day of times that ends at 00:00": (by_day([*ENDS, "00:00"]), {"unit": "kWh", "timezone": "UTC"}, expected(MW)),
    "a day of trading periods": (
        by_day([f"TP{n}" for n in range(1, 51)], "Gen_Code,Trading_Date"),
        {"unit": "kWh", "timezone": "Pacific/Auckland", "farm_column": "Gen_Code"},
        expected(MW, first=-24),
    ),
}
SAVED_AS = {
    "as it is": lambda text: text,
    "UTF-16 with tabs": lambda text: re.sub(r",(?! Max)", "\t", text).replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", re.sub(r",(?! Max)", ";", text)).encode("utf-8-sig"),
    "day first": lambda text: re.sub(r"2024-07-(\d\d)", r"\1/07/2024", text),
    "month by name": lambda text: re.sub(r"2024-07-(\d\d)", r"\1-Jul-2024", text),
}


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_however_it_is_saved(layout, saved_as):
    text, options, *result = LAYOUTS[layout]
    assert load(SAVED_AS[saved_as](text), **options) == (result[0] if result else expected())


@pytest.mark.parametrize(
    ("files", "options", "said"),
    [
        (WEATHER, {"unit": "kW", "stamp": "start"}, "Wind speed.*--value-column"),
        (
            table("ZONEID,TIMESTAMP,TARGETVAR,U10", lambda i: f"7,{at(i)},0.1,1.5"),
            {"unit": "MW", **ON_UTC},
            "--value-column",
        ),
        (TURBINES, {}, "'Turbine' tells such rows apart.*--sum"),
        (TURBINES.replace("WT0", "wt 0", 1), {"sum": "Turbine"}, "look alike"),
        (TURBINES.replace("WT0", "Total"), {"sum": "Turbine"}, "counted twice"),
        (CHANNELS, {}, r"'Channel' tells such rows apart \(AE, AI\).*--where"),
        (CHANNELS, {"where": ["Channel=RE"]}, r"\['AE', 'AI'\]"),
        (re.sub("Channel,|A[EI],", "", CHANNELS), {}, "no column tells them apart.*--repeats last"),
        (COUNTER, {"stamp": "end"}, "cumulative counter.*--values counter"),
        (FINER_LATER, {}, "spacing.*--mixed-intervals"),
        (SIMPLE.replace("Power (MW)", "MWh") + table("", lambda i: f"Law,{at(2 * i)},20"), {}, "'Law' are 60 minutes"),
        (table(PLAIN, lambda i: f"Fell,{at(2 * i)},1"), {"interval": 60}, "GALECAST_PERIOD_MINUTES"),
        (LAYOUTS["watts"][0], {"unit": "kW"}, "is in W"),
        (TWO_CLOCKS, {"farm_id": "Fell"}, "two clocks disagree. 'timestamp_utc' is 60 minutes"),
        (table(PLAIN, lambda i: f"Fell,{at(i * i + 2 * i + 0.7, 1, '%F %T')},1", 9), {}, "irregular"),
        (scada(1).replace("Energy Export", "Energy"), {"farm_id": "Fell", **ON_UTC}, "Power.*--value-column"),
        (SIMPLE.partition("\n")[2], {}, "no header row"),
        (table(PLAIN.replace(",", ";"), lambda i: f"F;{at(i)};{('987', '1.004')[i % 2]}"), {}, "--decimal"),
        (by_day([*ENDS, "24:00"]), {"unit": "kWh"}, "--timezone"),
        ({"a.csv.gz": gzip.compress(b" " * 3_000_000)}, {"max_unpacked_mb": 2}, "over 2 MB.*--max-unpacked-mb"),
        ({"a.csv.gz": gzip.compress(SIMPLE.encode())[:-9]}, {}, "cannot be unpacked"),
        ({"a.zip": b"PK"}, {}, "cannot be unpacked"),
    ],
)
def test_what_would_be_misread_stops_the_read(files, options, said):
    with pytest.raises(GalecastError, match=said):
        load(files, **options)


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        (LAYOUTS["export below zero"][0], {}, "mostly negative.*--flip-sign"),
        ("\n".join(COUNTER.splitlines()[:8]), {"stamp": "end"}, "cumulative counter"),
        (SIMPLE.replace("Fell", "N Fell", 3).replace("\nFell", "\nN\xa0Fell"), {}, r"N\\xa0Fell.*look alike"),
        (table("Start (UTC),WT1 (MW),WT2 (MW)", lambda i: f"{at(i)},1,2"), {}, "--sum columns"),
        (SIMPLE, {"farm_id": "Other"}, "not by --farm-id"),
        (table("," + PLAIN, lambda i: f"x,Fell,{at(i)},1"), {}, "column 1 has no header"),
        (SIMPLE + f"Fell,{at(0)},3", {}, "line 8 repeats a time"),
    ],
)
def test_what_may_be_misread_gets_a_warning(text, options, said, caplog):
    assert load(text, **options) and re.search(said, caplog.text)


def test_placeholders_are_set_aside_unless_real_readings_are_like_them(caplog):
    values = [1000, -9999, 1200, 1400, 9999, 1600]
    assert load(table("Site,Start (UTC),kW", lambda i: f"Fell,{at(i, 10)},{values[i]}")) == expected([1.1, 1.5])
    assert "line 3: -9999 is a placeholder" in caplog.text
    values = [-999, -800, 9999, 12_000]
    assert len(load(table("Site,Start (UTC),kW", lambda i: f"Fell,{at(i)},{values[i]}", 4))) == 4


def test_a_counter_that_is_reset_or_has_a_gap_invents_nothing(caplog):
    rows = [(0, 100), (1, 105), (2, 111), (3, 2), (4, 9), (6, 30), (7, 31)]
    text = table("Site,Time (UTC),MWh", lambda i: f"Fell,{at(rows[i][0])},{rows[i][1]}", 7)
    assert load(text, values="counter") == [("Fell", at(i), mw) for i, mw in ((0, 10), (1, 12), (3, 14), (6, 2))]
    assert "line 5: the counter fell" in caplog.text and "line 7: the counter's reading before" in caplog.text


def test_missing_rows_are_no_change_of_spacing():
    kept = [i for i in range(96) if not (20 < i < 28 and i % 2)]
    assert len(load(table("Site,Start (UTC),MWh", lambda i: f"Fell,{at(kept[i])},{MW[i]}", len(kept)))) == len(kept)


def test_each_farm_has_its_own_spacing():
    text = table("Site,Start (UTC),MWh", lambda i: f"Fell,{at(i)},6") + table("", lambda i: f"Law,{at(i, 10)},2", 18)
    assert load(text) == expected([12] * 6) + expected([12] * 6, "Law")


@pytest.mark.parametrize(
    "clocks", ["00:30 01:00 01:30 02:00 01:30 02:00 02:30", "00:30 01:00 01:30 01:00 01:30 02:00 02:30"]
)
def test_ends_through_the_autumn_change_in_either_time(clocks):
    text = table("Site,End time,MW", lambda i: f"Fell,2024-10-27 {clocks.split()[i]},{i}", 7)
    found = [(start[11:], mw) for _, start, mw in load(text, timezone="Europe/London")]
    assert found == list(zip(["23:00", "23:30", "00:00", "00:30", "01:00", "01:30", "02:00"], range(7), strict=True))


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_days_on_which_the_clocks_change_have_no_gap_or_overlap(day, hours):
    def gaps(found):
        return {datetime.fromisoformat(b[1]) - datetime.fromisoformat(a[1]) for a, b in pairwise(found)}, len(found)

    periods = "Site,Date," + ",".join(map(str, range(1, 51))) + f"\nFell,{day}," + ",".join(["1"] * 2 * hours)
    assert gaps(load(periods, unit="MW", timezone="Europe/Berlin")) == ({timedelta(minutes=30)}, 2 * hours)
    on_the_face = [1, 2, *range(4, 25)] if hours == 23 else [1, 2, 3, *range(3, 25)]
    for numbers in (range(1, hours + 1), on_the_face):
        text = "Site,Date,HE,MW\n" + "".join(f"Fell,{day},{number},1\n" for number in numbers)
        assert gaps(load(text, 60, timezone="Europe/Berlin")) == ({timedelta(hours=1)}, hours)
    midnight, zone = datetime.fromisoformat(day).replace(tzinfo=ZoneInfo("Europe/Berlin")), ZoneInfo("Europe/Berlin")
    faces = [f"{(midnight.astimezone(UTC) + timedelta(hours=i)).astimezone(zone):%F %H:%M}" for i in range(hours + 1)]
    text = table("Site,MTU,MWh", lambda i: f"Fell,{faces[i]} - {faces[i + 1]},1", hours)
    assert gaps(found := load(text, 60, timezone="Europe/Berlin")) == ({timedelta(hours=1)}, hours)
    assert {mw for *_, mw in found} == {1}


@pytest.mark.parametrize(("missing", "result"), [("gap", [3]), ("zero", [3, 2]), ("scale", [3, 3])])
def test_a_turbine_without_data(missing, result, caplog):
    text = table("Turbine,Start (UTC),MW", lambda i: f"WT{i % 3},{at(i // 3)},{'' if i == 5 else 1}")
    Path("map.csv").write_text(table("unit,farm_id", lambda i: f"WT{i},Fell", 3))
    for options in ({"sum": "Turbine", "farm_id": "Fell"}, {"farm_column": "Turbine", "mapping": Path("map.csv")}):
        assert load(text, missing=missing, **options) == expected(result)
    assert "WT2' has 1 of 2" in caplog.text and ("--missing zero" in caplog.text) == (missing == "gap")


def test_one_file_a_turbine():
    files = {"in/one.csv": scada(1), "in/two.csv": scada(2)}
    options = {"value_column": "Power (kW)", "farm_id": "Fell", **ON_UTC}
    with pytest.raises(GalecastError, match=r"one.csv and in/two.csv.*--sum files"):
        load(files, **options)
    assert load(files, sum="files", **options) == expected()
    with pytest.raises(GalecastError, match="no times in common"):
        load(files | {"in/three.csv": scada(1).replace("2024-07", "2023-07")}, sum="files", **options)


def test_archives_alone_and_in_folders(caplog):
    first, second = (
        table(PLAIN, lambda i: f"Fell,{at(i)},{MW[i]}", 3),
        table(PLAIN, lambda i: f"Fell,{at(i + 3)},{MW[i + 3]}", 3),
    )
    with zipfile.ZipFile("both.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in {"a.csv": first, "../b.csv.gz": "", "more/b.csv": second, "README.txt": "Hello"}.items():
            archive.writestr(name, text)
    assert load({"both.zip": None}) == load({"all.csv.gz": gzip.compress(SIMPLE.encode())}) == expected()
    assert load({"in/a.csv": first, "in/b.csv.gz": gzip.compress(second.encode())}) == expected()
    assert "both.zip/README.txt is passed over" in caplog.text


def test_json_and_parquet_as_data_frames_write_them():
    records = [
        {"farm_id": "Fell", "period_start": int(DAY.timestamp() + 1800 * i) * 1000, "power_mw": MW[i]} for i in range(6)
    ]
    split = {"columns": ["timestamp", "mwh"], "data": [[at(i + 1), MW[i] / 2] for i in range(6)]}
    indexed = {"columns": ["mw"], "index": [r["period_start"] for r in records], "data": [[mw] for mw in MW[:6]]}
    assert load({"a.json": json.dumps(records)}) == expected()
    assert load({"a.json": json.dumps(split)}, farm_id="Fell", stamp="end", timezone="UTC") == expected()
    assert load({"a.json": json.dumps(indexed)}, farm_id="Fell", stamp="start") == expected()
    columns = {"Start (UTC)": [at(i) for i in range(6)], "Fell (MW)": MW[:6], "Law (MW)": MW[:6], "flags": [["ok"]] * 6}
    pl.DataFrame(columns).write_parquet("a.parquet")
    assert load({"a.parquet": None}) == expected() + expected(farm="Law")


def test_workbooks(caplog):
    def sheet(share):
        return [["Start time (UTC)", "Power (MW)"], *([at(i), share * MW[i]] for i in range(6))]

    book = workbook(Fell=sheet(0.25), Law=sheet(0.75))
    with pytest.raises(GalecastError, match="--sheet"):
        load(book, farm_id="Fell")
    assert load(book, farm_id="Fell", sheet="law") == expected([0.75 * mw for mw in MW[:6]])
    assert load(book, farm_id="Fell", sum="sheets") == expected()
    cover = [["Site", "Fell"], ["Start date", "2024-07-13"], ["Exported by", "the portal"]]
    assert load(workbook(Info=cover, Data=[line.split(",") for line in SIMPLE.splitlines()])) == expected()
    assert "[Info] is passed over" in caplog.text
    load(workbook(Output=[["Start (UTC)", "A (MW)", "B (MW)"], [at(0), "=NA()", 1], [at(1), None, 2]]))
    assert "row 3: A (MW) is empty, or holds an error" in caplog.text


def test_columns_in_another_order_and_dates_as_counts():
    backwards = "\n".join(",".join(line.split(",")[::-1]) for line in by_day([*ENDS, "24:00"]).splitlines())
    assert load(backwards, unit="kWh", timezone="UTC") == expected(MW)
    assert load(LAYOUTS["date, from and to"][0].replace("2024-07-13", "45486"), timezone="UTC") == expected()


def test_a_spreadsheets_24_00():
    with xlsxwriter.Workbook("book.xlsx") as book:
        sheet, clock = book.add_worksheet(), book.add_format({"num_format": "hh:mm"})
        sheet.write_row(0, 0, ["Site", "Date", "End time", "MW"])
        for i in range(6):
            sheet.write_row(i + 1, 0, ["Fell", "2024-07-13", None, MW[i]])
            sheet.write(i + 1, 2, (43 + i) / 48, clock)
    assert load({"book.xlsx": None}, timezone="UTC") == expected(first=42)


def test_one_columns_decimal_mark_settles_anothers():
    Path("a.csv").write_text(f"farm_id;period_start;power_mw;capacity_mw\nF;{at(0)}Z;1.101,5;1.200\n")
    assert reader.read([Path("a.csv")], ReadOptions(), 1800).readings["power_mw", "capacity_mw"].row(0) == (
        1101.5,
        1200,
    )


def test_side_makes_a_named_column_volumes():
    Path("a.csv").write_text(table("dtm,Wind_MW,held_MWh", lambda i: f"{at(i)}Z,{MW[i]},{i}"))
    options = ReadOptions(time_column="dtm", value_column="held_MWh", farm_id="F", stamp="start", side="bid")
    data = reader.read([Path("a.csv")], options, 1800)
    assert data.readings.is_empty() and data.actions["volume_mwh"].to_list() == [0, -1, -2, -3, -4, -5]


def test_available_power_is_carried_through_averages_and_sums():
    text = table(
        "Turbine,Start (UTC),MW,available_mw", lambda i: f"T{i % 2},{at(i // 2, 15)},1,{5 if i == 0 else ''}", 8
    )
    Path("a.csv").write_text(text)
    readings = reader.read([Path("a.csv")], ReadOptions(sum="Turbine", farm_id="F"), 1800).readings
    assert readings["power_mw", "available_mw"].rows() == [(2, 4), (2, None)]


def test_a_dry_run_states_the_layout_and_names_what_it_leaves_out():
    Path("a.csv").write_text(TURBINES)
    done = galecast("ingest", "a.csv", "--dry-run", "--sum", "Turbine", "--where", "Site=Fell", "--missing", "zero")
    assert len(done.stdout.splitlines()) == 6
    assert (
        "one row a reading; MW from 'Power (MW)'; time from 'Start time (UTC)' (start stamps, UTC); farm from 'Site'; "
        "summed over 'Turbine'; not used: 'Wind speed (m/s)'; 30-minute rows; took 12 rows"
    ) in done.stderr
