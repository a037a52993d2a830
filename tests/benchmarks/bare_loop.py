"""The least that a transactional worker could do: for each record in, the same bytes out as Galecast sends."""

import itertools
import json
import sys
from pathlib import Path

from galecast.settings import load_settings
from galecast.stream.kafka import Kafka
from galecast.wire.topics import Topics

kafka = Kafka(load_settings())
names = Topics.of(kafka.settings)
outputs = itertools.cycle(
    [[(getattr(names, t), v.encode()) for t, v in group] for group in json.loads(Path(sys.argv[1]).read_text())]
)
consumer = kafka.consumer(f"galecast-{kafka.settings.topic_prefix}-run")
producer = kafka.producer(f"bare-{kafka.settings.topic_prefix}")
producer.init_transactions()


def from_start(consumer, partitions):
    for partition in partitions:
        partition.offset = 0
    consumer.assign(partitions)


consumer.subscribe([names.by_kind["metering"]], from_start)
while True:
    first = consumer.poll(1)
    batch = [
        message for message in ([first, *consumer.consume(4999, 0)] if first is not None else []) if not message.error()
    ]
    if batch:
        producer.begin_transaction()
        for message in batch:
            for topic, value in next(outputs):
                producer.produce(topic, value, message.key(), message.partition())
        positions = consumer.position(consumer.assignment())
        producer.send_offsets_to_transaction(positions, consumer.consumer_group_metadata())
        producer.commit_transaction()
