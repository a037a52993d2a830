"""Input records as other tools write them, put into the plain form. Only a form that has one meaning is taken."""

import codecs
import contextlib
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

import msgspec

from galecast.farm.events import Refusal

REGISTRY_HEADER_BYTES = 5  # A zero, then the schema's id.
CONNECT_DECIMAL = "org.apache.kafka.connect.data.Decimal"
# 1973 to 5138. Seconds and microseconds since 1970 lie outside, so neither can be mistaken for milliseconds.
MIN_EPOCH_MS, MAX_EPOCH_MS = 10**11, 10**14
MAX_EXACT_FLOAT = 2**53
UNREADABLE = (msgspec.DecodeError, UnicodeError, RecursionError)

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_TIME_WITH_ZONE = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[-+]\d\d(?::?\d\d)?)", re.ASCII)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def plain_fields(value: bytes) -> Any:
    """The record's JSON, unwrapped, with each field that can be in its plain type. The rest is left as it came."""
    fields = _unwrap(value)
    _convert(fields, _CONVERTERS)
    points = fields.get("points") if isinstance(fields, dict) else None
    for point in points if isinstance(points, list) else ():
        _convert(point, _CONVERTERS | {"time": _time})
    return fields


def _convert(fields: Any, converters: dict[str, Callable[[Any], Any]]) -> None:
    for name, to_plain in converters.items() if isinstance(fields, dict) else ():
        if name in fields:
            fields[name] = to_plain(fields[name])


def key_text(key: bytes) -> str:
    """The text of a key that is written as JSON; else that of its bytes."""
    with contextlib.suppress(Refusal, *UNREADABLE):
        if isinstance(text := _unwrap(key), str):
            return text
    return key.decode(errors="replace")


def _unwrap(data: bytes) -> Any:
    if len(data) >= REGISTRY_HEADER_BYTES and data[0] == 0:
        schema_id, data = int.from_bytes(data[1:REGISTRY_HEADER_BYTES]), data[REGISTRY_HEADER_BYTES:]
        if not re.match(rb'(\xef\xbb\xbf)?\s*(\{\s*["}]|".*"\s*$)', data):
            raise Refusal(
                "malformed",
                f"The record is Avro or Protobuf: it has Schema Registry's header, with the schema id {schema_id}, "
                "and no JSON behind it. Send JSON, with or without that header.",
            )
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    document = msgspec.json.decode(data.removeprefix(codecs.BOM_UTF8))
    if isinstance(document, dict) and document.keys() == {"schema", "payload"}:
        _refuse_base64_decimals(document["schema"], document["payload"])
        document = document["payload"]
        if isinstance(document, str) and document.lstrip().startswith("{"):  # From a connector that reads lines.
            document = msgspec.json.decode(document)
    return document


def _refuse_base64_decimals(schema: Any, payload: Any) -> None:
    """Refuse a decimal in base64, as Kafka Connect writes by default. Some look like other numbers."""
    described = schema.get("fields") if isinstance(schema, dict) else None
    if not (isinstance(described, list) and isinstance(payload, dict)):
        return
    for field in described:
        if isinstance(field, dict) and field.get("name") == CONNECT_DECIMAL:
            name = str(field.get("field"))
            if name in _CONVERTERS and isinstance(payload.get(name), str):
                raise Refusal("invalid", f"{name} is a decimal in base64. Set decimal.format=NUMERIC on the converter.")


def _number(value: Any) -> Any:
    return float(value) if isinstance(value, str) and _NUMBER.fullmatch(value.strip()) else value


def _whole(value: Any) -> Any:
    exact = isinstance(value, float) and value.is_integer() and abs(value) < MAX_EXACT_FLOAT
    return int(value) if exact else value


def _count(value: Any) -> Any:
    return _whole(_number(value))


def _numbers(value: Any) -> Any:
    return list(map(_number, value)) if isinstance(value, list) else value


def _revision(value: Any) -> Any:
    return 0 if value is None else _whole(_number(value))


def _action_id(value: Any) -> Any:
    """An action's id as text, so that 5001, 5001.0 and "5001" are one action."""
    value = "" if value is None else _whole(value)
    exact = type(value) is int or (type(value) is float and abs(value) < MAX_EXACT_FLOAT)
    return str(value) if exact else value


def _flag(value: Any) -> Any:
    return False if value is None else value


def _side(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _time(value: Any) -> Any:
    value = _number(value)
    if type(value) in (int, float):
        if not MIN_EPOCH_MS <= value < MAX_EPOCH_MS:
            raise Refusal("invalid", "A time that is a number must be in milliseconds since 1970.")
        return _EPOCH + timedelta(milliseconds=value)
    if isinstance(value, str) and (match := _TIME_WITH_ZONE.fullmatch(value)):
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(match[1] + match[2])
    return value


_CONVERTERS: dict[str, Callable[[Any], Any]] = {
    "period_start": _time,
    "available_at": _time,
    "wind_speed_ms": _number,
    "wind_direction_deg": _number,
    "interval_minutes": _count,
    "parts_mw": _numbers,
    "power_mw": _number,
    "capacity_mw": _number,
    "available_mw": _number,
    "volume_mwh": _number,
    "learn_capacity": _flag,
    "derived": _flag,
    "revision": _revision,
    "action_id": _action_id,
    "side": _side,
}
