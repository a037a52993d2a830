"""Dead letters: reading them back and sending them round again."""

import hashlib
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import NamedTuple

import msgspec
from confluent_kafka import KafkaError, KafkaException, TopicPartition

from galecast.stream.kafka import Kafka, Sender
from galecast.stream.topics import partition_count
from galecast.wire.topics import Topics


class DeadLetter(NamedTuple):
    id: str  # Its partition and offset on the dead-letter topic.
    at: datetime
    key: bytes | None
    value: bytes | None
    headers: dict[str, str]

    @property
    def farm(self) -> str:
        return (self.key or b"").decode(errors="replace")


def read(kafka: Kafka, last: int | None = None) -> Iterator[DeadLetter]:
    """The dead letters that exist now; with `last`, only that many offsets from the end of each partition."""
    topic = Topics.of(kafka.settings).dead_letters
    lanes = [(topic, partition) for partition in range(partition_count(kafka))]
    starts, ends = kafka.starts(lanes), kafka.ends(lanes)
    waiting = {lane[1]: ends[lane] for lane in lanes if starts[lane] < ends[lane]}
    consumer = kafka.reader()
    try:
        begin = {p: max(starts[topic, p], end - last if last else 0) for p, end in waiting.items()}
        consumer.assign([TopicPartition(topic, partition, at) for partition, at in begin.items()])
        while waiting:
            if (message := consumer.poll(kafka.timeout)) is None:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
            error, partition, offset = message.error(), message.partition() or 0, message.offset() or 0
            if error and error.code() != KafkaError._PARTITION_EOF:
                raise KafkaException(error)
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


class _Named(msgspec.Struct):
    farm_id: str


def resubmit(kafka: Kafka, letters: Iterable[DeadLetter]) -> tuple[int, int]:
    """Returns how many were sent and how many skipped."""
    sender, inputs, seen, skipped = Sender(kafka), Topics.of(kafka.settings).inputs, set(), 0
    for letter in letters:
        topic, identity = letter.headers.get("topic"), hashlib.sha256(letter.value or b"").digest()
        if topic not in inputs or not letter.value or "truncated" in letter.headers or identity in seen:
            skipped += 1
            continue
        try:
            key: bytes | None = msgspec.json.decode(letter.value, type=_Named).farm_id.encode()
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            key = letter.key
        seen.add(identity)
        sender.send(topic, key, letter.value)
    sender.flush()
    return len(seen), skipped
