"""Brings the schema up to date."""

import logging
from pathlib import Path

from alembic import command
from alembic.config import Config
from sqlalchemy import Connection, Engine, exc, inspect, text

ANALYST_ROLE = "galecast_analyst"
PUBLIC_VIEWS = (
    "scores",
    "daily_scores",
    "rolling_crps",
    "reliability",
    "latest_forecasts",
    "farm_state",
    "farm_attention",
)

log = logging.getLogger(__name__)


def scripts() -> Path:
    installed = Path(__file__).parent / "migrations"
    return installed if installed.is_dir() else Path(__file__).parents[3] / "migrations"


def migrate(engine: Engine) -> None:
    with engine.begin() as connection:
        connection.execute(text("SELECT pg_advisory_xact_lock(hashtext('galecast init'))"))
        if not inspect(connection).has_schema("galecast"):  # IF NOT EXISTS needs the privilege even when it exists.
            connection.execute(text("CREATE SCHEMA galecast"))
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(scripts()).replace("%", "%%"))
        command.upgrade(config, "head")
        _grant_analysts(connection)


def _grant_analysts(connection: Connection) -> None:
    """Roles belong to the cluster and need a privilege that the owner may lack, so this is no migration."""
    exists = text("SELECT 1 FROM pg_roles WHERE rolname = :role").bindparams(role=ANALYST_ROLE)
    if not connection.scalar(exists):
        try:
            with connection.begin_nested():
                connection.execute(text(f"CREATE ROLE {ANALYST_ROLE} NOLOGIN"))
        except exc.DBAPIError:
            if not connection.scalar(exists):
                log.warning(
                    "For read-only access, have an administrator CREATE ROLE %s, then init again.", ANALYST_ROLE
                )
                return
    views = ", ".join(f"galecast.{name}" for name in PUBLIC_VIEWS)
    connection.execute(text(f"GRANT USAGE ON SCHEMA galecast TO {ANALYST_ROLE}"))
    connection.execute(text(f"GRANT SELECT ON {views} TO {ANALYST_ROLE}"))
