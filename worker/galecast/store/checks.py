"""What the guarantees assume of PostgreSQL. These checks change nothing."""

import re
from collections.abc import Iterator

from sqlalchemy import Connection, text

from galecast.errors import Problem
from galecast.store.database import stored_revision
from galecast.store.failures import READ_ONLY, TO_UTF8
from galecast.store.tables import metadata


def _setting(connection: Connection, name: str) -> str:
    return str(connection.scalar(text("SELECT current_setting(:name)"), {"name": name}))


def server_problems(connection: Connection) -> Iterator[Problem]:
    if (encoding := _setting(connection, "server_encoding")) != "UTF8":
        # What an earlier release stored there must still open, so only a database that is not in use yet is refused.
        yield Problem(
            f"the database's encoding is {encoding}, which cannot hold every farm's name. {TO_UTF8}",
            fatal=not stored_revision(connection),
        )
    if _setting(connection, "synchronous_commit") == "off" or _setting(connection, "fsync") == "off":
        yield Problem(
            "PostgreSQL has synchronous_commit or fsync off, so a crash can lose checkpoints, and the worker then "
            "needs `galecast recover`. Turn both on.",
            fatal=False,
        )


def write_problems(connection: Connection) -> Iterator[Problem]:
    if _setting(connection, "transaction_read_only") == "on":
        yield Problem(f"the database is read-only. {READ_ONLY}")
    elif (needed := _standbys_needed(connection)) > (connected := _standbys_connected(connection)):
        yield Problem(
            f"PostgreSQL waits for {needed} synchronous standby(s) and has {connected}, so no COMMIT can finish. "
            "Bring the standby back, or change synchronous_standby_names."
        )


def _standbys_needed(connection: Connection) -> int:
    """How many standbys must confirm a commit. The setting is a list of names, which a count may precede."""
    names = _setting(connection, "synchronous_standby_names").strip()
    if not names or _setting(connection, "synchronous_commit") in ("off", "local"):
        return 0
    count = re.match(r"(?i)(?:any|first)?\s*(\d+)\s*\(", names)
    return int(count[1]) if count else 1


def _standbys_connected(connection: Connection) -> int:
    """How many standbys may be synchronous. A user without pg_monitor sees their states as null, so those count."""
    query = "SELECT count(*) FROM pg_stat_replication WHERE sync_state IS DISTINCT FROM 'async'"
    return int(connection.scalar(text(query)))


def grant_problems(connection: Connection) -> Iterator[Problem]:
    query = """
        SELECT string_agg(DISTINCT privilege, ', '), string_agg(DISTINCT name, ', ')
        FROM unnest(CAST(:tables AS text[])) AS name, unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) AS privilege
        WHERE NOT has_table_privilege(name, privilege)
    """
    privileges, tables = connection.execute(text(query), {"tables": list(metadata.tables)}).one()
    if privileges:
        yield Problem(f"this PostgreSQL user lacks {privileges} on {tables}. Grant that; see docs/deploying.md.")
