"""Elexon's REMIT messages, which announce outages."""

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.contents import OUTAGES, Contents
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import cells, times
from galecast.ingest.tables.table import LINE, Table

DESCRIPTION = "REMIT outage notices (MW)"
# A row of a message's outageProfile has the first of each pair. A message that has no profile has only the second.
SPAN_COLUMNS = ("startTime", "eventStartTime"), ("endTime", "eventEndTime"), ("capacity", "availableCapacity")


def is_remit(table: Table) -> bool:
    return bool(table.find("mrid") and table.find("revisionNumber") and table.find("publishTime", "assetId"))


def read(table: Table, options: ReadOptions) -> Contents:
    def needed(name: str) -> str:
        if not (found := table.find(name)):
            raise GalecastError(f"it has no column {name}. Download whole REMIT messages, and not a list of their ids.")
        return found

    # Such a message is news for the market. It has no capacities, so a file with no others lacks those columns.
    if kind := table.find("messageType"):
        table.frame = table.frame.filter(pl.col(kind).cast(pl.String).ne_missing("OtherMarketInformation"))
    if table.frame.is_empty():
        return Contents(DESCRIPTION)
    unit = table.add("unit", cells.ids(table, needed("assetId")))
    outage_id = table.add("id", cells.ids(table, needed("mrid")))
    table.reject(unit.is_null() | outage_id.is_null(), "it has no assetId or no mrid")
    revision = cells.whole_numbers(table, "revision", needed("revisionNumber"))
    published = table.add("published", times.instants(table, needed("publishTime"), pl.col(LINE), options, "UTC"))
    status = table.add("status", table.frame[needed("eventStatus")].cast(pl.String).str.to_lowercase())
    head = {"available_at": published, "farm_id": unit, "outage_id": outage_id, "revision": revision, "unit": unit}
    is_dismissed = status.eq_missing("dismissed")
    withdrawn, table.frame = table.frame.filter(is_dismissed).select(**head), table.frame.filter(~is_dismissed)
    start, end, remaining = (_either(table, table.find(first), needed(second)) for first, second in SPAN_COLUMNS)
    span = {
        "start": table.add("start", times.instants(table, start, pl.col(LINE), options, "UTC")),
        "end": table.add("end", times.instants(table, end, pl.col(LINE), options, "UTC")),
    }
    # The field unavailableCapacity is often wrong, and says nothing of a profile.
    normal = cells.amounts(table, "normal", needed("normalCapacity"), options.decimal)
    span["unavailable_mw"] = (normal - cells.amounts(table, "remaining", remaining, options.decimal)).clip(0).round(6)
    table.reject(span["end"] < span["start"], "it ends at {}, before it starts", end)
    spans = pl.concat([table.frame.select(**head, **span), withdrawn], how="diagonal").cast(OUTAGES)
    return Contents(DESCRIPTION, outages=spans)


def _either(table: Table, of_profile: str | None, of_event: str) -> str:
    """The header of a column that has the profile's values, and the event's where there is no profile."""
    if of_profile:
        both = pl.coalesce(table.frame[of_profile].cast(pl.String), table.frame[of_event].cast(pl.String))
        table.frame = table.frame.with_columns(both.alias(of_event))
    return of_event
