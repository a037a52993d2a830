"""Keeping a failure to the farm, fleet or shadow model that raised it, and telling the operator."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from galecast.errors import GalecastError, cause_of
from galecast.services import metrics
from galecast.services.failures import SERVER_ERRORS

# A server's error is retried. A GalecastError, such as a checkpoint from a newer release, stops with its own advice.
NEVER_CONTAINED = (*SERVER_ERRORS, GalecastError)

log = logging.getLogger(__name__)


def contain(error: Exception, kind: str, name: str, advice: str) -> str:
    """Log and count the failure of a farm or a fleet, and return its cause. Any other error is raised again."""
    if isinstance(error, NEVER_CONTAINED):
        raise error
    cause = cause_of(error)
    log.error("The %s %r failed: %s. %s", kind, name, cause, advice, exc_info=error)
    metrics.FAILURES.labels(kind).inc()
    return cause


def note_shadow_failure(farm_id: str, model: str, cause: str) -> None:
    log.error("The shadow model %s of the farm %r failed, and starts afresh: %s.", model, farm_id, cause)
    metrics.FAILURES.labels("shadow_model").inc()


@contextmanager
def unless_it_fails() -> Iterator[None]:
    """A block that may be given up, such as reading what it can from a checkpoint that is about to be replaced."""
    try:
        yield
    except NEVER_CONTAINED:
        raise
    except Exception:
        log.debug("A stored state could not be read.", exc_info=True)
