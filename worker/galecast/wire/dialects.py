"""Input records as other tools write them, put into the plain form. Only a form that has one meaning is taken."""

import codecs
import contextlib
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any, Protocol
from uuid import UUID

import msgspec

from galecast.farm.events import Refusal, Skipped
from galecast.settings import Settings
from galecast.wire import connect, fields, framing

# 1973 to 5138. Seconds and microseconds since 1970 lie outside, so neither can be mistaken for milliseconds.
MIN_EPOCH_MS, MAX_EPOCH_MS = 10**11, 10**14
MAX_EXACT_FLOAT = 2**53
UNREADABLE = (msgspec.DecodeError, UnicodeError, RecursionError)
NO_ZONE = "it has no zone. Make the column a timestamptz, or send times as text with a zone."

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_TIME_WITH_ZONE = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[-+]\d\d(?::?\d\d)?)", re.ASCII)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Schemas(Protocol):
    """A Schema Registry, as decoding needs it. `stream/registry.py` has the client."""

    def type_of(self, subject: str, schema_id: int) -> str: ...
    def read(self, subject: str, schema_id: int, data: bytes) -> Any: ...


class Dialects:
    """Reads keys and values in every form that the settings allow."""

    def __init__(self, settings: Settings, registry: Schemas | None) -> None:
        self._period_minutes, self._registry = settings.period_minutes, registry
        self._names = {"metering": settings.metering_fields, "balancing": settings.balancing_fields}

    def may_be_plain(self, kind: str, value: bytes) -> bool:
        """Whether a value can be taken at its word if it reads as a plain message. Debezium's marks begin with __."""
        return not (self._names.get(kind) or value[:1] == b"\0" or b'"__' in value)

    def plain_fields(self, kind: str, topic: str, value: bytes | None) -> Any:
        """A value's fields, under our names and in their plain types where they can be. The rest is left as it came."""
        document = self._unwrap(f"{topic}-value", b"null" if value is None else value)
        if (row := connect.row_of(document)) is None:
            raise Skipped("tombstone", "The record has no value.")
        if not isinstance(row, dict):
            return row
        names = self._names.get(kind)
        by_debezium = connect.is_by_debezium(document, has_own_names=bool(names))
        if names:
            row = fields.renamed(row, names, f"GALECAST_{kind.upper()}_FIELDS")
        for name in row.keys() & {*fields.AMOUNTS, "volume_mwh"}:
            connect.refuse_base64(name, row[name], by_debezium)
        _convert(row, _ITEM_CONVERTERS if kind == "outages" else _CONVERTERS)  # A notice may have a span's fields.
        for name in row.keys() & {"points", "spans"}:
            for item in row[name] if isinstance(row[name], list) else ():
                _convert(item, _ITEM_CONVERTERS)
        if kind == "metering":
            fields.as_plain_reading(row, self._period_minutes)
        return row

    def key(self, topic: str, key: bytes) -> Any:
        """What a key holds, once unwrapped: text, or a dict if it has several fields."""
        with contextlib.suppress(Refusal, *UNREADABLE):
            found = self._unwrap(f"{topic}-key", key)
            if isinstance(found, dict) and len(found) == 1:
                [found] = found.values()
            if isinstance(found := _id(found), str | dict):
                return found
        return key.decode(errors="replace")

    def _unwrap(self, subject: str, data: bytes) -> Any:
        schema_id, data = framing.split(data)
        if schema_id is not None:
            if self._registry and (kind := self._registry.type_of(subject, schema_id)) != "JSON":
                if kind == "AVRO":
                    return self._registry.read(subject, schema_id, data)
                raise Refusal(
                    "malformed", f"The record is Protobuf, with the schema id {schema_id}. Send Avro or JSON."
                )
            if not framing.looks_like_json(data):
                raise Refusal(
                    "malformed",
                    f"The record is Avro or Protobuf: it has Schema Registry's header, with the schema id {schema_id}, "
                    "and no JSON behind it. For Avro, set GALECAST_SCHEMA_REGISTRY_URL. Protobuf is not read.",
                )
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            data = data.decode("utf-16").encode()
        document = msgspec.json.decode(data.removeprefix(codecs.BOM_UTF8))
        if isinstance(document, dict) and document.keys() == {"schema", "payload"}:
            document = connect.with_logical_types(document["schema"], document["payload"])
            if isinstance(document, str) and document.lstrip().startswith("{"):  # From a connector that reads lines.
                document = msgspec.json.decode(document)
        return document


def key_text(key: bytes) -> str:
    """A key as text to show. It asks no registry, so an Avro key is shown as its bytes."""
    found = Dialects(Settings.model_construct(), None).key("", key)
    return found if isinstance(found, str) else ", ".join(map(str, found.values()))


def _convert(row: Any, converters: dict[str, Callable[[Any], Any]]) -> None:
    for name in row.keys() & converters.keys() if isinstance(row, dict) else ():
        row[name] = converters[name](row[name])


def _id(value: Any) -> Any:
    return str(value) if type(value) in (int, UUID) else value


def _number(value: Any) -> Any:
    if isinstance(value, dict) and value.keys() == {"scale", "value"}:  # Debezium's form of a numeric with no scale.
        return connect.decimal(value["value"], value["scale"])
    is_number = isinstance(value, Decimal) or (isinstance(value, str) and _NUMBER.fullmatch(value.strip()))
    return float(value) if is_number else value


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
    if isinstance(value, connect.LocalTimestamp) or (isinstance(value, datetime) and not value.tzinfo):
        raise Refusal("invalid", f"A time is a local timestamp: {NO_ZONE}")
    if isinstance(value, datetime):
        return value
    value = _number(value)
    if type(value) in (int, float):
        if value >= MAX_EPOCH_MS:
            cause = "A time is in microseconds, and not milliseconds. Debezium writes a `timestamp` column so, since"
            raise Refusal("invalid", f"{cause} {NO_ZONE}")
        if not value >= MIN_EPOCH_MS:
            raise Refusal("invalid", "A time that is a number must be in milliseconds since 1970.")
        return _EPOCH + timedelta(milliseconds=value)
    if isinstance(value, str) and (match := _TIME_WITH_ZONE.fullmatch(value)):
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(match[1] + match[2])
    return value


_CONVERTERS: dict[str, Callable[[Any], Any]] = {
    "farm_id": _id,
    "outage_id": _id,
    "period_start": _time,
    "period_end": _time,
    "available_at": _time,
    "wind_speed_ms": _number,
    "wind_direction_deg": _number,
    "interval_minutes": _count,
    "parts_mw": _numbers,
    **dict.fromkeys(fields.AMOUNTS, _number),
    "unavailable_mw": _number,
    "capacity_mw": _number,
    "available_mw": _number,
    "volume_mwh": _number,
    "learn_capacity": _flag,
    "curtailed": _flag,
    "derived": _flag,
    "revision": _revision,
    "action_id": _action_id,
    "side": _side,
}
_ITEM_CONVERTERS = _CONVERTERS | dict.fromkeys(("time", "start", "end"), _time)  # For a point or a span.
