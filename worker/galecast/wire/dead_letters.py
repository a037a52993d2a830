"""A refused record, as it goes to the dead-letter topic."""

from galecast.farm.events import Refusal
from galecast.settings import Settings
from galecast.wire.records import Outgoing, Record
from galecast.wire.topics import Topics

REASONS = (
    *("malformed", "invalid", "oversized", "key_mismatch", "wrong_partition", "off_grid", "in_future"),
    *("too_late", "too_many_actions", "too_many_farms", "farm_failed"),
)
MAX_DETAIL = 500
FRAMING_BYTES = 3000  # The headers and Kafka's own.


def dead_letter(settings: Settings, record: Record, refusal: Refusal) -> Outgoing:
    headers = {
        "reason": refusal.reason,
        "detail": refusal.detail[:MAX_DETAIL].encode(errors="replace").decode(),
        "topic": record.topic,
        "partition": str(record.partition),
        "offset": str(record.offset),
    }
    key, value = record.key, record.value
    room = min(int(settings.kafka_properties.get("message.max.bytes", 10**6)), 10**6) - FRAMING_BYTES
    if len(key or b"") + len(value or b"") > room:
        key = key and key[: room // 2]
        value = value and value[: room - len(key or b"")]
        headers["truncated"] = "true"
    return Outgoing(Topics.of(settings).dead_letters, key, [None] if value is None else [value], headers)
