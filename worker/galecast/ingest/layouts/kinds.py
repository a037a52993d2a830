"""Decides what kind of thing a table holds. A forecast never becomes metering, unless the user says that it is."""

from dataclasses import replace

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.contents import Contents
from galecast.ingest.layouts import clock as clocks
from galecast.ingest.layouts import headers, outage_layout, outages, outlook_headers, outlook_layout, outlooks, rows
from galecast.ingest.layouts import layout as layouts
from galecast.ingest.layouts.outlook_headers import METRES_PER_SECOND
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import date_text, times
from galecast.ingest.tables.table import Table

# A second clock, in another zone or at a row's other end, is within this of the first.
LARGEST_ZONE_SECONDS = 15 * 3600


def read(table: Table, options: ReadOptions, period_seconds: int, is_only_file: bool) -> Contents:
    """A table of the user's own, read as whichever kind it is."""
    kind = table.kind or options.kind
    has_outage_options = is_only_file and options.remaining_column
    if kind == "outages" or (not kind and (has_outage_options or outage_layout.is_outages(table, options))):
        return outages.read(table, options)
    if is_only_file and (options.remaining_column or options.capacity_column or options.capacity):
        raise GalecastError(
            "--capacity and --capacity-column are for outages, as --remaining-column is. Give --kind outages; or, to "
            "declare a farm's capacity, add a column capacity_mw to its readings."
        )
    if kind == "outlooks" or (not kind and _has_outlook_options(table, options, is_only_file)):
        return outlooks.read(table, options, period_seconds)
    is_said = kind == "actions" or options.kind == "metering"
    if not (sign := None if is_said else _sign_in_times(table, options)):
        layout = _decide(table, options, is_only_file)
        if is_said or layout.shape == "one row an action" or not (sign := _sign_in_values(list(layout.units), options)):
            return rows.read(table, layout, options, period_seconds)
    advice = "If it is metering, give --kind metering."
    if kind:
        raise GalecastError(f"it looks like a forecast, since {sign}. Give it as outlooks. {advice}")
    try:
        return outlooks.read(table, options, period_seconds)
    except GalecastError as error:
        raise type(error)(f"it looks like a forecast, since {sign}; but {error} {advice}") from None


def _decide(table: Table, options: ReadOptions, is_only_file: bool) -> layouts.Layout:
    try:
        return layouts.decide(table, options, is_only_file)
    except GalecastError as error:
        signs = outlook_headers.is_speed, outlook_headers.component, outlook_headers.says_forecast
        if options.kind or not any(sign(header) for sign in signs for header in table.headers):
            raise
        raise type(error)(f"{error} If it holds forecasts, give --kind outlooks.") from None


def _has_outlook_options(table: Table, options: ReadOptions, is_only_file: bool) -> bool:
    """Whether the options describe this table as outlooks. Among several files, they must fit it."""
    columns = options.run_column, options.lead_column, options.speed_column, options.u_column, options.v_column
    if is_only_file:
        others = options.available_at, options.source, options.delay, options.lead
        return any((*columns, *others)) or options.unit in METRES_PER_SECOND
    return bool(table.find(*columns))


def _sign_in_values(value_columns: list[str], options: ReadOptions) -> str | None:
    if found := outlook_headers.forecasts_among(value_columns):
        return f"its values are headed {found[0]!r}"
    chosen = (
        condition for condition in options.where or () if outlook_headers.says_forecast(condition.partition("=")[2])
    )
    return next((f"its rows are chosen by {condition!r}" for condition in chosen), None)


def _sign_in_times(table: Table, options: ReadOptions) -> str | None:
    if found := next(filter(outlook_headers.is_available_at, table.headers), outlook_layout.find_lead_column(table)):
        return f"it has the column {found!r}"
    run = outlook_layout.find_run_column(table, options)
    timed = [header for header in table.headers if header == run or _has_time_of_day(table, header)]
    if not run and len(timed) < 2 and all(headers.time_like(h) or h == table.find(options.time_column) for h in timed):
        return None
    sample = table.part(table.frame.head(clocks.SAMPLE_ROWS))
    sample.take_out(run)
    try:
        earlier = _earlier_column(sample, timed, run, options)
    except GalecastError:  # Reading the table says what is wrong with its times.
        return None
    return earlier and f"{earlier!r} is earlier than each row's own time"


def _has_time_of_day(table: Table, header: str) -> bool:
    column = table.frame[header]
    if column.dtype not in (pl.String, pl.Datetime) or (first := column.drop_nulls().first()) is None:
        return False
    return date_text.is_time(str(first)[:100]) and clocks.has_time_of_day(table, header)


def _earlier_column(sample: Table, timed: list[str], run: str | None, options: ReadOptions) -> str | None:
    """The column of times that mostly lie before the rows' own, and that is not just another clock."""
    options = replace(outlook_layout.with_valid_time(sample, options), skip_repeated_hour=True)
    if not (options.timezone or any(map(headers.zone_in, timed))):
        options = replace(options, timezone="Etc/UTC")  # Any zone will do, since both times are then read in it.
    slots = layouts.find_slots(sample, clocks.candidates(sample))
    clock = replace(clocks.decide(sample, options, slots, "start"), second=None)
    if not (others := [header for header in timed if header not in clock.columns]):
        return None
    if slots and clock.date:
        own = sample.add("own", (times.days(sample, clock.date, options) + 1) * 86_400)
    else:
        own = sample.add("own", clocks.read(sample, replace(clock, zone=clock.zone or "UTC"), pl.lit(""), options)[0])
    for header in others:
        copy, zone = sample.part(sample.frame), headers.zone_in(header) or clock.zone or "UTC"
        other = times.instants(copy, header, pl.lit(""), options, zone)
        gap = ((own - other + 30) // 60 * 60).alias("gap")
        gaps = copy.frame.select(gap).to_series()
        is_a_clock = gaps.n_unique() <= 2 and (gaps.abs() <= LARGEST_ZONE_SECONDS).all() and header != run
        if (gaps > 0).sum() > len(gaps) / 2 and not is_a_clock:
            return header
    return None
