"""Time limits for the calls of librdkafka's that can wait for as long as a broker is away."""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition


def call_with_limit(call: Callable[[], object], seconds: float, complaint: str) -> None:
    """Make a call in a thread of its own, and raise a timeout with this text if it takes too long.

    The thread is then abandoned, so the caller must stop using the client.
    """
    outcome: Future[object] = Future()

    def work() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    if not wait([outcome], seconds).done:
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT, complaint))
    outcome.result()


class TimeLimitedConsumer(Consumer):
    """A consumer that waits at most `limit_seconds` to commit offsets or to close."""

    limit_seconds: float
    # Closing frees the client's memory, so it must not overtake a commit that was abandoned.
    in_use: threading.Lock

    def commit_offsets(self, offsets: list[TopicPartition]) -> None:
        self._call(lambda: self.commit(offsets=offsets, asynchronous=False))

    def close(self) -> None:
        """Close the consumer, or leave it to close later. Its group drops it anyway once its session has timed out."""
        with contextlib.suppress(KafkaException):
            self._call(super().close)

    def _call(self, call: Callable[[], object]) -> None:
        def in_turn() -> None:
            with self.in_use:
                call()

        call_with_limit(in_turn, self.limit_seconds, "the group's coordinator did not answer")
