"""Time columns to instants, in seconds since 1970: zones, clock changes and the GB settlement calendar."""

from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import polars as pl

from galecast.errors import GalecastError
from galecast.ingest import cells, date_text
from galecast.ingest.options import ReadOptions
from galecast.ingest.table import LINE, Table

SETTLEMENT_SECONDS = 1800
LONDON = ZoneInfo("Europe/London")
LAST_SECOND = 253_402_000_000  # Near the end of the year 9999.


def settlement_day_start(day: date) -> int:
    return int(datetime.combine(day, time(), LONDON).timestamp())


def _read(table: Table, header: str, date_order: str | None) -> tuple[pl.Expr, pl.Expr]:
    """The wall-clock seconds, and the UTC offset where there is one."""
    column = table.frame[header]
    if isinstance(column.dtype, pl.Datetime):
        wall = table.add("wall", (column.dt.epoch("ms") + 500) // 1000)
        offset = table.add("offset", pl.lit(0 if column.dtype.time_zone else None, pl.Int64))
    else:
        parsed = date_text.parse(column.cast(pl.String).drop_nulls().unique().to_list(), date_order)
        walls = {text: written.wall for text, written in parsed.items()}
        offsets = {text: written.offset for text, written in parsed.items()}
        wall = table.add("wall", cells.each_distinct(column, walls.get, pl.Int64()))
        offset = table.add("offset", cells.each_distinct(column, offsets.get, pl.Int64()))
    table.reject(wall.is_null() | ~wall.is_between(86_400, LAST_SECOND), "{} is not a date and time since 1970", header)
    return wall, offset


def settlement_periods(table: Table, day_header: str, period_header: str, options: ReadOptions) -> pl.Expr:
    """Period 1 starts at midnight in London, and a day has 46, 48 or 50."""
    day = _read(table, day_header, options.date_order)[0] // 86_400
    number = cells.whole_numbers(table, "number", period_header)
    days = table.frame.select(day.unique()).to_series().to_list()
    starts = {d: settlement_day_start(date(1970, 1, 1) + timedelta(d)) for first in days for d in (first, first + 1)}
    midnight = day.replace_strict(starts, return_dtype=pl.Int64)
    following = (day + 1).replace_strict(starts, return_dtype=pl.Int64)
    start = table.add("time", midnight + (number - 1) * SETTLEMENT_SECONDS)
    table.reject((number < 1) | (start >= following), "that day has no settlement period {}", period_header)
    return start


def instants(table: Table, header: str, farm: pl.Expr, options: ReadOptions, zone: str | None = None) -> pl.Expr:
    wall, offset = _read(table, header, options.date_order)
    naive = table.frame.filter(offset.is_null())
    zone = zone or options.timezone
    if not zone:
        if len(naive) > len(table.frame) / 2:
            raise GalecastError(
                f"{table.row_word} {naive[LINE][0]}: {str(naive[header][0])!r} has no time zone. "
                "Give --timezone, such as UTC or Europe/London."
            )
        table.reject(offset.is_null(), "{} has no time zone; give --timezone", header)
    if naive.is_empty() or not zone:
        return table.add("time", wall - offset)
    try:
        local = ZoneInfo(zone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise GalecastError(f"there is no time zone {zone!r}. Give --timezone a name such as Europe/London.") from None
    clocks = {w: datetime.fromtimestamp(w, UTC) for w in naive.select(wall.unique()).to_series()}
    for fold in (0, 1):
        found = {w: int(clock.replace(tzinfo=local, fold=fold).timestamp()) for w, clock in clocks.items()}
        table.add(
            f"fold{fold}", pl.coalesce(wall - offset, wall.replace_strict(found, default=None, return_dtype=pl.Int64))
        )
    first, second = pl.col("\0fold0"), pl.col("\0fold1")
    table.reject(first > second, f"{{}} does not exist in {zone}: the clocks went forward", header)
    folds = table.add("fold", _folds(table.frame.select(farm=farm, wall=wall, repeated=first < second)))
    if len(doubtful := table.frame.filter(folds < 0)) and not options.skip_repeated_hour:
        raise GalecastError(
            f"{table.row_word} {doubtful[LINE][0]}: {str(doubtful[header][0])!r} is ambiguous. "
            f"It happens twice in {zone}, and the order of the rows does not say which is meant. "
            "Export with UTC offsets, or give --skip-repeated-hour."
        )
    table.reject(folds < 0, "{} is in the repeated hour when the clocks go back", header)
    return table.add("time", pl.when(folds == 1).then(second).otherwise(first))


def _folds(rows: pl.DataFrame) -> pl.Series:
    """1 for the second pass through a repeated hour, or -1 if a farm's rows do not run through it twice in order."""
    folds = np.zeros(len(rows), np.int8)
    for farm in rows.with_row_index().filter(pl.col("repeated").any().over("farm")).partition_by("farm"):
        index, wall, repeated = (farm[name].to_numpy() for name in ("index", "wall", "repeated"))
        if wall[0] > wall[-1]:
            index, wall, repeated = index[::-1], wall[::-1], repeated[::-1]
        for day in np.unique(wall[repeated] // 86_400):
            at = np.flatnonzero(repeated & (wall // 86_400 == day))
            back = np.flatnonzero(np.diff(wall[at]) <= 0)
            around = wall[max(at[0] - 1, 0) : at[-1] + 2]
            adjacent = at[-1] - at[0] == len(at) - 1
            in_order = adjacent and len(back) == 1 and (np.diff(around) <= 0).sum() == 1
            folds[index[at]] = np.arange(len(at)) > back[0] if in_order else -1
    return pl.Series(folds)
