"""What the columns of a table of outlooks are. Farms, times and power are found as they are for metering."""

import logging
from dataclasses import dataclass, replace

import polars as pl

from galecast.durations import seconds_in
from galecast.errors import GalecastError
from galecast.ingest.layouts import clock as clocks
from galecast.ingest.layouts import headers, moments, outlook_headers, units
from galecast.ingest.layouts import layout as layouts
from galecast.ingest.layouts.clock import Clock
from galecast.ingest.layouts.layout import SUMS, Layout
from galecast.ingest.layouts.outlook_headers import METRES_PER_SECOND
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import cells
from galecast.ingest.tables.table import Table, bare_name

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunTimes:
    """Where a table gives the time of each row's run: in a column, in an option, or as the row's time less its lead."""

    clock: Clock | None
    given: str | None
    fixed_lead: int | None  # In seconds. With it, each point is a run of its own.
    lead: str | None  # Beside a run's time, it gives the row's.
    delay: int  # In seconds.

    @property
    def gives_times(self) -> bool:
        """Whether each row's time is its run's plus its lead."""
        return bool(self.lead and (self.clock or self.given))

    def describe(self) -> str:
        lead = repr(self.lead) if self.fixed_lead is None else f"{self.fixed_lead / 3600:g} hours"
        source = " and ".join(map(repr, self.clock.columns)) if self.clock else self.given or f"the time less {lead}"
        return f"runs from {source}" + f", available {self.delay / 3600:g} hours later" * (self.delay > 0)


@dataclass(frozen=True)
class Wind:
    """The columns of the wind: a speed with or without a direction, or two components."""

    speed_or_u: str
    direction: str | None
    v: str | None


@dataclass(frozen=True)
class OutlookLayout:
    """What each column of a table of outlooks is."""

    points: Layout
    runs: RunTimes
    wind: Wind | None  # None for power.
    source_column: str | None
    source: str  # For a table that has no such column.

    def describe(self) -> str:
        source = f"source from {self.source_column!r}" if self.source_column else f"source {self.source!r}"
        if self.wind and (second := self.wind.v or self.wind.direction):
            source += f"; {'v' if self.wind.v else 'direction'} from {second!r}"
        return f"outlooks; {source}; {self.runs.describe()}; {self.points.describe()}"


def find_run_column(table: Table, options: ReadOptions) -> str | None:
    """The column whose header says that it holds the runs' times. Of several, it is the nearest to `available_at`."""
    timed = [header for header in table.headers if headers.time_like(header) or outlook_headers.is_valid_time(header)]
    chosen = table.find(options.time_column)
    found = [header for header in table.headers if outlook_headers.is_run(header) and header != chosen]
    if not found and (timed or chosen):
        found = [header for header in table.headers if outlook_headers.is_forecast_time(header) and header != chosen]

    def preference(header: str) -> tuple[bool, ...]:
        is_start, zone = outlook_headers.is_model_start(header), headers.zone_in(header)
        return not outlook_headers.is_available_at(header), is_start, not zone

    found = [
        header for header in found if outlook_headers.is_available_at(header) or moments.holds_dates(table, header)
    ]
    return min(found, key=preference, default=None)


def find_lead_column(table: Table) -> str | None:
    def starts_with_number(header: str) -> bool:
        first = table.frame[header].drop_nulls().head(1)
        return first.dtype == pl.Duration or (not first.dtype.is_nested() and str([*first, ""][0])[:1].isdigit())

    return next((h for h in table.headers if outlook_headers.is_lead(h) and starts_with_number(h)), None)


def with_valid_time(table: Table, options: ReadOptions) -> ReadOptions:
    """The options, with a column such as `valid_time` as the time column, unless the user has named one."""
    signs = outlook_headers.is_valid_time, outlook_headers.is_forecast_time
    valid = next((header for sign in signs for header in table.headers if sign(header)), None)
    return replace(options, time_column=options.time_column or valid)


def decide(table: Table, options: ReadOptions) -> OutlookLayout:
    """The table's layout. The columns that only outlooks have are taken out of the table's headers."""
    is_own_format = bool(table.find("available_at") and table.find("time") and table.find("power_mw"))
    runs = _runs(table, options)
    source_column = table.find("source") or (None if options.source else table.find(*outlook_headers.SOURCES))
    source_column = None if source_column == table.find(options.farm_column) else source_column
    table.take_out(*(runs.clock.columns if runs.clock else ()), runs.lead, source_column)
    options = replace(with_valid_time(table, options), kind="outlooks")
    wind, power = _values(table, options)
    part = None if options.sum in SUMS else table.named(options.sum, "--sum")
    if value := wind.speed_or_u if wind else power:
        table.take_out(*((wind.direction, wind.v) if wind else ()))
        if runs.gives_times:
            clock = Clock(time=f"the run plus {runs.lead}", stamp=options.stamp or "instant")
        else:
            clock = clocks.decide(table, options, None, "instant" if wind or is_own_format else "")
        farm_column = layouts.find_farm_column(table, options, [part])
        farm_id = layouts.find_farm_id(table, options, "one row a point", farm_column, [value])
        unit = _speed_unit(value, options) if wind else units.of_values(table, value, options)
        unused = [h for h in table.headers if h not in (*clock.columns, clock.second, farm_column, part, value)]
        points = Layout("one row a point", clock, {value: unit}, farm_column, farm_id, unused, part)
    elif runs.gives_times:
        raise GalecastError(f"none of its columns, {table.headers}, is known as wind or power. Give --value-column.")
    else:
        points = replace(layouts.decide(table, options, is_only_file=False), fields={}, withheld=None)
    if not (source := cells.clean_id(options.source or ("weather" if wind else "vendor"))):
        raise GalecastError(f"{options.source!r} cannot name a source. Give --source 1 to 200 characters of text.")
    return OutlookLayout(points, runs, wind, source_column, source)


def _runs(table: Table, options: ReadOptions) -> RunTimes:
    column = table.named(options.run_column, "--run-column") or find_run_column(table, options)
    if column and options.available_at:
        if options.run_column or table.frame[column].n_unique() > 1:
            raise GalecastError(f"{column!r} gives the times of several runs. Leave out --available-at.")
        table.take_out(column)
        column = None
    lead, has_run = table.named(options.lead_column, "--lead-column"), bool(column or options.available_at)
    clock = moments.clock_of(table, column, options) if column else None
    others = [header for header in table.headers if not (clock and header in clock.columns)]
    delay = seconds_in(options.delay or "0", "--delay")
    if options.lead and (options.run_column or options.available_at or lead):
        raise GalecastError("--lead is for forecasts that have no run time. Drop it, or the option that gives one.")
    if options.lead and not has_run:
        return RunTimes(None, None, seconds_in(options.lead, "--lead"), None, delay)
    if options.lead:
        log.warning("%s: %r gives the time of each run, so --lead does not apply.", table.name, column)
    has_time = options.time_column or any(headers.time_like(h) or outlook_headers.is_valid_time(h) for h in others)
    if not lead and not (has_run and has_time):
        lead = find_lead_column(table)
    if not (has_run or (lead and has_time)):
        named = options.value_column or options.speed_column
        values = [named] if named else others
        advice = "If each point was forecast the same time ahead, give --lead, such as 24h."
        if not any(outlook_headers.names_a_lead(header) for header in values):
            advice = f"Give --run-column, or --available-at if the file holds one run. {advice}"
        raise GalecastError(f"nothing says when these forecasts could first be had. {advice}")
    if column and options.delay is None and outlook_headers.is_model_start(column):
        raise GalecastError(
            f"{column!r} is when a model began, and its run could be had only later. Give --delay, such as 6h; "
            "otherwise a backtest would look ahead."
        )
    return RunTimes(clock, options.available_at, None, lead, delay)


def _values(table: Table, options: ReadOptions) -> tuple[Wind | None, str | None]:
    """The columns of the wind, or the one column of power. With neither, the table has several columns of power."""
    if options.u_column or options.v_column:
        u, v = table.named(options.u_column, "--u-column"), table.named(options.v_column, "--v-column")
        if not (u and v):
            raise GalecastError("the wind needs both of its components. Give --u-column and --v-column.")
        return Wind(u, None, v), None
    if speed := table.named(options.speed_column, "--speed-column"):
        return _with_direction(table, speed, options), None
    if options.sum == "columns" or ("*" in (options.value_column or "") and options.value_column not in table.headers):
        return None, None
    if value := table.named(options.value_column, "--value-column"):
        is_speed = outlook_headers.speed_unit(value) or (
            options.unit in METRES_PER_SECOND and not headers.split_unit(value)[1]
        )
        return (_with_direction(table, value, options), None) if is_speed else (None, value)
    return _guessed_values(table, options)


def _guessed_values(table: Table, options: ReadOptions) -> tuple[Wind | None, str | None]:
    others = [header for header in table.headers if header not in (*clocks.candidates(table), options.time_column)]
    speeds = [header for header in others if outlook_headers.is_speed(header)]
    u, v = ([header for header in others if outlook_headers.component(header) == axis] for axis in "uv")
    forecasts = outlook_headers.forecasts_among([header for header in others if header not in speeds])
    forecasts = [header for header in forecasts if header not in layouts.text_columns(table, forecasts)]
    power = [header for header in others if bare_name(header) == "powermw"] or forecasts
    power = power or [header for header in others if headers.is_reading(header)]
    if len(power) + len(speeds or u) > 1:
        raise GalecastError(
            f"any of {[*power, *(speeds or u)]} could be the outlook. Give --value-column for power, or "
            "--speed-column for wind; or --u-column and --v-column."
        )
    if speeds:
        return _with_direction(table, speeds[0], options), None
    if len(u) == len(v) == 1:
        return Wind(u[0], None, v[0]), None
    return None, power[0] if power else None


def _with_direction(table: Table, speed: str, options: ReadOptions) -> Wind:
    """A speed with its direction: the one that is named, or the only one, or the one at the same height."""
    found = [header for header in table.headers if outlook_headers.is_direction(header) and header != speed]
    if len(found) > 1:
        found = [header for header in found if outlook_headers.height(header) == outlook_headers.height(speed)]
    guess = found[0] if len(found) == 1 else None
    return Wind(speed, table.named(options.direction_column, "--direction-column") or guess, None)


def _speed_unit(header: str, options: ReadOptions) -> str:
    written, given = outlook_headers.speed_unit(header), options.unit if options.unit in METRES_PER_SECOND else None
    if written and given and written != given:
        raise GalecastError(f"the column {header!r} is in {written}, but --unit says {given}. Drop or mend --unit.")
    if not (unit := written or given):
        raise GalecastError(f"the column {header!r} does not state its unit. Give --unit m/s, km/h, mph or kn.")
    return unit
