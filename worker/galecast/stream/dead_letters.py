"""Dead letters: reading them back and sending them round again."""

import contextlib
import hashlib
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from galecast.farm.events import Refusal
from galecast.stream.kafka import Kafka, Sender, raise_error
from galecast.stream.topics import partition_count, record_limits
from galecast.wire.dialects import UNREADABLE, key_text, plain_fields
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
    topic = Topics.of(kafka.settings).dead_letters
    topic_partitions = [(topic, partition) for partition in range(partition_count(kafka))]
    starts, ends = kafka.starts(topic_partitions), kafka.ends(topic_partitions)
    waiting = {
        topic_partition[1]: ends[topic_partition]
        for topic_partition in topic_partitions
        if starts[topic_partition] < ends[topic_partition]
    }
    consumer = kafka.reader()
    try:
        begin = {p: max(starts[topic, p], end - last if last else 0) for p, end in waiting.items()}
        consumer.assign([TopicPartition(topic, partition, at) for partition, at in begin.items()])
        while waiting:
            if (message := consumer.poll(kafka.timeout)) is None:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
            error, partition, offset = message.error(), message.partition() or 0, message.offset() or 0
            raise_error(message)
            if error or offset >= waiting.get(partition, 0):
                waiting.pop(partition, None)
                continue
            pairs = dict(message.headers() or {})
            headers = {
                name: v.decode(errors="replace") if isinstance(v, bytes) else v or "" for name, v in pairs.items()
            }
            at = datetime.fromtimestamp(message.timestamp()[1] / 1000, UTC)
            yield DeadLetter(f"{partition}:{offset}", at, message.key(), message.value(), headers)
    finally:
        consumer.close()


def _plain_key(letter: DeadLetter) -> bytes | None:
    with contextlib.suppress(Refusal, *UNREADABLE):
        fields = plain_fields(letter.value or b"")
        if isinstance(fields, dict) and isinstance(farm_id := fields.get("farm_id"), str):
            return farm_id.encode()
    return letter.key


def resubmit(kafka: Kafka, letters: Iterable[DeadLetter]) -> tuple[int, int]:
    """Send dead letters to their topics again. Returns how many were sent and how many skipped."""
    topics = Topics.of(kafka.settings)
    sender, seen, skipped = Sender(kafka, min(record_limits(kafka, topics.required_inputs).values())), set(), 0
    for letter in letters:
        topic, identity = letter.headers.get("topic", ""), hashlib.sha256(letter.value or b"").digest()
        is_input = topic in topics.all_inputs
        if not is_input or not letter.value or "truncated" in letter.headers or identity in seen:
            skipped += 1
            continue
        seen.add(identity)
        sender.send(topic, _plain_key(letter), letter.value)
    sender.flush()
    return len(seen), skipped
