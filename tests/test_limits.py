"""The limits on one record that docs/guarantees.md lists. A record at a limit is taken, and one past it is refused."""

import json

import pytest

from galecast.farm.events import Refusal
from galecast.farm.farm import Farm
from galecast.settings import Settings
from galecast.wire.decode import InputDecoder
from galecast.wire.records import Record
from tests.data import FIRST, RULES, action, at, notice, outlook, reading

DECODE = InputDecoder(Settings())
SPAN = {"start": at(1), "end": at(2), "unavailable_mw": 1.0}


def event_of(kind, message):
    record = Record(
        1800_000 * (FIRST + 1), f"wind.{kind}", 0, 0, message["farm_id"].encode(), json.dumps(message).encode()
    )
    return DECODE(record, 1)[1]


def of_size(message, size):
    """The message with a note that brings its key and value to this many bytes."""
    return message | {"note": "x" * (size - len(json.dumps(message | {"note": ""})) - len(message["farm_id"]))}


@pytest.mark.parametrize(
    ("kind", "limit", "make"),
    [
        ("metering", 65_536, lambda n: of_size(reading("F", 0, 1.0), n)),
        ("outlooks", 524_288, lambda n: of_size(outlook("F", 0, [5.0]), n)),
        ("outlooks", 5000, lambda n: outlook("F", 0, [5.0] * n)),
        ("outages", 500, lambda n: notice("F", 0, 1, 2, 1.0) | {"spans": [SPAN] * n}),
        ("metering", 200, lambda n: reading("F" * n, 0, 1.0)),
        ("balancing", 200, lambda n: action("F", 0, -1.0, action_id="a" * n)),
        ("metering", 10**9, lambda n: reading("F", 0, float(n))),
        ("metering", 10**9, lambda n: reading("F", 0, 1.0, capacity_mw=float(n))),
        ("balancing", 10**9, lambda n: action("F", 0, float(n))),
        ("metering", 2**31 - 1, lambda n: reading("F", 0, 1.0, revision=n)),
    ],
)
def test_a_record_past_a_limit_is_refused_with_that_limit(kind, limit, make):
    assert event_of(kind, make(limit))
    with pytest.raises(Refusal, match=str(limit)):
        event_of(kind, make(limit + 1))


def test_a_farm_holds_the_runs_of_24_sources():
    runs = [event_of("outlooks", outlook("F", 0, [5.0], source=f"S{number}")) for number in range(25)]
    [(refused, refusal)] = Farm("F", RULES).apply(runs).refused
    assert (refused.name, refusal.reason) == ("S24", "too_many_outlooks") and "at most 24" in refusal.detail
