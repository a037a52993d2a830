"""Following a forecast topic, for `galecast tail`."""

from collections.abc import Callable, Generator
from contextlib import closing
from datetime import datetime

import msgspec
import numpy as np
from confluent_kafka import TopicPartition

from galecast.errors import printable
from galecast.stream.kafka import Kafka, raise_error
from galecast.stream.topics import partition_count
from galecast.wire.messages import Forecast

SHOWN_STEPS = 12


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


def summary(value: bytes, now: datetime) -> str:
    """A forecast in a few lines: the median and the 80% range of up to a dozen steps that have not ended."""
    try:
        forecast = msgspec.json.decode(value, type=Forecast)
        period = (forecast.steps[0].period_start - forecast.origin) / forecast.steps[0].step
        coming = [step for step in forecast.steps if step.period_start + period > now] or forecast.steps
        lines = []
        for at in np.unique(np.linspace(0, len(coming) - 1, SHOWN_STEPS).round().astype(int)):
            low, median, high = np.interp([0.1, 0.5, 0.9], forecast.levels, coming[at].quantiles_mw)
            lines.append(f"  {coming[at].period_start:%a %H:%M} {median:8.1f} MW  ({low:.1f} to {high:.1f})")
    except (msgspec.DecodeError, ValueError):
        return f"not a forecast: {value[:100]!r}"
    notes = f" revision {forecast.revision}" * (forecast.revision > 0) + " warming up" * forecast.warming_up
    notes += "".join(f" {flag.upper()}" for flag in forecast.flags)
    notes += " (all of it is past)" * (coming[-1].period_start + period <= now)
    return "\n".join(
        [printable(f"{forecast.origin:%Y-%m-%d %H:%M}Z {forecast.farm_id} {forecast.model}{notes}:"), *lines]
    )
