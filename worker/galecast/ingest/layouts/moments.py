"""Columns of moments, such as when a run was issued or an outage starts."""

import logging
from datetime import UTC, datetime

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.layouts import clock as clocks
from galecast.ingest.layouts import headers
from galecast.ingest.layouts.clock import Clock
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import date_text, times
from galecast.ingest.tables.table import LINE, Table

_HOUR_OR_DIGITS = r"(?i)^([012]?\d|[012]?\d[0-5]\d)(\.0)?z?$"  # Such as 6, 06Z or 0930.

log = logging.getLogger(__name__)


def holds_dates(table: Table, header: str) -> bool:
    """Whether any of a column's first cells is a date, with or without a time."""
    if table.frame[header].dtype.is_nested() or table.frame[header].dtype == pl.Duration:
        return False
    first = table.frame[header].drop_nulls().head(5).cast(pl.String).str.head(100)
    return any(date_text.parse([cell], order) for cell in first for order in ("dmy", "mdy"))


def holds_bare_dates(table: Table, header: str) -> bool:
    """Whether a column's cells are dates that are written with no time, and not even that of midnight."""
    return holds_dates(table, header) and not clocks.mostly(table, header, clocks.WITH_TIME)


def may_hold_times(table: Table, header: str) -> bool:
    """Whether a column has dates, times of day or ranges, or is empty."""
    if table.frame[header].dtype == pl.Duration:
        return False
    signs = holds_dates, clocks.holds_times_of_day, clocks.holds_ranges
    return not table.frame[header].count() or any(sign(table, header) for sign in signs)


def clock_of(table: Table, header: str, options: ReadOptions, usual_date: str | None = None) -> Clock:
    """The clock of some moments, whose date and time may be in two columns.

    `header` is either of those. `usual_date` is for times of day that have no column of dates of their own.
    """
    name = headers.without_date_or_time(header)
    alike = [header, *(h for h in table.headers if h != header and headers.without_date_or_time(h) == name)]
    of_day = next(
        (h for h in alike if clocks.holds_times_of_day(table, h) or clocks.mostly(table, h, _HOUR_OR_DIGITS)), None
    )
    date = next(
        (h for h in alike if h != of_day and holds_dates(table, h) and not clocks.has_time_of_day(table, h)), None
    )
    if header not in (of_day, date) or not of_day:
        whole = next((h for h in alike if clocks.has_time_of_day(table, h)), header) if header == date else header
        return Clock(time=whole, zone=clocks.zone_of(table, whole, options), stamp="instant")
    if not (date := date or usual_date):
        raise GalecastError(f"{of_day!r} holds times of day, and no column is known as their date. Join the two.")
    zone = clocks.zone_of(table, of_day if headers.zone_in(of_day) else date, options)
    return Clock(time=of_day, date=date, zone=zone, stamp="instant")


def read_known_from(table: Table, clock: Clock, options: ReadOptions) -> pl.Expr:
    """The moments from which each row's run or notice could be known."""
    if clock.time and not (clock.date or options.delay) and holds_bare_dates(table, clock.time):
        log.warning(
            "%s: %r has no times of day, so each row counts as known from midnight, and a backtest may look ahead. Add "
            "the times to that column.",
            *(table.name, clock.time),
        )
    return clocks.read(table, clock, pl.col(LINE), options)[0]


def given_time(text: str, options: ReadOptions) -> int:
    """The value of --available-at, in seconds since 1970."""
    if not (written := date_text.parse([text], options.date_order).get(text)):
        raise GalecastError(f"--available-at {text!r} is not a time. Write it as 2024-03-13T06:00Z.")
    if written.offset is not None:
        return written.wall - written.offset
    # Of a time that happens twice the later is taken, which cannot look ahead.
    zone = times.zone_named(options.timezone or "UTC")
    return int(datetime.fromtimestamp(written.wall, UTC).replace(tzinfo=zone, fold=1).timestamp())
