"""A refused record, as it goes to the dead-letter topic."""

from galecast.farm.events import Refusal
from galecast.wire.records import Outgoing, Record
from galecast.wire.topics import Topics

REASONS = (
    *("malformed", "invalid", "oversized", "key_mismatch", "wrong_partition", "off_grid", "in_future"),
    *("too_late", "too_many_actions", "too_many_outlooks", "too_many_outages", "too_many_farms"),
    *("farm_failed", "is_portfolio", "deleted", "unknown_schema"),
)
MAX_DETAIL = 500
FRAMING_BYTES = 3000  # The headers and Kafka's own.


def dead_letter(topics: Topics, record: Record, refusal: Refusal) -> Outgoing:
    headers = {
        "reason": refusal.reason,
        "detail": refusal.detail[:MAX_DETAIL].encode(errors="replace").decode(),
        "topic": record.topic,
        "partition": str(record.partition),
        "offset": str(record.offset),
    }
    return Outgoing(topics.dead_letters, record.key, [record.value], headers)


def cut_to_fit(letter: Outgoing, limit: int) -> Outgoing:
    """A dead letter, shortened to its topic's limit. This is done at sending, as the limit may have been lowered."""
    key, [value] = letter.key, letter.values
    room = max(limit - FRAMING_BYTES, 0)
    if len(key or b"") + len(value or b"") <= room:
        return letter
    key = key and key[: room // 2]
    value = value and value[: room - len(key or b"")]
    return Outgoing(letter.topic, key, [value], {**(letter.headers or {}), "truncated": "true"})
