"""Connecting to PostgreSQL."""

from typing import Any

import psycopg
from sqlalchemy import Connection, Engine, create_engine, exc, make_url, text

from galecast.errors import GalecastError
from galecast.settings import Settings
from galecast.store.failures import DATABASE_ERRORS, diagnose

REVISION = "0008"


def connect(settings: Settings, migrated: bool = True) -> Engine:
    """An engine that has been shown to work, on a schema of this release unless `migrated` is false."""
    if not (given := settings.database_url.get_secret_value()):
        raise GalecastError("GALECAST_DATABASE_URL is not set. Give a postgresql:// URL, or run `galecast local`.")
    try:
        url = make_url(given)
        # An unescaped @ in a password leaves the rest of the password in the host, which errors quote.
        if url.get_backend_name() not in ("postgres", "postgresql") or "@" in (url.host or ""):
            raise ValueError
    except (exc.ArgumentError, ValueError):
        raise GalecastError(
            "GALECAST_DATABASE_URL must look like postgresql://user:password@host:5432/database, "
            "with special characters percent-encoded."
        ) from None
    seconds = max(int(settings.timeout_seconds), 2)
    # Without keep-alives, a query to a host that has vanished would wait for hours.
    options = {"connect_timeout": seconds, "keepalives_idle": seconds, "keepalives_interval": 2, "keepalives_count": 5}
    options["tcp_user_timeout"] = 6000 * seconds
    arguments = {name: value for name, value in options.items() if name not in url.query}
    # A pooler in transaction mode hands each transaction to any connection, so nothing may be prepared on one.
    fixed = {"prepare_threshold": None, "client_encoding": "utf8"}
    engine = create_engine(
        url.set(drivername="postgresql+psycopg"),
        connect_args=arguments | fixed,
        isolation_level="READ COMMITTED",  # The fencing relies on it, whatever the server's default is.
        hide_parameters=True,
    )
    try:
        with engine.connect() as connection:
            check_revision(connection, migrated)
    except DATABASE_ERRORS as error:
        raise GalecastError(diagnose(error).text) from None
    return engine


def check_revision(connection: Connection, migrated: bool) -> None:
    found = stored_revision(connection)
    if found > REVISION:
        raise GalecastError(
            f"the database is at revision {found}, newer than this release's {REVISION}. Upgrade Galecast."
        )
    if migrated and found != REVISION:
        raise GalecastError("the database is not set up for this release. Run `galecast init`.")


def stored_revision(connection: Connection) -> str:
    if not connection.scalar(text("SELECT to_regclass('galecast.alembic_version')")):
        return ""
    return str(connection.scalar(text("SELECT version_num FROM galecast.alembic_version")) or "")


def cursor(connection: Connection) -> psycopg.Cursor[Any]:
    """The driver's own binary cursor, in the connection's transaction, for COPY and for bulk parameters."""
    driver = connection.connection.driver_connection
    assert isinstance(driver, psycopg.Connection)
    return driver.cursor(binary=True)
