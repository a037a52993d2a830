"""Time columns to instants, in seconds since 1970: zones, clock changes and numbered periods."""

import logging
import re
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import cells, date_text
from galecast.ingest.tables.table import LINE, Table

SETTLEMENT_SECONDS = 1800
LONDON = ZoneInfo("Europe/London")
IN_ORDER = 0.75  # The share of a farm's rows that must follow one another, for their order to be evidence.
LAST_SECOND = 253_402_000_000  # Near the end of the year 9999.


log = logging.getLogger(__name__)


class Calendar(NamedTuple):
    """A market's numbered periods. The first starts at midnight, and a day has more or fewer when the clocks change."""

    zone: str
    seconds: int


GB_SETTLEMENT = Calendar("Europe/London", SETTLEMENT_SECONDS)


def zone_named(name: str) -> tzinfo:
    try:
        if fixed := re.fullmatch(r"(?:UTC)?([-+]\d\d:\d\d)", name):
            return datetime.strptime(fixed[1], "%z").tzinfo or UTC
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise GalecastError(f"there is no time zone {name!r}. Give --timezone a name such as Europe/London.") from None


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


def days(table: Table, header: str, options: ReadOptions) -> pl.Expr:
    """A column's dates, as days since 1970."""
    return table.add("day", _read(table, header, options.date_order)[0] // 86_400)


def numbered_periods(table: Table, day_header: str, header: str, options: ReadOptions, calendar: Calendar) -> pl.Expr:
    day = days(table, day_header, options)
    return count_from_midnight(table, day, cells.whole_numbers(table, "number", header), header, calendar)


def _midnights(table: Table, day: pl.Expr, zone: str) -> tuple[pl.Expr, pl.Expr]:
    """The instants at which each row's day starts and ends."""
    local, found = zone_named(zone), table.frame.select(day.unique()).to_series().to_list()
    dates = {d: date(1970, 1, 1) + timedelta(d) for first in found for d in (first, first + 1)}
    starts = {d: int(datetime.combine(calendar_day, time(), local).timestamp()) for d, calendar_day in dates.items()}
    return day.replace_strict(starts, return_dtype=pl.Int64), (day + 1).replace_strict(starts, return_dtype=pl.Int64)


def count_from_midnight(table: Table, day: pl.Expr, number: pl.Expr, header: str, calendar: Calendar) -> pl.Expr:
    midnight, following = _midnights(table, day, calendar.zone)
    start = table.add("time", midnight + (number - 1) * calendar.seconds)
    table.reject((number < 1) | (start >= following), "that day has no settlement period {}", header)
    return start


def hours(
    table: Table, day_header: str, header: str, farm: pl.Expr, options: ReadOptions, calendar: Calendar, stamp: str
) -> pl.Expr:
    """The instants of numbered hours, which end at 1 to 24, or begin at 0 to 23.

    They go by the clock face, except on a day of 23 or 25 hours whose numbers run to just that many.
    """
    day, is_end = days(table, day_header, options), stamp == "end"
    hour = table.add("hour", cells.whole_numbers(table, "hour", header) - is_end)
    midnight, following = _midnights(table, day, calendar.zone)
    length = (following - midnight) // 3600
    counted = table.add("counted", (hour.max().over(day) + 1 == length) & (hour.n_unique().over(day) == length))
    table.reject(~counted & ~hour.is_between(0, 23), "that day has no hour {}; check --stamp", header)
    wall = table.add("wall", pl.when(counted).then(midnight).otherwise(day * 86_400) + hour * 3600)
    offset = table.add("offset", pl.when(counted).then(0))
    return localise(table, header, farm, options, calendar.zone, wall, offset) + 3600 * is_end


def instants(
    table: Table, header: str, farm: pl.Expr, options: ReadOptions, zone: str | None, ends: bool = False
) -> pl.Expr:
    """A column's times, in seconds since 1970.

    `zone` is for those that have none, and `ends` says they end intervals.
    """
    wall, offset = _read(table, header, options.date_order)
    if ends:
        _mend_midnights(table, farm, wall)
    return localise(table, header, farm, options, zone, wall, offset, ends)


def _mend_midnights(table: Table, farm: pl.Expr, wall: pl.Expr) -> None:
    """Move to the next day the 00:00 that some meters write under the day that it ends, as the rows' order shows."""
    midnight = wall % 86_400 == 0
    if not table.frame.select(midnight.any()).item():
        return
    step = wall.diff().over(farm)
    rising, falling = table.frame.select(up=(step > 0).mean(), down=(step < 0).mean()).row(0)
    before = wall.shift(1 if (rising or 0) > (falling or 0) else -1).over(farm)
    misdated = (midnight & (before - wall).is_between(23 * 3600, 86_399)).fill_null(False)
    count, midnights = table.frame.select(misdated=misdated.sum(), all=midnight.sum()).row(0)
    if count > midnights / 2 and max(rising, falling) >= IN_ORDER:
        log.warning("%s: %d row(s) end a day at 00:00 under its own date, and are read as 24:00.", table.name, count)
        table.add("wall", wall + 86_400 * misdated)


def localise(
    table: Table,
    header: str,
    farm: pl.Expr,
    options: ReadOptions,
    zone: str | None,
    wall: pl.Expr,
    offset: pl.Expr,
    ends: bool = False,
) -> pl.Expr:
    naive = table.frame.filter(offset.is_null())
    if not zone:
        if len(naive) > len(table.frame) / 2:
            raise GalecastError(
                f"{table.row_word} {naive[LINE][0]}: {str(naive[header][0])!r} has no time zone. "
                "Give --timezone, such as UTC or Europe/London."
            )
        table.reject(offset.is_null(), "{} has no time zone; give --timezone", header)
    if naive.is_empty() or not zone:
        return table.add("time", wall - offset)
    first, second = _both_instants(table, zone, wall, offset, 0)
    folds = table.add("fold", _folds(table.frame.select(farm=farm, wall=wall, repeated=first < second)))
    if ends and table.frame.select(((first > second) | (folds < 0)).any()).item():
        # Some write the end of the last interval before a change in the old time. A second earlier, that is regular.
        other = Table(table.name, table.frame)
        _both_instants(other, zone, wall, offset, 1)
        other.add("fold", _folds(other.frame.select(farm=farm, wall=wall - 1, repeated=first < second)))
        unread = ((first > second) | (folds < 0)).sum()
        if other.frame.select(unread).item() < table.frame.select(unread).item():
            table.frame = other.frame
    table.reject(first > second, f"{{}} does not exist in {zone}: the clocks went forward", header)
    if len(ambiguous := table.frame.filter(folds < 0)) and not options.skip_repeated_hour:
        raise GalecastError(
            f"{table.row_word} {ambiguous[LINE][0]}: {str(ambiguous[header][0])!r} is ambiguous. "
            f"It happens twice in {zone}, and the order of the rows does not say which is meant. "
            "Export with UTC offsets, or give --skip-repeated-hour."
        )
    table.reject(folds < 0, "{} is in the repeated hour when the clocks go back", header)
    return table.add("time", pl.when(folds == 1).then(second).otherwise(first))


def _both_instants(table: Table, zone: str, wall: pl.Expr, offset: pl.Expr, earlier: int) -> tuple[pl.Expr, pl.Expr]:
    """Each time, by the offset before and after any clock change that it is in, as judged `earlier` seconds before."""
    local, walls = zone_named(zone), table.frame.filter(offset.is_null()).select(wall.unique()).to_series()
    clocks = {w: datetime.fromtimestamp(w - earlier, UTC) for w in walls}
    for fold in (0, 1):
        found = {w: int(clock.replace(tzinfo=local, fold=fold).timestamp()) + earlier for w, clock in clocks.items()}
        table.add(
            f"fold{fold}", pl.coalesce(wall - offset, wall.replace_strict(found, default=None, return_dtype=pl.Int64))
        )
    return pl.col("\0fold0"), pl.col("\0fold1")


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
