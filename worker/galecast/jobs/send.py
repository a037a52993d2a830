"""Readings and actions as messages for the input topics."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from functools import lru_cache

import msgspec

from galecast.cli.bars import Bar, silent
from galecast.ingest.reader import Data
from galecast.stream.kafka import Kafka, Sender
from galecast.stream.topics import Topics, partition_count
from galecast.wire.messages import Balancing, Metering

Message = Metering | Balancing


@lru_cache(maxsize=1024)
def _time(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def messages(data: Data) -> Iterator[Message]:
    """Actions first, so that each reading is corrected when it is first learned."""
    for farm_id, start, *rest in data.actions.iter_rows():
        yield Balancing(farm_id, _time(start), *rest)
    for farm_id, start, *rest in data.readings.iter_rows():
        yield Metering(farm_id, _time(start), *rest)


def send(kafka: Kafka, items: Iterable[Message], total: int, bar: Bar = silent) -> None:
    partition_count(kafka)
    topics, sender, encode, previous = Topics.of(kafka.settings), Sender(kafka), msgspec.json.Encoder().encode, ""
    for done, message in enumerate(items):
        topic = topics.metering if isinstance(message, Metering) else topics.balancing
        if topic != previous or done % 50_000 == 0:
            sender.flush()  # Between topics, this puts the broker's timestamps in our order.
            bar("Sending", done, total)
        sender.send(previous := topic, message.farm_id.encode(), encode(message))
    sender.flush()
    bar("Sending", total, total)
