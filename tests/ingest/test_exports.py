"""Owners' exports: each layout, and each kind of file that holds one."""

import gzip
import json
import re
import zipfile
from pathlib import Path

import polars as pl
import pytest
import xlsxwriter

from galecast.errors import GalecastError
from galecast.ingest import reader
from galecast.ingest.options import ReadOptions
from tests.commands import galecast
from tests.ingest.exports import (
    DAY,
    ENDS,
    LAYOUTS,
    MW,
    PLAIN,
    SIMPLE,
    TURBINES,
    at,
    by_day,
    expected,
    load,
    table,
    workbook,
)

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
