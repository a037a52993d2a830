"""CSV that is safe to open in a spreadsheet."""

from pathlib import Path

import polars as pl


def write_csv(frame: pl.DataFrame, path: Path) -> None:
    """Write a CSV file, in which text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = frame.with_columns(pl.col(pl.String).str.replace(r"^([=+\-@\t\r])", "'$1"))
    safe.write_csv(path, datetime_format="%Y-%m-%dT%H:%M:%SZ")
