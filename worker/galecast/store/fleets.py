"""Fleets' checkpoints, and their reports: those that wait for their period's turn, and those applied since the base."""

from collections.abc import Iterable, Iterator
from itertools import count
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, Table, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert as upsert

from galecast.store.database import cursor
from galecast.store.tables import LIVE, fleet_bases, fleet_neighbours, fleet_reports, fleets

MOST_PERIODS = 5000  # That one batch looks at.


class Key(NamedTuple):
    run: str
    fleet_id: str

    def rows(self, table: Table) -> ColumnElement[bool]:
        return (table.c.run == self.run) & (table.c.fleet_id == self.fleet_id)


class Reports(NamedTuple):
    """A stored row of farms' reports for one period."""

    is_applied: bool
    period: int
    serial: int  # Rises with each row of a fleet.
    size: int  # How many.
    reports: bytes


def names(connection: Connection, run: str) -> list[str]:
    return list(connection.scalars(select(fleets.c.fleet_id).where(fleets.c.run == run)))


def with_waiting_reports(connection: Connection) -> list[str]:
    """The live fleets that have reports whose turn has not come."""
    query = select(fleet_reports.c.fleet_id).where(fleet_reports.c.run == LIVE, ~fleet_reports.c.is_applied)
    return list(connection.scalars(query.distinct()))


def progress(connection: Connection, key: Key) -> bytes | None:
    stored: bytes | None = connection.scalar(select(fleets.c.progress).where(key.rows(fleets)))
    return stored


def last_serial_and_waiting(connection: Connection, key: Key) -> tuple[int, int]:
    """The highest serial of a fleet's stored reports, and how many of them are waiting."""
    table = fleet_reports.c
    query = select(func.max(table.serial), func.sum(table.size).filter(~table.is_applied))
    serial, waiting = connection.execute(query.where(key.rows(fleet_reports))).one()
    return serial or 0, waiting or 0


def base(connection: Connection, key: Key) -> Iterator[bytes]:
    """The sections of a fleet's stored base. Each has a query of its own, so that only one is in memory."""
    query = "SELECT piece FROM galecast.fleet_bases WHERE run = %s AND fleet_id = %s AND number = %s"
    for number in count():
        if not (row := cursor(connection).execute(query, (*key, number)).fetchone()):
            return
        yield row[0]


def applied(connection: Connection, key: Key) -> Iterator[tuple[int, bytes]]:
    query = """
        SELECT period, reports FROM galecast.fleet_reports
        WHERE run = %s AND fleet_id = %s AND is_applied ORDER BY serial
    """
    return iter(cursor(connection).execute(query, key))


def waiting_counts(connection: Connection, key: Key, until: int) -> dict[int, int]:
    """How many reports are waiting for each of the oldest periods."""
    table = fleet_reports.c
    query = select(table.period, func.sum(table.size)).where(
        key.rows(fleet_reports), ~table.is_applied, table.period <= until
    )
    rows = connection.execute(query.group_by(table.period).order_by(table.period).limit(MOST_PERIODS))
    return {period: int(size) for period, size in rows}


def waiting(connection: Connection, key: Key, until: int) -> Iterator[tuple[int, bytes]]:
    query = """
        SELECT period, reports FROM galecast.fleet_reports
        WHERE run = %s AND fleet_id = %s AND NOT is_applied AND period <= %s ORDER BY period, serial
    """
    return iter(cursor(connection).execute(query, (*key, until)))


def drop_waiting(connection: Connection, key: Key, until: int) -> None:
    table = fleet_reports.c
    connection.execute(delete(fleet_reports).where(key.rows(fleet_reports), ~table.is_applied, table.period <= until))


def add_reports(connection: Connection, key: Key, rows: list[Reports]) -> None:
    if rows:
        with cursor(connection).copy("COPY galecast.fleet_reports FROM STDIN (FORMAT BINARY)") as stream:
            stream.set_types(["text", "text", "bool", "bigint", "bigint", "integer", "bytea"])
            for row in rows:
                stream.write_row((*key, *row))


def save_progress(connection: Connection, key: Key, progress: bytes) -> None:
    new = upsert(fleets).values(**key._asdict(), progress=progress)
    connection.execute(new.on_conflict_do_update(fleets.primary_key, set_={"progress": progress}))


def note_fault(connection: Connection, key: Key, cause: str) -> None:
    connection.execute(update(fleets).where(key.rows(fleets)).values(fault=cause, failed_at=func.now()))


def remove(connection: Connection, fleet_id: str) -> bool:
    """Forget all that a live fleet has learned, but not its waiting reports. Returns whether there was such a fleet."""
    key = Key(LIVE, fleet_id)
    save_base(connection, key, (), [])
    return connection.execute(delete(fleets).where(key.rows(fleets))).rowcount > 0


def save_base(
    connection: Connection, key: Key, sections: Iterable[bytes], neighbours: list[tuple[str, str, float]]
) -> None:
    """Store a fleet's base, and delete the applied reports, since the base has learned them all."""
    connection.execute(delete(fleet_bases).where(key.rows(fleet_bases)))
    for numbered in enumerate(sections):
        cursor(connection).execute("INSERT INTO galecast.fleet_bases VALUES (%s, %s, %s, %b)", (*key, *numbered))
    connection.execute(delete(fleet_reports).where(key.rows(fleet_reports), fleet_reports.c.is_applied))
    connection.execute(delete(fleet_neighbours).where(key.rows(fleet_neighbours)))
    with cursor(connection).copy("COPY galecast.fleet_neighbours FROM STDIN") as stream:
        for row in neighbours:
            stream.write_row((*key, *row))
