"""Elexon's Insights API."""

import time
from collections.abc import Callable
from typing import Any

from galecast.ingest.remote.web import JsonService

Rows = list[dict[str, Any]]


class Insights:
    """A client of Elexon's Insights API, whose replies are lists of rows."""

    def __init__(self, base_url: str, sleep: Callable[[float], None] = time.sleep) -> None:
        self._service = JsonService("Elexon", base_url, "--base-url or GALECAST_ELEXON_URL", sleep)

    def get(self, path: str, parameters: dict[str, Any] | None = None) -> Rows:
        return self._service.get(path, parameters or {}, _rows)


def _rows(reply: Any) -> Rows:
    rows = reply.get("data") if isinstance(reply, dict) else reply
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise ValueError
    return rows
