"""Avro records, read by their schemas in a Schema Registry. It needs the extra `avro`."""

import contextlib
import io
import json
import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from http import HTTPStatus
from typing import Any

from galecast.errors import Blocked, GalecastError, RegistryAway
from galecast.farm.events import Refusal
from galecast.settings import Settings
from galecast.wire import connect

NOT_FOUND_CODES = 40401, 40402, 40403  # The registry's error codes for a subject, a version and a schema.
LARGEST_ID = 2**31 - 1
LOCAL_TIMESTAMP = "galecast-local-timestamp"
UNKNOWN_SECONDS = 60.0  # For this long, an id that the registry did not know is not asked for again.
# After so many unknown ids in that time, only those near a known one are asked for, since ids are given out in order.
MOST_UNKNOWN, NEAR_IDS = 20, 100
NUMERIC_PROPERTIES = "timeout", "cache.", "max.retries", "retries."
SETTINGS = "GALECAST_SCHEMA_REGISTRY_"

Request = Callable[[], Any]


class _Refused(Blocked):
    """A request that the registry answered with a client error."""

    def __init__(self, status: int, code: int | None) -> None:
        super().__init__(
            f"the Schema Registry refused a request, with HTTP status {status}. Check {SETTINGS}URL, the credentials, "
            "and their right to read schemas."
        )
        self.status, self.code = status, code


class _Withheld(Exception):
    """The registry lacks one schema, or will not give it."""


class Registry:
    """A client that keeps every schema it has fetched. Its errors leave out the URL, which may hold a password."""

    def __init__(self, settings: Settings) -> None:
        try:
            import fastavro
            from confluent_kafka.schema_registry import SchemaRegistryClient
        except ImportError:
            raise GalecastError(f"{SETTINGS}URL needs the extra `avro`. Run: pip install 'galecast[avro]'.") from None
        for name in ("httpx", "httpx2", "httpcore", "httpcore2"):  # They log each URL.
            logging.getLogger(name).setLevel(logging.WARNING)
        # A service retries by itself, and must not be kept from its probes meanwhile.
        config: dict[str, Any] = {"timeout": settings.timeout_seconds, "max.retries": 0}
        for name, value in settings.schema_registry_properties.items():
            config[name] = int(value) if name.startswith(NUMERIC_PROPERTIES) and value.isdecimal() else value
        try:
            self._client = SchemaRegistryClient(config | {"url": settings.schema_registry_url.get_secret_value()})
        except (ValueError, TypeError, OSError) as error:
            cause = "its URL must start with http:// or https://" if "Invalid url" in str(error) else error
            raise GalecastError(f"the Schema Registry's settings are wrong: {cause}. Check {SETTINGS}*.") from None
        self._avro, self._lock = fastavro, threading.Lock()
        for underlying in ("long", "string"):
            fastavro.read.LOGICAL_READERS[f"{underlying}-{LOCAL_TIMESTAMP}"] = lambda *_: connect.LocalTimestamp()
        # Each context of a registry numbers its own schemas, so an id means something only beside a subject.
        self._schemas: dict[tuple[str, int], tuple[str, Any]] = {}  # Each one's type, and for Avro the parsed schema.
        self._unknown_until: dict[tuple[str, int], float] = {}
        self._last_granted: Request | None = None

    def type_of(self, subject: str, schema_id: int) -> str:
        """AVRO, JSON or PROTOBUF."""
        if (subject, schema_id) not in self._schemas:
            with self._lock:
                self._schemas[subject, schema_id] = self._fetch(subject, schema_id)
        return self._schemas[subject, schema_id][0]

    def read(self, subject: str, schema_id: int, data: bytes) -> Any:
        """The value of an Avro record, by a schema whose type has been asked for."""
        try:
            return self._avro.schemaless_reader(io.BytesIO(data), self._schemas[subject, schema_id][1], None)
        except Exception as error:  # Bytes that do not fit a schema can fail in almost any way.
            detail = f"The record does not fit its Avro schema, id {schema_id} ({type(error).__name__})."
            raise Refusal("malformed", f"{detail} Check that its producer uses this registry.") from None

    def _fetch(self, subject: str, schema_id: int) -> tuple[str, Any]:
        now = time.monotonic()
        unknown = self._unknown_until = {each: until for each, until in self._unknown_until.items() if until > now}
        is_likely = len(unknown) < MOST_UNKNOWN or any(abs(schema_id - known) <= NEAR_IDS for _, known in self._schemas)
        if (subject, schema_id) not in unknown and is_likely and schema_id <= LARGEST_ID:
            with contextlib.suppress(_Withheld):
                schema = self._schema(subject, schema_id)
                kind = schema.schema_type or "AVRO"
                return kind, self._parsed(schema_id, schema) if kind == "AVRO" else None
            unknown[subject, schema_id] = now + UNKNOWN_SECONDS
        raise Refusal(
            "unknown_schema",
            f"The Schema Registry does not know the schema id {schema_id}, withholds it or one that it refers to, or "
            "was not asked amid a flood of unknown ids. Check that the producer uses this registry and that Galecast "
            "may read its subject, and then run `galecast dead-letters resubmit`.",
        )

    def _schema(self, subject: str, schema_id: int) -> Any:
        try:
            return self._ask(partial(self._client.get_schema, schema_id, subject))
        except _Withheld:  # A producer may name its subjects after its records, and not after its topics.
            return self._ask(partial(self._client.get_schema, schema_id))

    def _parsed(self, schema_id: int, schema: Any) -> Any:
        try:
            return self._parse(schema, {}, set())
        except (ValueError, TypeError, KeyError, self._avro.schema.SchemaParseException) as error:
            raise Refusal("malformed", f"The Avro schema {schema_id} cannot be read: {error}. Mend it.") from None

    def _parse(self, schema: Any, named: dict[str, Any], seen: set[tuple[str, int]]) -> Any:
        """Parse a schema, after those that it refers to. `named` gathers the types of them all."""
        for reference in schema.references or ():
            if (place := (reference.subject, reference.version)) not in seen:
                seen.add(place)
                self._parse(self._ask(partial(self._client.get_version, *place, True)).schema, named, seen)
        return self._avro.parse_schema(json.loads(schema.schema_str, object_hook=_with_local_timestamp), named)

    def _ask(self, request: Request) -> Any:
        """The registry's answer. A refusal is one schema's fault only if the login works otherwise."""
        try:
            answer = _answer(request)
        except _Refused as refused:
            if refused.code in NOT_FOUND_CODES or (refused.status == HTTPStatus.FORBIDDEN and self._login_works()):
                raise _Withheld from None
            raise
        self._last_granted = request
        return answer

    def _login_works(self) -> bool:
        """Whether the registry grants some other request. Redpanda answers 403 for an id that it does not know."""
        self._client.clear_caches()
        for request in filter(None, (self._last_granted, self._client.get_subjects)):
            try:
                _answer(request)
            except _Refused as refused:
                if refused.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
                    continue
            return True
        return False


def _answer(request: Request) -> Any:
    try:
        return request()
    except Exception as error:  # The client lets those of its HTTP library through, and that varies by version.
        status = getattr(error, "http_status_code", None)
        if status and status < 500 and status not in (408, 429):
            raise _Refused(status, getattr(error, "error_code", None)) from None
        cause = f"HTTP status {status}" if status else type(error).__name__
        advice = f"{SETTINGS}SSL_CA_LOCATION" if "CERTIFICATE" in str(error) else f"that it runs, and {SETTINGS}URL"
        raise RegistryAway(f"the Schema Registry does not answer ({cause}). Check {advice}.") from None


def _with_local_timestamp(part: dict[str, Any]) -> dict[str, Any]:
    """A part of an Avro schema, with a logical type if Debezium has named it as a time with no zone."""
    return part | {"logicalType": LOCAL_TIMESTAMP} if part.get("connect.name") in connect.LOCAL_TIMESTAMPS else part


def registry_for(settings: Settings) -> Registry | None:
    """The registry that the settings name, if any."""
    return Registry(settings) if settings.schema_registry_url.get_secret_value() else None
