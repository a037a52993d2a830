"""Each partition's offsets, its owner's epoch, and the batch that is checkpointed but perhaps not yet published."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import ColumnElement, Connection, Engine, select, text, update
from sqlalchemy.dialects.postgresql import insert

from galecast.store.database import as_json, cursor
from galecast.store.tables import progress
from galecast.wire.forecast_messages import ForecastMessages
from galecast.wire.records import LastRead, Offsets, Outgoing, Record

MAX_APPLICATION_NAME = 60


class Fenced(Exception):
    """Another holder has taken a partition, so this one may write nothing more for it."""

    def __init__(self) -> None:
        super().__init__("another worker or a command has taken over a partition, or the database was restored")


class Key(NamedTuple):
    topic_prefix: str
    service: str

    @property
    def rows(self) -> ColumnElement[bool]:
        return (progress.c.topic_prefix == self.topic_prefix) & (progress.c.service == self.service)


class Position(NamedTuple):
    """How far one partition number has been read. A topic that has not been read yet is absent."""

    offsets: Offsets
    last_read: dict[str, LastRead]

    @classmethod
    def of(cls, offsets: Offsets, stored: Any) -> "Position":
        """The position in a stored row.

        An earlier release, or a recovery, moves the offsets alone. The last record then says nothing of them.
        """
        last_read = msgspec.convert(stored or {}, dict[str, LastRead])
        return cls(offsets, {t: last for t, last in last_read.items() if last.next_offset == offsets.get(t)})

    def after(self, records: Iterable[Record], offsets: Offsets) -> "Position":
        last_read = {t: last._replace(next_offset=offsets[t]) for t, last in self.last_read.items() if t in offsets}
        for topic, record in {record.topic: record for record in records}.items():
            last_read[topic] = LastRead.of(record, offsets[topic])
        return Position(offsets, last_read)


class Seized(NamedTuple):
    epoch: int
    position: Position
    unpublished: bytes | None


def _guard(connection: Connection, owner: str, seconds: float) -> None:
    """Name the transaction and time it out, so that a worker frozen inside it cannot block its successor."""
    cursor(connection).execute(
        "SELECT set_config('application_name', %s, true), set_config('idle_in_transaction_session_timeout', %s, true)",
        (owner[-MAX_APPLICATION_NAME:], f"{seconds:.0f}s"),
    )


@dataclass
class Lease:
    """The right to write some partitions, for as long as their rows are as this holder left them.

    A successor raises the epoch. A restore may bring back the same epoch, but then with other offsets.
    """

    key: Key
    owner: str
    timeout: float
    epochs: dict[int, int]
    positions: dict[int, Position]
    predecessors: set[str]

    def advance(
        self, connection: Connection, positions: dict[int, Position], outgoing: dict[int, list[Outgoing]]
    ) -> None:
        _guard(connection, self.owner, self.timeout)
        rows = [
            {
                **self.key._asdict(),
                "partition": partition,
                "epoch": self.epochs[partition],
                "before": as_json(self.positions[partition].offsets),
                "offsets": as_json(position.offsets),
                "last_read": as_json(position.last_read),
                "outgoing": _encode(outgoing.get(partition)),
            }
            for partition, position in sorted(positions.items())
        ]
        writer = cursor(connection)
        writer.executemany(
            """
            UPDATE galecast.progress
            SET offsets = %(offsets)s::jsonb, last_read = %(last_read)s::jsonb, outgoing = %(outgoing)b
            WHERE topic_prefix = %(topic_prefix)s AND service = %(service)s AND partition = %(partition)s
              AND epoch = %(epoch)s AND offsets = %(before)s::jsonb
            """,
            rows,
        )
        if writer.rowcount != len(rows):
            raise Fenced
        self.positions.update(positions)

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
            query = select(progress.c.partition, progress.c.epoch, progress.c.offsets).where(self.key.rows)
            stored = {row.partition: (row.epoch, row.offsets) for row in connection.execute(query)}
        for partition, epoch in self.epochs.items():
            if stored.get(partition) != (epoch, self.positions[partition].offsets):
                raise Fenced


def _encode(outgoing: list[Outgoing] | None) -> bytes | None:
    groups = [(g.topic, g.key, g.packed or g.values, g.headers, g.partition) for g in outgoing or ()]
    return msgspec.msgpack.encode(groups) if groups else None


def _decode(data: bytes) -> list[Outgoing]:
    """A stored batch's outgoing records. Those that were stored before revision 0004 have no partition."""
    return [
        Outgoing(topic, key, ForecastMessages.unpack(values) if isinstance(values, bytes) else values, *rest)
        for topic, key, values, *rest in msgspec.msgpack.decode(data)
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
                "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = ANY(:names) "
                "AND usename = current_user AND datname = current_database() AND pid <> pg_backend_pid()"
            ),
            {"names": [name[-MAX_APPLICATION_NAME:] for name in lease.predecessors]},
        )
        for partition in partitions:
            lease.epochs[partition], lease.positions[partition], stored = seize(connection, key, partition, owner)
            if stored:
                unpublished[partition] = _decode(stored)
    return lease, unpublished


def seize(connection: Connection, key: Key, partition: int, owner: str | None = None) -> Seized:
    """Lock a partition's row and raise its epoch. A worker that holds it is refused its next write, and reloads."""
    new = insert(progress).values(**key._asdict(), partition=partition, epoch=1, owner=owner, offsets={})
    changes = {"epoch": progress.c.epoch + 1, "owner": owner or progress.c.owner}
    statement = new.on_conflict_do_update(progress.primary_key, set_=changes)
    row = connection.execute(statement.returning(progress)).one()
    return Seized(row.epoch, Position.of(row.offsets, row.last_read), row.outgoing)


def move(connection: Connection, key: Key, partition: int, position: Position) -> None:
    values = {"offsets": position.offsets, "last_read": position.last_read}
    connection.execute(update(progress).where(key.rows, progress.c.partition == partition).values(values))


def stored_positions(connection: Connection, key: Key) -> dict[int, Position]:
    rows = connection.execute(select(progress.c.partition, progress.c.offsets, progress.c.last_read).where(key.rows))
    return {row.partition: Position.of(row.offsets, row.last_read) for row in rows}


def stored_offsets(connection: Connection, key: Key) -> dict[int, Offsets]:
    return {partition: position.offsets for partition, position in stored_positions(connection, key).items()}
