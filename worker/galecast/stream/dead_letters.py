"""Dead letters: reading them back and sending them round again."""

import contextlib
import hashlib
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from galecast.farm.events import Refusal
from galecast.stream.kafka import Kafka, Sender
from galecast.stream.registry import registry_for
from galecast.stream.sample import existing_messages
from galecast.stream.topics import record_limits
from galecast.wire.dialects import UNREADABLE, Dialects, key_text
from galecast.wire.topics import Topics


class DeadLetter(NamedTuple):
    """A refused record, as it was read back from the topic of dead letters."""

    id: str  # Its partition and offset on the dead-letter topic.
    at: datetime
    key: bytes | None
    value: bytes | None
    headers: dict[str, str]

    @property
    def farm(self) -> str:
        return key_text(self.key or b"")


def read(kafka: Kafka, last: int | None = None) -> Iterator[DeadLetter]:
    """The dead letters that exist now; with `last`, only that many offsets from the end of each partition."""
    for message in existing_messages(kafka, Topics.of(kafka.settings).dead_letters, last):
        pairs = dict(message.headers() or {})
        headers = {name: v.decode(errors="replace") if isinstance(v, bytes) else v or "" for name, v in pairs.items()}
        at = datetime.fromtimestamp(message.timestamp()[1] / 1000, UTC)
        yield DeadLetter(f"{message.partition()}:{message.offset()}", at, message.key(), message.value(), headers)


def _plain_key(letter: DeadLetter, kind: str, topic: str, dialects: Dialects) -> bytes | None:
    with contextlib.suppress(Refusal, *UNREADABLE):
        fields = dialects.plain_fields(kind, topic, letter.value)
        if isinstance(fields, dict) and isinstance(farm_id := fields.get("farm_id"), str):
            return farm_id.encode()
    return letter.key


def resubmit(kafka: Kafka, letters: Iterable[DeadLetter]) -> tuple[int, int]:
    """Send dead letters to their topics again. Returns how many were sent and how many skipped."""
    topics, dialects = Topics.of(kafka.settings), Dialects(kafka.settings, registry_for(kafka.settings))
    kinds = {topic: kind for kind, topic in topics.by_kind.items()}
    sender, seen, skipped = Sender(kafka, min(record_limits(kafka, topics.required_inputs).values())), set(), 0
    for letter in letters:
        topic, identity = letter.headers.get("topic", ""), hashlib.sha256(letter.value or b"").digest()
        is_input = topic in topics.all_inputs
        if not is_input or not letter.value or "truncated" in letter.headers or identity in seen:
            skipped += 1
            continue
        seen.add(identity)
        sender.send(topic, _plain_key(letter, kinds.get(topic, ""), topic, dialects), letter.value)
    sender.flush()
    return len(seen), skipped
