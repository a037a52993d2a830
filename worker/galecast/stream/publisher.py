"""Publishes a checkpointed batch together with its input offsets."""

import contextlib

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from galecast.errors import Blocked
from galecast.stream.failures import TOO_LARGE, code_of
from galecast.stream.kafka import Kafka, Sender
from galecast.stream.time_limit import TimeLimitedConsumer, call_with_limit
from galecast.stream.topics import record_limits
from galecast.wire.dead_letters import cut_to_fit
from galecast.wire.records import Offsets, Outgoing
from galecast.wire.topics import Topics


class Publisher:
    """Publishes batches with their offsets, for one assignment of partitions."""

    def __init__(self, kafka: Kafka, consumer: TimeLimitedConsumer, owner: str, predecessors: set[str]) -> None:
        self._kafka, self._consumer, self._timeout = kafka, consumer, 3 * kafka.timeout
        self._transactional = kafka.settings.delivery == "exactly-once"
        # Taken now: once this assignment has ended, the broker refuses offsets that carry its generation.
        self._membership = consumer.consumer_group_metadata()
        topics = Topics.of(kafka.settings)
        self._dead_letters = topics.dead_letters
        self._limits = record_limits(kafka, [*topics.scored, topics.dead_letters])
        self._sender = Sender(kafka, min(self._limits.values()), owner if self._transactional else None)
        if self._transactional:
            for predecessor in predecessors - {owner}:
                # Aborts a transaction that a dead worker left open, which would hold up subscribers until it timed
                # out. Only speed depends on this, and two successors may fence each other here.
                with contextlib.suppress(KafkaException):
                    kafka.producer(predecessor).init_transactions(kafka.timeout)
            self._sender.producer.init_transactions(self._timeout)

    def publish(self, outgoing: dict[int, list[Outgoing]], offsets: dict[int, Offsets]) -> None:
        positions = [TopicPartition(t, p, at) for p, topics in offsets.items() for t, at in topics.items()]
        try:
            if self._transactional:
                self._in_transaction(outgoing, positions)
            else:
                self._send(outgoing)
                self._sender.flush()
                self._consumer.commit_offsets(positions)
        except KafkaException as error:
            if code_of(error) in TOO_LARGE:
                self._kafka.lower_record_limit()
            raise

    def _in_transaction(self, outgoing: dict[int, list[Outgoing]], positions: list[TopicPartition]) -> None:
        producer = self._sender.producer
        producer.begin_transaction()
        try:
            self._send(outgoing)
            self._send_offsets(positions)
            producer.commit_transaction(self._timeout)
        except (KafkaException, Blocked) as error:
            # Sending says only that something failed earlier. Any transactional call says what.
            cause = self._earlier_failure() if code_of(error) == KafkaError._STATE else None
            with contextlib.suppress(KafkaException):  # If this fails too, whoever claims the partition aborts it.
                producer.abort_transaction(1)
            raise cause or error from None

    def _earlier_failure(self) -> KafkaException | None:
        try:
            self._sender.producer.begin_transaction()
        except KafkaException as error:
            return error
        return None

    def _send_offsets(self, positions: list[TopicPartition]) -> None:
        # librdkafka overlooks this call's own timeout while the coordinator is down.
        call_with_limit(
            lambda: self._sender.producer.send_offsets_to_transaction(positions, self._membership, self._timeout),
            self._timeout,
            "the transaction coordinator did not answer",
        )

    def _send(self, outgoing: dict[int, list[Outgoing]]) -> None:
        send = self._sender.send
        for source, groups in outgoing.items():
            for group in groups:
                if group.topic == self._dead_letters:
                    group = cut_to_fit(group, self._limits[group.topic])
                partition = source if group.partition is None else group.partition
                for value in group.values:
                    send(group.topic, group.key, value, partition, group.headers)
