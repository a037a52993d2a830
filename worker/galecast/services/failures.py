"""Every error that a server can cause, as a text and how long it may be waited out."""

from galecast.errors import INCURABLE, WILL_PASS, Blocked, Failure, RegistryAway
from galecast.settings import Settings
from galecast.store import failures as database
from galecast.store.leases import Fenced
from galecast.stream import failures as kafka

SERVER_ERRORS = (*kafka.KAFKA_ERRORS, *database.DATABASE_ERRORS, Fenced, Blocked, RegistryAway)


def diagnose(error: Exception, settings: Settings) -> Failure:
    if isinstance(error, Blocked):
        return Failure(str(error), INCURABLE)
    if isinstance(error, RegistryAway):
        return Failure(str(error), WILL_PASS)
    if isinstance(error, Fenced):
        return Failure(f"{error}.", WILL_PASS)
    if isinstance(error, database.DATABASE_ERRORS):
        return database.diagnose(error)
    return kafka.diagnose(error, settings)
