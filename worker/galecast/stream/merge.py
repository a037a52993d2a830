"""One order for the records of several topics: by timestamp within each partition number."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from confluent_kafka import Consumer, Message, TopicPartition

from galecast.errors import GalecastError
from galecast.stream.batch import BATCH_KEYS, Batch
from galecast.stream.kafka import Kafka, Lane, LaneOffsets, raise_error, record_of
from galecast.wire.records import LastRead, Offsets, Record

POLL_SECONDS = 0.1
RECORD_OVERHEAD = 400  # What a buffered record costs beyond its bytes.
BUFFER_BYTES = 96 << 20  # Shared between the lanes. One that has its share is paused.
MIN_LANE_BYTES = 2 << 20
QUIET_RECORDS = 100


@dataclass
class _Lane:
    fetched: int  # The offset after the last one seen.
    stop: int
    records: deque[Record] = field(default_factory=deque)
    size: int = 0
    paused: bool = False
    last: Record | None = None  # The newest that was fetched.


class Merge:
    def __init__(self, consumer: Consumer, offsets: dict[int, Offsets], stops: LaneOffsets | None = None) -> None:
        """Start reading at `offsets`, whose topics are in the order that breaks ties. Nothing past `stops` is read."""
        self._consumer = consumer
        self._partitions = {
            partition: {topic: _Lane(at, stops[topic, partition] if stops else 2**63) for topic, at in topics.items()}
            for partition, topics in offsets.items()
        }
        self.lanes = {(t, p): lane for p, lanes in self._partitions.items() for t, lane in lanes.items()}
        self._share = max(BUFFER_BYTES // max(len(self.lanes), 1), MIN_LANE_BYTES)
        self._busy_passed_over = False
        consumer.assign([TopicPartition(*key, lane.fetched) for key, lane in self.lanes.items()])

    def add(self, message: Message) -> None:
        record = record_of(message)
        lane = self.lanes.get((record.topic, record.partition))
        if message.error():
            raise_error(message)
            if lane:  # The end may lie beyond the last record: transaction markers take up offsets too.
                lane.fetched = min(max(lane.fetched, record.offset), lane.stop)
        elif lane and (offset := record.offset) >= lane.fetched:
            if offset < lane.stop:
                lane.records.append(record)
                lane.size += len(record.value or b"") + RECORD_OVERHEAD
                lane.last, lane.fetched = record, offset + 1
            else:
                lane.fetched = lane.stop
            if (lane.size > self._share or offset >= lane.stop) and not lane.paused:
                self._consumer.pause([TopicPartition(record.topic, record.partition)])
                lane.paused = True

    def fetched(self) -> tuple[LaneOffsets, dict[Lane, LastRead]]:
        """How far each lane has been fetched, and the last record that it gave."""
        last_read = {key: LastRead.of(lane.last, lane.fetched) for key, lane in self.lanes.items() if lane.last}
        return {key: lane.fetched for key, lane in self.lanes.items()}, last_read

    @property
    def has_records(self) -> bool:
        return any(lane.records for lane in self.lanes.values())

    def take(self, batch: Batch, add: Callable[[Record], int]) -> int:
        """Pass on the records whose place in the order is certain, until the batch is full. Returns how many.

        `add` returns how much of the budget a record uses up.
        """
        count = 0
        for partition in self._in_turn() if batch.awaited is None else [batch.awaited]:
            lanes = self._partitions[partition]
            watched = [(lane, lane.fetched < batch.ends[topic, partition]) for topic, lane in lanes.items()]
            if taken := _drain([(lane, behind) for lane, behind in watched if behind or lane.records], batch, add):
                count += len(taken)
                batch.note(partition, taken)
                self._partitions[partition] = self._partitions.pop(partition)  # Others go first next time.
            has_more = partition in batch.last and any(behind for _, behind in watched)
            batch.awaited = partition if has_more and batch.may_wait else None
            if batch.awaited is not None:
                break
        for key, lane in self.lanes.items():
            if lane.paused and lane.size < self._share // 2 and lane.fetched < lane.stop:
                self._consumer.resume([TopicPartition(*key)])
                lane.paused = False
        return count

    def _in_turn(self) -> list[int]:
        """Quiet partitions go first, and every other time alone, so that a flood delays them by one batch at most."""
        waiting = {p: sum(len(lane.records) for lane in lanes.values()) for p, lanes in self._partitions.items()}
        quiet = [p for p, count in waiting.items() if 0 < count <= QUIET_RECORDS]
        busy = [p for p, count in waiting.items() if count > QUIET_RECORDS]
        self._busy_passed_over = bool(quiet and busy) and not self._busy_passed_over
        return quiet if self._busy_passed_over else quiet + busy

    def release(self) -> None:
        """librdkafka remembers a pause across rebalances."""
        self._consumer.resume([TopicPartition(*key) for key, lane in self.lanes.items() if lane.paused])

    def offsets(self) -> dict[int, Offsets]:
        """Where to resume so as to get every record not yet taken."""
        return {
            partition: {
                topic: lane.records[0].offset if lane.records else lane.fetched for topic, lane in lanes.items()
            }
            for partition, lanes in self._partitions.items()
        }

    def lag(self, ends: LaneOffsets) -> LaneOffsets:
        return {(t, p): max(ends[t, p] - at, 0) for p, topics in self.offsets().items() for t, at in topics.items()}


def _drain(lanes: list[tuple[_Lane, bool]], batch: Batch, add: Callable[[Record], int]) -> list[Record]:
    """Each lane comes with whether it has more to fetch."""
    taken = []
    while batch.budget > 0 and batch.room > 0 and len(batch.keys) < BATCH_KEYS and (lane := _earliest(lanes)):
        record = lane.records.popleft()
        size = len(record.value or b"") + RECORD_OVERHEAD
        lane.size -= size
        batch.room -= size
        batch.budget -= add(record)
        batch.keys.add(record.key)
        taken.append(record)
    return taken


def _earliest(lanes: list[tuple[_Lane, bool]]) -> _Lane | None:
    best = None
    for lane, behind in lanes:
        if lane.records:
            if best is None or lane.records[0].timestamp < best.records[0].timestamp:
                best = lane
        elif behind:
            return None
    return best


def poll(consumer: Consumer, wait: float, limit: int) -> Iterator[Message]:
    """What has been fetched, waiting only for the first.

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
