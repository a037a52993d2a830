"""What the loop asks of a service. The forecaster, the scorer and the fleet service each implement it."""

from collections.abc import Callable
from typing import Protocol

from sqlalchemy import Connection

from galecast.store.layouts import Layout
from galecast.stream.batch import Batch
from galecast.stream.kafka import PartitionOffsets
from galecast.wire.records import Outgoing, Record

Outbox = dict[int, list[Outgoing]]  # The records to publish, by the partition number that their input came from.


class Service(Protocol):
    """For each batch, the loop calls `add` with every record, then `process`, and then `save` in a transaction."""

    name: str
    batch_size: int

    def start(self, connection: Connection) -> None:
        """Store the settings that other services and the views must know. This runs before the group is joined."""
        return

    def reset(self, layout: Layout | None, assigned: list[int]) -> None:
        """Forget everything held in memory, because these are now the service's partitions."""

    def new_batch(self, ends: PartitionOffsets) -> Batch:
        """An empty batch, with the limits that suit this service."""
        return Batch(ends, self.batch_size)

    def add(self, record: Record) -> int:
        """Take a record into the next batch. Returns how much of `batch_size` its work uses up."""

    def process(self) -> Outbox:
        """Work out the batch's effects, writing nothing."""

    def save(self, connection: Connection) -> None:
        """Write the last batch's effects."""

    def on_idle(self, is_at_end: Callable[[], bool], is_ending: bool) -> list[Outgoing]:
        """The records to send to the service's own input, after a poll that gave it nothing to do.

        `is_at_end` asks the brokers whether all input has been read. `is_ending` says that the loop exits once it has.
        """
        return []

    def resume_unfinished(self, partition: int) -> bool:
        """Put the work that earlier batches left unfinished into the next one. Returns whether there was any."""
        return False
