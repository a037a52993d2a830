"""The user's own source of OAuth tokens, for brokers such as Amazon MSK with IAM."""

import logging
import pkgutil
from collections.abc import Callable

from galecast.errors import GalecastError
from galecast.waiting import waiting_for

SETTING = "GALECAST_KAFKA_OAUTH_CALLBACK"

log = logging.getLogger(__name__)


def load_callback(name: str) -> Callable[[str | None], object]:
    """Import the token callback that is named as module:function.

    An error's text may hold a credential, so only its type is ever shown.
    """
    try:
        function = pkgutil.resolve_name(name)
    except Exception as error:
        missing = f": no module {error.name}" if isinstance(error, ModuleNotFoundError) else ""
        raise GalecastError(
            f"cannot load {name} ({type(error).__name__}{missing}). Set {SETTING} to module:function, "
            "and install that module or put its folder on PYTHONPATH."
        ) from None

    def callback(config: str | None) -> object:
        try:
            with waiting_for(name, "a request for a token", "Give that function a time limit."):
                return function(config)
        except Exception as error:
            log.warning("%s raised %s.", name, type(error).__name__)
            raise RuntimeError(f"{name} gave no token") from None

    return callback
