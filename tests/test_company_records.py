"""Records as a company has them: its own fields, Debezium's rows, and Avro."""

import json
import ssl
import subprocess
from datetime import datetime
from decimal import Decimal

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference

from galecast.errors import Blocked, GalecastError, RegistryAway
from galecast.farm.events import Refusal, Skipped
from galecast.settings import Settings, load_settings
from galecast.stream.registry import registry_for
from galecast.wire.decode import InputDecoder
from galecast.wire.records import Record
from tests.data import FIRST, at, reading
from tests.registry import FIELDS, LOGIN, MICROS, READING, record_schema, running_registry

ROW = {"site_code": "F", "ts": "2024-01-01T00:00:00.000000Z", "active_power_kw": 62000.5}
AVRO_ROW = {"site_code": "F", "ts": datetime.fromisoformat(at(0)), "active_power_kw": Decimal("62000.50")}
IN_BASE64 = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}, "field": "active_power_kw"}


def reader(topic="wind.metering", **settings):
    chosen = Settings(**{"metering_fields": FIELDS, **settings})
    decode = InputDecoder(chosen, registry_for(chosen))

    def read(value, key=b"F", topic=topic, header=None):
        value = value if isinstance(value, bytes | None) else json.dumps(value).encode()
        return decode(Record(2 * 10**12, topic, 0, 0, key, value, False, header), 1)[1]

    return read


@pytest.fixture
def registry():
    with running_registry() as server:
        yield server


@pytest.mark.parametrize(
    "value",
    [
        ROW,
        ROW | {"power_mw": 1.0, "__deleted": "false"},
        reading("F", 0, 62.0005),
        {"op": "u", "before": None, "after": ROW},
        {"farm_id": "F", "period_end": at(1), "energy_kwh": 31000.25},
        ROW | {"active_power_kw": {"scale": 2, "value": "Xpry"}},
        {
            "schema": {"fields": [{"field": "after", "fields": [IN_BASE64]}]},
            "payload": {"op": "c", "after": ROW | {"active_power_kw": "Xpry"}},
        },
    ],
)
def test_each_form_gives_the_same_reading(value):
    found = reader()(value)
    assert (found.period, found.power) == (FIRST, pytest.approx(62.0005, abs=1e-12))


def test_a_finer_readings_end_and_energy_are_of_its_own_interval():
    found = reader(metering_fields="")({"farm_id": "F", "period_end": at(1), "energy_mwh": 2, "interval_minutes": 10})
    assert (found.period, found.interval.place, found.power) == (FIRST, 2, 12)


def test_actions_have_a_mapping_of_their_own():
    read = reader("wind.balancing", balancing_fields="farm_id=site, volume_mwh=mwh")
    assert read({"site": 17, "period_start": at(0), "side": "bid", "mwh": 4}, b"17").volume == 4


@pytest.mark.parametrize(
    ("value", "reason", "detail"),
    [
        (reading("F", 0, 0.0, __deleted="true"), "deleted", "was deleted"),
        ({"op": "d", "before": ROW, "after": None}, "deleted", "was deleted"),
        (reading("F", 0, "A7INdA=="), "invalid", "decimal.handling.mode"),
        ({"farm_id": "F", "period_start": ROW["ts"], "power_mw": "1234"}, "invalid", "decimal.handling.mode"),
        (reading("F", 0, 1.0) | {"period_start": FIRST * 1800 * 10**6}, "invalid", "has no zone"),
    ],
)
@pytest.mark.parametrize("fields", ["", FIELDS])
def test_a_row_that_is_no_reading_is_refused_with_its_cause(value, reason, detail, fields):
    with pytest.raises(Refusal, match=detail) as refusal:
        reader(metering_fields=fields)(value)
    assert refusal.value.reason == reason


@pytest.mark.parametrize("value", [None, b"null", {"schema": None, "payload": None}, ROW | {"active_power_kw": None}])
def test_tombstones_and_null_readings_are_skipped(value):
    with pytest.raises(Skipped):
        reader()(value)


def test_a_key_of_one_field_is_read_and_one_of_several_names_the_transform():
    assert reader()(ROW, b'{"site_code": "F"}').period == FIRST
    with pytest.raises(Refusal, match=r"ExtractField\$Key"):
        reader()(ROW, b'{"site_code": "F", "ts": 1}')


@pytest.mark.parametrize(
    ("fields", "cause"),
    [("site_code=farm_id", "no field 'site_code'"), ("power_kw=a,power_mw=b", "both"), ("farm_id", "once")],
)
def test_a_wrong_mapping_is_named_at_start(monkeypatch, fields, cause):
    monkeypatch.setenv("GALECAST_METERING_FIELDS", fields)
    with pytest.raises(GalecastError, match=f"GALECAST_METERING_FIELDS is wrong.*{cause}"):
        load_settings()


def test_avro_has_logical_types_unions_references_keys_and_a_schema_that_evolves(registry):
    read = reader(schema_registry_url=registry.url)
    registry.client.register_schema("row", Schema(json.dumps(READING), "AVRO"))
    envelope = record_schema("Change", op="string", after=["null", "Reading"])
    values = [
        registry.serializer(READING)(AVRO_ROW),
        registry.serializer(record_schema(note="string", active_power_kw="double", ts=MICROS, site_code="string"))(
            AVRO_ROW | {"note": "{}", "active_power_kw": 62000.5}
        ),
        registry.serializer(envelope, [SchemaReference("Reading", "row", 1)])({"op": "c", "after": AVRO_ROW}),
    ]
    key = registry.serializer(record_schema("Key", site_code="string"))({"site_code": "F"})
    registry.requests.clear()
    assert {(found.period, found.power) for found in (read(value, key) for value in values * 3)} == {(FIRST, 62.0005)}
    assert len(registry.requests) == 5


def test_avro_serves_outlooks_too(registry):
    point = record_schema("Point", time=MICROS, wind_speed_ms="float")
    run = record_schema(
        farm_id="string", source="string", available_at=MICROS, points={"type": "array", "items": point}
    )
    points = [{"time": datetime.fromisoformat(at(i)), "wind_speed_ms": 8.0} for i in range(4)]
    value = registry.serializer(run)({"farm_id": "F", "source": "m", "available_at": AVRO_ROW["ts"], "points": points})
    assert reader("wind.outlooks", schema_registry_url=registry.url)(value).source == ("m", False)


def test_what_is_not_avro_or_has_no_zone_is_refused(registry):
    read = reader(schema_registry_url=registry.url)
    protobuf = registry.client.register_schema("p", Schema("message R {}", "PROTOBUF"))
    local = record_schema(
        site_code="string", ts=MICROS | {"logicalType": "local-timestamp-micros"}, active_power_kw="int"
    )
    for value, detail in (
        (protobuf.to_bytes(5) + b"\0\1", "is Protobuf"),
        (registry.serializer(READING)(AVRO_ROW)[:8], "does not fit"),
        (registry.serializer(local)(AVRO_ROW | {"active_power_kw": 1}), "has no zone"),
    ):
        with pytest.raises(Refusal, match=detail):
            read(value)


def test_a_flood_of_unknown_ids_makes_few_requests_and_a_new_schema_is_still_read(registry):
    read = reader(schema_registry_url=registry.url)
    read(registry.serializer(READING)(AVRO_ROW))
    registry.requests.clear()
    for schema_id in [*[777] * 500, *range(1000, 1500)]:
        with pytest.raises(Refusal, match=f"does not know the schema id {schema_id}"):
            read(schema_id.to_bytes(5) + b"\2F")
    assert len(registry.requests) == 2 * 20
    assert read(registry.serializer(READING | {"name": "Newer"})(AVRO_ROW)).period == FIRST


@pytest.mark.parametrize("may_list_subjects", [True, False])
def test_one_schema_that_is_withheld_is_a_dead_letter_if_the_login_works_otherwise(registry, may_list_subjects):
    registry.client.register_schema("row", Schema(json.dumps(READING), "AVRO"))
    envelope = record_schema("Change", op="string", after="Reading")
    referring = registry.serializer(envelope, [SchemaReference("Reading", "row", 1)])({"op": "c", "after": AVRO_ROW})
    read, good = reader(schema_registry_url=registry.url), registry.serializer(READING)(AVRO_ROW)
    registry.forbids = lambda path: (
        "/777" in path or path.startswith("/subjects/" if may_list_subjects else "/subjects")
    )
    if not may_list_subjects:
        read(good)
    for value in (*(schema_id.to_bytes(5) + b"\2F" for schema_id in (777, 2**31, 2**32 - 1)), referring):
        with pytest.raises(Refusal) as refusal:
            read(value)
        assert refusal.value.reason == "unknown_schema"
    assert read(good).period == FIRST
    registry.forbids = lambda path: True
    with pytest.raises(Blocked, match="403"):
        read((778).to_bytes(5) + b"\2F")


def test_one_id_may_name_another_schema_on_each_topic(registry):
    action = record_schema("Action", farm_id="string", period_start=MICROS, side="string", volume_mwh="double")
    bid = registry.serializer(action)({"farm_id": "F", "period_start": AVRO_ROW["ts"], "side": "bid", "volume_mwh": 4})
    registry.contexts["wind.balancing-value"] = [registry.schemas.pop()]
    value, read = registry.serializer(READING)(AVRO_ROW), reader(schema_registry_url=registry.url)
    assert value[:5] == bid[:5]
    assert (read(value).power, read(bid, topic="wind.balancing").volume) == (62.0005, 4)


def test_a_schema_that_is_not_under_its_topics_subject_is_found_by_its_id(registry):
    registry.contexts["wind.metering-value"] = []
    assert reader(schema_registry_url=registry.url)(registry.serializer(READING)(AVRO_ROW)).period == FIRST


@pytest.mark.parametrize(
    ("prefix", "header", "detail"),
    [
        (b"", "__value_schema_id", "header __value_schema_id.*PrefixSchemaIdSerializer"),
        (b"\0", "apicurio.value.globalId", "header apicurio.value.globalId.*headers.enabled=false"),
        (b"\1" + bytes(range(16)), None, "GUID.*PrefixSchemaIdSerializer"),
        (b"\3\0" + bytes(range(16)), None, "AWS Glue"),
        (b"\3\5" + bytes(range(16)), None, "AWS Glue"),
        ((7).to_bytes(9), None, "Apicurio's 8-byte.*as-confluent=true"),
    ],
)
def test_a_framing_that_is_not_read_is_named_with_its_fix(registry, prefix, header, detail):
    value = prefix + registry.serializer(READING)(AVRO_ROW)[5:]
    for read in (reader(), reader(schema_registry_url=registry.url)):
        with pytest.raises(Refusal, match=detail):
            read(value, header=header)
        assert read(ROW, header=header).period == FIRST


@pytest.mark.parametrize("form", ["json", "avro"])
def test_debeziums_milliseconds_with_no_zone_are_refused_only_as_the_readings_time(registry, form):
    def written(name_of_ts):
        names = {"ts": name_of_ts, "updated": "io.debezium.time.Timestamp"}
        row = {"site_code": "F", "ts": FIRST * 1_800_000, "updated": 2**63 - 1, "active_power_kw": 5}
        if form == "json":
            return {"schema": {"fields": [{"field": key, "name": name} for key, name in names.items()]}, "payload": row}
        times = {key: ["null", {"type": "long", "connect.name": name}] for key, name in names.items()}
        return registry.serializer(record_schema(site_code="string", active_power_kw="int", **times))(row)

    read = reader(schema_registry_url=registry.url)
    assert read(written("a.bigint")).period == FIRST
    with pytest.raises(Refusal, match="has no zone"):
        read(written("io.debezium.time.Timestamp"))


@pytest.mark.parametrize("ending", [".000Z", ".0Z", ".000000+00:00", "Z"])
def test_base64_that_is_all_digits_is_refused_from_debezium_whatever_the_columns_precision(ending):
    row = ROW | {"ts": f"2024-01-01T00:00:00{ending}", "active_power_kw": "1234"}
    for value in ({"op": "r", "after": row}, row | {"__op": "r"}, *[row] * (ending != "Z")):
        with pytest.raises(Refusal, match=r"decimal\.handling\.mode"):
            reader()(value)
    assert reader(metering_fields="")({"farm_id": "F", "period_start": row["ts"], "power_kw": "1234"}).power == 1.234


def test_a_registry_that_is_down_or_refuses_makes_no_dead_letter_and_shows_no_password(registry, caplog):
    value, _ = registry.serializer(READING)(AVRO_ROW), caplog.set_level("DEBUG")
    read, registry.is_down = reader(schema_registry_url=registry.url), True
    with pytest.raises(RegistryAway) as away:
        read(value)
    registry.is_down = False
    assert read(value).period == FIRST
    for wrong in (registry.url.replace("desk", "other"), registry.url + "/elsewhere"):
        with pytest.raises(Blocked) as refused:
            reader(schema_registry_url=wrong)(value)
    assert "staple" not in f"{away.value} {refused.value} {caplog.text}"


def test_tls_and_a_login_come_from_the_settings(registry, monkeypatch):
    request = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out ca.pem -subj /CN=registry -addext"
    subprocess.run([*request.split(), "subjectAltName=IP:127.0.0.1"], check=True, capture_output=True)
    tls, value = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), registry.serializer(READING)(AVRO_ROW)
    tls.load_cert_chain("ca.pem", "key.pem")
    with running_registry(tls) as secure:
        secure.schemas = registry.schemas
        monkeypatch.setenv("GALECAST_SCHEMA_REGISTRY_URL", f"https://127.0.0.1:{secure.server_port}")
        monkeypatch.setenv("GALECAST_SCHEMA_REGISTRY_BASIC_AUTH_USER_INFO", LOGIN)
        with pytest.raises(RegistryAway, match="SSL_CA_LOCATION"):
            reader(schema_registry_properties=load_settings().schema_registry_properties)(value)
        monkeypatch.setenv("GALECAST_SCHEMA_REGISTRY_SSL_CA_LOCATION", "ca.pem")
        assert reader(schema_registry_properties=load_settings().schema_registry_properties)(value).period == FIRST
