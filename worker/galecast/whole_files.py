"""Writing a file so that nobody who reads it meanwhile sees only a part."""

import os
import uuid
from pathlib import Path


def save_whole(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    # Two commands may write one path at once, as when a run from cron outlasts its interval.
    partial_file = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        with partial_file.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial_file.replace(path)
    finally:
        partial_file.unlink(missing_ok=True)
