"""Readings and actions as messages for the input topics."""

import hashlib
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

import msgspec
import numpy as np

from galecast.ingest.fetch import save_whole
from galecast.ingest.reader import Dataset
from galecast.jobs.progress import Bar, silent
from galecast.stream.kafka import Kafka, Sender
from galecast.stream.topics import partition_count, record_limits
from galecast.wire.messages import Balancing, Metering
from galecast.wire.topics import Topics

Message = Metering | Balancing


@lru_cache(maxsize=1024)
def _time(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def messages(data: Dataset) -> Iterator[Message]:
    """Actions first, so that each reading is corrected when it is first learned."""
    for farm_id, start, *rest in data.actions.iter_rows():
        yield Balancing(farm_id, _time(start), *rest)
    for farm_id, start, *rest in data.readings.iter_rows():
        yield Metering(farm_id, _time(start), *rest)


def send(kafka: Kafka, items: Iterable[Message], total: int, bar: Bar = silent) -> None:
    partition_count(kafka)
    topics = Topics.of(kafka.settings)
    sender = Sender(kafka, min(record_limits(kafka, topics.inputs).values()))
    previous = ""
    for done, message in enumerate(items):
        topic = topics.metering if isinstance(message, Metering) else topics.balancing
        if topic != previous or done % 50_000 == 0:
            sender.flush()  # Between topics, this puts the broker's timestamps in our order.
            bar("Sending", done, total)
        sender.send(topic, message.farm_id.encode(), msgspec.json.encode(message))
        previous = topic
    sender.flush()
    bar("Sending", total, total)


def send_new(kafka: Kafka, folder: Path, data: Dataset, bar: Bar) -> int:
    """Send the messages that this folder has not sent to these topics before: old repeats would be dead letters."""
    settings = kafka.settings
    names = settings.kafka_bootstrap_servers, settings.topic_prefix, settings.metering_topic, settings.balancing_topic
    target = " ".join(names).rstrip()
    sent_file = folder / f".sent-{hashlib.sha256(target.encode()).hexdigest()[:8]}"
    digests = (hashlib.blake2b(msgspec.json.encode(m), digest_size=8).digest() for m in messages(data))
    fingerprints = np.frombuffer(b"".join(digests), np.uint64)
    new = ~np.isin(fingerprints, np.frombuffer(sent_file.read_bytes() if sent_file.exists() else b"", np.uint64))
    send(kafka, (m for m, is_new in zip(messages(data), new, strict=True) if is_new), int(new.sum()), bar)
    save_whole(sent_file, fingerprints.tobytes())
    return int(new.sum())
