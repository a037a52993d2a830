"""The bytes that a schema registry's serializer puts before a key or a value. Only Confluent's five are read."""

import re

from galecast.farm.events import Refusal

PREFIX_BYTES = 5  # A zero, then the schema's id.
GUID_BYTES = 16

CONFLUENT_ADVICE = "Set key.schema.id.serializer and value.schema.id.serializer back to PrefixSchemaIdSerializer."
APICURIO_ADVICE = (
    "Give its serializer apicurio.registry.headers.enabled=false, apicurio.registry.as-confluent=true and "
    "apicurio.registry.use-id=contentId, and point GALECAST_SCHEMA_REGISTRY_URL at the registry's /apis/ccompat/v7."
)
# The headers in which a serializer may put a value's schema id, each with the way to stop it.
ID_HEADERS = {
    "__value_schema_id": CONFLUENT_ADVICE,
    "apicurio.value.globalId": APICURIO_ADVICE,
    "apicurio.value.contentId": APICURIO_ADVICE,
}
_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*(\{\s*["}]|".*"\s*$)')


def looks_like_json(data: bytes) -> bool:
    return bool(_JSON.match(data))


def split(data: bytes) -> tuple[int | None, bytes]:
    """The schema's id, if the data begins with one, and the rest. Any other framing is refused by its name."""
    if len(data) > 2 + GUID_BYTES and data.startswith((b"\3\0", b"\3\5")):
        raise Refusal(
            "malformed",
            "The record has the framing of AWS Glue Schema Registry, which is not read. Send plain JSON, or Avro "
            "through a registry that has Confluent's API.",
        )
    if len(data) > 1 + GUID_BYTES and data[0] == 1:
        raise Refusal("malformed", f"The record begins with a schema's GUID, in place of its id. {CONFLUENT_ADVICE}")
    if len(data) < PREFIX_BYTES or data[0] != 0:
        return None, data
    # The first five bytes of a long id are zeros, which would otherwise be taken for the id 0.
    if data.startswith(bytes(PREFIX_BYTES + 1)):
        raise Refusal("malformed", f"The record begins with Apicurio's 8-byte schema id. {APICURIO_ADVICE}")
    return int.from_bytes(data[1:PREFIX_BYTES]), data[PREFIX_BYTES:]


def refuse_id_in_header(header: str, value: bytes) -> None:
    """Refuse a value whose schema id is in this header, unless it is JSON, which can be read without its schema."""
    if not looks_like_json(value):
        raise Refusal("malformed", f"The record's schema id is in its header {header}. {ID_HEADERS[header]}")
