"""Connecting to PostgreSQL."""

from typing import Any

import psycopg
from sqlalchemy import Connection, Engine, create_engine, exc, make_url, text

from galecast.errors import GalecastError
from galecast.settings import Settings

REVISION = "0003"
DATABASE_ERRORS = (exc.DBAPIError, psycopg.Error)
# Lost connections, restarts, timeouts and failovers. Anything else is a fault that retrying would only hide.
PASSING_ERRORS = (
    *(exc.OperationalError, exc.InterfaceError, exc.InternalError),
    *(psycopg.OperationalError, psycopg.InterfaceError, psycopg.InternalError),
)


def describe(error: Exception) -> str:
    """The driver's first line, without the statement and its parameters."""
    return str(getattr(error, "orig", error)).strip().partition("\n")[0]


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
    engine = create_engine(url.set(drivername="postgresql+psycopg"), connect_args=arguments, hide_parameters=True)
    try:
        with engine.connect() as connection:
            found = stored_revision(connection)
    except exc.DBAPIError as error:
        raise GalecastError(
            f"cannot use PostgreSQL ({describe(error)}). Check that it is running, and check GALECAST_DATABASE_URL."
        ) from None
    if found > REVISION:
        raise GalecastError(
            f"the database is at revision {found}, newer than this release's {REVISION}. Upgrade Galecast."
        )
    if migrated and found != REVISION:
        raise GalecastError("the database is not set up for this release. Run `galecast init`.")
    return engine


def stored_revision(connection: Connection) -> str:
    if not connection.scalar(text("SELECT to_regclass('galecast.alembic_version')")):
        return ""
    return str(connection.scalar(text("SELECT version_num FROM galecast.alembic_version")) or "")


def cursor(connection: Connection) -> psycopg.Cursor[Any]:
    """The driver's own binary cursor, in the connection's transaction, for COPY and for bulk parameters."""
    driver = connection.connection.driver_connection
    assert isinstance(driver, psycopg.Connection)
    return driver.cursor(binary=True)
