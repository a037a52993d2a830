"""Asking an outside service for JSON, with retries."""

import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar

import httpx

from galecast.errors import GalecastError

ATTEMPTS = 7
MAX_WAIT_SECONDS = 120
Reply = TypeVar("Reply")

log = logging.getLogger(__name__)
logging.getLogger("httpx").setLevel(logging.WARNING)  # It logs each address, and an API key is part of that.


class Unavailable(GalecastError):
    """The service did not answer. A later try may work."""


class Refused(GalecastError):
    """The service will not answer this request."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


class JsonService:
    """An HTTP service that answers in JSON."""

    def __init__(self, name: str, base_url: str, setting: str, sleep: Callable[[float], None] = time.sleep) -> None:
        if not base_url.startswith(("http://", "https://")):
            raise GalecastError(f"the API's address must start with https://. Check {setting}.")
        self._name, self._sleep = name, sleep
        self._client = httpx.Client(base_url=base_url, timeout=120, follow_redirects=True)

    def get(self, path: str, parameters: dict[str, Any], read: Callable[[Any], Reply]) -> Reply:
        """`read` takes what is wanted from the reply. If that fails, the reply counts as a failure."""
        for attempt in range(ATTEMPTS):
            wait = 0.5 * 2**attempt
            try:
                reply = self._client.get(path, params=parameters)
                said = reply.text.replace(key, "***") if (key := parameters.get("apikey")) else reply.text
                if self._is_refusal(reply):
                    raise Refused(
                        f"{self._name} refused {path} with status {reply.status_code}: {said[-300:]!r}. "
                        "Check what is asked for, and the dates.",
                        reply.status_code,
                    )
                if reply.is_success:
                    return read(reply.json())
                cause, wait = f"status {reply.status_code}: {said[:200]!r}", max(wait, self._asked_wait(reply))
            except httpx.HTTPError as error:
                cause = type(error).__name__
            except (ValueError, KeyError, TypeError):
                cause = "a reply that is not the JSON that it documents"
            if attempt < ATTEMPTS - 1:
                log.warning("%s failed (%s). Trying again in %g s.", path, cause, wait)
                self._sleep(wait)
        raise Unavailable(
            f"{self._name} did not serve {path} after {ATTEMPTS} tries ({cause}). Run the command again: it resumes."
        )

    def _is_refusal(self, reply: httpx.Response) -> bool:
        """Whether asking again would get the same answer."""
        return reply.is_client_error and reply.status_code != httpx.codes.TOO_MANY_REQUESTS

    def _asked_wait(self, reply: httpx.Response) -> float:
        """The seconds that a failed reply asks us to wait."""
        asked = reply.headers.get("Retry-After", "")
        return min(int(asked), MAX_WAIT_SECONDS) if asked.isdecimal() else 0
