"""Wide tables and the limits on a table's size; and fields that must survive averaging and summing."""

import json
from pathlib import Path

import msgspec
import polars as pl
import pytest

from galecast.errors import GalecastError
from galecast.ingest import reader
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import cells
from galecast.ingest.tables.table import MAX_CELL_CHARACTERS, MAX_COLUMNS
from galecast.jobs.send import messages
from galecast.wire.messages import MAX_REVISION, Metering


def sent(text, name="data.csv", **options):
    """The file's readings, as the worker would decode them."""
    Path(name).write_text(text)
    found = messages(reader.read([Path(name)], ReadOptions(**options), 1800), 1800)
    return [msgspec.json.decode(msgspec.json.encode(message), type=Metering) for message in found]


def wide(columns, header="F{} (MW)", cell="{}.125"):
    rows = [["Start (UTC)", *(header.format(i) for i in range(columns))]]
    rows += [[f"2024-01-01T00:{minute}:00Z", *(cell.format(i + 1) for i in range(columns))] for minute in ("00", "30")]
    return "".join(";".join(row) + "\n" for row in rows)


@pytest.mark.parametrize("header", ["F{} (MW)", "F{}"])
def test_a_wide_tables_columns_are_parsed_together(header, monkeypatch):
    calls, parse = [], cells._numbers
    monkeypatch.setattr(cells, "_numbers", lambda *arguments: calls.append(1) or parse(*arguments))
    found = sent(wide(500, header), unit="MW")
    assert {(m.farm_id, m.power_mw) for m in found} == {(f"F{i}", i + 1.125) for i in range(500)} and len(found) == 1000
    assert len(calls) < 5


def test_each_column_of_a_wide_table_keeps_its_own_unit_and_decimal_mark(caplog):
    text = "Start (UTC);A (MW);B (MW);C (kW)\n2024-01-01T00:00Z;1.5;2,5;3500\n2024-01-01T00:30Z;off;;500\n"
    assert [(m.farm_id, m.power_mw) for m in sent(text)] == [("A", 1.5), ("B", 2.5), ("C", 3.5), ("C", 0.5)]
    assert "line 3: A (MW) is 'off', not a number" in caplog.text and "B (MW) is" not in caplog.text


LONG = "9" * (MAX_CELL_CHARACTERS + 1)


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("a.csv", lambda: wide(MAX_COLUMNS), "10,001 columns.*may have 10,000"),
        ("a.json", lambda: json.dumps([dict.fromkeys(map(str, range(MAX_COLUMNS + 1)), 1)]), "10,001 columns"),
        ("a.csv", lambda: wide(2).replace("2.125", LONG, 1), "line 2 has a cell of over 1,000,000 characters"),
        ("a.csv", lambda: wide(2).replace("F1", LONG), "the header has a cell of over"),
        ("a.json", lambda: json.dumps([{"power_mw": 1}, {"power_mw": LONG}]), "record 2 has a cell of over"),
    ],
)
def test_a_table_past_a_limit_is_refused_naming_it(name, text, said):
    with pytest.raises(GalecastError, match=said):
        sent(text(), name)


def table(*rows):
    full = [{"farm_id": "F", **row, "period_start": f"2024-01-01T00:{row['period_start']:02}:00Z"} for row in rows]
    return pl.DataFrame(full, infer_schema_length=None).write_csv()


def finer(minute, **more):
    return {"period_start": minute, "power_mw": 1.0, "interval_minutes": 10, **more}


def test_revisions_that_sum_past_the_largest_are_taken():
    rows = [finer(minute, revision=MAX_REVISION) for minute in (0, 10, 20)]
    assert [m.revision for m in sent(table(*rows))] == [MAX_REVISION]
    Path("units.csv").write_text("unit,farm_id\nA,F\nB,F\n")
    units = [row | {"farm_id": unit} for row in rows for unit in "AB"]
    assert [(m.power_mw, m.revision) for m in sent(table(*units), mapping=Path("units.csv"))] == [(2, MAX_REVISION)]


@pytest.mark.parametrize(("place", "revision", "expected"), [(0, 0, 1), (2, 0, 1), (3, 0, 9), (0, 1, 9)])
def test_a_whole_reading_beside_finer_ones_wins_by_revision_and_then_by_row(place, revision, expected, caplog):
    rows = [finer(minute) for minute in (0, 10, 20)]
    rows.insert(place, {"period_start": 0, "power_mw": 9.0, "revision": revision})
    assert [m.power_mw for m in sent(table(*rows))] == [expected] and "repeats a time" not in caplog.text


def test_learn_capacity_is_sent_and_the_last_word_of_a_period_holds(caplog):
    rows = [finer(0, capacity_mw=5), finer(10, learn_capacity=True), finer(20), finer(30, learn_capacity=True)]
    rows += [finer(40, capacity_mw=7), finer(50, capacity_mw=8, learn_capacity=True)]
    assert [(m.capacity_mw, m.learn_capacity) for m in sent(table(*rows))] == [(None, True), (7, False)]
    assert "contradict each other" in caplog.text
