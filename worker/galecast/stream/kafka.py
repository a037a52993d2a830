"""Kafka clients, configured one way, and the questions that we ask a cluster."""

import logging
from collections.abc import Iterable
from typing import Any, TypeVar

from confluent_kafka import Consumer, IsolationLevel, KafkaError, KafkaException, Message, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from galecast.errors import GalecastError
from galecast.settings import Settings

Client = TypeVar("Client", Consumer, Producer, AdminClient)
LaneOffsets = dict[tuple[str, int], int]  # An offset for each topic and partition.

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


class Kafka:
    def __init__(self, settings: Settings) -> None:
        if not settings.kafka_bootstrap_servers:
            raise GalecastError(
                "GALECAST_KAFKA_BOOTSTRAP_SERVERS is not set. Give your brokers, or run `galecast local`."
            )
        if reserved := sorted(_RESERVED & settings.kafka_properties.keys()):
            raise GalecastError(f"Galecast sets the Kafka property {reserved[0]} itself. Remove it from the settings.")
        self.settings, self.timeout = settings, settings.timeout_seconds
        self._last_error = ""
        self.admin = self._client(AdminClient, {}, {"error_cb": self._remember})

    def _remember(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._last_error = error.str()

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
            return kind({**common, **defaults, **self.settings.kafka_properties, **rules})
        except KafkaException as error:
            raise GalecastError(f"a GALECAST_KAFKA_ setting is wrong: {self.describe(error)}.") from None

    def describe(self, error: object) -> str:
        """An error's text, with any secret setting that it quotes blanked out."""
        cause = error.args[0] if isinstance(error, KafkaException) else error
        text = cause.str() if isinstance(cause, KafkaError) else str(cause)
        for name, value in self.settings.kafka_properties.items():
            if value and any(word in name for word in ("password", "secret", "key", "config")):
                text = text.replace(value, "***")
        return text

    def consumer(self, group: str) -> Consumer:
        return self._client(Consumer, _CONSUMER_DEFAULTS, {**_CONSUMER_RULES, "group.id": group})

    def reader(self) -> Consumer:
        """A consumer for `assign`. It joins no group and commits nothing."""
        return self.consumer(f"{self.settings.group_prefix}-reader")

    def producer(self, transactional_id: str | None = None) -> Producer:
        rules = {"transactional.id": transactional_id} if transactional_id else {}
        return self._client(Producer, _PRODUCER_DEFAULTS, {**_PRODUCER_RULES, **rules})

    def check(self) -> "Kafka":
        try:
            self.partition_counts()
        except KafkaException as error:
            self.admin.poll(0)
            raise GalecastError(
                f"cannot reach Kafka at {self.settings.kafka_bootstrap_servers} "
                f"({self.describe(self._last_error or error)}). Check that it is running, and check "
                "GALECAST_KAFKA_BOOTSTRAP_SERVERS and any TLS or SASL settings."
            ) from None
        return self

    def partition_counts(self) -> dict[str, int]:
        # Asking for all topics cannot trigger a broker's automatic creation of a missing one.
        topics = self.admin.list_topics(timeout=self.timeout).topics
        return {name: len(topic.partitions) for name, topic in topics.items()}

    def starts(self, partitions: Iterable[tuple[str, int]]) -> LaneOffsets:
        return self._offsets(partitions, OffsetSpec.earliest())

    def ends(self, partitions: Iterable[tuple[str, int]]) -> LaneOffsets:
        """Where a `read_committed` consumer would stop now."""
        return self._offsets(partitions, OffsetSpec.latest())

    def _offsets(self, partitions: Iterable[tuple[str, int]], spec: Any) -> LaneOffsets:
        request = {TopicPartition(*partition): spec for partition in partitions}
        if not request:
            return {}
        level = IsolationLevel.READ_COMMITTED
        replies = self.admin.list_offsets(request, isolation_level=level, request_timeout=self.timeout)
        found = {(at.topic, at.partition): reply.result().offset for at, reply in replies.items()}
        # While a partition changes leader, the answer can be negative with no error. That must never pass for its end.
        if min(found.values()) < 0:
            raise KafkaException(KafkaError(KafkaError.LEADER_NOT_AVAILABLE, "a partition has no leader yet"))
        return found

    def committed(self, consumer: Consumer, partitions: Iterable[tuple[str, int]]) -> LaneOffsets:
        """The group's offsets, once no transaction on them is open. One that is absent or expired is negative."""
        found = consumer.committed([TopicPartition(*partition) for partition in partitions], timeout=self.timeout)
        for at in found:
            if at.error:
                raise KafkaException(at.error)
        return {(at.topic, at.partition): at.offset for at in found}


class Sender:
    """A producer that waits when its queue is full, and raises if any record was not delivered."""

    def __init__(self, kafka: Kafka, transactional_id: str | None = None) -> None:
        self.producer, self._patience = kafka.producer(transactional_id), 3 * kafka.timeout
        self._failures: list[KafkaError] = []
        # A transaction fails as a whole, so it needs no report for each record.
        self._report = None if transactional_id else self._delivered

    def _delivered(self, error: KafkaError | None, _: Message) -> None:
        if error:
            self._failures.append(error)

    def send(
        self, topic: str, key: bytes | None, value: bytes | None, partition: int = -1, headers: Any = None
    ) -> None:
        while True:
            try:
                return self.producer.produce(topic, value, key, partition, self._report, headers=headers)
            except BufferError:
                self.flush()

    def flush(self) -> None:
        if self.producer.flush(self._patience):
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT, "the brokers did not take the records in time"))
        if self._failures:
            raise KafkaException(self._failures[0])
