"""Following a forecast topic, for `galecast tail`."""

from collections.abc import Callable, Generator
from contextlib import closing

import msgspec
import numpy as np
from confluent_kafka import TopicPartition

from galecast.stream.kafka import Kafka, raise_error
from galecast.stream.topics import partition_count
from galecast.wire.messages import Forecast


def follow(
    kafka: Kafka, topic: str, from_start: bool, on_ready: Callable[[], None]
) -> Generator[tuple[bytes | None, bytes], None, None]:
    topic_partitions = [(topic, partition) for partition in range(partition_count(kafka))]
    offsets = kafka.starts(topic_partitions) if from_start else kafka.ends(topic_partitions)
    with closing(kafka.reader()) as consumer:
        consumer.assign([TopicPartition(*topic_partition, offset) for topic_partition, offset in offsets.items()])
        on_ready()
        while True:
            if (message := consumer.poll(0.2)) is None:
                continue
            raise_error(message)
            if not message.error():
                yield message.key(), message.value() or b""


def summary(value: bytes) -> str:
    """The first and last steps: the median, and the range that holds 80%."""
    try:
        forecast = msgspec.json.decode(value, type=Forecast)
        parts = []
        for step in {step.step: step for step in (forecast.steps[0], forecast.steps[-1])}.values():
            low, median, high = np.interp([0.1, 0.5, 0.9], forecast.levels, step.quantiles_mw)
            parts.append(f"{step.period_start:%H:%M} {median:.1f} MW ({low:.1f} to {high:.1f})")
    except (msgspec.DecodeError, ValueError):
        return f"not a forecast: {value[:100]!r}"
    flags = f" revision {forecast.revision}" * (forecast.revision > 0) + " warming up" * forecast.warming_up
    flags += "".join(f" {flag.upper()}" for flag in forecast.flags)
    return f"{forecast.origin:%Y-%m-%d %H:%M}Z {forecast.farm_id} {forecast.model}{flags}: {', '.join(parts)}"
