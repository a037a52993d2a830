"""The consume, checkpoint, publish loop that every service runs.

The database is the record of what has been consumed. When a server fails, the service leaves its group and starts
again from the database, on fresh connections. So there is one recovery path, and it is the one that every start takes.
"""

import contextlib
import logging
import threading
import time
from functools import cache, partial

from confluent_kafka import Consumer, KafkaError, TopicPartition
from sqlalchemy import Engine

from galecast.errors import GalecastError
from galecast.services import metrics
from galecast.services.assignment import Assignment
from galecast.services.checks import check_start
from galecast.services.failures import SERVER_ERRORS, diagnose
from galecast.services.health import Health
from galecast.services.layout import verify_layout
from galecast.services.roles import Role
from galecast.services.service import Service
from galecast.store import deployment
from galecast.stream.failures import KAFKA_ERRORS
from galecast.stream.kafka import Kafka, Sender, raise_error, waiting_for_kafka
from galecast.stream.merge import poll
from galecast.stream.time_limit import TimeLimitedConsumer

IDLE_SECONDS = 0.2
IDLE_CHECK_SECONDS = 5.0
MAX_BACKOFF_SECONDS = 5.0
GATHERED_AT_ONCE = 250  # More would fill the buffers, and a partition that is paused is slow to fetch again.

log = logging.getLogger(__name__)


class Loop:
    """Runs one service: it polls for records, checkpoints each batch in the database, and then publishes it."""

    def __init__(
        self,
        kafka: Kafka,
        engine: Engine,
        service: Service,
        stopping: threading.Event | None = None,
        health: Health | None = None,
    ) -> None:
        self.kafka, self.engine, self.service = kafka, engine, service
        self.health, self.stopping = health or Health(kafka.timeout), stopping or threading.Event()
        self._consumer: TimeLimitedConsumer | None = None
        self._assignment: Assignment | None = None
        self._sender: Sender | None = None
        self._owner = ""  # Our name in the database, and our transactional id.
        self._owned: list[int] | None = None
        self._has_started = self._broker_was_away = False
        self._backoff = self._next_check = 0.0

    def run(self, exit_at_end: bool = False) -> None:
        while not self.stopping.is_set():
            self.health.beat()
            try:
                return self._consume(exit_at_end)
            except SERVER_ERRORS as error:
                self._fail(error, may_wait=self._has_started and not exit_at_end)

    def _fail(self, error: Exception, may_wait: bool) -> None:
        failure = diagnose(self.kafka.root_cause(error), self.kafka.settings)
        self.health.fail(failure)
        self._backoff = min(2 * self._backoff + 0.1, MAX_BACKOFF_SECONDS)
        if not self.health.blocked:
            log.warning("Starting again from the last checkpoint in %.1f s: %s", self._backoff, failure.text)
        elif may_wait:
            log.error("Trying again cannot cure this, so the service waits until it is put right: %s", failure.text)
        else:
            raise GalecastError(failure.text) from None
        metrics.RETRIES.inc()
        self.stopping.wait(self._backoff)
        # After a failover, an old connection may lead to a server that will never take a write again.
        self.engine.dispose()
        self.kafka.disconnect()
        self._sender = None

    def _consume(self, exit_at_end: bool) -> None:
        """Join the consumer group, and work until the service is stopped or a server fails."""
        # This also shows that both servers answer, before joining makes the whole group rebalance.
        with waiting_for_kafka("a request for its topics"):
            layout, _ = check_start(self.kafka, self.engine, self.service.name)
        with self.engine.begin() as connection:
            deployment.widen_window(connection, self.kafka.settings.revision_window)
            self.service.start(connection)
        role = Role.of(self.service.name, self.kafka.settings, layout)
        self._consumer = consumer = self.kafka.consumer(role.group, on_error=self._note_connection_error)
        try:
            consumer.subscribe(list(role.reads), self._assigned, self._released, self._released)
            busy = False
            while not self.stopping.is_set():
                self.health.beat()
                with waiting_for_kafka("a poll"):
                    self._fetch(consumer, wait=0 if busy else IDLE_SECONDS)
                if self._assignment:
                    busy = self._run_batch(self._assignment)
                    if not busy and self._is_done(self._assignment, exit_at_end):
                        return
                elif self._is_time_to_check():
                    # A consumer that cannot rejoin its group raises nothing, so the brokers are asked directly.
                    self.kafka.ends(role.topic_partitions([0]))
        finally:
            # Closing may outlast its time limit and call back much later, so its callbacks are switched off first.
            self._consumer = None
            self._forget_assignment()
            with contextlib.suppress(*KAFKA_ERRORS), waiting_for_kafka("a request to leave the group"):
                consumer.close()

    def _is_done(self, assignment: Assignment, exit_at_end: bool) -> bool:
        """Let an idle service send records to itself. Returns whether the loop should exit."""
        is_at_end = cache(partial(self._at_end, assignment))
        if not (groups := self.service.on_idle(is_at_end, is_ending=exit_at_end)):
            return exit_at_end and is_at_end()
        self._sender = self._sender or Sender(self.kafka)
        for group in groups:
            for value in group.values:
                self._sender.send(group.topic, group.key, value, group.partition or 0)
        self._sender.flush()
        return False

    def _note_connection_error(self, _: KafkaError) -> None:
        self._broker_was_away = True

    def _fetch(self, consumer: Consumer, wait: float) -> None:
        is_gathering = self._assignment and self._assignment.gathering
        for message in poll(consumer, wait, GATHERED_AT_ONCE if is_gathering else self.service.batch_size):
            if self._assignment:
                # Before the message goes in: a broker that has been away may have given old offsets to new records.
                if self._broker_was_away:
                    self._check_continuity(self._assignment)
                self._assignment.merge.add(message)
            else:
                raise_error(message)  # Such as a refusal to let us join.
        if self._assignment and self._broker_was_away:
            self._check_continuity(self._assignment)

    def _check_continuity(self, assignment: Assignment) -> None:
        self._broker_was_away = False
        assignment.check_continuity()

    def _run_batch(self, assignment: Assignment) -> bool:
        """Take records, and commit them unless their batch waits for more. Returns whether there was work."""
        merge, service = assignment.merge, self.service
        batch = assignment.gathering or service.new_batch(self.kafka.ends(merge.buffers) if merge.has_records else {})
        count = merge.take(batch, service.add) if batch.ends else 0
        assignment.gathering = None if batch.awaited is None else batch
        if assignment.gathering:
            return count > 0
        has_records = bool(batch.counts)
        if assignment.moved():
            assignment.commit(batch, service)
        if has_records:
            self._note_success()
        if self._is_time_to_check():
            self._check_servers(assignment)
        return has_records

    def _is_time_to_check(self) -> bool:
        if is_time := time.monotonic() > self._next_check:
            self._next_check = time.monotonic() + IDLE_CHECK_SECONDS
        return is_time

    def _check_servers(self, assignment: Assignment) -> None:
        """Check what even an idle service must notice: a restore, a server that has gone, and its lag."""
        # Records behind a producer's open transaction are lag too, though they cannot be read yet.
        metrics.set_lag(assignment.merge.lag(self.kafka.ends(assignment.merge.buffers, committed=False)))
        assignment.lease.check(self.engine)
        if self.health.failure and self._at_end(assignment):
            self._note_success()

    def _at_end(self, assignment: Assignment) -> bool:
        ends = self.kafka.ends(assignment.merge.buffers)
        # What we wrote for ourselves becomes readable a moment after its transaction has been committed.
        ends |= self.kafka.ends(
            (each for each in ends if each[0] in assignment.role.writes),
            committed=False,
        )
        return not any(assignment.merge.lag(ends).values())

    def _note_success(self) -> None:
        if self.health.failure:
            log.info("Working again.")
        self.health.mend()
        self._backoff = 0.0

    def _assigned(self, consumer: Consumer, assigned: list[TopicPartition]) -> None:
        if consumer is not self._consumer:
            return
        layout = verify_layout(self.engine, self.kafka, with_group=True)
        role = Role.of(self.service.name, self.kafka.settings, layout)
        partitions = sorted({at.partition for at in assigned})
        # A successor fences our name, so one that is still in use must not be left on partitions that have moved. A
        # new name for every retry, though, would fill the brokers with transactional ids.
        if partitions != self._owned:
            self._owner, self._owned = role.new_owner(), partitions
        self._broker_was_away = False
        assignment = Assignment(self.kafka, self.engine, self._consumer, role, self._owner, partitions)
        self.service.reset(layout, partitions)
        self._assignment, self._next_check = assignment, 0.0
        self._has_started = self.health.assigned = True
        log.info("Working on partitions %s.", partitions)

    def _released(self, consumer: Consumer, _: list[TopicPartition]) -> None:
        """Give up the partitions, revoked or lost alike. No commit is under way, so what was taken is read again."""
        if consumer is self._consumer and (assignment := self._assignment):
            log.info("Waiting for the group to share out its partitions again.")
            self._forget_assignment()
            assignment.merge.release()

    def _forget_assignment(self) -> None:
        self._assignment, self.health.assigned = None, False
        self.service.reset(None, [])
        metrics.LAG.clear()
