"""Whether a partition is still the log that was read.

A broker that loses the tail of its log gives the same offsets to new records. Once those have passed the old offset,
nothing but the last record that was read can show it, so that record is looked for again.
"""

from contextlib import closing

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from galecast.stream.kafka import Kafka, Lane, LaneOffsets, raise_error, record_of
from galecast.wire.records import LastRead


def rewritten_lanes(kafka: Kafka, group: str, offsets: LaneOffsets, last_read: dict[Lane, LastRead]) -> list[Lane]:
    """Those that no longer hold what was read from them, up to these offsets. The group is not joined."""
    starts, ends = kafka.starts(offsets), kafka.ends(offsets, committed=False)
    rewritten = [lane for lane, offset in offsets.items() if offset > ends[lane]]
    # A record that retention has deleted proves nothing.
    waiting = {lane: last for lane, last in last_read.items() if lane not in rewritten and last.offset >= starts[lane]}
    if not waiting:
        return rewritten
    found_again = set()
    with closing(kafka.consumer(group)) as consumer:
        consumer.assign([TopicPartition(*lane, last.offset) for lane, last in waiting.items()])
        while waiting:
            if (message := consumer.poll(kafka.timeout)) is None:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT, "the brokers sent no records"))
            raise_error(message)
            record = record_of(message)
            lane = record.topic, record.partition
            if lane not in waiting:
                continue
            last = waiting[lane]
            at_end = message.error() or record.offset >= last.next_offset
            if not at_end and LastRead.of(record, last.next_offset) == last:
                found_again.add(lane)
                continue
            # Only transaction markers and aborted records lay between that record and the next offset.
            if not (at_end and lane in found_again):
                rewritten.append(lane)
            del waiting[lane]
            consumer.pause([TopicPartition(*lane)])
    return rewritten
