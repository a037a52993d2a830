"""Brings the schema up to date."""

import logging
from pathlib import Path

from alembic import command
from alembic.config import Config
from sqlalchemy import Connection, exc, func, inspect, select, text

ANALYST_ROLE = "galecast_analyst"
PUBLIC_VIEWS = (
    "scores",
    "daily_scores",
    "rolling_crps",
    "reliability",
    "latest_forecasts",
    "farm_state",
    "farm_attention",
    "neighbours",
    "observations",
    "portfolios",
    "portfolio_members",
    "outlook_scores",
    "outlook_sources",
    "current_forecasts",
    "failures",
)
# The public functions read these with their caller's rights, and so do `galecast export` and `read_forecasts`.
ALSO_READ = "archive", "ids_in_service", "alembic_version"

log = logging.getLogger(__name__)


def scripts() -> Path:
    installed = Path(__file__).parent / "migrations"
    return installed if installed.is_dir() else Path(__file__).parents[3] / "migrations"


def migrate(connection: Connection) -> None:
    connection.execute(text("SELECT pg_advisory_xact_lock(hashtext('galecast init'))"))
    if not inspect(connection).has_schema("galecast"):  # IF NOT EXISTS needs the privilege even when it exists.
        connection.execute(text("CREATE SCHEMA galecast"))
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(scripts()).replace("%", "%%"))
    command.upgrade(config, "head")
    _grant_analysts(connection)


def _grant_analysts(connection: Connection) -> None:
    """Let the analysts' role read the views.

    This is no migration, because roles belong to the cluster and need a privilege that the owner may lack.
    """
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
    # Only what is lacking, so that a user who does not own the schema can repeat `init`.
    if not connection.scalar(select(func.has_schema_privilege(ANALYST_ROLE, "galecast", "USAGE"))):
        connection.execute(text(f"GRANT USAGE ON SCHEMA galecast TO {ANALYST_ROLE}"))
    for view in (*PUBLIC_VIEWS, *ALSO_READ):
        if not connection.scalar(select(func.has_table_privilege(ANALYST_ROLE, f"galecast.{view}", "SELECT"))):
            connection.execute(text(f"GRANT SELECT ON galecast.{view} TO {ANALYST_ROLE}"))
