"""Reads a table of outages, with one span a row: a data folder's, or an owner's maintenance plan."""

import re
import time
from dataclasses import replace

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.contents import OUTAGES, Contents
from galecast.ingest.layouts import clock as clocks
from galecast.ingest.layouts import headers, outlook_headers
from galecast.ingest.layouts.outlooks import given_time
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import cells, date_text, times
from galecast.ingest.tables.table import LINE, Table, bare_name

MEGAWATTS = {"W": 1e-6, "kW": 1e-3, "MW": 1.0}
_ABOUT, _WHEN = r"(outage|event|work|works|planned|maintenance)?", r"(date)?(and)?(time|at|on)?(utc|gmt|local)?"
_START = re.compile(_ABOUT + r"(starts?|begins?|from)" + _WHEN)
_END = re.compile(_ABOUT + r"(ends?|finish|to|until)" + _WHEN)
_ANNOUNCED = re.compile(r"(date)?(announced|notified|notice|created|entered|updated|modified|raised)" + _WHEN)
_UNAVAILABLE = re.compile(r"unavail|outage|reduc|derat|lost|loss|offline|(^|capacity|power)(out|off)$")
_FARM = re.compile(r"(wind)?(farm|site|plant|park|asset|station)(id|name|code)?")
_ID = re.compile(r"(outage|event|work|workorder|job|ticket|notice)?(id|ref|reference|number|no)|workorder|ticket")
_NOTE = re.compile(r"[(\[][^)\]]*[)\]]")


def is_outages(table: Table) -> bool:
    """Whether a table has the fields of an outage's message."""
    return bool(table.find("outage_id") and table.find("unavailable_mw"))


def read(table: Table, options: ReadOptions) -> Contents:
    start = table.named(options.time_column, "--time-column") or _needed(table, _START, "when each starts", "Start")
    end, (value, unit) = _needed(table, _END, "when each ends", "End"), _value_column(table, options)
    announced = _announced_column(table, options)
    # A plan has few dates, so one column may have to show the order of day and month for the others.
    dates = pl.concat(table.frame[header].cast(pl.String) for header in (start, end, announced) if header)
    options = replace(options, date_order=options.date_order or date_text.evident_order(set(dates.drop_nulls())))
    head, described = _notices(table, announced, options)
    # A row with no span at all withdraws its outage.
    is_empty = pl.all_horizontal(cells.column(table, header).is_null() for header in (start, end, value))
    withdrawn, table.frame = table.frame.filter(is_empty).select(**head), table.frame.filter(~is_empty)
    span = {name: _times(table, name, header, options) for name, header in (("start", start), ("end", end))}
    span["unavailable_mw"] = (cells.amounts(table, "value", value, options.decimal) * MEGAWATTS[unit]).round(9)
    table.reject(span["end"] < span["start"], "it ends at {}, before it starts", end)
    table.reject(span["unavailable_mw"] < 0, "{} is below zero", value)
    spans = table.frame.select(**head, **span).with_columns(
        pl.col("outage_id").fill_null(pl.format("{}-{}-{}", "start", "end", pl.col("unit").fill_null(""))),
    )
    spans = spans.with_columns(
        pl.col("available_at").fill_null(
            pl.min("start").over("farm_id", "outage_id").clip(upper_bound=int(time.time()))
        )
    )
    # Rows of one notice that have the same span are two jobs at once.
    spans = spans.group_by(pl.exclude("unavailable_mw"), maintain_order=True).agg(pl.sum("unavailable_mw"))
    found = pl.concat([spans, withdrawn.drop_nulls(["outage_id", "available_at"])], how="diagonal").cast(OUTAGES)
    return Contents(f"outages; {unit} unavailable from {value!r}; {start!r} to {end!r}; {described}", outages=found)


def _announced_column(table: Table, options: ReadOptions) -> str | None:
    issued = next(filter(outlook_headers.is_run, table.headers), None)
    return table.named(options.run_column, "--run-column") or issued or _find(table, _ANNOUNCED)


def _notices(table: Table, announced: str | None, options: ReadOptions) -> tuple[dict[str, pl.Expr], str]:
    """The columns that say which notice each row belongs to, and a description of when it was known."""
    farm_column = table.named(options.farm_column, "--farm-column") or _find(table, _FARM)
    if not (farm_column or options.farm_id):
        raise GalecastError("nothing names the farm. Give --farm-column or --farm-id.")
    farm = table.add("farm", cells.ids(table, farm_column) if farm_column else pl.lit(options.farm_id))
    table.reject(farm.is_null(), "it names no farm")
    if options.available_at:
        available_at, described = pl.lit(given_time(options.available_at, options)), "known from --available-at"
    elif announced:
        available_at, described = _times(table, "announced", announced, options), f"known from {announced!r}"
    else:
        available_at = pl.lit(None)
        described = "each is known from its start, or from now if that is sooner (see --run-column and --available-at)"
    revision = table.find("revision", "version")
    return {
        "available_at": table.add("available_at", available_at.cast(pl.Int64)),
        "farm_id": farm,
        "outage_id": _names(table, "id", _find(table, _ID)),
        "revision": cells.whole_numbers(table, "revision", revision) if revision else pl.lit(0, pl.Int64),
        "unit": _names(table, "unit", table.find("unit")),
    }, described


def _find(table: Table, pattern: re.Pattern[str]) -> str | None:
    return next((header for header in table.headers if pattern.fullmatch(bare_name(_NOTE.sub("", header)))), None)


def _needed(table: Table, pattern: re.Pattern[str], what: str, name: str) -> str:
    if not (header := _find(table, pattern)):
        raise GalecastError(f"no column of these outages says {what}. Head it {name}. Its columns are {table.headers}.")
    if not clocks.has_time_of_day(table, header) and table.find(f"{name} time"):
        raise GalecastError(f"the date and the time of {what} are in two columns. Join them into one, headed {name}.")
    return header


def _value_column(table: Table, options: ReadOptions) -> tuple[str, str]:
    """The header of what is unavailable, and its unit."""
    header = table.named(options.value_column, "--value-column")
    found = [each for each in table.headers if _UNAVAILABLE.search(bare_name(headers.split_unit(each)[0]))]
    found = [each for each in found if headers.split_unit(each)[1] in MEGAWATTS] or found
    if not header and len(found) != 1:
        raise GalecastError(
            "no one column says how much is unavailable. Give --value-column. It must be what is out, and not what "
            f"remains. Its columns are {table.headers}."
        )
    header = header or found[0]
    if (unit := options.unit or headers.split_unit(header)[1]) not in MEGAWATTS:
        raise GalecastError(f"{header!r} must be a power. Give --unit MW, kW or W.")
    return header, str(unit)


def _times(table: Table, name: str, header: str, options: ReadOptions) -> pl.Expr:
    return table.add(name, times.instants(table, header, pl.col(LINE), options, clocks.zone_of(table, header, options)))


def _names(table: Table, name: str, header: str | None) -> pl.Expr:
    if not header:
        return table.add(name, pl.lit(None, pl.String))
    names = cells.each_distinct(table.frame[header], lambda text: cells.clean_id(cells.reference(text)), pl.String())
    return table.add(name, names)
