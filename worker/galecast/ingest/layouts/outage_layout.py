"""What the columns of a table of outages are. Farms, times and units are found as they are for metering."""

import logging
import re
from dataclasses import dataclass, replace

from galecast.errors import GalecastError
from galecast.ingest.layouts import clock as clocks
from galecast.ingest.layouts import headers, moments, outlook_headers, quantities, spans, units, versions
from galecast.ingest.layouts import layout as layouts
from galecast.ingest.layouts.clock import Clock
from galecast.ingest.layouts.layout import Layout
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import cells
from galecast.ingest.tables.table import Table, plain_name, words

PERCENT, FRACTION = "%", "fractions"  # These stand in for the unit of a share of capacity.
_ANNOUNCED = re.compile(
    r"(date|last|version)?(announced|announcement|notified|notification|notice|created(doc)?|entered|modified|raised"
    r"|reported|submitted|publication)(date)?(and)?(timestamp|time|at|on)?(utc|gmt|local)?"
)
_OF_OUTAGES = re.compile(r"unavail|^avail qty$|^(outage|offline) [km]?w$")
_UNIT_COLUMNS = (
    *("unit", "turbine", "turbine_id", "turbine_name", "wtg"),
    *("production_resource_psr_name", "generation_unit", "unit_name", "unit_id"),
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OutageLayout:
    """What each column of a table of outages is."""

    rows: Layout
    gives_remaining: bool  # Whether the values are what is left, and not what is out.
    capacity: tuple[str, str] | None  # Its column and unit, if the values need one and no option gives it.
    announced: Clock | None
    unit_column: str | None  # It names the turbine or the generating unit.

    def describe(self, options: ReadOptions) -> str:
        facts = ["outages", "values are what remains" if self.gives_remaining else "values are what is out"]
        facts += [f"capacity from {self.capacity[0]!r}"] if self.capacity else []
        facts += [f"unit from {self.unit_column!r}"] if self.unit_column else []
        if options.available_at:
            facts.append("known from --available-at")
        elif self.announced:
            facts.append(f"known from {' and '.join(map(repr, self.announced.columns))}")
        else:
            facts.append("each is known from its start, or from now if sooner (see --run-column and --available-at)")
        return "; ".join([*facts, self.rows.describe()])


def is_outages(table: Table, options: ReadOptions) -> bool:
    """Whether a table has the fields of an outage's message, or spans of unavailable power and no readings."""
    if (table.find("outage_id") and table.find("unavailable_mw")) or table.find(options.remaining_column):
        return True
    has_ends = any((edge := headers.edge(header)) and edge.stamp == "end" for header in spans.candidates(table))
    has_ranges = any(clocks.holds_ranges(table, h) for h in (*clocks.candidates(table), *spans.candidates(table)))
    if options.side or not (has_ends or has_ranges or any(map(headers.is_duration, table.headers))):
        return False
    values = [table.find(options.value_column) or ""] if options.value_column else table.headers
    if any(headers.is_reading(header) or outlook_headers.says_forecast(header) for header in values):
        return False
    return any(_OF_OUTAGES.search(words(header)) for header in values)


def decide(table: Table, options: ReadOptions) -> OutageLayout:
    if not (span := spans.find(table, options)):
        raise GalecastError(
            "no columns of these outages say when each starts and ends. Head them Start and End, or Start and "
            f"Duration (h). Its columns are {table.headers}."
        )
    identity = versions.find(table, "outage_id")
    unit_of_measure = (units.find_column(table) or [None])[0]
    # Beside --farm-id, a column such as Name is more likely to name the job than the farm.
    not_farms = [unit_of_measure, *(map(table.find, headers.VAGUE_FARMS) if options.farm_id else ())]
    farm_column = layouts.find_farm_column(table, options, not_farms)
    used = [*span.columns, *identity.columns, farm_column, unit_of_measure]
    announced = _announced(table, [header for header in table.headers if header not in used], options)
    used += announced.columns if announced else ()
    unit_column = next((h for h in map(table.find, _UNIT_COLUMNS) if h and h not in used), None)
    others = [header for header in table.headers if header not in (*used, unit_column)]
    value, gives_remaining = _value_column(table, others, options)
    unit = _share_unit(table, value) or _power_unit(value, units.of_values(table, value, options))
    capacity = _capacity(table, others, value, options) if gives_remaining or unit in (PERCENT, FRACTION) else None
    farm_id = layouts.find_farm_id(table, options, "one row an outage", farm_column, [value])
    unused = [header for header in others if header not in (value, capacity and capacity[0])]
    rows = Layout("one row an outage", span.start, {value: unit}, farm_column, farm_id, unused)
    return OutageLayout(replace(rows, span=span, versions=identity), gives_remaining, capacity, announced, unit_column)


def _announced(table: Table, others: list[str], options: ReadOptions) -> Clock | None:
    """The columns of the time at which each row was made known."""
    found = [h for h in others if outlook_headers.is_run(h) or _ANNOUNCED.fullmatch(plain_name(h))]
    found = [header for header in found if moments.may_hold_times(table, header)]
    # A row that has been changed since it was created was not known, as it is now, until then.
    found.sort(key=lambda h: (not outlook_headers.is_available_at(h), not re.search("version|updat|modif", words(h))))
    header = table.named(options.run_column, "--run-column") or next(iter(found), None)
    return moments.clock_of(table, header, options) if header else None


def _value_column(table: Table, others: list[str], options: ReadOptions) -> tuple[str, bool]:
    """The column of values, and whether it gives what remains."""
    if remaining := table.named(options.remaining_column, "--remaining-column"):
        if table.find(options.value_column) not in (None, remaining):
            raise GalecastError("an outage is given by what is out or by what remains. Drop one of the two options.")
        return remaining, True
    if value := table.named(options.value_column, "--value-column"):
        if quantities.is_remaining(value):
            raise GalecastError(
                f"{value!r} is what remains, and not what is out. Give it as --remaining-column, not --value-column."
            )
        return value, False
    numbers = [header for header in others if _holds_amounts(table, header)]
    for sign in (quantities.is_unavailable, quantities.is_remaining):
        found = list(filter(sign, numbers))
        found = [header for header in found if headers.split_unit(header)[1] in ("W", "kW", "MW")] or found
        if len(found) == 1:
            if re.search(r"\b(reduced|derated) (capacity|power|output)", words(found[0])):
                log.warning(
                    "%s: %r is taken as what is out. If it is what remains, give --remaining-column.",
                    table.name,
                    found[0],
                )
            return found[0], sign is quantities.is_remaining
    raise GalecastError(
        "no one column says how much is out, in MW. Name it with --value-column, or name the column of what remains "
        "with --remaining-column. A log of stops needs a column of each turbine's rating. "
        f"Its columns are {table.headers}."
    )


def _holds_amounts(table: Table, header: str) -> bool:
    """Whether a column has numbers that could be power, a share of capacity or a count of turbines."""
    is_label = re.search(r"\b(id|type|code|no|reason|cause|category|hours|days)\b", words(header))
    if is_label or headers.is_duration(header):
        return quantities.is_count(header)
    return not layouts.text_columns(table, [header]) or bool(_share_unit(table, header))


def _share_unit(table: Table, header: str) -> str | None:
    """How a column gives a share of capacity, if it does."""
    if headers.split_unit(header)[1]:
        return None
    if quantities.is_percentage(header) or cells.has_percent_signs(table, header):
        return PERCENT
    return FRACTION if quantities.is_fraction(header) else None


def _power_unit(header: str, unit: str) -> str:
    if units.is_energy(unit):
        raise GalecastError(f"{header!r} is energy, and an outage needs power. Add a column of the MW that are out.")
    return unit


def _capacity(table: Table, others: list[str], value: str, options: ReadOptions) -> tuple[str, str] | None:
    """The column of the capacity and its unit; or None if --capacity gives it."""
    header = table.named(options.capacity_column, "--capacity-column")
    if not header and options.capacity is not None:
        return None
    found = [h for h in others if h != value and quantities.is_capacity(h)]
    if not (header := header or (found[0] if len(found) == 1 else None)):
        what = "a share of capacity" if _share_unit(table, value) else "what remains (--remaining-column)"
        raise GalecastError(
            f"{value!r} is {what}, so the capacity is needed. Give --capacity in MW, or --capacity-column."
        )
    return header, _power_unit(header, units.of_column(table, header, options))
