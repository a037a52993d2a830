"""Avro records, read by their schemas in a Schema Registry. It needs the extra `avro`."""

import io
import json
import logging
import threading
import time
from typing import Any

from galecast.errors import Blocked, GalecastError, RegistryAway
from galecast.farm.events import Refusal
from galecast.settings import Settings

NO_SUCH_SCHEMA = 40403  # The registry's error code.
UNKNOWN_SECONDS = 60.0  # For this long, an id that the registry did not know is not asked for again.
# After so many unknown ids in that time, only those near a known one are asked for, since ids are given out in order.
MOST_UNKNOWN, NEAR_IDS = 20, 100
NUMERIC_PROPERTIES = "timeout", "cache.", "max.retries", "retries."
SETTINGS = "GALECAST_SCHEMA_REGISTRY_"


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
        self._schemas: dict[int, tuple[str, Any]] = {}  # Each one's type, and for Avro the parsed schema.
        self._unknown_until: dict[int, float] = {}

    def type_of(self, schema_id: int) -> str:
        """AVRO, JSON or PROTOBUF."""
        if schema_id not in self._schemas:
            with self._lock:
                self._schemas[schema_id] = self._fetch(schema_id)
        return self._schemas[schema_id][0]

    def read(self, schema_id: int, data: bytes) -> Any:
        """The value of an Avro record, by a schema whose type has been asked for."""
        try:
            return self._avro.schemaless_reader(io.BytesIO(data), self._schemas[schema_id][1], None)
        except Exception as error:  # Bytes that do not fit a schema can fail in almost any way.
            detail = f"The record does not fit its Avro schema, id {schema_id} ({type(error).__name__})."
            raise Refusal("malformed", f"{detail} Check that its producer uses this registry.") from None

    def _fetch(self, schema_id: int) -> tuple[str, Any]:
        now = time.monotonic()
        unknown = self._unknown_until = {each: until for each, until in self._unknown_until.items() if until > now}
        is_likely = len(unknown) < MOST_UNKNOWN or any(abs(schema_id - known) <= NEAR_IDS for known in self._schemas)
        if schema_id not in unknown and is_likely:
            if schema := self._ask(self._client.get_schema, schema_id):
                kind = schema.schema_type or "AVRO"
                return kind, self._parsed(schema_id, schema) if kind == "AVRO" else None
            unknown[schema_id] = now + UNKNOWN_SECONDS
        raise Refusal(
            "unknown_schema",
            f"The Schema Registry does not know the schema id {schema_id}, or was not asked amid a flood of unknown "
            "ids. Check that the producer uses this registry, and then run `galecast dead-letters resubmit`.",
        )

    def _parsed(self, schema_id: int, schema: Any) -> Any:
        try:
            return self._avro.parse_schema(json.loads(schema.schema_str), self._named_types(schema, {}, set()))
        except (ValueError, TypeError, KeyError, self._avro.schema.SchemaParseException) as error:
            raise Refusal("malformed", f"The Avro schema {schema_id} cannot be read: {error}. Mend it.") from None

    def _named_types(self, schema: Any, named: dict[str, Any], seen: set[tuple[str, int]]) -> dict[str, Any]:
        """Add the types of the schemas that this one refers to, and of those that they refer to."""
        for reference in schema.references or ():
            if (place := (reference.subject, reference.version)) not in seen:
                seen.add(place)
                referred = self._ask(self._client.get_version, *place, True).schema
                self._avro.parse_schema(json.loads(referred.schema_str), self._named_types(referred, named, seen))
        return named

    def _ask(self, request: Any, *arguments: object) -> Any:
        """The registry's answer, or None if it has no such schema id."""
        try:
            return request(*arguments)
        except Exception as error:  # The client lets those of its HTTP library through, and that varies by version.
            status = getattr(error, "http_status_code", None)
            if getattr(error, "error_code", None) == NO_SUCH_SCHEMA and len(arguments) == 1:
                return None
            if status and status < 500 and status not in (408, 429):
                raise Blocked(
                    f"the Schema Registry refused a request, with HTTP status {status}. Check {SETTINGS}URL, the "
                    "credentials, and their right to read schemas."
                ) from None
            cause = f"HTTP status {status}" if status else type(error).__name__
            advice = f"{SETTINGS}SSL_CA_LOCATION" if "CERTIFICATE" in str(error) else f"that it runs, and {SETTINGS}URL"
            raise RegistryAway(f"the Schema Registry does not answer ({cause}). Check {advice}.") from None


def registry_for(settings: Settings) -> Registry | None:
    """The registry that the settings name, if any."""
    return Registry(settings) if settings.schema_registry_url.get_secret_value() else None
