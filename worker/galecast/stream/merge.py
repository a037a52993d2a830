"""One order for the records of several topics: by timestamp within each partition number."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from confluent_kafka import Consumer, Message, TopicPartition

from galecast.errors import GalecastError
from galecast.stream.batch import BATCH_KEYS, Batch
from galecast.stream.kafka import Kafka, PartitionOffsets, TopicAndPartition, raise_error, record_of
from galecast.wire.records import LastRead, Offsets, Record

POLL_SECONDS = 0.1
RECORD_OVERHEAD = 400  # What a buffered record costs beyond its bytes.
BUFFER_BYTES = 96 << 20  # Shared between the buffers. One that has its share is paused.
MIN_PARTITION_BYTES = 2 << 20
QUIET_RECORDS = 100


@dataclass
class _Buffer:
    """The records that have been fetched from one partition of one topic, and not yet taken."""

    fetched: int  # The offset after the last one seen.
    stop: int
    records: deque[Record] = field(default_factory=deque)
    size: int = 0
    paused: bool = False
    last: Record | None = None  # The newest that was fetched.


class Merge:
    """Buffers a consumer's records, and gives them out in order of timestamp within each partition number."""

    def __init__(self, consumer: Consumer, offsets: dict[int, Offsets], stops: PartitionOffsets | None = None) -> None:
        """Start reading at `offsets`, whose topics are in the order that breaks ties. Nothing past `stops` is read."""
        self._consumer = consumer
        self._partitions = {
            partition: {topic: _Buffer(at, stops[topic, partition] if stops else 2**63) for topic, at in topics.items()}
            for partition, topics in offsets.items()
        }
        self.buffers = {(t, p): buffer for p, buffers in self._partitions.items() for t, buffer in buffers.items()}
        self._share = max(BUFFER_BYTES // max(len(self.buffers), 1), MIN_PARTITION_BYTES)
        self._busy_passed_over = False
        consumer.assign([TopicPartition(*key, buffer.fetched) for key, buffer in self.buffers.items()])

    def add(self, message: Message) -> None:
        record = record_of(message)
        buffer = self.buffers.get((record.topic, record.partition))
        if message.error():
            raise_error(message)
            if buffer:  # The end may lie beyond the last record: transaction markers take up offsets too.
                buffer.fetched = min(max(buffer.fetched, record.offset), buffer.stop)
        elif buffer and (offset := record.offset) >= buffer.fetched:
            if offset < buffer.stop:
                buffer.records.append(record)
                buffer.size += len(record.value or b"") + RECORD_OVERHEAD
                buffer.last, buffer.fetched = record, offset + 1
            else:
                buffer.fetched = buffer.stop
            if (buffer.size > self._share or offset >= buffer.stop) and not buffer.paused:
                self._consumer.pause([TopicPartition(record.topic, record.partition)])
                buffer.paused = True

    def fetched(self) -> tuple[PartitionOffsets, dict[TopicAndPartition, LastRead]]:
        """How far each partition has been fetched, and the last record that it gave."""
        last_read = {
            key: LastRead.of(buffer.last, buffer.fetched) for key, buffer in self.buffers.items() if buffer.last
        }
        return {key: buffer.fetched for key, buffer in self.buffers.items()}, last_read

    @property
    def has_records(self) -> bool:
        return any(buffer.records for buffer in self.buffers.values())

    def take(self, batch: Batch, add: Callable[[Record], int]) -> int:
        """Pass on the records whose place in the order is certain, until the batch is full. Returns how many.

        `add` returns how much of the budget a record uses up.
        """
        count = 0
        for partition in self._in_turn() if batch.awaited is None else [batch.awaited]:
            buffers = self._partitions[partition]
            watched = [(buffer, buffer.fetched < batch.ends[topic, partition]) for topic, buffer in buffers.items()]
            if taken := _drain(
                [(buffer, behind) for buffer, behind in watched if behind or buffer.records], batch, add
            ):
                count += len(taken)
                batch.note(partition, taken)
                self._partitions[partition] = self._partitions.pop(partition)  # Others go first next time.
            has_more = partition in batch.last and any(behind for _, behind in watched)
            batch.awaited = partition if has_more and batch.may_wait else None
            if batch.awaited is not None:
                break
        for key, buffer in self.buffers.items():
            if buffer.paused and buffer.size < self._share // 2 and buffer.fetched < buffer.stop:
                self._consumer.resume([TopicPartition(*key)])
                buffer.paused = False
        return count

    def _in_turn(self) -> list[int]:
        """The partition numbers in the order to serve them.

        Quiet ones go first, and every other time alone, so that a flood delays them by one batch at most.
        """
        waiting = {
            p: sum(len(buffer.records) for buffer in buffers.values()) for p, buffers in self._partitions.items()
        }
        quiet = [p for p, count in waiting.items() if 0 < count <= QUIET_RECORDS]
        busy = [p for p, count in waiting.items() if count > QUIET_RECORDS]
        self._busy_passed_over = bool(quiet and busy) and not self._busy_passed_over
        return quiet if self._busy_passed_over else quiet + busy

    def release(self) -> None:
        """Resume the paused partitions, because librdkafka remembers a pause across rebalances."""
        self._consumer.resume([TopicPartition(*key) for key, buffer in self.buffers.items() if buffer.paused])

    def offsets(self) -> dict[int, Offsets]:
        """The offsets to resume at, so as to get every record that has not been taken."""
        return {
            partition: {
                topic: buffer.records[0].offset if buffer.records else buffer.fetched
                for topic, buffer in buffers.items()
            }
            for partition, buffers in self._partitions.items()
        }

    def lag(self, ends: PartitionOffsets) -> PartitionOffsets:
        return {(t, p): max(ends[t, p] - at, 0) for p, topics in self.offsets().items() for t, at in topics.items()}


def _drain(buffers: list[tuple[_Buffer, bool]], batch: Batch, add: Callable[[Record], int]) -> list[Record]:
    """Take records in order until the batch is full. Each buffer comes with whether it has more to fetch."""
    taken = []
    while batch.budget > 0 and batch.room > 0 and len(batch.keys) < BATCH_KEYS and (buffer := _earliest(buffers)):
        record = buffer.records.popleft()
        size = len(record.value or b"") + RECORD_OVERHEAD
        buffer.size -= size
        batch.room -= size
        batch.budget -= add(record)
        batch.keys.add(record.key)
        taken.append(record)
    return taken


def _earliest(buffers: list[tuple[_Buffer, bool]]) -> _Buffer | None:
    best = None
    for buffer, behind in buffers:
        if buffer.records:
            if best is None or buffer.records[0].timestamp < best.records[0].timestamp:
                best = buffer
        elif behind:
            return None
    return best


def poll(consumer: Consumer, wait: float, limit: int) -> Iterator[Message]:
    """The messages that have been fetched. It waits only for the first.

    One at a time, since the batch call can return records from before a rebalance together with those after it.
    """
    for _ in range(limit):
        if (message := consumer.poll(wait)) is None:
            return
        yield message
        wait = 0


def _take_records(merge: Merge, batch: Batch) -> list[Record]:
    records = []

    def add(record: Record) -> int:
        records.append(record)
        return 1

    merge.take(batch, add)
    return records


def read_range(kafka: Kafka, partition: int, starts: Offsets, ends: Offsets) -> Iterator[tuple[list[Record], Offsets]]:
    """Batches of one partition number's records between two sets of offsets, each with the offsets after it."""
    if all(starts[topic] >= ends[topic] for topic in starts):
        return
    stops, limit = {(topic, partition): end for topic, end in ends.items()}, kafka.settings.batch_size
    consumer = kafka.reader()
    try:
        merge = Merge(consumer, {partition: starts}, stops)
        wait, waited = POLL_SECONDS, 0.0
        while any(merge.lag(stops).values()):
            # No rebalance can come, and the batch call spares a scramble for the GIL after each message.
            for message in consumer.consume(limit, 0) or poll(consumer, wait, 1):
                merge.add(message)
                waited = 0.0
            records = _take_records(merge, Batch(stops, limit))
            wait, waited = (0.0, 0.0) if records else (POLL_SECONDS, waited + POLL_SECONDS)
            if records:
                yield records, merge.offsets()[partition]
            elif waited > 3 * kafka.timeout:
                raise GalecastError("Kafka stopped sending records. Check the brokers, and run the command again.")
    finally:
        consumer.close()
