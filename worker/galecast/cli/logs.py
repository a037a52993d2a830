"""Logs go to stderr: plain on a terminal, and one JSON object a line elsewhere."""

import json
import logging
import sys
from datetime import UTC, datetime


class JsonFormatter(logging.Formatter):
    """Writes each log record as one line of JSON."""

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname,
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def configure(level: str = "INFO", service: bool = False) -> None:
    """Set up logging. Commands other than the services talk to a person, so their warnings are plain text."""
    handler = logging.StreamHandler()
    plain = logging.Formatter("%(asctime)s %(levelname)s %(message)s" if service else "%(levelname)s: %(message)s")
    handler.setFormatter(JsonFormatter() if service and not sys.stderr.isatty() else plain)
    # Libraries stay at WARNING: their debug output can hold URLs and credentials.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("galecast").setLevel(level)
