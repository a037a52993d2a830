"""Warnings of columns that are not used, and that look as if they would change the result."""

import logging
import re

import polars as pl

from galecast.ingest.layouts import clock as clocks
from galecast.ingest.layouts import headers, moments, quantities
from galecast.ingest.layouts.layout import Layout
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import cells
from galecast.ingest.tables.table import Table, words

_OWNED = re.compile(r"\b(share|ownership|stake|equity)\b")
_SIDE = re.compile(r"(regulation |action )?(direction|richtung)|up down|bid offer")

log = logging.getLogger(__name__)


def warn(table: Table, layout: Layout, options: ReadOptions) -> None:
    for header in layout.unused:
        column = table.frame[header]
        if column.dtype.is_nested() or not column.count() or table.is_chosen_by(header, options.where):
            continue
        if advice := _of_any_table(table, header, layout) or _beside_readings(table, header, layout, options):
            log.warning("%s: the column %r is not used. %s", table.name, header, advice)


def _of_any_table(table: Table, header: str, layout: Layout) -> str | None:
    varies, edge = table.frame[header].n_unique() > 1, headers.edge(header)
    if headers.is_status(header) and varies:
        return f"If it marks rows that do not count, take the others with --where '{header}=VALUE'."
    if headers.is_version(header) and varies:
        return f"If some rows replace others, take one version with --where '{header}=VALUE'."
    if edge and edge.stamp == "end" and layout.span and moments.may_hold_times(table, header):
        return (
            "If it is the end that counts, name its start with --time-column, or leave the other end out of the file."
        )
    if edge and edge.stamp == "end" and layout.clock.stamp != "end" and clocks.has_time_of_day(table, header):
        return "If it is each row's end, head it End, beside a column Start."
    is_event = layout.shape in ("one row an action", "one row an outage")
    if _OWNED.search(words(header)) or (is_event and quantities.is_percentage(header)):
        return "The values are taken whole. If only that share of them counts, multiply it in."
    if layout.shape == "one row an action" and _SIDE.fullmatch(words(header)) and varies:
        return f"If it tells bids from offers, load each with --where '{header}=VALUE' and its own --side."
    return None


def _beside_readings(table: Table, header: str, layout: Layout, options: ReadOptions) -> str | None:
    is_metering = layout.shape.startswith("one column") or layout.shape == "one row a reading"
    if not is_metering or options.kind == "outlooks" or layout.withheld or "available_mw" in layout.fields:
        return None
    if quantities.is_possible(header):
        return f"If it is the power that the wind would have given, give --available-column {header!r}."
    is_ever_so = not table.frame[header].cast(pl.String).str.to_lowercase().drop_nulls().is_in(cells.FALSE).all()
    if (quantities.is_curtailed(header) or re.search(r"\blost\b", words(header))) and is_ever_so:
        return f"If it is what was curtailed, or says whether anything was, give --curtailed-column {header!r}."
    return None
