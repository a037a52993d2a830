"""Outages, actions and curtailment in the layouts of markets and owners. Every file here is made up."""

import json
import re
from datetime import datetime
from pathlib import Path

import polars as pl
import pytest

import galecast
from galecast.errors import GalecastError
from galecast.ingest.remote.open_meteo import read_places
from tests.ingest.exports import workbook
from tests.ingest.test_outages import sent

FROM, TO, LATER = "2024-07-15 08:00", "2024-07-15 12:00", "2024-07-15 14:00"
EARLY, LATE = "2024-07-01 09:00", "2024-07-02 09:00"


def load(text, name="data.csv", **options):
    Path(name).write_text(text)
    return sent(name, **{"timezone": "UTC"} | options)


def standing(messages):
    """The spans of each outage's last notice, as hours of 15 July and MW."""
    last = {m["outage_id"]: m for m in sorted(messages, key=lambda m: (m.get("revision", 0), m["available_at"]))}
    midnight = datetime.fromisoformat("2024-07-15T00:00Z")
    return sorted(
        (*((datetime.fromisoformat(s[edge]) - midnight).total_seconds() / 3600 for edge in ("start", "end")), mw)
        for message in last.values()
        for s in message.get("spans", ())
        if (mw := s["unavailable_mw"])
    )


TIMES = {
    "plain": ("Start,End", f"{FROM},{TO}"),
    "event": ("eventStart,eventStop", f"{FROM},{TO}"),
    "scada": ("Timestamp start,Timestamp end", f"{FROM},{TO}"),
    "two columns each": ("Start date,Start time,End date,End time", "15/07/2024,08:00,15/07/2024,12:00"),
    "times before dates": ("Time from,Date from,Time to,Date to", "8:00 AM,15 Jul 2024,12:00 PM,15 Jul 2024"),
    "month first": ("Start date,Start time,Return date,Return time", "07/15/2024,08:00,07/15/2024,12:00"),
    "one date": ("Date,From,To", "2024-07-15,08:00,12:00"),
    "German": ("BEGINN_DATUM,BEGINN_UHRZEIT,ENDE_DATUM,ENDE_UHRZEIT", "15.07.2024,08:00,15.07.2024,12:00"),
    "a range": ("Unavailability period (UTC)", "15.07.2024 08:00 - 15.07.2024 12:00 (UTC)"),
    "a range of times": ("Date,Time", "2024-07-15,08:00-12:00"),
    "hours": ("Start,Duration (h)", f"{FROM},4"),
    "a duration": ("Start,Duration", f"{FROM},04:00:00"),
    "full-width": ("Start\uff08UTC+08:00\uff09,End\uff08UTC+08:00\uff09", "2024-07-15 16:00,2024-07-15 20:00"),
}


@pytest.mark.parametrize("name", TIMES)
@pytest.mark.parametrize(("separator", "title"), [(",", ""), (";", "Works in July\n\n"), ("\t", "# Site plan\n")])
def test_outages_and_actions_take_the_same_times(name, separator, title, caplog):
    zone = None if name == "full-width" else "UTC"

    def read(header, value, **options):
        text = f"Wind park,{TIMES[name][0]},{header}\nFell,{TIMES[name][1]},{value}\n"
        return load(title + text.replace(",", separator), timezone=zone, **options)

    assert standing(read("Unavailable (kW)", 12000)) == [(8, 12, 12)] and "WARNING" not in caplog.text
    for header, value in (("Volume (MWh)", 48), ("Reduction (MW)", 12)):
        found = read(header, value, side="bid")
        assert [each["volume_mwh"] for each in found] == [-6] * 8 and found[0]["period_start"][11:16] == "08:00"


def test_one_date_serves_a_span_that_runs_past_midnight():
    assert standing(load("Site,Date,From,To,Offline (MW)\nFell,2024-07-15,22:00,02:00,5\n")) == [(22, 26, 5)]


def test_a_workbook_keeps_dates_and_times_apart():
    rows = [["Site", "Start date", "Start time", "End date", "End time", "Out (MW)"]]
    workbook(plan=[*rows, ["Fell", 45488, "08:00", 45488, "12:00", 5]])
    assert standing(sent("book.xlsx", kind="outages", timezone="UTC")) == [(8, 12, 5)]


@pytest.mark.parametrize("cancelled", ["Cancelled", "DISMISSED", "Withdrawn", "A09"])
@pytest.mark.parametrize("names", ["Message ID,Version,Event Status", "mRID,revision,docstatus", "UMM no,Rev,State"])
def test_the_last_version_holds_from_its_own_time(names, cancelled, caplog):
    found = load(
        f"Row no,{names},Published,Asset,Start,End,Unavailable (MW)\n"
        f"1,a,2,Active,{LATE},Fell,{FROM},{LATER},20\n2,a,1,Active,{EARLY},Fell,{FROM},{TO},60\n"
        f"3,b,1,Active,{EARLY},Fell,{FROM},{TO},7\n4,b,2,{cancelled},{LATE},Fell,,,\n"
    )
    assert standing(found) == [(8, 14, 20)] and "WARNING" not in caplog.text
    assert standing([each for each in found if each["available_at"] < "2024-07-02"]) == [(8, 12, 7), (8, 12, 60)]


def test_a_plan_that_is_sent_again_withdraws_the_work_that_it_has_cancelled():
    plan = f"Site,Status,Start,End,Unavailable (MW)\nFell,{{}},{FROM},{TO},5\n"
    [first], [second] = load(plan.format("Approved")), load(plan.format("Cancelled"))
    assert second == {name: value for name, value in first.items() if name != "spans"}


def test_entso_es_files_give_each_part_of_an_outage_once():
    header = "InstanceCode,Version,StartOutage(UTC),EndOutage(UTC),StartTimeSeries(UTC),EndTimeSeries(UTC),Status,"
    header += "AreaTypeCode,AssetName,AvailableCapacity[MW],VersionPublicationTimestamp(UTC)\n"
    parts = ((FROM, TO, 0), (TO, LATER, 70))
    rows = (
        f"x,1,{FROM},{LATER},{start},{end},Active,{area},Fell,{mw},{EARLY}\n"
        for area in ("BZN", "CTA")
        for start, end, mw in parts
    )
    [found] = load(header + "".join(rows), kind="outages", capacity=100)
    assert standing([found]) == [(8, 12, 100), (12, 14, 30)] and found["available_at"].startswith("2024-07-01T09")


def test_the_frame_of_entsoe_py_needs_no_option():
    columns = {"created_doc_time": EARLY, "start": FROM, "end": TO}
    row = {name: datetime.fromisoformat(f"{time}Z") for name, time in columns.items()}
    row |= {"mrid": "x", "revision": 1, "docstatus": None, "qty_uom": "MAW", "production_resource_name": "Fell"}
    outages = galecast.read(pl.DataFrame([row | {"nominal_power": 100.0, "avail_qty": "64"}])).outages
    assert outages.select("farm_id", "unavailable_mw").rows() == [("Fell", 36)]


def test_nord_pools_reply_has_its_spans_within_its_units():
    def message(name, version, status):
        periods = [
            {"eventStart": f"{FROM}Z", "eventStop": f"{TO}Z", "unavailableCapacity": 30, "availableCapacity": 70}
        ]
        unit = {"name": "Fell", "installedCapacity": 100, "timePeriods": periods}
        head = {"messageId": name, "version": version, "eventStatus": status, "publicationDate": f"{EARLY}Z"}
        return head | {"unavailabilityType": 2, "generationUnits": [], "productionUnits": [unit]}

    reply = {"items": [message("a", 1, 1), message("b", 1, 1), message("b", 2, 3)], "total": 3}
    assert standing(load(json.dumps(reply), "umm.json", unit="MW")) == [(8, 12, 30)]


@pytest.mark.parametrize(
    ("columns", "cells", "options"),
    [
        ("Installed (MW),Available (MW)", "80,60", {}),
        ("Nominal power (kW),Export limit (MW)", "80000,60", {}),
        ("Left (MW),Size (MW)", "60,80", {"remaining_column": "Left", "capacity_column": "Size"}),
        ("Reduction (%)", "25", {"capacity": 80}),
        ("Capacity (MW),Reduction", "80,25%", {}),
        ("Availability (%)", "75", {"capacity": 80}),
        ("Share out", "0.25", {"capacity": 80}),
        ("Unavailable,Unit of Measure", "20,MW", {}),
        ("Outage type,Lost energy (MWh),Turbines offline,MW offline (MW)", "2,55,4,20", {}),
    ],
)
def test_what_remains_and_shares_become_what_is_out(columns, cells, options):
    found = load(f"Site,Start,End,{columns}\nFell,{FROM},{TO},{cells}\n", kind="outages", **options)
    assert standing(found) == [(8, 12, 20)]


def test_limits_on_one_plant_and_stops_of_one_turbine_are_of_one_unit():
    limits = load(f"Site,Start,End,Limit (MW)\nF,{FROM},{TO},50\nF,{FROM},{LATER},30\n", kind="outages", capacity=80)
    assert [each["unit"] for each in limits] == ["F", "F"]
    stops = f"Site,Job,Turbine,Start,End,Out (MW)\nF,1,T1,{FROM},{TO},3\nF,2,T2,{FROM},{TO},3\n"
    assert [each["unit"] for each in load(stops, kind="outages")] == ["T1", "T2"]
    [both] = load(stops.replace("Job", "ID").replace(",2,", ",1,"), kind="outages")
    assert standing([both]) == [(8, 12, 6)] and "unit" not in both


def test_actions_share_periods_and_a_later_version_or_a_cancellation_clears_the_earlier():
    found = load(
        "Site,ID,Version,Status,Start,End,Reduction (MW)\n"
        f"F,a,1,Active,{FROM},{TO},10\nF,a,2,Active,2024-07-15 08:15,2024-07-15 09:00,40\n"
        f"F,b,1,Cancelled,{FROM},{TO},\n",
        side="bid",
    )
    of_a = [(each["volume_mwh"], each["revision"]) for each in found if each["action_id"] == "a"]
    assert of_a == [(-10, 2), (-20, 2), *[(0, 2)] * 6] and sum(each["volume_mwh"] for each in found) == -30


def readings(columns, *cells, minutes=30, **options):
    rows = (f"Fell,2024-07-15 08:{minutes * i:02},{cell}\n" for i, cell in enumerate(cells))
    found = load(f"Site,Start (UTC),{columns}\n" + "".join(rows), **options)
    return [(each["power_mw"], each.get("available_mw"), each.get("curtailed", False)) for each in found]


@pytest.mark.parametrize(
    ("header", "cell", "option"),
    [
        ("Possible (kW)", 50000, "available_column"),
        ("Possible (MWh)", 25, "available_column"),
        ("Curtailed (MW)", -20, "curtailed_column"),
        ("Curtailed energy (kWh)", 10000, "curtailed_column"),
    ],
)
def test_possible_or_curtailed_power_becomes_the_available_power_or_gets_a_warning(header, cell, option, caplog):
    given = f"Power (MW),{header}", f"30,{cell}", "31,n/a"
    assert readings(*given, **{option: header}) == [(30, 50, False), (31, None, False)]
    assert "'n/a', not a usable number" in caplog.text and "is not used" not in caplog.text
    assert readings(*given)[0] == (30, None, False) and f"--{option.replace('_', '-')} {header!r}" in caplog.text


def test_a_period_is_curtailed_if_any_of_its_parts_was_by_an_amount_that_is_not_known():
    columns = "Power (MW),curtailed,available_mw"
    found = readings(columns, "10,no,", "20,yes,", "10,no,", "20,yes,40", minutes=15)
    assert found == [(15, None, True), (15, 25, False)]
    assert readings("Power (MW),Capped", "10,0", "20,1", curtailed_column="Capped") == [
        (10, None, False),
        (20, None, True),
    ]
    frame = galecast.read("data.csv", curtailed_column="Capped").readings
    assert galecast.read(frame).readings["curtailed"].to_list() == [False, True]


def test_a_column_of_versions_orders_readings():
    found = load(f"Site,Start,Version,Power (MW)\nF,{FROM},2,7\nF,{FROM},1,5\n")
    assert [(each["power_mw"], each["revision"]) for each in found] == [(7, 2)]


@pytest.mark.parametrize(
    ("columns", "cells", "options"),
    [
        ("Issue date,Issue time", "14/07/2024,15:30", {}),
        ("Issue date,Issue time", "14/07/2024,1530", {"run_column": "Issue time"}),
        ("Date issued,Time issued", "07/14/2024,3:30 PM", {}),
        ("Run date,Run hour", "2024-07-14,12", {"delay": "3.5h"}),
        ("Note", "x", {"lead": "16.5h"}),
    ],
)
def test_a_run_is_known_from_its_date_and_its_time_or_from_a_fixed_lead(columns, cells, options):
    [run] = load(f"Site,{columns},Start,Forecast (MW)\nFell,{cells},{FROM},40\n", **options)
    assert run["available_at"] == "2024-07-14T15:30:00Z"


@pytest.mark.parametrize(
    ("columns", "rows", "options", "named"),
    [
        ("Power (MW),Status", ["5,Final", "6,Estimated"], {}, "Status"),
        ("Power (MW),Version", ["5,II", "6,SF"], {}, "Version"),
        ("Power (MW),Our share", ["5,0.5", "6,0.5"], {}, "Our share"),
        ("Volume (MWh),Richtung", ["5,auf", "6,ab"], {"side": "bid"}, "Richtung"),
        ("End,Unavailable (MW),Status", [f"{LATER},5,On hold", f"{LATER},6,Approved"], {}, "On hold"),
        ("End,Actual end,Unavailable (MW)", [f"{LATER},{TO},5"] * 2, {}, "Actual end"),
        ("End,Version,Unavailable (MW)", [f"{LATER},1,5", f"{LATER},2,5"], {}, "Version"),
        ("Issued,Forecast (MW)", ["2024-07-14,5"] * 2, {}, "look ahead"),
        ("Issued,Status,Forecast (MW)", [f"{EARLY},Draft,5", f"{EARLY},Final,5"], {}, "Status"),
    ],
)
def test_a_column_that_could_change_the_result_is_named_in_a_warning(columns, rows, options, named, caplog):
    load(f"Site,Start,{columns}\nF,{FROM},{rows[0]}\nF,2024-07-15 08:30,{rows[1]}\n", **options)
    assert any(named in each.getMessage() for each in caplog.records if each.levelname == "WARNING")


OUTAGE = f"Site,Start,End,{{}}\nF,{FROM},{TO},{{}}\n"
IN_ROWS = f"Site,Signal,Start,Value (MW)\nF,Active power,{FROM},5\nF,Possible power,{FROM},9\n"


@pytest.mark.parametrize(
    ("text", "options", "misleading", "refusal"),
    [
        (OUTAGE.format("Turbines offline", 3), {"kind": "outages"}, {"unit": "MW"}, "is a count"),
        (
            OUTAGE.format("No. of turbines", 3),
            {"kind": "outages", "value_column": "No. of turbines"},
            {"unit": "MW"},
            "count",
        ),
        (OUTAGE.format("Reduction (%)", 25), {"kind": "outages"}, {"unit": "MW"}, "capacity is needed"),
        (OUTAGE.format("Reduction (%)", 0.25), {"kind": "outages", "capacity": 80}, {"unit": "MW"}, "fractions"),
        (OUTAGE.format("Lost (MWh)", 25), {"kind": "outages"}, {}, "is energy"),
        (
            OUTAGE.format("Remaining (MW)", 25),
            {"kind": "outages", "value_column": "Remaining"},
            {},
            "--remaining-column",
        ),
        (f"Start,Price (€/MWh)\n{FROM},60\n", {"farm_id": "F", "value_column": "Price"}, {"unit": "MWh"}, "a price"),
        (f"Start,da_gbp_mwh\n{FROM},60\n", {"farm_id": "F", "value_column": "da_gbp_mwh"}, {"unit": "MWh"}, "a price"),
        (f"Start,Load (%)\n{FROM},60\n", {"farm_id": "F", "value_column": "Load"}, {"unit": "MW"}, "a percentage"),
        (f"Start,price_da\n{FROM},60\n", {"farm_id": "F", "value_column": "price_da"}, {"unit": "MWh"}, "a price"),
        (OUTAGE.format("Setpoint (MW)", 25), {"side": "bid", "value_column": "Setpoint"}, {}, "a limit"),
        (f"Site,Channel,Start,kWh\nF,AE,{FROM},5\nF,AI,{FROM},9\n", {}, {}, "Take one of them"),
        (f"Site,Start,Power (MW)\nF,{FROM},5\n", {"capacity": 80}, {}, "are for outages"),
        (IN_ROWS, {}, {"sum": "Signal"}, "--where"),
        (f"Start,F (MW),F possible (MW)\n{FROM},5,9\n", {}, {"sum": "columns", "farm_id": "F"}, "--available-column"),
        (f"Site,Start,Fin,Volume (MWh)\nF,{FROM},{TO},5\nF,{TO},{LATER},5\n", {"side": "bid"}, {}, "end"),
    ],
)
def test_a_refusal_never_advises_the_option_that_would_load_wrongly_and_that_option_is_refused_too(
    text, options, misleading, refusal
):
    with pytest.raises(GalecastError, match=refusal) as raised:
        load(text, **options)
    assert not any(f"--{name}" in str(raised.value) for name in misleading if name != "farm_id")
    with pytest.raises(GalecastError, match=refusal):
        load(text, **options | misleading)


def test_following_each_refusals_advice_in_turn_ends_in_the_right_load():
    answers = {"--timezone": "UTC", "--unit": "MW", "--capacity": 80, "--farm-id": "F", "--remaining-column": "Left"}
    Path("plan.csv").write_text(f"Start,End,Left\n{FROM},{TO},60\n")
    options = {"kind": "outages"}
    for _ in answers:
        with pytest.raises(GalecastError) as raised:
            sent("plan.csv", **options)
        names = ((each, each[2:].replace("-", "_")) for each in re.findall(r"--[a-z-]+", str(raised.value)))
        options |= next({name: answers[each]} for each, name in names if each in answers and name not in options)
    assert standing(sent("plan.csv", **options)) == [(8, 12, 20)]


@pytest.mark.parametrize(("inner", "is_named"), [("old", True), ("2023", True), ("remit", False)])
def test_a_subfolder_beside_a_folders_own_files_is_read_with_a_warning(inner, is_named, caplog):
    Path("data", inner).mkdir(parents=True)
    for name, farm in (("data/a.csv", "F"), (f"data/{inner}/a.csv", "G")):
        Path(name).write_text(f"Site,Start (UTC),Power (MW)\n{farm},{FROM},5\n")
    assert len(sent("data")) == 2 and (f"subfolders are read too: {inner}" in caplog.text) == is_named


def test_coordinates_have_the_same_words_for_a_farm_as_any_table():
    Path("a.csv").write_text("Site,Lat,Long\nFell,55.1,-3.4\n")
    assert read_places(Path("a.csv")) == [("Fell", 55.1, -3.4, "")]
    Path("a.csv").write_text("Site,Lat,X\nFell,55.1,-3.4\n")
    with pytest.raises(GalecastError, match="known as longitude"):
        read_places(Path("a.csv"))
