"""Publishes a checkpointed batch together with its input offsets."""

import contextlib
import queue
import threading

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from galecast.stream.kafka import Kafka, Sender
from galecast.wire.records import Offsets, Outgoing


class Publisher:
    """Lives for one assignment of partitions."""

    def __init__(self, kafka: Kafka, consumer: Consumer, owner: str, predecessors: set[str]) -> None:
        self._consumer, self._timeout = consumer, 3 * kafka.timeout
        self._transactional = kafka.settings.delivery == "exactly-once"
        # Taken now: once this assignment has ended, the broker refuses offsets that carry its generation.
        self._membership = consumer.consumer_group_metadata()
        self._sender = Sender(kafka, owner if self._transactional else None)
        if self._transactional:
            for predecessor in predecessors:
                # Aborts a transaction that a dead worker left open, which would hold up subscribers until it timed
                # out. Only speed depends on this, and two successors may fence each other here.
                with contextlib.suppress(KafkaException):
                    kafka.producer(predecessor).init_transactions(kafka.timeout)
            self._sender.producer.init_transactions(self._timeout)

    def publish(self, outgoing: dict[int, list[Outgoing]], offsets: dict[int, Offsets]) -> None:
        positions = [TopicPartition(t, p, at) for p, topics in offsets.items() for t, at in topics.items()]
        producer = self._sender.producer
        if not self._transactional:
            self._send(outgoing)
            self._sender.flush()
            self._consumer.commit(offsets=positions, asynchronous=False)
            return
        producer.begin_transaction()
        try:
            self._send(outgoing)
            self._send_offsets(positions)
            producer.commit_transaction(self._timeout)
        except KafkaException:
            with contextlib.suppress(KafkaException):  # If this fails too, whoever claims the partition aborts it.
                producer.abort_transaction(1)
            raise

    def _send_offsets(self, positions: list[TopicPartition]) -> None:
        """librdkafka overlooks this call's timeout while the coordinator is down, so it gets a thread to abandon."""
        outcome: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()

        def work() -> None:
            try:
                self._sender.producer.send_offsets_to_transaction(positions, self._membership, self._timeout)
            except Exception as error:
                outcome.put(error)
            else:
                outcome.put(None)

        threading.Thread(target=work, daemon=True).start()
        try:
            error = outcome.get(timeout=self._timeout)
        except queue.Empty:
            error = KafkaException(KafkaError(KafkaError._TIMED_OUT, "the transaction coordinator did not answer"))
        if error:
            raise error

    def _send(self, outgoing: dict[int, list[Outgoing]]) -> None:
        send = self._sender.send
        for partition, groups in outgoing.items():
            for topic, key, values, headers, _ in groups:
                for value in values:
                    send(topic, key, value, partition, headers)
