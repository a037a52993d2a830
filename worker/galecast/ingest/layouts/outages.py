"""Reads a table of outages by its layout: a data folder's, an owner's plan, or a market's messages."""

import logging
import time

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.contents import OUTAGES, Contents
from galecast.ingest.layouts import moments, outage_layout, spans, units, unused, versions
from galecast.ingest.layouts import rows as layout_rows
from galecast.ingest.layouts.outage_layout import FRACTION, PERCENT, OutageLayout
from galecast.ingest.notices import IDENTITY
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import cells
from galecast.ingest.tables.table import LINE, Table
from galecast.wire.messages import MAX_MW

OVER_CAPACITY = 1.1  # More than this many times the capacity cannot remain, and shows a wrong unit or a wrong column.
MEGAWATTS, UNIT = pl.col("unavailable_mw"), pl.col("unit")

log = logging.getLogger(__name__)


def read(table: Table, options: ReadOptions) -> Contents:
    layout = outage_layout.decide(table, options)
    span, identity, [value] = layout.rows.span, layout.rows.versions, layout.rows.units
    assert span and identity
    unused.warn(table, layout.rows, options)
    options = spans.with_date_order(
        table, span.columns + (layout.announced.columns if layout.announced else []), options
    )
    notice = {
        "farm_id": layout_rows.series_of(table, layout.rows, options),
        "available_at": table.add("available_at", _known_from(table, layout, options)),
        "outage_id": _names(table, "id", identity.id),
        "revision": versions.read_versions(table, identity),
        "unit": _names(table, "unit", layout.unit_column),
    }
    # A row with no span at all withdraws its outage too.
    is_empty = pl.all_horizontal(cells.column(table, header).is_null() for header in (*span.columns, value))
    is_withdrawn = table.add("is_withdrawn", versions.read_cancelled(table, identity, options) | is_empty)
    needs_no_span = is_withdrawn & notice["outage_id"].is_not_null() & notice["available_at"].is_not_null()
    withdrawn, table.frame = table.frame.filter(needs_no_span).select(**notice), table.frame.filter(~needs_no_span)
    start, end = spans.read(table, span, pl.col(LINE), options)
    megawatts = pl.when(~is_withdrawn).then(_unavailable(table, layout, is_withdrawn, options))
    rows = _with_ids_and_times(table.frame.select(**notice, start=start, end=end, unavailable_mw=megawatts))
    return Contents(layout.describe(options), outages=_as_notices(pl.concat([rows, withdrawn], how="diagonal"), layout))


def _known_from(table: Table, layout: OutageLayout, options: ReadOptions) -> pl.Expr:
    if options.available_at:
        return pl.lit(moments.given_time(options.available_at, options), pl.Int64)
    return moments.read_known_from(table, layout.announced, options) if layout.announced else pl.lit(None, pl.Int64)


def _names(table: Table, name: str, header: str | None) -> pl.Expr:
    if not header:
        return table.add(name, pl.lit(None, pl.String))
    names = cells.each_distinct(table.frame[header], lambda text: cells.clean_id(cells.reference(text)), pl.String())
    return table.add(name, names)


def _unavailable(table: Table, layout: OutageLayout, is_withdrawn: pl.Expr, options: ReadOptions) -> pl.Expr:
    """The MW that each row takes out. A row that is withdrawn needs no value."""
    [(header, unit)] = layout.rows.units.items()
    if unit in (PERCENT, FRACTION):
        value = _shares(table, header, unit, is_withdrawn, options) * _capacity(table, layout, is_withdrawn, options)
    else:
        value = cells.amounts(table, "value", header, options.decimal, units.is_small(unit), is_withdrawn)
        value /= units.PER_MEGA[unit]
    table.reject(~is_withdrawn & ~value.is_between(0, MAX_MW), "{} is below zero, or too large", header)
    if not layout.gives_remaining:
        return value.round(9)
    capacity = _capacity(table, layout, is_withdrawn, options)
    if count := len(table.frame.filter(~is_withdrawn, value > OVER_CAPACITY * capacity)):
        log.warning(
            "%s: in %d rows, %r is above the capacity, so nothing is out. Check both.", table.name, count, header
        )
    return (capacity - value).clip(0).round(9)


def _shares(table: Table, header: str, unit: str, is_withdrawn: pl.Expr, options: ReadOptions) -> pl.Expr:
    has_signs = cells.has_percent_signs(table, header)
    if has_signs:
        table.frame = table.frame.with_columns(cells.column(table, header).str.strip_chars("% \xa0"))
    share = cells.amounts(table, "value", header, options.decimal, unless=is_withdrawn)
    if unit == PERCENT and not has_signs and 0 < (table.frame.select(share.max()).item() or 0) <= 1:
        raise GalecastError(
            f"no percentage in {header!r} is above 1, so they may be fractions, as a spreadsheet stores them. If they "
            f"are, head the column 'Share {'available' if 'avail' in header.lower() else 'out'}'. If not, write 0.5%."
        )
    share /= 100 if unit == PERCENT else 1
    table.reject(~is_withdrawn & (share > 1), "{} is more than the whole capacity", header)
    return share


def _capacity(table: Table, layout: OutageLayout, is_withdrawn: pl.Expr, options: ReadOptions) -> pl.Expr:
    if layout.capacity:
        header, unit = layout.capacity
        capacity = cells.amounts(table, "capacity", header, options.decimal, units.is_small(unit), is_withdrawn)
        table.reject(~is_withdrawn & (capacity <= 0), "{} is not a capacity", header)
        return capacity / units.PER_MEGA[unit]
    if layout.rows.farm_column and cells.ids(table, layout.rows.farm_column).n_unique() > 1:
        raise GalecastError(
            "--capacity is one farm's, and these outages are of several. Give --capacity-column, or take one farm with "
            f"--where '{layout.rows.farm_column}=VALUE'."
        )
    return pl.lit(options.capacity, pl.Float64)


def _with_ids_and_times(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows, with an id and a time of announcement for any that lacks one."""
    rows = rows.with_columns(pl.col("outage_id").fill_null(pl.format("{}-{}-{}", "start", "end", UNIT.fill_null(""))))
    first_start = pl.min("start").over("farm_id", "outage_id").clip(upper_bound=int(time.time()))
    return rows.with_columns(pl.col("available_at").fill_null(first_start))


def _as_notices(rows: pl.DataFrame, layout: OutageLayout) -> pl.DataFrame:
    """A row for each span of each notice. A notice whose rows are all withdrawn gets one row, with no span."""
    assert layout.rows.versions
    if layout.rows.versions.version or layout.gives_remaining:
        rows = rows.unique(maintain_order=True)  # A market lists one message under each area that it is in.
    stands = MEGAWATTS.is_not_null()
    rows = rows.filter(stands | ~stands.any().over(IDENTITY)).with_columns(pl.when(stands).then(pl.col("start", "end")))
    if layout.gives_remaining:  # Two limits on the same plant do not add up, so it is its own unit.
        rows = rows.with_columns(UNIT.fill_null(pl.col("farm_id")))
    # Rows of one notice that have the same span are two jobs at once. A notice names its unit only if it has just one.
    rows = rows.with_columns(pl.when(UNIT.n_unique().over(IDENTITY) == 1).then(UNIT))
    total = pl.when(stands.any()).then(MEGAWATTS.sum().round(9))
    return (
        rows.group_by(pl.exclude("unavailable_mw"), maintain_order=True)
        .agg(total)
        .select(OUTAGES.names())
        .cast(OUTAGES)
    )
