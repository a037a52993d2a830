"""Columns of lengths of time, such as a forecast's lead or an action's duration."""

import re

import polars as pl

from galecast.durations import SECONDS
from galecast.errors import GalecastError
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import cells
from galecast.ingest.tables.table import Table, words

# A spreadsheet keeps a length of under a day as a time on the last day of 1899.
_CLOCK_FACE = r"^(?:1899-12-31[ T])?(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?$"
_UNITS = {"m": r"min", "h": r"hour|\bh(rs?)?\b", "s": r"\bs(ec|econd)?s?\b", "d": r"\bdays?\b"}


def seconds(table: Table, header: str, options: ReadOptions, usual_unit: str | None = None) -> pl.Series:
    """A column's lengths in seconds: from numbers in the header's unit, or from durations such as 02:30:00."""
    column = table.frame[header]
    if column.dtype == pl.Duration:
        return column.dt.total_seconds().cast(pl.Float64)
    numbers = cells.numbers(table, header, options.decimal)
    unit = next((unit for unit, pattern in _UNITS.items() if re.search(pattern, words(header))), usual_unit)
    if not unit and numbers.count():
        raise GalecastError(f"{header!r} does not state its unit. Head it '{header} (h)' or '{header} (min)'.")
    parts = column.cast(pl.String).str.extract_groups(_CLOCK_FACE).struct.unnest()
    days, hours, minutes, rest = (part.cast(pl.Float64) for part in parts)
    written = 86_400 * days.fill_null(0) + 3600 * hours + 60 * minutes + rest.fill_null(0)
    return (numbers * SECONDS[unit or "h"]).fill_null(written)
