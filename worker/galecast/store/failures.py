"""What an error from PostgreSQL means, and whether trying again can help."""

import re

import psycopg
from sqlalchemy import exc

from galecast.errors import INCURABLE, MAY_PASS, WILL_PASS, Failure
from galecast.store.time_limit import NoAnswer

DATABASE_ERRORS = (exc.SQLAlchemyError, psycopg.Error)
TO_UTF8 = "Make a database with ENCODING 'UTF8', and move any state into it with pg_dump and pg_restore."
READ_ONLY = "Unless a failover is under way, point GALECAST_DATABASE_URL at the primary."

RUNNING = "Check that it is running, and check GALECAST_DATABASE_URL."
_RESTORING = "If a restore is under way, let it finish. Otherwise run `galecast doctor`."
# By SQLSTATE; the first that matches decides.
_FIXES = {
    "08|57P0|40|25P03|53300": (RUNNING, WILL_PASS),  # Connections, shutdowns, deadlocks and our own idle timeout.
    "25006": (READ_ONLY, MAY_PASS),
    "57014|55P03": ("Raise statement_timeout and lock_timeout for this user, or lower GALECAST_BATCH_SIZE.", MAY_PASS),
    "53|58": ("Give the server more disk space or memory.", MAY_PASS),
    "42501": ("Give this user the grants that docs/deploying.md lists.", INCURABLE),
    "3F000|42P01|42P10": (_RESTORING, INCURABLE),  # A schema, table or key is missing.
    "22P05|22021": (TO_UTF8, INCURABLE),
}
# A refusal to connect carries no SQLSTATE.
_REFUSED_LOGIN = re.compile("authentication failed|does not exist|pg_hba|permission denied|not permitted to log in")


def describe(error: Exception) -> str:
    """The driver's first line, without the statement and its parameters."""
    return str(getattr(error, "orig", error)).strip().partition("\n")[0]


def diagnose(error: Exception) -> Failure:
    cause, text = getattr(error, "orig", error), describe(error)
    if isinstance(cause, NoAnswer):
        return Failure(text, WILL_PASS)
    fix, patience = "See the server's log, and run `galecast doctor`.", MAY_PASS
    if state := getattr(cause, "sqlstate", None):
        fix, patience = next((found for states, found in _FIXES.items() if re.match(states, state)), (fix, patience))
    elif _REFUSED_LOGIN.search(text):
        fix, patience = "Check the user, password and database in GALECAST_DATABASE_URL.", INCURABLE
    elif isinstance(cause, psycopg.OperationalError | psycopg.InterfaceError):
        fix, patience = RUNNING, WILL_PASS
    return Failure(f"cannot use PostgreSQL ({text}). {fix}", patience)
