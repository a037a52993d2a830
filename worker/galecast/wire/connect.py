"""What Kafka Connect and Debezium write, as the fields of one row."""

import base64
import binascii
import re
from typing import Any

from galecast.farm.events import Refusal

DECIMAL = "org.apache.kafka.connect.data.Decimal"
DECIMAL_ADVICE = (
    "Set decimal.handling.mode=double on a Debezium connector, or decimal.format=NUMERIC on the converter; "
    "or send the schema too."
)
MOST_DECIMAL_BYTES, LARGEST_SCALE = 64, 100
_BASE64 = re.compile(r"([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=|[A-Za-z0-9+/]{4})")
# Debezium writes a column that has no zone, such as a `timestamp` or MySQL's DATETIME, as if it were in UTC.
LOCAL_TIMESTAMPS = tuple(f"io.debezium.time.{form}Timestamp" for form in ("", "Micro", "Nano", "Iso"))
_TIME_WITH_DECIMALS = re.compile(r".*:\d\d\.(\d+)(Z|[-+]\d\d:\d\d)")


class LocalTimestamp:
    """A stand-in for a time whose schema says that it has no zone. It matters only in a field that is read."""


def with_logical_types(schema: Any, payload: Any) -> Any:
    """A payload with the decimals and local timestamps that its schema names. Connect writes decimals in base64."""
    if not isinstance(schema, dict):
        return payload
    if schema.get("name") in LOCAL_TIMESTAMPS and payload is not None:
        return LocalTimestamp()
    if schema.get("name") == DECIMAL and isinstance(payload, str):
        if not isinstance(schema.get("parameters"), dict) or "scale" not in schema["parameters"]:
            raise Refusal("invalid", f"A decimal in base64 has no scale in its schema. {DECIMAL_ADVICE}")
        return decimal(payload, schema["parameters"]["scale"])
    if isinstance(payload, dict) and isinstance(fields := schema.get("fields"), list):
        of_field = {str(each.get("field")): each for each in fields if isinstance(each, dict)}
        return {name: with_logical_types(of_field.get(name), value) for name, value in payload.items()}
    if isinstance(payload, list):
        return [with_logical_types(schema.get("items"), each) for each in payload]
    return payload


def decimal(unscaled: Any, scale: Any) -> Any:
    """A decimal from its bytes, or their base64, and its scale. What is no decimal is given back as it came."""
    try:
        data = unscaled if isinstance(unscaled, bytes) else base64.b64decode(unscaled, validate=True)
        if len(data) <= MOST_DECIMAL_BYTES and abs(int(scale)) <= LARGEST_SCALE:
            return int.from_bytes(data, signed=True) / 10 ** int(scale)
    except (binascii.Error, TypeError, ValueError):
        pass
    return unscaled


def row_of(document: Any) -> Any:
    """The row in a Debezium change event, or else the document itself. A deleted row is refused."""
    if not isinstance(document, dict):
        return document
    operation = document["op"] if _is_envelope(document) else document.get("__op")
    if operation in ("d", "t") or document.get("__deleted") in ("true", True):
        raise Refusal(
            "deleted",
            "This row was deleted from its table. A deletion is no value, so what was sent before still stands. To "
            "change that, update the row.",
        )
    return document["after"] if _is_envelope(document) else document


def _is_envelope(document: dict[str, Any]) -> bool:
    return "op" in document and "after" in document


def is_by_debezium(document: dict[str, Any], has_own_names: bool) -> bool:
    """Whether Debezium seems to have written a row: by its envelope, its marks, or the decimals of its times.

    A time has as many decimals as its column, which is six by default. Other numbers count only under a company's own
    field names, because JavaScript and .NET also write decimals, in messages that were made for Galecast.
    """
    if _is_envelope(document) or any(name.startswith("__") for name in document):
        return True
    times = (_TIME_WITH_DECIMALS.fullmatch(each) for each in document.values() if isinstance(each, str))
    return any(has_own_names or (len(time[1]), time[2]) == (6, "Z") for time in times if time)


def refuse_base64(name: str, value: Any, by_debezium: bool) -> None:
    """Refuse an amount that may be a decimal in base64, whose scale is unknown without its schema."""
    if not (isinstance(value, str) and _BASE64.fullmatch(value)):
        return
    # Some base64 is all digits. Text like that is a number, unless Debezium wrote it.
    if by_debezium or not re.fullmatch(r"[+]?\d+([eE][+]?\d+)?", value):
        raise Refusal("invalid", f"{name} is {value[:40]!r}, which may be a decimal in base64. {DECIMAL_ADVICE}")
