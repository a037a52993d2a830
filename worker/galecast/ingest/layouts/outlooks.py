"""Reads a table of outlooks by its layout, and checks the result. Whatever the shape, that has one row a point."""

import logging
from dataclasses import replace

import polars as pl

from galecast.ingest.contents import OUTLOOKS, Contents
from galecast.ingest.layouts import checks, lengths, moments, outlook_layout, periods, spacing, units, unused
from galecast.ingest.layouts import rows as layout_rows
from galecast.ingest.layouts.layout import Layout
from galecast.ingest.layouts.outlook_headers import METRES_PER_SECOND
from galecast.ingest.layouts.outlook_layout import OutlookLayout, RunTimes, Wind
from galecast.ingest.layouts.periods import VALUE
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import cells
from galecast.ingest.tables.table import LINE, Table
from galecast.wire.messages import MAX_MW, MAX_SPEED, YEAR_2200

HIGHEST_MEAN_SPEED = 25.0  # In m/s. A mean speed above this is most likely in another unit.

log = logging.getLogger(__name__)


def read(table: Table, options: ReadOptions, period_seconds: int) -> Contents:
    """A table of outlooks."""
    if len(parts := _by_kind_of_point(table, options)) == 1:
        return _read_alike(table, options, period_seconds)
    found = [_read_alike(part, options, period_seconds) for part in parts]
    table.set_aside += [row for part in parts for row in part.set_aside]
    return Contents("outlooks, one row a point", outlooks=pl.concat(each.outlooks for each in found))


def _by_kind_of_point(table: Table, options: ReadOptions) -> list[Table]:
    """The rows of a table of message fields, in groups that each have one column of times and one of values."""
    pairs = [] if options.time_column else [("time", "period_start")]
    pairs += [] if options.value_column or options.speed_column else [("wind_speed_ms", "power_mw")]
    frames = [table.frame]
    for names in pairs if table.find("available_at") else ():
        first, second = map(table.find, names)
        if first and second:
            with_first = [frame.filter(frame[first].is_not_null()).drop(second) for frame in frames]
            frames = with_first + [frame.filter(frame[first].is_null()).drop(first) for frame in frames]
    if len(filled := [frame for frame in frames if len(frame)]) > 1:
        return list(map(table.part, filled))
    table.take_out(*set(table.headers) - set((filled or frames)[0].columns))
    return [table]


def _read_alike(table: Table, options: ReadOptions, period_seconds: int) -> Contents:
    layout = outlook_layout.decide(table, options)
    unused.warn(table, layout.points, replace(options, kind="outlooks"))
    rows, points = _rows(table, layout, options, period_seconds), layout.points
    rows = rows.sort("source", "available_at", "farm_id", "at", maintain_order=True)
    periods.check_repeats(table, rows, points, options)
    is_placeholder = checks.is_placeholder(rows, VALUE, pl.col("farm_id"))
    rows = periods.set_aside(table, points, rows, is_placeholder, "{value:g} is a placeholder")
    rows = periods.set_aside(table, points, rows, pl.col("at") >= YEAR_2200, "its time is after 2199")
    stamp = points.clock.stamp
    if stamp == "end" or any(map(units.is_energy, points.units.values())):
        rows = _with_seconds(rows, replace(options, stamp="end" if stamp == "end" else "start"), period_seconds)
    if layout.wind:
        rows = _in_metres_per_second(table, points, rows)
    else:
        rows = rows.with_columns(value=periods.megawatts(points) * (-1 if options.flip_sign else 1))
        rows = periods.set_aside(table, points, rows, VALUE.abs() > MAX_MW, "{value:g} MW is too large")
    found = rows.with_columns(
        time=pl.col("at") - pl.col("seconds") if stamp == "end" else pl.col("at"),
        are_starts=stamp != "instant",
        is_power=not layout.wind,
    )
    return Contents(layout.describe(), outlooks=found.select(OUTLOOKS.names()).cast(OUTLOOKS))


def _rows(table: Table, layout: OutlookLayout, options: ReadOptions, period: int) -> pl.DataFrame:
    """A row for each value, with its run, source and direction."""
    runs, points = layout.runs, layout.points
    source = table.add(
        "source", cells.ids(table, layout.source_column) if layout.source_column else pl.lit(layout.source)
    )
    table.reject(source.is_null(), "it names no source")
    run = table.add("run", _run_times(table, runs, options))
    lead = table.add("lead", _lead_seconds(table, runs.lead, options) if runs.lead else pl.lit(runs.fixed_lead or 0))
    if runs.gives_times and points.clock.time:
        table.frame = table.frame.with_columns(
            pl.from_epoch(run + lead).dt.replace_time_zone("UTC").alias(points.clock.time)
        )
    direction = table.add("direction", _directions(table, layout.wind, options))
    rows, _ = layout_rows.values(table, points, options, period, pl.struct(source, run))
    rows = rows.join(
        table.frame.select(LINE, source=source, run=run, lead=lead, direction=direction), LINE, maintain_order="left"
    )
    available_at = pl.coalesce("run", pl.col("at") - pl.col("lead")) + runs.delay
    return rows.with_columns(available_at=available_at)


def _run_times(table: Table, runs: RunTimes, options: ReadOptions) -> pl.Expr:
    if runs.clock:
        return moments.read_known_from(table, runs.clock, options)
    return pl.lit(moments.given_time(runs.given, options) if runs.given else None, pl.Int64)


def _lead_seconds(table: Table, header: str, options: ReadOptions) -> pl.Expr:
    lead = table.add("lead", lengths.seconds(table, header, options, usual_unit="h"))
    table.reject(~lead.is_between(-86_400, 366 * 86_400).fill_null(False), "{} is not a lead time in hours", header)
    return lead.round().cast(pl.Int64)


def _directions(table: Table, wind: Wind | None, options: ReadOptions) -> pl.Expr:
    """Where the wind comes from, in degrees. If it is given as components, the column of u becomes the speed."""
    if wind and wind.v:
        u, v = (cells.amounts(table, name, h, options.decimal) for name, h in (("u", wind.speed_or_u), ("v", wind.v)))
        speed = (u**2 + v**2).sqrt().round(9)
        table.reject(u.is_in(checks.PLACEHOLDERS) | v.is_in(checks.PLACEHOLDERS), "its wind is a placeholder")
        table.frame = table.frame.with_columns(speed.alias(wind.speed_or_u))
        return (pl.arctan2(-u, -v).degrees() % 360).round(6)
    if wind and wind.direction:
        degrees = table.add("direction", cells.numbers(table, wind.direction, options.decimal))
        return pl.when(degrees.abs() <= 360).then(degrees)
    return pl.lit(None, pl.Float64)


def _with_seconds(rows: pl.DataFrame, options: ReadOptions, period_seconds: int) -> pl.DataFrame:
    """The rows with their lengths: as given, or by the spacing near each in its run, or by the table's usual one."""
    if options.interval:
        return rows.with_columns(seconds=pl.lit(60 * options.interval, pl.Int64))
    runs = rows.select("at", farm_id=pl.struct("source", "available_at", "farm_id").rle_id())
    gaps = runs.select(spacing.GAP).to_series().drop_nulls()
    gaps = gaps if len(gaps) else rows["at"].unique().sort().diff().drop_nulls()
    usual = pl.lit(gaps.mode().min() or period_seconds, pl.Int64)
    return rows.with_columns(seconds=pl.coalesce("seconds", spacing.by_runs_of_gaps(runs, options), usual))


def _in_metres_per_second(table: Table, layout: Layout, rows: pl.DataFrame) -> pl.DataFrame:
    [(header, unit)] = layout.units.items()
    speed = VALUE if unit == "m/s" else (VALUE * METRES_PER_SECOND[unit]).round(9)
    rows = periods.set_aside(table, layout, rows, ~speed.is_between(0, MAX_SPEED), "{value:g} is not a wind speed")
    rows = rows.with_columns(speed)
    if (mean := rows.select(VALUE.mean()).item() or 0) > HIGHEST_MEAN_SPEED:
        log.warning(
            "%s: the mean of %r is %.0f m/s. If it is in another unit, mend its header or --unit.",
            table.name,
            header,
            mean,
        )
    return rows
