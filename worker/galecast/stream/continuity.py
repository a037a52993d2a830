"""Whether a partition is still the log that was read.

A broker that loses the tail of its log gives the same offsets to new records. Once those have passed the old offset,
nothing but the last record that was read can show it, so that record is looked for again.
"""

from contextlib import closing

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from galecast.stream.kafka import Kafka, PartitionOffsets, TopicAndPartition, raise_error, record_of
from galecast.wire.records import LastRead


def rewritten_partitions(
    kafka: Kafka, group: str, offsets: PartitionOffsets, last_read: dict[TopicAndPartition, LastRead]
) -> list[TopicAndPartition]:
    """The partitions that no longer hold what was read from them up to these offsets. It joins no group."""
    starts, ends = kafka.starts(offsets), kafka.ends(offsets, committed=False)
    rewritten = [topic_partition for topic_partition, offset in offsets.items() if offset > ends[topic_partition]]
    # A record that retention has deleted proves nothing.
    waiting = {
        topic_partition: last
        for topic_partition, last in last_read.items()
        if topic_partition not in rewritten and last.offset >= starts[topic_partition]
    }
    if not waiting:
        return rewritten
    found_again = set()
    with closing(kafka.consumer(group)) as consumer:
        consumer.assign([TopicPartition(*topic_partition, last.offset) for topic_partition, last in waiting.items()])
        while waiting:
            if (message := consumer.poll(kafka.timeout)) is None:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT, "the brokers sent no records"))
            raise_error(message)
            record = record_of(message)
            topic_partition = record.topic, record.partition
            if topic_partition not in waiting:
                continue
            last = waiting[topic_partition]
            at_end = message.error() or record.offset >= last.next_offset
            if not at_end and LastRead.of(record, last.next_offset) == last:
                found_again.add(topic_partition)
                continue
            # Only transaction markers and aborted records lay between that record and the next offset.
            if not (at_end and topic_partition in found_again):
                rewritten.append(topic_partition)
            del waiting[topic_partition]
            consumer.pause([TopicPartition(*topic_partition)])
    return rewritten
