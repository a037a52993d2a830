"""Elexon's Insights API."""

import logging
import time
from collections.abc import Callable
from typing import Any

import httpx

from galecast.errors import GalecastError

ATTEMPTS = 7
MAX_WAIT_SECONDS = 120
Rows = list[dict[str, Any]]

log = logging.getLogger(__name__)


class Unavailable(GalecastError):
    """The service did not answer. A later try may work."""


class Insights:
    def __init__(self, base_url: str, sleep: Callable[[float], None] = time.sleep) -> None:
        if not base_url.startswith(("http://", "https://")):
            raise GalecastError("the API's address must start with https://. Check --base-url or GALECAST_ELEXON_URL.")
        self._client, self._sleep = httpx.Client(base_url=base_url, timeout=120, follow_redirects=True), sleep

    def get(self, path: str, parameters: dict[str, Any] | None = None) -> Rows:
        for attempt in range(ATTEMPTS):
            wait = 0.5 * 2**attempt
            try:
                reply = self._client.get(path, params=parameters)
                if reply.is_success:
                    return _rows(reply.json())
                if reply.status_code != 429 and reply.status_code < 500:
                    raise GalecastError(
                        f"Elexon refused {path} with status {reply.status_code}: {reply.text[:300]!r}. "
                        "Check the units and dates."
                    )
                cause, asked = f"status {reply.status_code}", reply.headers.get("Retry-After", "")
                wait = max(wait, min(int(asked), MAX_WAIT_SECONDS)) if asked.isdecimal() else wait
            except httpx.HTTPError as error:
                cause = type(error).__name__
            except ValueError:
                cause = "a reply that is not a JSON list of rows"
            if attempt < ATTEMPTS - 1:
                log.warning("%s failed (%s). Trying again in %g s.", path, cause, wait)
                self._sleep(wait)
        raise Unavailable(
            f"Elexon did not serve {path} after {ATTEMPTS} tries ({cause}). Run the command again: it resumes."
        )


def _rows(reply: Any) -> Rows:
    rows = reply.get("data") if isinstance(reply, dict) else reply
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise ValueError
    return rows
