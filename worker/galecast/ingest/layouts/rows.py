"""Reads a table by its layout. Whatever the shape, the result has one row for each value."""

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.contents import PART_MARK, Contents
from galecast.ingest.layouts import actions, headers, parts, periods, units, unused, withheld
from galecast.ingest.layouts import clock as clocks
from galecast.ingest.layouts.layout import Layout
from galecast.ingest.layouts.periods import UNITS
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import cells, times
from galecast.ingest.tables.table import LINE, Table
from galecast.wire.messages import MAX_MW

# Tells apart the sequences of rows that each run through time once, which shows how to read a repeated hour.
SEQUENCE = pl.col("\0sequence")


def read(table: Table, layout: Layout, options: ReadOptions, period_seconds: int) -> Contents:
    """A table of readings or actions."""
    unused.warn(table, layout, options)
    if layout.shape == "one row an action":
        series = series_of(table, layout, options)
        return Contents(layout.describe(), actions=actions.read(table, layout, series, options, period_seconds))
    rows, named = values(table, layout, options, period_seconds)
    # A large file's peak of memory is here, so what parsing added is let go, and the ids become small numbers.
    table.frame = table.frame[[LINE, *table.headers]]
    rows = rows.cast({"farm_id": pl.Enum(sorted(named))})
    rows = rows.sort("farm_id", "at", maintain_order=True)
    readings, summary = periods.readings(table, rows, layout, options, period_seconds)
    return Contents(f"{layout.describe()}; {summary}", readings, farms=named, is_export=True)


def values(
    table: Table, layout: Layout, options: ReadOptions, period_seconds: int, run: pl.Expr | None = None
) -> tuple[pl.DataFrame, set[str]]:
    """A row for each value, and the names of all the series. `run` tells an outlook's runs apart."""
    series = series_of(table, layout, options)
    table.add("sequence", series if run is None else pl.struct(series, run).hash())
    named = set(table.frame.select(series.unique()).to_series())
    if layout.slots:
        return _by_day(table, layout, series, options), named
    if layout.shape in ("one row a reading", "one row a point"):
        return _by_row(table, layout, series, options, period_seconds), named
    named = {name + _column_name(header, layout) for name in named for header in layout.units}
    return _by_column(table, layout, series, options), named


def series_of(table: Table, layout: Layout, options: ReadOptions) -> pl.Expr:
    """Each row's farm, followed by its part if parts are to be summed."""
    if layout.farm_column:
        series = table.add("farm", cells.ids(table, layout.farm_column))
        why = "{} is not a farm's id, which is 1 to 200 characters of plain text"
        table.reject(series.is_null(), why, layout.farm_column)
    else:
        series = pl.lit(layout.farm_id or "")
    if layout.part_column:
        part = table.add("part", cells.ids(table, layout.part_column))
        table.reject(part.is_null(), "{} is not a turbine's or a meter's id", layout.part_column)
        series += PART_MARK + part
    elif options.sum in ("files", "sheets") and layout.shape != "one row an outage":
        series += PART_MARK + table.name
    return table.add("farm", series)


def _column_name(header: str, layout: Layout) -> str:
    """What a column adds to the name of its row's series."""
    if layout.shape == "one column a part":
        return PART_MARK + header
    if not (farm_id := cells.clean_id(headers.split_unit(header)[0])):
        raise GalecastError(f"the header {header!r} cannot be a farm's id. Rename the column.")
    return farm_id


def _select(
    frame: pl.DataFrame, series: pl.Expr, when: tuple[pl.Expr, pl.Expr], unit: str, **more: pl.Expr
) -> pl.DataFrame:
    return frame.select(LINE, farm_id=series, at=when[0], seconds=when[1], unit=pl.lit(unit, UNITS), **more)


def _by_row(table: Table, layout: Layout, series: pl.Expr, options: ReadOptions, period_seconds: int) -> pl.DataFrame:
    [(header, unit)] = layout.units.items()
    when = clocks.read(table, layout.clock, SEQUENCE, options)
    more = {"value": cells.amounts(table, "value", header, options.decimal, large=units.is_small(unit))}
    for name, column in layout.fields.items():
        if name == "revision":
            more[name] = cells.whole_numbers(table, name, column)
        elif name == "parts_mw":
            more[name] = table.add(name, parts.from_cells(table, column))
        elif name in ("learn_capacity", "curtailed"):
            more[name] = table.add(name, cells.switches(table, column))
        elif name == "interval_minutes":
            minutes = cells.whole_numbers(table, name, column)
            when = when[0], pl.when(minutes > 0).then(60 * minutes).otherwise(period_seconds)
        else:
            more[name] = _optional_megawatts(table, name, column, options)
    if layout.withheld:
        more |= withheld.read(table, layout.withheld, series, options)
    if "learn_capacity" in more and "capacity_mw" in more:
        both = more["learn_capacity"] & more["capacity_mw"].is_not_null()
        table.reject(both, "learn_capacity and capacity_mw contradict each other")
    return _select(table.frame, series, when, unit, **more)


def _optional_megawatts(table: Table, name: str, header: str, options: ReadOptions) -> pl.Expr:
    value = table.add(name, cells.numbers(table, header, options.decimal))
    lowest = 0 if name == "capacity_mw" else -MAX_MW
    wrong = cells.column(table, header).is_not_null() & ~value.is_between(lowest, MAX_MW).fill_null(False)
    if table.frame[header].dtype.is_float():  # Data frame libraries write an empty cell as NaN.
        wrong &= cells.column(table, header).is_not_nan()
    table.reject(wrong, f"{header} is {{}}, not a usable number", header)
    return value


def _cells_with_numbers(table: Table, layout: Layout, options: ReadOptions, may_be_empty: bool) -> pl.DataFrame:
    """A row for each cell of the value columns that holds a number: its `row`, `header`, `unit` and `value`.

    The other cells are set aside.
    """
    frames = []
    for unit in dict.fromkeys(layout.units.values()):
        columns = [header for header, its_unit in layout.units.items() if its_unit == unit]
        stack = cells.stacked_numbers(table, columns, options.decimal, large=units.is_small(unit))
        frames.append(stack.with_columns(unit=pl.lit(unit, UNITS)))
    stack = pl.concat(frames)
    unreadable = stack.filter(pl.col("value").is_null())
    if may_be_empty or not table.sheet:  # The library that reads workbooks gives nothing for an error too.
        unreadable = unreadable.drop_nulls("cell")
    lines = table.frame[LINE].gather(unreadable["row"])
    for line, header, cell in zip(lines, unreadable["header"], unreadable["cell"], strict=True):
        why = "empty, or holds an error such as #N/A" if cell is None else f"{cell[:60]!r}, not a number"
        table.cells_set_aside.append((line, f"{header} is {why}"))
    return stack.drop_nulls("value").drop("cell")


def _by_column(table: Table, layout: Layout, series: pl.Expr, options: ReadOptions) -> pl.DataFrame:
    at, seconds = clocks.read(table, layout.clock, SEQUENCE, options)
    found = _cells_with_numbers(table, layout, options, may_be_empty=False)
    rows = table.frame.select(LINE, farm_id=series, at=at, seconds=seconds)[found["row"]]
    names = found["header"].replace_strict({header: _column_name(header, layout) for header in layout.units})
    return rows.with_columns(pl.col("farm_id") + names, found["unit"], found["value"])


def _by_day(table: Table, layout: Layout, series: pl.Expr, options: ReadOptions) -> pl.DataFrame:
    slots, clock = layout.slots, layout.clock
    assert slots and clock.date and clock.zone
    day = times.days(table, clock.date, options)
    found = _cells_with_numbers(table, layout, options, may_be_empty=slots.numbered)
    rows = table.frame.select(LINE, SEQUENCE, series=series, day=day)[found["row"]]
    places = found["header"].replace_strict(slots.columns, return_dtype=pl.Int64)
    rows = rows.with_columns(found["value"], column=found["header"], slot=places)
    values = Table(table.name, rows.sort(LINE, "slot"), table.row_word)
    day, slot, series = pl.col("day"), pl.col("slot"), pl.col("series")
    if slots.numbered:
        instant = times.count_from_midnight(values, day, slot, "column", times.Calendar(clock.zone, slots.seconds))
    else:
        start = values.add("wall", day * 86_400 + slot - slots.seconds * (clock.stamp == "end"))
        instant = times.localise(values, "column", SEQUENCE, options, clock.zone, start, pl.lit(None, pl.Int64))
        instant += slots.seconds * (clock.stamp == "end")
    table.cells_set_aside += values.set_aside
    when = instant, pl.lit(slots.seconds, pl.Int64)
    return _select(values.frame, series, when, next(iter(layout.units.values())), value=pl.col("value"))
