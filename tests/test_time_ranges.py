"""Every time in every input has a range."""

import json
from dataclasses import replace

import pytest

from galecast.farm.events import Refusal
from galecast.farm.farm import Farm
from galecast.farm.recording.outlooks import Outlooks, Run
from galecast.settings import Settings
from galecast.wire.decode import InputDecoder
from galecast.wire.messages import YEAR_2200
from galecast.wire.records import Record
from tests.data import FIRST, RULES, action, at, notice, outlook, reading

FIRST_YEAR, LAST_YEAR = "0001-01-01T00:00:00+05:00", "9999-12-31T23:59:59-05:00"
DECODE = InputDecoder(Settings(reading_future_minutes=10**12, action_future_days=10**9))


def decoded(kind, message):
    return DECODE(Record(2 * 10**12, f"wind.{kind}", 0, 0, b"F", json.dumps(message).encode()), 1)[1]


def run_with(*times, field="time"):
    return outlook("F", 0, []) | {"points": [{field: time, "wind_speed_ms": 8} for time in times]}


def notice_with(start, end):
    return notice("F", 0, 0, 0, 0) | {"spans": [{"start": start, "end": end, "unavailable_mw": 5}]}


PLACES = {
    "a reading": lambda time: ("metering", reading("F", 0, 1.0) | {"period_start": time}),
    "a reading's end": lambda time: ("metering", {"farm_id": "F", "period_end": time, "power_mw": 1.0}),
    "an action": lambda time: ("balancing", action("F", 0, -1.0) | {"period_start": time}),
    "a run": lambda time: ("outlooks", run_with(time) | {"available_at": time}),
    "a run's one point": lambda time: ("outlooks", run_with(time)),
    "one of a run's periods": lambda time: ("outlooks", run_with(at(1), time, field="period_start")),
    "a notice": lambda time: ("outages", notice("F", 0, 1, 2, 5) | {"available_at": time}),
    "a span": lambda time: ("outages", notice_with(time, time)),
}


@pytest.mark.parametrize("time", [FIRST_YEAR, "1969-12-31T00:00:00Z", "2200-01-02T00:00:00Z", LAST_YEAR])
@pytest.mark.parametrize("place", PLACES)
def test_a_time_outside_the_range_is_a_dead_letter(place, time, caplog):
    with pytest.raises(Refusal) as refused:
        decoded(*PLACES[place](time))
    assert refused.value.reason in ("invalid", "in_future", "off_grid") and not caplog.records


def test_an_outage_may_have_a_placeholder_for_its_start_or_its_end():
    assert decoded("outages", notice_with(FIRST_YEAR, LAST_YEAR)).notice.spans == ((0, YEAR_2200, 5),)


@pytest.mark.parametrize("year", ["2023", "2025", "2042"])
def test_a_run_whose_points_have_the_wrong_year_is_a_dead_letter(year):
    with pytest.raises(Refusal, match="No point is within 60 days"):
        decoded("outlooks", run_with(at(1).replace("2024", year)))


def test_a_run_with_no_value_in_reach_issues_nothing_and_keeps_no_other_in_memory():
    farm = Farm("F", replace(RULES, day_ahead_steps=96))
    farm.apply([decoded("metering", reading("F", 0, 1.0, capacity_mw=10))])
    assert farm.apply([decoded("outlooks", run_with(at(1000)) | {"available_at": at(2)})]) == ([], [], [], [])
    as_stored_by_0_2_0 = Run(1, FIRST + 10**6, b"")
    held = Outlooks({("model", False): [as_stored_by_0_2_0, Run(2, FIRST, bytes(8))]})
    held.forget_before(FIRST + 1)
    assert not held.runs
