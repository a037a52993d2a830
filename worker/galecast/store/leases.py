"""Each partition's offsets, its owner's epoch, and the batch that is checkpointed but perhaps not yet published."""

from dataclasses import dataclass
from typing import NamedTuple

import msgspec
from sqlalchemy import ColumnElement, Connection, Engine, select, text, update
from sqlalchemy.dialects.postgresql import insert

from galecast.store.database import cursor
from galecast.store.tables import progress
from galecast.wire.forecast_messages import ForecastMessages
from galecast.wire.records import Offsets, Outgoing


class Fenced(Exception):
    def __init__(self) -> None:
        super().__init__("another worker or a command has taken over a partition")


class Key(NamedTuple):
    topic_prefix: str
    service: str

    @property
    def rows(self) -> ColumnElement[bool]:
        return (progress.c.topic_prefix == self.topic_prefix) & (progress.c.service == self.service)


def _guard(connection: Connection, owner: str, seconds: float) -> None:
    """Name the transaction and time it out, so that a worker frozen inside it cannot block its successor."""
    cursor(connection).execute(
        "SELECT set_config('application_name', %s, true), set_config('idle_in_transaction_session_timeout', %s, true)",
        (owner[-60:], f"{seconds:.0f}s"),
    )


@dataclass
class Lease:
    """The right to write some partitions, for as long as nobody raises their epochs."""

    key: Key
    owner: str
    timeout: float
    epochs: dict[int, int]
    offsets: dict[int, Offsets]
    predecessors: set[str]

    def advance(self, connection: Connection, offsets: dict[int, Offsets], outgoing: dict[int, list[Outgoing]]) -> None:
        _guard(connection, self.owner, self.timeout)
        rows = [
            (msgspec.json.encode(offsets[p]).decode(), _encode(outgoing.get(p)), *self.key, p, self.epochs[p])
            for p in sorted(offsets)
        ]
        writer = cursor(connection)
        writer.executemany(
            "UPDATE galecast.progress SET offsets = %s::jsonb, outgoing = %b "
            "WHERE topic_prefix = %s AND service = %s AND partition = %s AND epoch = %s",
            rows,
        )
        if writer.rowcount != len(rows):
            raise Fenced
        self.offsets.update(offsets)

    def mark_published(self, engine: Engine, partitions: list[int]) -> None:
        if partitions:
            with engine.begin() as connection:
                _guard(connection, self.owner, self.timeout)
                cursor(connection).executemany(
                    "UPDATE galecast.progress SET outgoing = NULL "
                    "WHERE topic_prefix = %s AND service = %s AND partition = %s AND epoch = %s",
                    [(*self.key, partition, self.epochs[partition]) for partition in sorted(partitions)],
                )

    def check(self, engine: Engine) -> None:
        with engine.connect() as connection:
            rows = connection.execute(select(progress.c.partition, progress.c.epoch).where(self.key.rows))
            if any(self.epochs.get(partition, epoch) != epoch for partition, epoch in rows):
                raise Fenced


def _encode(outgoing: list[Outgoing] | None) -> bytes | None:
    groups = [(group.topic, group.key, group.packed or group.values, group.headers) for group in outgoing or ()]
    return msgspec.msgpack.encode(groups) if groups else None


def _decode(data: bytes) -> list[Outgoing]:
    return [
        Outgoing(topic, key, ForecastMessages.unpack(values) if isinstance(values, bytes) else values, headers)
        for topic, key, values, headers in msgspec.msgpack.decode(data)
    ]


def claim(
    engine: Engine, key: Key, owner: str, partitions: list[int], timeout: float
) -> tuple[Lease, dict[int, list[Outgoing]]]:
    """Take the partitions from whoever had them. Also returns each one's batch that is not marked as published."""
    lease, unpublished = Lease(key, owner, timeout, {}, {}, set()), {}
    mine = key.rows & progress.c.partition.in_(partitions)
    with engine.begin() as connection:
        _guard(connection, owner, timeout)
        lease.predecessors = {name for name in connection.scalars(select(progress.c.owner).where(mine)) if name}
        # A worker frozen in mid-statement is not idle, so the timeout would never end its transaction.
        connection.execute(
            text(
                "SELECT pg_terminate_backend(pid) FROM pg_stat_activity "
                "WHERE application_name = ANY(:names) AND usename = current_user"
            ),
            {"names": [name[-60:] for name in lease.predecessors]},
        )
        for partition in partitions:
            lease.epochs[partition], lease.offsets[partition], stored = seize(connection, key, partition, owner)
            if stored:
                unpublished[partition] = _decode(stored)
    return lease, unpublished


def seize(
    connection: Connection, key: Key, partition: int, owner: str | None = None
) -> tuple[int, Offsets, bytes | None]:
    """Lock a partition's row and raise its epoch. A worker that holds it is refused its next write, and reloads."""
    new = insert(progress).values(**key._asdict(), partition=partition, epoch=1, owner=owner, offsets={})
    changes = {"epoch": progress.c.epoch + 1, "owner": owner or progress.c.owner}
    statement = new.on_conflict_do_update(progress.primary_key, set_=changes)
    epoch, offsets, outgoing = connection.execute(
        statement.returning(progress.c.epoch, progress.c.offsets, progress.c.outgoing)
    ).one()
    return epoch, offsets, outgoing


def move(connection: Connection, key: Key, partition: int, offsets: Offsets, published: bool = False) -> None:
    values = {"offsets": offsets, "outgoing": None} if published else {"offsets": offsets}
    connection.execute(update(progress).where(key.rows, progress.c.partition == partition).values(values))


def stored_offsets(connection: Connection, key: Key) -> dict[int, Offsets]:
    rows = connection.execute(select(progress.c.partition, progress.c.offsets).where(key.rows))
    return {row.partition: row.offsets for row in rows}
