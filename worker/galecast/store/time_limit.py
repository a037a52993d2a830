"""A PostgreSQL connection that gives up on a server that does not answer.

The server's own statement_timeout cannot do this. It does not cover a COMMIT that waits for a synchronous standby, and
a server that is frozen enforces nothing.
"""

import contextlib
from typing import Any, TypeVar

import psycopg
from psycopg.abc import PQGen

from galecast.waiting import Call, waiting_for

CANCEL_SECONDS = 2.0
STATEMENT = "a statement", "Check that it is running, and look for locks in pg_stat_activity."
COMMIT = "a COMMIT", "If it has a synchronous standby, check that the standby is connected. Otherwise check its disk."

Result = TypeVar("Result")


class NoAnswer(psycopg.OperationalError):
    """The server did not answer within the connection's time limit."""


class TimeLimitedConnection(psycopg.Connection[Any]):
    """A connection on which each request may take `limit_seconds`. After that it closes, and raises NoAnswer."""

    limit_seconds: float
    _request = STATEMENT

    def commit(self) -> None:
        self._request = COMMIT
        try:
            super().commit()
        finally:
            self._request = STATEMENT

    def rollback(self) -> None:
        # A rollback on a closed connection would raise an error of its own, which would hide the one that closed it.
        if not self.closed:
            super().rollback()

    def wait(self, gen: PQGen[Result], *arguments: Any, **options: Any) -> Result:
        """Run one request. Every request of psycopg's comes through here."""
        try:
            with waiting_for("PostgreSQL", *self._request) as call:
                return super().wait(self._with_limit(gen, call), *arguments, **options)
        except NoAnswer:
            # Without the cancel, the server's process would go on waiting, and would keep its locks. The reply is never
            # read, since a cancelled COMMIT reports success though no standby has the transaction.
            with contextlib.suppress(psycopg.Error):
                self.cancel_safe(timeout=CANCEL_SECONDS)
            self.close()
            raise

    def _with_limit(self, request: PQGen[Result], call: Call) -> PQGen[Result]:
        """The request, passed through step by step. psycopg resumes it ten times a second while nothing is ready."""
        try:
            wanted = next(request)
            while True:
                is_ready = yield wanted
                if not is_ready and call.seconds > self.limit_seconds:
                    raise NoAnswer(f"{call.describe()} If it is only slow, raise GALECAST_TIMEOUT_SECONDS.")
                wanted = request.send(is_ready)
        except StopIteration as finished:
            result: Result = finished.value
            return result
