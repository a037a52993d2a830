"""Which columns give a row's time, and how; and the reading of them."""

import logging
import re
from dataclasses import dataclass, replace

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.layouts import headers
from galecast.ingest.layouts.headers import Slots, TimeHeader
from galecast.ingest.options import ReadOptions, Unrecognised
from galecast.ingest.tables import cells, times
from galecast.ingest.tables.date_text import SPREADSHEET_EPOCH
from galecast.ingest.tables.table import LINE, Table, bare_name

SAMPLE_ROWS = 1000
PERIOD_LENGTHS, LONGEST_DAY_MINUTES = (30, 15, 10, 5), 25 * 60  # Of numbered periods.
_TIME_OF_DAY = r"^(1899-12-3\d[ T]|1900-01-01[ T])?\d\d?:\d\d"
WITH_TIME = r"\d:\d\d|\d[T ]\d{4}|^\d{5}[.,]\d|^\d{10,13}$"
_RANGE = r"^(.*?\d:\d\d(?::\d\d)?\S*?)\s*(?:\s-\s|\u2013|\sto\s|-(?:\d\d?:\d\d)\s*$|/\d{4}-)"
_OWN_ZONE = r"(?i)(\d:\d\d.*(z|utc|[-+]\d\d(:?\d\d)?)|^\d{10,13})$"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Clock:
    """The columns that give a row's time, and how they are to be read."""

    time: str | None = None  # A date and time; or, beside `date`, a time of day.
    date: str | None = None
    number: str | None = None  # Beside `date`: a trading period, or an hour.
    hours: bool = False
    ranges: bool = False  # Each cell of `time` holds a start and an end.
    end: str | None = None  # Where `time` is the start.
    second: str | None = None  # Another clock, which must agree.
    zone: str | None = None  # For times that have none of their own.
    stamp: str = "start"  # Or end; or instant, for an outlook's value at one moment.
    seconds: int | None = None  # That a row covers, if the clock says.

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.date, self.time, self.number, self.end) if name]

    def describe(self) -> str:
        source = " and ".join(map(repr, self.columns))
        return f"time from {source} ({self.stamp} stamps{f', {self.zone}' if self.zone else ''})"


def _text(table: Table, header: str) -> pl.Series:
    return table.frame[header].head(SAMPLE_ROWS).cast(pl.String).drop_nulls()


def mostly(table: Table, header: str, pattern: str) -> bool:
    """Whether most of a column's first cells match a pattern."""
    if table.frame[header].dtype.is_nested():
        return False
    text = _text(table, header)
    return bool(text.str.contains(pattern).sum() > len(text) / 2)


def _is_zoned(table: Table, header: str) -> bool:
    return bool(headers.zone_in(header)) or mostly(table, header, _OWN_ZONE)


def _is_hour(header: str) -> bool:
    return bool(re.fullmatch(r"hour(ending|end|beginning|starting|start)?|he", bare_name(header)))


def candidates(table: Table) -> list[str]:
    """The columns that may be part of a clock, and so hold no reading."""
    numbers = {table.find(name) for name in headers.PERIODS}
    return [header for header in table.headers if headers.time_like(header) or _is_hour(header) or header in numbers]


def decide(table: Table, options: ReadOptions, slots: Slots | None, usual_stamp: str = "") -> Clock:
    """The table's clock. `usual_stamp` is for a time column whose header does not say which end it stamps."""
    chosen = table.named(options.time_column, "--time-column")
    timed = {header: found for header in table.headers if (found := headers.time_like(header))}
    if not (timed or chosen):
        raise Unrecognised(f"none of its columns, {table.headers}, is known as a time. Give --time-column.")
    dates = [header for header, found in timed.items() if found.what == "date"]
    if slots:
        day = chosen or next(iter(dates or timed))
        stamp = "start" if slots.numbered else _stamp(options, slots.stamp, next(iter(slots.columns)))
        return Clock(date=day, zone=_needed_zone(table, day, options), stamp=stamp, seconds=slots.seconds)

    # A column of bare dates needs another to give the time of day, even if --time-column names it.
    date = next((header for header in dates if header != chosen), None)
    if chosen and not has_time_of_day(table, chosen) and not _is_count(table, chosen):
        date, chosen = chosen, None
    if date and (clock := _numbered(table, options, date, chosen)):
        second = next((h for h in timed if h not in clock.columns and _is_zoned(table, h)), None)
        return replace(clock, second=None if options.time_column or not second else _if_timed(table, second))
    return _timed(table, options, timed, chosen, date, usual_stamp)


def has_time_of_day(table: Table, header: str) -> bool:
    return mostly(table, header, WITH_TIME) and not mostly(table, header, r"\d[ T]00:00:00(\.0+)?$")


def holds_times_of_day(table: Table, header: str) -> bool:
    """Whether a column has times with no date."""
    return mostly(table, header, _TIME_OF_DAY)


def holds_ranges(table: Table, header: str) -> bool:
    return mostly(table, header, r"\d:\d\d\S*(\s+(-|to)\s+|\s*\u2013\s*|/\d{4}-).*\d:\d\d|^\d\d?:\d\d-\d\d?:\d\d$")


def _if_timed(table: Table, header: str) -> str | None:
    return header if has_time_of_day(table, header) and not holds_times_of_day(table, header) else None


def _is_count(table: Table, header: str) -> bool:
    return mostly(table, header, r"^\d{1,3}(\.0+)?$")


def _numbered(table: Table, options: ReadOptions, date: str, chosen: str | None) -> Clock | None:
    if chosen:
        number = chosen if _is_count(table, chosen) else None
    else:
        hours = (header for header in table.headers if _is_hour(header))
        numbers = (header for header in (table.find(*headers.PERIODS), *hours) if header and _is_count(table, header))
        number = table.find(*headers.GB_PERIODS) or next(numbers, None)
        has_own_time = any(has_time_of_day(table, header) for header in candidates(table))
        if has_own_time and number != table.find(*headers.GB_PERIODS):
            return None
    if not number:
        return None
    if _is_hour(number):
        said = "end" if bare_name(number) == "he" else (headers.time_like(number) or TimeHeader("", "")).stamp
        zone, stamp = _needed_zone(table, date, options), _stamp(options, said, number)
        return Clock(date=date, number=number, hours=True, zone=zone, stamp=stamp, seconds=3600)
    if number != table.find(*headers.GB_PERIODS):
        zone = _needed_zone(table, date, options)
    elif (zone := options.timezone or "Europe/London") == "UTC":
        # That option is often there for the other files of a folder, and no market counts settlement periods in UTC.
        log.warning("%s: settlement periods are counted from midnight in London. For UTC, give Etc/UTC.", table.name)
        zone = "Europe/London"
    highest = cells.numbers(table, number, "point").quantile(0.9) or 0
    fitting = (minutes for minutes in PERIOD_LENGTHS if highest * minutes <= LONGEST_DAY_MINUTES)
    minutes = options.interval or next(fitting, PERIOD_LENGTHS[-1])
    return Clock(date=date, number=number, zone=zone, seconds=60 * minutes)


def _timed(
    table: Table,
    options: ReadOptions,
    timed: dict[str, TimeHeader],
    chosen: str | None,
    date: str | None,
    usual_stamp: str,
) -> Clock:
    if hour := next((header for header in table.headers if _is_hour(header) and header not in timed), None):
        timed = timed | {hour: TimeHeader("end" if bare_name(hour) == "he" else "", "time")}

    def preference(header: str) -> tuple[bool, ...]:
        stamp = timed[header].stamp
        return not has_time_of_day(table, header), stamp != "start", stamp != "end", not _is_zoned(table, header)

    time = chosen or min(timed, key=preference, default=date or "")
    said = timed[time].stamp if time in timed else ""
    of_day = holds_times_of_day(table, time)
    ranges = holds_ranges(table, time)
    if of_day and not date:
        raise GalecastError(f"{time!r} holds times of day, and no column is known as their date. Name that one Date.")
    stamp = "start" if ranges or options.values == "counter" else _stamp(options, said or usual_stamp, time)
    others = [header for header in timed if header not in (time, date) and has_time_of_day(table, header)]
    end = next((h for h in others if timed[h].stamp == "end" and said == stamp == "start"), None)
    zoned = (h for h in others if timed[h].stamp in ("", said) and _is_zoned(table, h) and _if_timed(table, h))
    second = None if chosen else next(zoned, None)
    date, zone = date if of_day else None, zone_of(table, time, options)
    return Clock(time=time, date=date, ranges=ranges, end=end, second=second, zone=zone, stamp=stamp)


def _stamp(options: ReadOptions, said: str, header: str) -> str:
    if not (stamp := options.stamp or said):
        raise GalecastError(
            f"{header!r} does not say whether a time starts or ends its interval. Give --stamp start or end."
        )
    return stamp


def zone_of(table: Table, header: str, options: ReadOptions) -> str | None:
    """The zone of a column's times. --timezone beats the header, unless that says UTC: "GMT" often means local time."""
    written = headers.zone_in(header)
    if written == "UTC" and options.timezone not in (None, "UTC"):
        log.warning("%s: %r says that it is in UTC, so --timezone does not apply to it.", table.name, header)
    return written if written == "UTC" else options.timezone or written


def _needed_zone(table: Table, date: str, options: ReadOptions) -> str:
    if not (zone := zone_of(table, date, options)):
        raise GalecastError(f"nothing says where the days in {date!r} begin. Give --timezone, such as Europe/London.")
    return zone


def read(table: Table, clock: Clock, series: pl.Expr, options: ReadOptions) -> tuple[pl.Expr, pl.Expr]:
    """Each row's instant, and the seconds that it covers, or null. `series` tells the farms and turbines apart."""
    seconds = pl.lit(clock.seconds, pl.Int64)
    if clock.date and clock.number and clock.zone:
        calendar = times.Calendar(clock.zone, clock.seconds or 0)
        if clock.hours:
            instant = times.hours(table, clock.date, clock.number, series, options, calendar, clock.stamp)
        else:
            instant = times.numbered_periods(table, clock.date, clock.number, options, calendar)
    else:
        assert clock.time
        if clock.ranges or clock.end:
            seconds = table.add("seconds", _lengths(table, clock))
        _complete(table, clock.time, clock)
        instant = times.instants(table, clock.time, series, options, clock.zone, ends=clock.stamp == "end")
    instant = table.add("instant", instant)
    if clock.second:
        _compare(table, clock, instant, series, options)
    return instant, seconds


def _complete(table: Table, header: str, clock: Clock) -> None:
    """Make each cell one whole date and time."""
    text = cells.column(table, header).cast(pl.String)
    if clock.ranges:
        text = text.str.extract(_RANGE)
    if clock.date:
        # A spreadsheet keeps a bare time on the last day of 1899, and 24:00 on the day after.
        text = text.str.replace(r"^1900-01-01[ T]00", "24").str.replace(r"^1899-12-3\d[ T]", "")
        text = text.str.replace(r"^(\d+)\.0$", "${1}").str.replace(r"^(\d\d?)([zZ]?)$", "${1}:00${2}")
        date = cells.column(table, clock.date).cast(pl.String).str.replace(r"[ T]00:00:00\S*$", "")
        count = date.str.extract(r"^([3-6]\d{4})(?:[.,]0+)?$").cast(pl.Int32) - SPREADSHEET_EPOCH
        text = pl.coalesce(count.cast(pl.Date).cast(pl.String), date) + " " + text
    if clock.ranges or clock.date:
        table.frame = table.frame.with_columns(text.alias(header))


def _lengths(table: Table, clock: Clock) -> pl.Series:
    """Each row's length in seconds, by the clock face. It is null where that is no whole number of five minutes."""

    def faces(header: str | None) -> pl.Series:
        return table.frame[header or ""].cast(pl.String).str.extract_all(r"(?i)(^|[ T-])\d\d?:\d\d(:\d\d)?( ?[ap]m)?")

    def seconds(face: pl.Series) -> pl.Series:
        hour, minute = (face.str.extract(r"(\d+):(\d\d)", group).cast(pl.Int64) for group in (1, 2))
        return (3600 * hour + 60 * minute).set(face.str.contains("(?i)m").fill_null(False), None)

    starts = faces(clock.time)
    ends = starts.list.get(1, null_on_oob=True) if clock.ranges else faces(clock.end).list.first()
    if not clock.ranges and headers.zone_in(clock.time or "") != headers.zone_in(clock.end or ""):
        return pl.Series([None] * len(starts), dtype=pl.Int64)
    length = pl.lit((seconds(ends) - seconds(starts.list.first())) % 86_400)
    # The row in which the clocks change seems an hour longer or shorter than the next.
    beside = pl.coalesce(length.shift(-1), length.shift())
    length = (
        pl.when(((length - beside) % 86_400).is_in([3600, 82_800]) & (length != length.shift()))
        .then(beside)
        .otherwise(length)
    )
    return pl.select(pl.when((length > 0) & (length % 300 == 0)).then(length)).to_series()


def _compare(table: Table, clock: Clock, instant: pl.Expr, series: pl.Expr, options: ReadOptions) -> None:
    """Raise an error if a table's second clock disagrees with its first. It may stamp the other end of each row."""
    assert clock.second
    copy, zone = Table(table.name, table.frame), headers.zone_in(clock.second) or "UTC"
    other = times.instants(copy, clock.second, series, replace(options, skip_repeated_hour=True), zone)
    gaps = copy.frame.select(LINE, gap=(other - instant + 30) // 60 * 60, step=instant.diff().abs())
    step = clock.seconds or gaps["step"].filter(gaps["step"] > 0).min() or 0
    usual = gaps["gap"].mode().first()
    if len(wrong := gaps.filter((pl.col("gap") != usual) | ~pl.col("gap").abs().is_in([0, step]))):
        raise GalecastError(
            f"{table.row_word} {wrong[LINE][0]}: two clocks disagree. {clock.second!r} is {wrong['gap'][0] // 60} "
            f"minutes from {' and '.join(map(repr, clock.columns))}. Give the one that is right as --time-column, or "
            "check --timezone."
        )
