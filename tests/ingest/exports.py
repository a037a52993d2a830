"""Owners' exports, in the layouts of SCADA systems, meters and markets. Every file here is made up."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import polars as pl
import pytest
import xlsxwriter

from galecast.ingest import reader
from galecast.ingest.options import ReadOptions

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
