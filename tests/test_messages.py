import json
from dataclasses import replace
from functools import cache
from itertools import product
from typing import get_args

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from galecast.errors import GalecastError
from galecast.farm.events import Refusal, Skipped
from galecast.farm.farm import Farm
from galecast.local.simulate import simulated_power
from galecast.settings import Settings
from galecast.wire import decode_outputs
from galecast.wire.connect import DECIMAL
from galecast.wire.dead_letters import REASONS, dead_letter
from galecast.wire.decode import InputDecoder
from galecast.wire.decode_outputs import OutputDecoder, read_forecast
from galecast.wire.dialects import key_text
from galecast.wire.forecast_messages import ForecastMessages
from galecast.wire.input_events import TO_EVENT
from galecast.wire.input_kinds import INPUT_KINDS
from galecast.wire.messages import Forecast, Input, Observation
from galecast.wire.records import Record
from galecast.wire.render import render_forecasts, render_observations
from galecast.wire.topics import Topics
from tests.data import FIRST, RULES, action, at, reading, readings
from tests.dialects import DIALECTS, HEADER, READING
from tests.faults.harness import LONG

SETTINGS = Settings.model_construct()
NOW = (FIRST + 10) * 1_800_000


def decode(value, key=b"F", topic="wind.metering"):
    value = json.dumps(value).encode() if isinstance(value, dict) else value
    return InputDecoder(SETTINGS)(Record(NOW, topic, 0, 0, key, value), 1)


def test_unknown_fields_and_any_zone_are_accepted():
    _, event = decode(
        {**reading("F", 0, 62), "period_start": "2024-01-01T05:30:00+05:30", "note": [1], "capacity_mw": None}
    )
    assert (event.period, event.power) == (FIRST, 62.0)


@pytest.mark.parametrize(("plain", "written"), DIALECTS)
def test_each_dialect_gives_the_plain_forms_event(plain, written):
    topic = "wind.balancing" if "side" in plain else "wind.metering"
    assert decode(written, topic=topic)[1]._replace(record=0) == decode(plain, topic=topic)[1]._replace(record=0)


@pytest.mark.parametrize(
    ("written", "advice"),
    [
        (HEADER + b"\x02F\x80\x01", "Avro or Protobuf.*schema id 42"),
        (HEADER + b"\x00\x0a\x01F", "Avro or Protobuf"),
        (HEADER + b'"a_seventeen_chars\x80\x01', "Avro or Protobuf"),
        (HEADER + b'{"farm_id": ', "truncated"),
        ({**READING, "period_start": FIRST * 1800}, "milliseconds"),
        ({**READING, "period_start": FIRST * 1800 * 10**6}, "milliseconds"),
        ({**READING, "period_start": "2024-01-01 00:00"}, "period_start"),
        ({**READING, "power_mw": "1,234"}, "power_mw"),
        ({**READING, "power_mw": "NaN"}, "power_mw"),
        ({**READING, "power_mw": "1e999"}, "power_mw"),
        ({**READING, "power_mw": True}, "power_mw"),
        ({**READING, "revision": 1.5}, "revision"),
        (
            {
                "schema": {"fields": [{"field": "power_mw", "name": DECIMAL}]},
                "payload": {**READING, "power_mw": "1234"},
            },
            "decimal.format=NUMERIC",
        ),
    ],
)
def test_a_form_with_more_than_one_meaning_is_refused_with_advice(written, advice):
    with pytest.raises(Refusal, match=advice):
        decode(written)


def test_the_two_input_topics_need_names_of_their_own():
    with pytest.raises(GalecastError, match="one name"):
        Topics.of(Settings(metering_topic="wind.forecasts"))


def test_actions_may_be_further_ahead_than_readings():
    assert decode(action("F", 48 * 30, -1), topic="wind.balancing")[1].period == FIRST + 48 * 30
    assert decode(reading("F", 12, 1))[1].period == FIRST + 12
    for message, topic in ((reading("F", 13, 1), "wind.metering"), (action("F", 48 * 61, -1), "wind.balancing")):
        with pytest.raises(Refusal, match="after the record arrived"):
            decode(message, topic=topic)


JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(st.characters())
    | st.sampled_from(["F", "bid", at(0)]),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=4,
)
ZONES = st.sampled_from(["", "Z", "+23:59", "-23:59", "+00", "-0530", "+99"])
TIMES = st.builds(
    lambda time, mark, precision, zone: time.isoformat(mark, precision) + zone,
    *(st.datetimes(), st.sampled_from("T "), st.sampled_from(["auto", "minutes"]), ZONES),
)
NUMBERS = (st.floats() | st.integers() | st.integers(0, 10**15)).flatmap(lambda n: st.sampled_from([n, str(n)]))
FIELDS = st.sampled_from(
    ["farm_id", "period_start", "power_mw", "capacity_mw", "revision", "side", "volume_mwh", "action_id"]
)
VALID = {**reading("F", 0, 1.0), **action("F", 0, -1.0), "metering": reading("F", 0, 1.0)}
NEARLY = st.dictionaries(FIELDS, JSON | TIMES | NUMBERS, max_size=2).map(
    lambda changes: json.dumps({**VALID, **changes}).encode()
)
SPLICED = st.builds(
    lambda text, i, junk: text[:i] + junk + text[i + 1 :], NEARLY, st.integers(0, 150), st.binary(max_size=3)
)


SCHEMAS = JSON | st.builds(lambda name: {"fields": [{"name": DECIMAL, "field": name}, 1]}, FIELDS | JSON)


def wrapped(inner):
    """As it is, or in any of the wrappings, rightly applied or not."""
    enveloped = st.builds(
        lambda schema, text: b'{"schema":%s,"payload":%s}' % (json.dumps(schema).encode(), text),
        SCHEMAS,
        inner | inner.map(lambda text: json.dumps(text.decode(errors="replace")).encode()),
    )
    marks = st.sampled_from([b"", b"", HEADER, b"\xef\xbb\xbf", b"\xff\xfe", b"\0", HEADER + b"\xef\xbb\xbf"])
    return st.builds(bytes.__add__, marks, inner | enveloped)


@settings(max_examples=20_000 if LONG else 1500)
@given(
    st.none() | wrapped(st.binary() | NEARLY | SPLICED | st.just(b'{"x":' + b"[" * 60_000)),
    st.just(b"F") | st.just(b"F") | st.none() | wrapped(st.just(b'"F"') | st.binary()),
    st.sampled_from(["wind.metering", "wind.balancing", "wind.rerouted"]),
)
def test_any_record_is_either_forecast_from_or_becomes_a_dead_letter(value, key, topic):
    try:
        farm_id, event = decode(value, key, topic)
    except Refusal as refusal:
        assert refusal.reason in REASONS or isinstance(refusal, Skipped)
        assert msgspec.msgpack.encode(dead_letter(Topics.of(SETTINGS), Record(NOW, topic, 0, 0, key, value), refusal))
    else:
        assert farm_id.encode() == key or farm_id == key_text(key)
        for forecasts in Farm(farm_id, RULES).apply([event]).forecasts:
            assert msgspec.json.decode(render_forecasts(farm_id, forecasts, RULES.levels, 1800)[0], type=Forecast)


@pytest.mark.parametrize("capacity", [0.0, 0.05, 130.0, 1e9])
def test_rendered_messages_hold_exactly_the_farms_output(capacity):
    name, events = 'Gwynt "y" Môr %s\\', readings(simulated_power(80, capacity, 0), capacity)
    output = Farm(name, RULES).apply([event._replace(arrival=NOW + 123) for event in events[:30] + events[50:]])
    for forecasts in output.forecasts:
        found = [
            msgspec.json.decode(text, type=Forecast) for text in render_forecasts(name, forecasts, RULES.levels, 1800)
        ]
        values = [[[*step.quantiles_mw, step.p_zero, step.p_full] for step in f.steps] for f in found]
        assert np.array_equal(values, forecasts.values)
        arguments = name, forecasts, RULES.levels, 1800
        messages, texts = ForecastMessages(*arguments), render_forecasts(*arguments)
        assert list(ForecastMessages.unpack(messages.pack())) == texts
        *head, _, _, flags, _, _ = msgspec.msgpack.decode(messages.pack())
        whole = np.rint(forecasts.values * 10_000).astype("<u8").tobytes()  # As revisions 0003 to 0007 stored them.
        assert list(ForecastMessages.unpack(msgspec.msgpack.encode([*head, whole, "<u8", flags]))) == texts
        assert messages.newest() == texts[-1] and list(messages) == texts
        assert list(messages)[-1] is messages.newest()
        for f, origin in zip(found, forecasts.origin, strict=True):
            assert (f.farm_id, f.model, f.levels, f.capacity_mw) == (name, forecasts.model, RULES.levels, capacity)
            assert (f.origin.timestamp(), f.issued_at.timestamp()) == (origin * 1800, (NOW + 123) / 1000)
            assert [(s.step, s.period_start.timestamp()) for s in f.steps] == [
                (h, (origin + h) * 1800) for h in (1, 2, 3, 4)
            ]
    last = msgspec.json.decode(render_observations(name, output.observations[-1], 1800)[-1], type=Observation)
    assert (last.farm_id, last.metered_mw, last.period_start.timestamp()) == (
        name,
        events[-1].power,
        (FIRST + 79) * 1800,
    )


JUNK = st.text('0123456789.,-+eE :TZ]}"', max_size=2)


@cache
def rendered(power):
    forecasts = Farm("F", replace(RULES, steps=2, levels=(0.1, 0.9))).apply(readings([power], 2 * power)).forecasts[0]
    return render_forecasts("F", forecasts, (0.1, 0.9), 1800)[0]


def assert_read_as_msgspec_reads_it(text, usual_steps=2):
    """The scanner may leave any message to msgspec, so the two must take and refuse the same ones."""

    def outcome(read, *arguments):
        try:
            forecast, steps, values = read(Record(NOW, "", 0, 0, b"F", text), 1, *arguments)
        except Refusal as refusal:
            return refusal.reason
        return forecast.model, forecast.origin, forecast.levels, steps, values.tolist()

    assert outcome(read_forecast, usual_steps, 1800) == outcome(decode_outputs._read_any), text


@settings(max_examples=300)
@given(st.integers(0, 450), st.integers(0, 2), JUNK, st.integers(1, 3), st.sampled_from([0.5, 9.5, 98.7, 987.6]))
def test_the_scorers_fast_reader_agrees_with_a_general_decoder(place, cut, junk, usual_steps, power):
    text = rendered(power)
    assert_read_as_msgspec_reads_it(text[:place] + junk.encode() + text[place + cut :], usual_steps)


@pytest.mark.parametrize("power", [0.5, 98.7])
def test_the_two_agree_on_every_change_of_one_byte_in_the_steps(power, monkeypatch):
    text = rendered(power)
    for place in range(text.index(b'"steps"'), len(text)):
        for junk, cut in product([b"", b"0", b"9", b".", b".0", b"-", b"x"], (0, 1)):
            assert_read_as_msgspec_reads_it(text[:place] + junk + text[place + cut :])
    monkeypatch.delattr(decode_outputs, "_read_any")
    assert read_forecast(Record(NOW, "", 0, 0, b"F", text), 1, 2, 1800)[1] == (1, 2), "the scanner took nothing"


def decoded(texts):
    decoder = OutputDecoder(Settings(steps=RULES.steps), 1)
    for offset, text in enumerate(texts):
        decoder.add(Record(NOW, "", 0, offset, b"F", text))
    farms, refused = decoder.finish()
    rows = [
        (farm_id, each.model, each.levels.tolist(), *(column[row].tolist() for column in each[3:]))
        for farm_id, batch in farms.items()
        for each in batch.forecasts
        for row in range(len(each.origin))
    ]
    return sorted(rows), [(record.offset, refusal.reason) for record, refusal in refused]


@pytest.mark.parametrize(
    ("good", "bad", "reason"),
    [
        (b'"origin":"2024-01-01T00:30:00Z"', b'"origin":"2024-01-01T00:31:00Z"', "off_grid"),
        (b'"origin":"2024', b'"origin":"1924', "invalid"),
        (b'"farm_id":"F"', b'"farm_id":"G"', "key_mismatch"),
        (b'"levels":[0.01', b'"levels":[0.99', "invalid"),
        (b'"levels":[0.01', b'"levels":["x"', "invalid"),
        (b'"revision":0', b'"revision":-1', "invalid"),
    ],
)
def test_a_faulty_forecast_among_alike_ones_is_refused_alone(good, bad, reason):
    forecasts = Farm("F", RULES).apply(readings([5.0, 6.0, 7.0], 10.0)).forecasts[0]
    first, second, third = render_forecasts("F", forecasts, RULES.levels, 1800)
    spaced = [json.dumps(json.loads(text)).encode() for text in (first, third)]  # These go the general way.
    expected, refused = decoded(spaced)
    assert len(expected) == 2 and not refused
    assert decoded([first, second.replace(good, bad), third]) == (expected, [(1, reason)])


def test_every_kind_of_input_has_a_topic_setting_an_event_and_a_time_to_check():
    assert {kind.message for kind in INPUT_KINDS} == set(TO_EVENT) == set(get_args(Input))
    for kind in INPUT_KINDS:
        assert Topics.of(Settings(**{f"{kind.name}_topic": "theirs"})).by_kind[kind.name] == "theirs"
        assert kind.time_field in kind.message.__struct_fields__
