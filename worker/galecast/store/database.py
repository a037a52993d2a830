"""Connecting to PostgreSQL."""

import re
from typing import Any

import msgspec
import psycopg
from sqlalchemy import URL, Connection, Engine, create_engine, event, exc, make_url, text

from galecast.errors import GalecastError
from galecast.settings import Settings
from galecast.store.failures import DATABASE_ERRORS, RUNNING, diagnose
from galecast.store.time_limit import TimeLimitedConnection
from galecast.waiting import waiting_for

REVISION = "0017"
DEFAULT_PORT = "5432"
TIMEOUTS_TO_GIVE_UP = 6  # A connection is dropped after this many times GALECAST_TIMEOUT_SECONDS without an answer.

_HOST = r"(\[[0-9a-fA-F:.]+\]|[^\s@/?,:\[\]]+)(?::(\d+))?"
_SEVERAL_HOSTS = re.compile(rf"(?P<before>[\w+]+://([^@]*@)?)(?P<hosts>{_HOST}(,{_HOST})+)(?P<after>[/?][^@]*)?")


def connect(settings: Settings, migrated: bool = True, time_limited: bool = False) -> Engine:
    """An engine that has been shown to work, on a schema of this release unless `migrated` is false.

    The services are `time_limited`. Commands are not, since a migration or a report may rightly take minutes.
    """
    url, seconds = parse_url(settings.database_url.get_secret_value()), max(int(settings.timeout_seconds), 2)
    # Without keep-alives, a query to a host that has vanished would wait for hours.
    options = {"connect_timeout": seconds, "keepalives_idle": seconds, "keepalives_interval": 2, "keepalives_count": 5}
    options["tcp_user_timeout"] = 1000 * TIMEOUTS_TO_GIVE_UP * seconds
    arguments = {name: value for name, value in options.items() if name not in url.query}
    # A pooler in transaction mode hands each transaction to any connection, so nothing may be prepared on one.
    fixed = {"prepare_threshold": None, "client_encoding": "utf8"}
    engine = create_engine(
        url.set(drivername="postgresql+psycopg"),
        connect_args=arguments | fixed,
        isolation_level="READ COMMITTED",  # The fencing relies on it, whatever the server's default is.
        hide_parameters=True,
    )
    if time_limited:
        _limit_time(engine, TIMEOUTS_TO_GIVE_UP * seconds)
    try:
        with engine.connect() as connection:
            check_revision(connection, migrated)
    except DATABASE_ERRORS as error:
        raise GalecastError(diagnose(error).text) from None
    return engine


def parse_url(given: str) -> URL:
    if not given:
        raise GalecastError("GALECAST_DATABASE_URL is not set. Give a postgresql:// URL, or run `galecast local`.")
    try:
        url = _with_several_hosts(match) if (match := _SEVERAL_HOSTS.fullmatch(given)) else make_url(given)
        # An unescaped @ in a password leaves the rest of the password in the host, which errors quote.
        if url.get_backend_name() not in ("postgres", "postgresql") or "@" in (url.host or ""):
            raise ValueError
    except (exc.ArgumentError, ValueError):
        raise GalecastError(
            "GALECAST_DATABASE_URL must look like postgresql://user:password@host:5432/database, "
            "with special characters percent-encoded."
        ) from None
    return url


def _with_several_hosts(match: re.Match[str]) -> URL:
    """A URL in libpq's form `host:port,host:port`, with the hosts moved into the query, where SQLAlchemy takes them."""
    url, hosts = make_url(match["before"] + (match["after"] or "")), re.findall(_HOST, match["hosts"])
    query = {
        "host": ",".join(host.strip("[]") for host, _ in hosts),
        "port": ",".join(port or DEFAULT_PORT for _, port in hosts),
    }
    # Unless it is told otherwise, libpq takes the first host that answers, even if that is a standby.
    return url.set(query={"target_session_attrs": "read-write", **url.query, **query})


def _limit_time(engine: Engine, seconds: float) -> None:
    @event.listens_for(engine, "do_connect")
    def open_connection(_dialect: object, _record: object, arguments: Any, options: Any) -> TimeLimitedConnection:
        with waiting_for("PostgreSQL", "a new connection", RUNNING):
            connection = TimeLimitedConnection.connect(*arguments, **options)
        connection.limit_seconds = seconds
        return connection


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


def as_json(value: object) -> str:
    """A value as text, for a parameter that SQL casts to JSON."""
    return msgspec.json.encode(value).decode()


def cursor(connection: Connection) -> psycopg.Cursor[Any]:
    """The driver's own binary cursor, in the connection's transaction, for COPY and for bulk parameters."""
    driver = connection.connection.driver_connection
    assert isinstance(driver, psycopg.Connection)
    return driver.cursor(binary=True)
