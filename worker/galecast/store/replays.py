"""The list of replays, with each one's options and how far it has got."""

from typing import Any, NamedTuple

from sqlalchemy import Connection, Engine, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from galecast.errors import GalecastError
from galecast.store.database import as_json, cursor
from galecast.store.tables import metadata, replays


class StoredReplay(NamedTuple):
    options: dict[str, Any]
    segments: Any
    position: dict[str, Any]  # How far each stage of the work has got, by that stage's name.
    finished_at: object


def missing(run: str) -> GalecastError:
    return GalecastError(f"there is no replay named {run!r}. See `galecast replays list`.")


def find(engine: Engine, run: str) -> StoredReplay | None:
    with engine.connect() as connection:
        query = select(*(replays.c[name] for name in StoredReplay._fields)).where(replays.c.run == run)
        row = connection.execute(query).first()
    return StoredReplay(*row) if row else None


def begin(engine: Engine, run: str, options: dict[str, Any], segments: Any) -> StoredReplay:
    """Store a new replay. One that exists already is left as it is."""
    new = insert(replays).values(run=run, options=options, segments=segments, position={})
    with engine.begin() as connection:
        connection.execute(new.on_conflict_do_nothing())
    if not (found := find(engine, run)):
        raise missing(run)
    return found


def hold(connection: Connection, run: str, stage: str, reached: object) -> None:
    """Begin a transaction on one stage, which must be where we left it. Other stages can be written meanwhile."""
    writer = cursor(connection)
    # The first lock keeps the replay from being deleted under us, and the second keeps another process off this stage.
    locks = "SELECT pg_advisory_xact_lock_shared(hashtext(%s)), pg_advisory_xact_lock(hashtext(%s), hashtext(%s))"
    writer.execute(locks, (run, run, stage))
    query = "SELECT position -> %s::text FROM galecast.replays WHERE run = %s"
    if writer.execute(query, (stage, run)).fetchone() != (reached,):
        raise GalecastError(f"another process is running or has deleted the replay {run!r}.")


def move(connection: Connection, run: str, stage: str, reached: object) -> None:
    """Last in its transaction, since the stages share this row."""
    statement = "UPDATE galecast.replays SET position = position || %s::jsonb WHERE run = %s"
    cursor(connection).execute(statement, (as_json({stage: reached}), run))


def finish(engine: Engine, run: str) -> None:
    with engine.begin() as connection:
        connection.execute(update(replays).where(replays.c.run == run).values(finished_at=func.now()))


def remove(engine: Engine, run: str) -> None:
    with engine.begin() as connection:
        connection.execute(select(func.pg_advisory_xact_lock(func.hashtext(run))))
        if not connection.execute(delete(replays).where(replays.c.run == run)).rowcount:
            raise missing(run)
        for table in metadata.tables.values():
            if "run" in table.c:
                connection.execute(delete(table).where(table.c.run == run))
