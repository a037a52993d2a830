"""What the reader stops for, warns of or sets aside, and gaps, clock changes and missing turbines."""

import gzip
import re
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from galecast.errors import GalecastError
from tests.ingest.exports import (
    CHANNELS,
    COUNTER,
    ENDS,
    FINER_LATER,
    LAYOUTS,
    MW,
    ON_UTC,
    PLAIN,
    SIMPLE,
    TURBINES,
    TWO_CLOCKS,
    WEATHER,
    at,
    by_day,
    expected,
    load,
    scada,
    table,
)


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
