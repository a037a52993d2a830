"""Files of outlooks: one point a row, with the message's fields as columns."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.contents import OUTLOOKS, Contents
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import cells, times
from galecast.ingest.tables.table import Table
from galecast.wire.messages import MAX_MW, MAX_POINTS, MAX_SPEED

IDENTITY = ["available_at", "farm_id", "source"]

log = logging.getLogger(__name__)


class RunRows(NamedTuple):
    available_at: int
    farm_id: str
    source: str
    are_starts: bool
    is_power: bool
    times: list[int]
    values: list[float]
    directions: list[float | None]


def recognise(table: Table, options: ReadOptions) -> Contents | None:
    if not (available := table.find("available_at")):
        return None
    farm_header, source_header = table.find(options.farm_column, "farm_id"), table.find("source")
    instant, start, speed, power = map(table.find, ("time", "period_start", "wind_speed_ms", "power_mw"))
    if not (source_header and (farm_header or options.farm_id) and (instant or start) and (speed or power)):
        # Without this it could pass for metering, and a forecast would be learned as an outcome.
        raise GalecastError(
            "it has available_at, as outlooks do. They also need farm_id, source, time or period_start, and "
            "wind_speed_ms or power_mw. Add those columns; or if it is metering, rename available_at."
        )
    farm = table.add("farm", cells.ids(table, farm_header) if farm_header else pl.lit(options.farm_id))
    source = table.add("source", cells.ids(table, source_header))
    table.reject(farm.is_null() | source.is_null(), "it lacks a farm or a source")

    def either(name: str, first: str | None, second: str | None) -> tuple[str, pl.Expr]:
        """A file may mix sources of both kinds. Returns one column for the two, and where it is the second."""
        is_second = table.add(f"is_{name}", cells.column(table, first).is_null() if first else pl.lit(True))
        if first and second:
            both = pl.coalesce(cells.column(table, header).cast(pl.String) for header in (first, second))
            table.frame = table.frame.with_columns(both.alias(first))
        return first or second or "", is_second

    (time_header, are_starts), (value_header, is_power) = either("time", instant, start), either("value", speed, power)
    columns = {
        "available_at": table.add("available", times.instants(table, available, farm, options, options.timezone)),
        "time": times.instants(table, time_header, farm, options, options.timezone),
        "value": cells.amounts(table, "value", value_header, options.decimal),
        "direction": pl.lit(None),
    }
    possible = is_power & (columns["value"].abs() <= MAX_MW) | columns["value"].is_between(0, MAX_SPEED)
    table.reject(~possible, "{} is not a wind speed", value_header)
    if header := table.find("wind_direction_deg"):
        direction = table.add("direction", cells.numbers(table, header, options.decimal))
        columns["direction"] = pl.when(direction.abs() <= 360).then(direction)
    points = table.frame.select(farm_id=farm, source=source, are_starts=are_starts, is_power=is_power, **columns)
    return Contents("outlooks, one point a row", outlooks=points.select(OUTLOOKS.names()).cast(OUTLOOKS))


def in_order(points: pl.DataFrame) -> pl.DataFrame:
    """By run, then time. Of a point that is given twice, the later row is kept."""
    points = points.unique([*IDENTITY, "time"], keep="last").sort(*IDENTITY, "time")
    kinds = points.select(*IDENTITY, "are_starts", "is_power").unique()
    if len(mixed := kinds.filter(kinds[IDENTITY].is_duplicated())):
        raise GalecastError(
            f"a run of {mixed['source'][0]!r} for {mixed['farm_id'][0]!r} mixes kinds of point. Give speed and power, "
            "or times and period starts, as two sources."
        )
    place = pl.int_range(pl.len()).over(IDENTITY)
    if len(beyond := points.filter(place >= MAX_POINTS)):
        log.warning(
            "%d outlook points are left out, as a run may have %d; the first is of %r for %r. If such a file holds "
            "many runs, give each its own available_at.",
            *(len(beyond), MAX_POINTS, beyond["source"][0], beyond["farm_id"][0]),
        )
        return points.filter(place < MAX_POINTS)
    return points


def runs(points: pl.DataFrame) -> Iterator[RunRows]:
    grouped = points.group_by(*IDENTITY, "are_starts", "is_power", maintain_order=True).agg(
        "time", "value", "direction"
    )
    return map(RunRows._make, grouped.iter_rows())
