"""Reads the end of a topic, outside any consumer group."""

from collections.abc import Iterator

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from galecast.stream.kafka import Kafka, raise_error
from galecast.stream.topics import partition_count


def existing_messages(kafka: Kafka, topic: str, last: int | None = None) -> Iterator[Message]:
    """A topic's messages that exist now; with `last`, only that many offsets from the end of each partition."""
    topic_partitions = [(topic, partition) for partition in range(partition_count(kafka))]
    starts, ends = kafka.starts(topic_partitions), kafka.ends(topic_partitions)
    waiting = {each[1]: ends[each] for each in topic_partitions if starts[each] < ends[each]}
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
            yield message
    finally:
        consumer.close()
