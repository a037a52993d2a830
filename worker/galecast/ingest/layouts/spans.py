"""When each row starts and ends, in a table of outages or of actions."""

import logging
import re
from dataclasses import dataclass, replace

import polars as pl

from galecast.ingest.layouts import clock as clocks
from galecast.ingest.layouts import headers, lengths, moments
from galecast.ingest.layouts.clock import Clock
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import cells, date_text
from galecast.ingest.tables.table import Table

LONGEST_SECONDS = 200 * 366 * 86_400
_RANGE = re.compile(
    r"(.*?\d:\d\d(?::\d\d)?\S*?)\s*(?:\s-\s|\u2013|\sto\s|/(?=\d{4}-)|-(?=\d\d?:\d\d$))\s*(.*?)(\s*\(.*\))?"
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SpanColumns:
    """The columns of a start, and of an end or a duration. With neither of those, each cell of `start` is a range."""

    start: Clock
    end: Clock | None = None
    duration: str | None = None

    @property
    def columns(self) -> list[str]:
        return [*self.start.columns, *(self.end.columns if self.end else ()), *filter(None, [self.duration])]

    def describe(self) -> str:
        return f"start and end from {' and '.join(map(repr, dict.fromkeys(self.columns)))}"


def candidates(table: Table) -> list[str]:
    """The columns that are headed as a start or an end, and that hold times."""
    found = (header for header in table.headers if headers.edge(header) or headers.is_range(header))
    return [header for header in found if moments.may_hold_times(table, header)]


def find(table: Table, options: ReadOptions) -> SpanColumns | None:
    """The table's span, if it gives both a start and an end."""
    edges = {header: edge for header in candidates(table) if (edge := headers.edge(header))}
    # ENTSO-E gives a whole outage's start, and that of the part of it that the row's capacity is for.
    starts = sorted((h for h in edges if edges[h].stamp == "start"), key=lambda h: not edges[h].is_of_series)
    plain = (h for h in table.headers if h not in edges and (headers.time_like(h) or headers.is_range(h)))
    others = [header for header in plain if moments.may_hold_times(table, header)]
    others.sort(key=lambda header: not clocks.has_time_of_day(table, header))
    start = table.named(options.time_column, "--time-column") or next(iter(starts + others), None)
    if not start:
        return None
    date = next((header for header in others if not clocks.has_time_of_day(table, header)), None)
    first = moments.clock_of(table, start, options, date)
    if clocks.holds_ranges(table, first.time or ""):
        return SpanColumns(first)
    ends = [header for header in edges if edges[header].stamp == "end" and header not in first.columns]
    ends.sort(key=lambda header: start not in edges or edges[header].of != edges[start].of)
    if ends:
        last = moments.clock_of(table, ends[0], options, first.date)
        return SpanColumns(first, replace(last, zone=last.zone or first.zone))
    duration = next(filter(headers.is_duration, table.headers), None)
    return SpanColumns(first, duration=duration) if duration else None


def with_date_order(table: Table, columns: list[str], options: ReadOptions) -> ReadOptions:
    """The options, with the order of day and month that any of these columns shows. Such a table has few dates."""
    texts = pl.concat(table.frame[header].cast(pl.String) for header in columns).drop_nulls()
    dates = {part for text in texts.unique() for part in _both_ends(text) or [text]}
    return replace(options, date_order=options.date_order or date_text.evident_order(dates))


def read(table: Table, span: SpanColumns, series: pl.Expr, options: ReadOptions) -> tuple[pl.Expr, pl.Expr]:
    """Each row's start and end, in seconds since 1970. Rows that end before they start are set aside."""
    if not (span.end or span.duration):
        span = _with_ranges_split(table, span)
    start = table.add("start", clocks.read(table, span.start, series, options)[0])
    if span.duration:
        seconds = table.add("duration", lengths.seconds(table, span.duration, options))
        table.reject(~seconds.is_between(0, LONGEST_SECONDS).fill_null(False), "{} is not a duration", span.duration)
        return start, table.add("end", start + seconds.round().cast(pl.Int64))
    assert span.end and span.end.time
    if moments.holds_bare_dates(table, span.end.time) and not span.end.date:
        log.warning("%s: %r has no times of day, so each row ends as that day begins.", table.name, span.end.time)
    end = clocks.read(table, span.end, series, options)[0]
    if span.end.date and span.end.date == span.start.date:  # With one date for both, a row may run past midnight.
        end += 86_400 * (end < start).cast(pl.Int64)
    end = table.add("end", end)
    table.reject(end < start, "it ends at {}, before it starts", span.end.time)
    return start, end


def _both_ends(text: str) -> tuple[str, str] | None:
    """The start and the end in a range, each with any note of the zone that follows it."""
    match = _RANGE.fullmatch(text)
    return (match[1] + (match[3] or ""), match[2] + (match[3] or "")) if match else None


def _with_ranges_split(table: Table, span: SpanColumns) -> SpanColumns:
    """Replace a column of ranges by one of starts, and add one of ends."""
    header = span.start.time or ""
    both = cells.each_distinct(table.frame[header], lambda text: _both_ends(text) or (text, text), pl.List(pl.String))
    end = replace(span.start, time=f"the end of {header}")
    table.frame = table.frame.with_columns(both.list.first().alias(header), both.list.last().alias(end.time or ""))
    return SpanColumns(span.start, end)
