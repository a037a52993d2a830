"""Kafka clients, configured one way, and the questions that we ask a cluster."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager, closing
from typing import Any, TypeVar

from confluent_kafka import (
    TIMESTAMP_LOG_APPEND_TIME,
    Consumer,
    ConsumerGroupTopicPartitions,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Message,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, OffsetSpec

from galecast.errors import Blocked, GalecastError
from galecast.settings import Settings
from galecast.stream.failures import AUTHENTICATION, KAFKA_ERRORS, REACHABLE, code_of, describe, on_topic
from galecast.stream.oauth import load_callback
from galecast.stream.time_limit import TimeLimitedConsumer
from galecast.waiting import Call, waiting_for
from galecast.wire.framing import ID_HEADERS
from galecast.wire.records import HISTORY_HEADER, Record

Client = TypeVar("Client", TimeLimitedConsumer, Producer, AdminClient)
TopicAndPartition = tuple[str, int]
PartitionOffsets = dict[TopicAndPartition, int]

MAX_RECORD_LIMIT, MIN_RECORD_LIMIT = 1_000_000, 4096
BATCH_FRAMING_BYTES = 500
# The admin client does not try these again by itself.
_LEADER_MOVING = (
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.FENCED_LEADER_EPOCH,
    KafkaError.UNKNOWN_LEADER_EPOCH,
    KafkaError.OFFSET_NOT_AVAILABLE,
    KafkaError._NOENT,  # None of the partitions has a leader, as when a broker was fenced for a long pause.
)
_NO_LEADER = KafkaError(KafkaError.LEADER_NOT_AVAILABLE, "a partition has no leader yet")
_OFFSETS_WITHHELD = KafkaError(
    KafkaError._TIMED_OUT,
    "it did not give the group's offsets. If the brokers are up and this goes on, a transaction is hanging on "
    "__consumer_offsets: end it with kafka-transactions.sh find-hanging, and then abort",
)
LEADER_RETRY_SECONDS = 0.2

# The guarantees rest on these, so they cannot be overridden.
_CONSUMER_RULES = {
    "group.protocol": "classic",
    # Only `range` gives one worker the same partition number of every topic.
    "partition.assignment.strategy": "range",
    "isolation.level": "read_committed",
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "error",
}
_PRODUCER_RULES = {"partitioner": "murmur2_random"}
_RESERVED = {*_CONSUMER_RULES, *_PRODUCER_RULES, "group.id", "transactional.id"}
_CONSUMER_DEFAULTS = {
    "session.timeout.ms": 10_000,
    "heartbeat.interval.ms": 1000,
    "fetch.wait.max.ms": 100,
    "fetch.queue.backoff.ms": 10,
    "queued.min.messages": 20_000,
    "queued.max.messages.kbytes": 16_384,
}
_PRODUCER_DEFAULTS = {"enable.idempotence": True, "compression.type": "lz4", "queue.buffering.max.kbytes": 65_536}


def waiting_for_kafka(request: str) -> AbstractContextManager[Call]:
    """Mark calls that wait for the brokers, so that a service's probes and log show if they do not answer."""
    return waiting_for("Kafka", request, REACHABLE)


class Kafka:
    """A cluster: it makes clients with our settings, and asks the brokers about offsets."""

    def __init__(self, settings: Settings) -> None:
        if not settings.kafka_bootstrap_servers:
            raise GalecastError(
                "GALECAST_KAFKA_BOOTSTRAP_SERVERS is not set. Give your brokers, or run `galecast local`."
            )
        if reserved := sorted(_RESERVED & settings.kafka_properties.keys()):
            raise GalecastError(f"Galecast sets the Kafka property {reserved[0]} itself. Remove it from the settings.")
        self.settings, self.timeout = settings, settings.timeout_seconds
        self.record_limit = MAX_RECORD_LIMIT
        self._oauth: dict[str, Any] = (
            {"oauth_cb": load_callback(settings.kafka_oauth_callback)} if settings.kafka_oauth_callback else {}
        )
        self._last_error: KafkaError | None = None
        self._admin: AdminClient | None = self._new_admin()

    def _new_admin(self) -> AdminClient:
        return self._client(AdminClient, {}, {"error_cb": self._remember})

    @property
    def admin(self) -> AdminClient:
        if self._admin is None:
            self._admin = self._new_admin()
        return self._admin

    def disconnect(self) -> None:
        """Drop the admin client, so that the next request goes over a new connection."""
        self._admin = self._last_error = None

    def lower_record_limit(self) -> None:
        """Lower the limit on a record's size after a refusal, for a user who may not read the topics' settings."""
        self.record_limit = max(self.record_limit // 2, MIN_RECORD_LIMIT)

    def _remember(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._last_error = error

    def root_cause(self, error: Exception) -> Exception:
        """The error behind this one, since a refused login reaches a request only as a timeout."""
        if self._admin is not None and isinstance(error, KAFKA_ERRORS):
            self._admin.poll(0)
            if code_of(self._last_error) in AUTHENTICATION:
                return KafkaException(self._last_error)
        return error

    def _client(self, kind: type[Client], defaults: dict[str, Any], rules: dict[str, Any]) -> Client:
        # Failures reach us as errors, which we word ourselves; librdkafka's own log would repeat them on stderr.
        common: dict[str, Any] = {
            "bootstrap.servers": self.settings.kafka_bootstrap_servers,
            "client.id": "galecast",
            "log_level": 0,
            "logger": logging.getLogger("galecast.librdkafka"),
            "reconnect.backoff.max.ms": 1000,
            "retry.backoff.ms": 10,
        }
        try:
            return kind({**common, **defaults, **self.settings.kafka_properties, **self._oauth, **rules})
        except KAFKA_ERRORS as error:
            if self._oauth and code_of(error) != KafkaError._INVALID_ARG:
                raise Blocked(
                    f"{self.settings.kafka_oauth_callback} gave no token. It must return the token and its expiry in "
                    "seconds since 1970. Check it, and the service that it asks."
                ) from None
            raise GalecastError(f"a GALECAST_KAFKA_ setting is wrong: {describe(error, self.settings)}.") from None

    def consumer(self, group: str, on_error: Callable[[KafkaError], None] | None = None) -> TimeLimitedConsumer:
        rules = {**_CONSUMER_RULES, "group.id": group, **({"error_cb": on_error} if on_error else {})}
        consumer = self._client(TimeLimitedConsumer, _CONSUMER_DEFAULTS, rules)
        consumer.limit_seconds, consumer.in_use = self.timeout, threading.Lock()
        return consumer

    def reader(self) -> Consumer:
        """A consumer for `assign`. It joins no group and commits nothing."""
        return self.consumer(f"{self.settings.group_prefix}-reader")

    def producer(self, transactional_id: str | None = None, record_limit: int = MAX_RECORD_LIMIT) -> Producer:
        # A topic's limit applies to a whole batch, and librdkafka does not split one that is refused.
        defaults = {**_PRODUCER_DEFAULTS, "batch.size": max(record_limit - BATCH_FRAMING_BYTES, 1)}
        rules = {"transactional.id": transactional_id} if transactional_id else {}
        return self._client(Producer, defaults, {**_PRODUCER_RULES, **rules})

    def check(self) -> "Kafka":
        try:
            self.admin.describe_cluster(request_timeout=self.timeout).result()
        except KafkaException as error:
            self.admin.poll(0)
            raise GalecastError(
                f"cannot reach Kafka at {self.settings.kafka_bootstrap_servers} "
                f"({describe(self._last_error or error, self.settings)}). Check that it is running, and check "
                "GALECAST_KAFKA_BOOTSTRAP_SERVERS and any TLS or SASL settings."
            ) from None
        return self

    def starts(self, topic_partitions: Iterable[TopicAndPartition]) -> PartitionOffsets:
        return self._offsets(topic_partitions, OffsetSpec.earliest(), committed=True)

    def ends(self, topic_partitions: Iterable[TopicAndPartition], committed: bool = True) -> PartitionOffsets:
        """The offsets at which a `read_committed` consumer would stop now; or else those past open transactions."""
        return self._offsets(topic_partitions, OffsetSpec.latest(), committed)

    def first_after(self, topic_partition: TopicAndPartition, timestamp: int) -> int:
        """The offset of the first record with a later timestamp, or the end."""
        end = self.ends([topic_partition], committed=False)[topic_partition]
        found = self._offsets([topic_partition], OffsetSpec.for_timestamp(timestamp + 1), committed=False, lowest=-1)[
            topic_partition
        ]
        return end if found < 0 else found

    def _offsets(
        self, topic_partitions: Iterable[TopicAndPartition], spec: Any, committed: bool, lowest: int = 0
    ) -> PartitionOffsets:
        request = {TopicPartition(*topic_partition): spec for topic_partition in topic_partitions}
        if not request:
            return {}
        level = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
        deadline = time.monotonic() + self.timeout
        while True:
            with waiting_for_kafka("a request for offsets"):
                replies = self.admin.list_offsets(request, isolation_level=level, request_timeout=self.timeout)
                errors: dict[str, object] = {
                    at.topic: error for at, reply in replies.items() if (error := reply.exception())
                }
            if not errors:
                offsets = {(at.topic, at.partition): reply.result().offset for at, reply in replies.items()}
                # While a partition changes leader, the answer can be negative with no error. That is not its end.
                errors = {topic: _NO_LEADER for (topic, _), offset in offsets.items() if offset < lowest}
            if not errors:
                return offsets
            for topic, cause in errors.items():
                if code_of(cause) not in _LEADER_MOVING or time.monotonic() > deadline:
                    raise on_topic(cause, "Describe", topic)
            time.sleep(LEADER_RETRY_SECONDS)
            self.admin.list_topics(timeout=self.timeout)  # Brings its idea of the leaders up to date.

    def group_offsets(self, group: str, topic_partitions: Collection[TopicAndPartition]) -> PartitionOffsets:
        with closing(self.consumer(group)) as consumer:
            return self.committed(consumer, topic_partitions) if topic_partitions else {}

    def set_group_offsets(self, group: str, offsets: PartitionOffsets) -> None:
        if not offsets:
            return
        request = ConsumerGroupTopicPartitions(
            group, [TopicPartition(*topic_partition, at) for topic_partition, at in offsets.items()]
        )
        reply = self.admin.alter_consumer_group_offsets([request], request_timeout=self.timeout)[group]
        for error in [reply.exception()] if reply.exception() else [at.error for at in reply.result().topic_partitions]:
            if code_of(error) == KafkaError.UNKNOWN_MEMBER_ID:
                raise GalecastError(f"the group {group} still has members. Stop the services first.")
            if error:
                raise on_topic(error, "Read", ", ".join({topic for topic, _ in offsets}))

    def committed(self, consumer: Consumer, topic_partitions: Iterable[TopicAndPartition]) -> PartitionOffsets:
        """The group's offsets, once no transaction on them is open. One that is absent or expired is negative."""
        try:
            found = consumer.committed(
                [TopicPartition(*topic_partition) for topic_partition in topic_partitions], timeout=self.timeout
            )
        except KafkaException as error:
            raise KafkaException(_OFFSETS_WITHHELD) if code_of(error) == KafkaError._TIMED_OUT else error from None
        for at in found:
            if at.error:
                raise on_topic(at.error, "Describe", at.topic)
        return {(at.topic, at.partition): at.offset for at in found}


def raise_error(message: Message) -> None:
    """Raise the error that a consumer's message holds, unless it only says that the end is reached."""
    if (error := message.error()) and error.code() != KafkaError._PARTITION_EOF:
        raise on_topic(error, "Read", message.topic() or "that is being read")


def record_of(message: Message) -> Record:
    kind, timestamp = message.timestamp()
    topic, partition, offset = message.topic() or "", message.partition() or 0, message.offset() or 0
    by_sender, id_header, history = kind != TIMESTAMP_LOG_APPEND_TIME, None, None
    if given := message.headers():
        headers = dict(given)
        id_header = next((name for name in headers if name in ID_HEADERS), None)
        history = value.decode(errors="replace") if isinstance(value := headers.get(HISTORY_HEADER), bytes) else None
    fields = timestamp, topic, partition, offset, message.key(), message.value(), by_sender, id_header, history
    return tuple.__new__(Record, fields)  # Record() is a Python function, which would take longer than all the rest.


class Sender:
    """A producer that waits when its queue is full, and raises if any record was not delivered."""

    def __init__(self, kafka: Kafka, record_limit: int = MAX_RECORD_LIMIT, transactional_id: str | None = None) -> None:
        self.producer = kafka.producer(transactional_id, record_limit)
        self._patience = 3 * kafka.timeout
        self._failures: list[Exception] = []
        # A transaction fails as a whole, so it needs no report for each record.
        self._report = None if transactional_id else self._delivered

    def _delivered(self, error: KafkaError | None, message: Message) -> None:
        if error:
            self._failures.append(on_topic(error, "Write", message.topic() or ""))

    def send(
        self, topic: str, key: bytes | None, value: bytes | None, partition: int = -1, headers: Any = None
    ) -> None:
        while True:
            try:
                return self.producer.produce(topic, value, key, partition, self._report, headers=headers)
            except BufferError:
                self.flush()
            except KafkaException as error:
                raise on_topic(error, "Write", topic) from None

    def flush(self) -> None:
        with waiting_for_kafka("a batch of records"):
            undelivered = self.producer.flush(self._patience)
        if undelivered:
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT, "the brokers did not take the records in time"))
        if self._failures:
            raise self._failures[0]
