"""Reads a table of actions by its layout. An action that lasts longer than a period is spread over its periods."""

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest import contents
from galecast.ingest.layouts import clock as clocks
from galecast.ingest.layouts import outlook_headers, quantities, spans, units, versions
from galecast.ingest.layouts.layout import Layout
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import cells
from galecast.ingest.tables.table import LINE, Table, bare_name
from galecast.wire.messages import MAX_ID_LENGTH

LONGEST_DAYS = 92
IDENTITY = "farm_id", "side", "action_id", "derived"
START, END, REVISION = pl.col("start"), pl.col("end"), pl.col("revision")


def read(table: Table, layout: Layout, series: pl.Expr, options: ReadOptions, period_seconds: int) -> pl.DataFrame:
    [(header, unit)] = layout.units.items()
    assert layout.versions
    if quantities.is_remaining(header):
        raise GalecastError(f"{header!r} is a limit, and an action is what was withheld. Add a column of that.")
    start, end = _times(table, layout, series, options, period_seconds)
    is_cancelled = versions.read_cancelled(table, layout.versions, options)
    value = cells.amounts(table, "value", header, options.decimal, units.is_small(unit), unless=is_cancelled)
    energy = value / units.PER_MEGA[unit] * (1 if units.is_energy(unit) else (end - start) / 3600)
    derived = layout.fields.get("derived")
    columns = {
        "side": _sides(table, layout, options),
        "action_id": _ids(table, layout.versions.id),
        "derived": table.add("derived", cells.switches(table, derived)) if derived else pl.lit(False),
        "revision": versions.read_versions(table, layout.versions),
        "mwh": pl.when(is_cancelled).then(0.0).otherwise(energy.abs()),
    }
    rows = _by_period(table.frame.select(farm_id=series, start=start, end=end, **columns), period_seconds)
    more = {name: pl.col(name) for name in ("action_id", "revision", "derived")}
    return contents.actions(rows, pl.col("farm_id"), START, pl.col("side"), pl.col("mwh"), **more)


def _times(table: Table, layout: Layout, series: pl.Expr, options: ReadOptions, period: int) -> tuple[pl.Expr, pl.Expr]:
    """Each row's start and end. A row that does not give its length lasts for one period."""
    clock = layout.clock
    if layout.span:
        start, end = spans.read(table, layout.span, series, spans.with_date_order(table, layout.span.columns, options))
        why = f"an action must last for some time, and for at most {LONGEST_DAYS} days"
        table.reject(~(end - start).is_between(1, LONGEST_DAYS * 86_400), why)
        return start, end
    instant, seconds = clocks.read(table, clock, series, options)[0], clock.seconds or period
    start = table.add("start", instant - seconds * (clock.stamp == "end"))
    _refuse_unknown_end(table, layout, start, options)
    table.reject(start % min(seconds, period) != 0, "{} is not on the period grid", clock.columns[-1])
    return start, start + seconds


def _refuse_unknown_end(table: Table, layout: Layout, start: pl.Expr, options: ReadOptions) -> None:
    """Refuse a table in which a column that is not understood seems to give each action's end or its time of day."""
    for header in layout.unused:
        if outlook_headers.is_run(header) or layout.clock.number or not clocks.has_time_of_day(table, header):
            continue
        if not clocks.holds_times_of_day(table, header):
            sample = table.part(table.frame.head(clocks.SAMPLE_ROWS))
            other = clocks.read(sample, clocks.Clock(header, zone=layout.clock.zone or "UTC"), pl.col(LINE), options)[0]
            if not sample.frame.select((other > start).all() & (other - start).n_unique().gt(1)).item():
                continue
        raise GalecastError(
            f"{header!r} may give each action's end or its time of day. Head the columns Start and End, or Start date, "
            "Start time, End date and End time. If it gives neither, leave it out of the file."
        )


def _sides(table: Table, layout: Layout, options: ReadOptions) -> pl.Expr:
    if column := layout.fields.get("side"):
        side = table.add("side", cells.each_distinct(table.frame[column], bare_name, pl.String()))
        table.reject(~side.is_in(["bid", "offer"]).fill_null(False), "{} is neither bid nor offer", column)
        return side
    if not options.side:
        raise GalecastError("nothing says whether these volumes are bids or offers. Give --side bid or --side offer.")
    return pl.lit(options.side)


def _ids(table: Table, header: str | None) -> pl.Expr:
    if not header:
        return pl.lit("")
    ids = table.add("id", cells.each_distinct(table.frame[header], cells.reference, pl.String()).fill_null(""))
    table.reject(ids.str.len_chars() > MAX_ID_LENGTH, "the action's id {} is too long", header)
    return ids


def _by_period(rows: pl.DataFrame, period: int) -> pl.DataFrame:
    """A row for each period of each action, with that period's share of its energy."""
    has_id, newest = pl.col("action_id") != "", REVISION.max().over(IDENTITY)
    # A long action's new version may leave out periods of an old one, so those get a volume of zero.
    is_replaced = has_id & (END - START).gt(period).any().over(IDENTITY) & REVISION.lt(newest)
    rows = rows.with_columns(
        mwh=pl.when(is_replaced).then(0.0).otherwise("mwh"),
        revision=pl.when(is_replaced).then(newest).otherwise(REVISION),
        # A row that is given again is no further part of its action, and must not be added to the first.
        repeat=pl.int_range(pl.len()).over(*IDENTITY, "revision", "start", "end"),
        period=pl.int_ranges(START // period * period, END, period),
    ).explode("period")
    inside = pl.min_horizontal(END, pl.col("period") + period) - pl.max_horizontal(START, "period")
    shares = rows.with_columns(pl.col("mwh") * (inside / (END - START)), start=pl.col("period"))
    return shares.group_by(*IDENTITY, "revision", "start", "repeat", maintain_order=True).agg(pl.sum("mwh").round(9))
