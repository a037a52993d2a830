"""What a table's columns are, decided before any row is read. What the user says beats what a header suggests."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Literal

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.layouts import clock as clocks
from galecast.ingest.layouts import headers, quantities, spans, units, versions, withheld
from galecast.ingest.layouts.clock import Clock
from galecast.ingest.layouts.headers import Slots
from galecast.ingest.layouts.spans import SpanColumns
from galecast.ingest.layouts.versions import Versions
from galecast.ingest.layouts.withheld import Withheld
from galecast.ingest.options import ReadOptions, Unrecognised
from galecast.ingest.tables import cells
from galecast.ingest.tables.table import Table, bare_name

SUMS = ("columns", "files", "sheets")  # What --sum takes, beside a column's name.
READING_FIELDS = ("revision", "capacity_mw", "available_mw", "parts_mw", "interval_minutes", "learn_capacity")
ACTION_FIELDS = ("side", "derived")
MIN_DISTINCT_TIMES = 0.9  # As a share of the rows, in a file with one column a farm.

Shape = Literal[
    "one row a reading",
    "one row an action",
    "one row an outage",
    "one row a point",
    "one column a farm",
    "one column a part",
    "one row a day",
]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Layout:
    """What each column of a table is."""

    shape: Shape
    clock: Clock
    units: dict[str, str]  # Of each column of values.
    farm_column: str | None
    farm_id: str | None  # With neither, each column's header names its farm.
    unused: list[str]
    part_column: str | None = None  # Tells apart the turbines or meters that are summed into a farm.
    slots: Slots | None = None
    fields: dict[str, str] = field(default_factory=dict)  # The column of each optional message field that has one.
    withheld: Withheld | None = None  # Only readings have this, and only actions and outages the next two.
    span: SpanColumns | None = None
    versions: Versions | None = None

    def describe(self) -> str:
        units = ", ".join(sorted(set(self.units.values())))
        values = repr(next(iter(self.units))) if len(self.units) == 1 else f"{len(self.units)} columns"
        facts = [self.shape, f"{units} from {values}", (self.span or self.clock).describe()]
        if self.farm_column or self.farm_id:
            facts.append(f"farm from {self.farm_column!r}" if self.farm_column else f"farm {self.farm_id!r}")
        facts += [self.withheld.describe()] if self.withheld else []
        facts += self.versions.describe() if self.versions else []
        facts += [f"summed over {self.part_column!r}"] if self.part_column else []
        facts += [f"not used: {', '.join(map(repr, self.unused))}"] if self.unused else []
        return "; ".join(facts)


def decide(table: Table, options: ReadOptions, is_only_file: bool) -> Layout:
    chosen = table.named(options.time_column, "--time-column")
    timing = [*clocks.candidates(table), *spans.candidates(table), *filter(None, [chosen])]
    if not (chosen or any(map(headers.time_like, timing)) or spans.candidates(table)):
        raise Unrecognised(f"none of its columns, {table.headers}, is known as a time. Give --time-column.")
    part = None if options.sum in SUMS else table.named(options.sum, "--sum")
    farm_column = find_farm_column(table, options, [part])
    # Among several files, these options are for the readings that have such a column.
    is_meant = is_only_file or table.find(options.available_column, options.curtailed_column)
    beside = withheld.find(table, options) if is_meant else None
    beside_column = beside.column if beside else None
    others = [header for header in table.headers if header not in (*timing, farm_column, part, beside_column)]
    slots = None if options.value_column or options.sum == "columns" else find_slots(table, timing)

    if slots:
        shape: Shape = "one row a day"
        values = list(slots.columns)
    else:
        shape, values = _shape_and_values(table, others, timing, bool(farm_column or part), options, is_only_file)
    if beside and shape == "one column a farm" and len(values) == 1:
        shape, options = "one row a reading", replace(options, farm_id=headers.split_unit(values[0])[0])
    if beside and shape != "one row a reading":
        raise GalecastError(
            f"{beside.column!r} must stand beside one column of readings. Load each farm by itself, with "
            "--value-column and --farm-id; or save the table with one row a reading."
        )

    farm_id = find_farm_id(table, options, shape, farm_column, values)
    value_units = {header: units.of_values(table, header, options) for header in values}
    is_action = shape == "one row an action"
    span = _span_of_actions(table, options) if is_action else None
    identity = _versions_of_actions(table) if is_action else None
    clock = span.start if span else clocks.decide(table, options, slots)
    fields = {
        name: header for name, header in _fields(table, shape).items() if header in others and header not in values
    }
    used = {*(span or clock).columns, clock.second, farm_column, part, *values, *fields.values()}
    used |= {beside_column, *(identity.columns if identity else ())}
    unused = [header for header in table.headers if header not in used]
    return Layout(shape, clock, value_units, farm_column, farm_id, unused, part, slots, fields, beside, span, identity)


def _shape_and_values(
    table: Table, others: list[str], timing: list[str], has_names: bool, options: ReadOptions, is_only_file: bool
) -> tuple[Shape, list[str]]:
    """The shape, and those of the other columns that hold values. `has_names` is of a column of farms or of parts."""
    values = _value_columns(table, others, options)
    if options.sum == "columns":
        return "one column a part", values or _power_columns(table, others, timing)
    if len(values) > 1:
        return "one column a farm", values
    if values:
        is_action = _holds_actions(table, values[0], options, is_only_file)
        return "one row an action" if is_action else "one row a reading", values
    if has_names or (table.kind or options.kind) == "actions":
        raise Unrecognised(f"none of its columns, {table.headers}, is known as power or energy. {_advice(others)}")
    values = _power_columns(table, others, timing)
    return "one row a reading" if options.farm_id and len(values) == 1 else "one column a farm", values


def _advice(others: list[str]) -> str:
    """What to do with a table in which no column is known as the reading."""
    advice = []
    if any(quantities.is_unavailable(header) or quantities.is_remaining(header) for header in others):
        advice.append("If it lists outages, give --kind outages.")
    if any(map(quantities.is_volume, others)):
        advice.append("If it lists what was curtailed, give --kind actions, --side bid and --value-column.")
    metering = "If it is metering, give" if advice else "Give"
    return " ".join([*advice, f"{metering} --value-column, or --sum columns if each is a turbine or a meter."])


def _span_of_actions(table: Table, options: ReadOptions) -> SpanColumns | None:
    return None if options.stamp == "end" or table.find(*headers.GB_PERIODS) else spans.find(table, options)


def _versions_of_actions(table: Table) -> Versions:
    found = versions.find(table, "action_id")
    # Rows with no id are summed, and replace that sum when they are sent again. So other ids are used only if needed.
    return found if found.version or found.statuses else replace(found, id=table.find("action_id"))


def _fields(table: Table, shape: Shape) -> dict[str, str]:
    """The column of each optional message field that has one."""
    names = ACTION_FIELDS if shape == "one row an action" else READING_FIELDS if shape == "one row a reading" else ()
    found = {name: header for name in names if (header := table.find(name))}
    if shape == "one row a reading":
        if (header := table.find("curtailed", "is_curtailed")) and cells.holds_switches(table, header):
            found["curtailed"] = header
        version = next(filter(headers.is_version, table.headers), None)
        if version and table.frame[version].cast(pl.String).str.contains(r"^\d{1,9}(\.0)?$").all():
            found.setdefault("revision", version)
    return found


def find_farm_column(table: Table, options: ReadOptions, passed_over: Sequence[str | None]) -> str | None:
    names = (*headers.FARMS, *(() if options.farm_id else headers.OTHER_FARMS))
    guesses = (header for name in names if (header := table.find(name)) and header not in passed_over)
    return table.named(options.farm_column, "--farm-column") or next(guesses, None)


def find_farm_id(table: Table, options: ReadOptions, shape: Shape, column: str | None, values: list[str]) -> str | None:
    if shape == "one column a farm" and column:
        raise GalecastError(f"--value-column matches {len(values)} columns. Name one, or give --sum columns.")
    if column or shape == "one column a farm":
        source, fix = (repr(column), f"--sum {column!r}") if column else ("the headers", "--sum columns")
        if options.farm_id or (not column and all(map(headers.is_turbine, values))):
            log.warning(
                "%s: the farms are named by %s, and not by --farm-id. If those are parts of one farm, give %s and "
                "--farm-id.",
                *(table.name, source, fix),
            )
        return None
    if not (farm_id := cells.clean_id(options.farm_id or "")):
        raise GalecastError(f"none of its columns, {table.headers}, names the farm. Give --farm-column or --farm-id.")
    return farm_id


def find_slots(table: Table, timing: list[str]) -> Slots | None:
    """The columns of a table with one row a day, if it is one.

    Turbines may be numbered alike, but have times of day.
    """
    slots = headers.slots(table.headers)
    return None if slots and slots.numbered and any(clocks.has_time_of_day(table, h) for h in timing) else slots


def _value_columns(table: Table, others: list[str], options: ReadOptions) -> list[str]:
    if (pattern := options.value_column) and "*" in pattern and pattern not in table.headers:
        plain = pattern.casefold().replace("[", "[[]")
        if not (matching := [header for header in others if fnmatchcase(header.casefold(), plain)]):
            raise GalecastError(f"no column matches {pattern!r} (--value-column). Its columns are {table.headers}.")
        if (possible := list(filter(quantities.is_possible, matching))) and possible != matching:
            raise GalecastError(f"{pattern!r} (--value-column) matches {possible[0]!r} too. Make it match less.")
        return matching
    if exact := table.named(options.value_column, "--value-column") or table.find("power_mw", "volume_mwh"):
        return [exact]
    if options.sum == "columns":
        return []
    candidates = [header for header in others if headers.is_reading(header)]
    if not candidates and ((table.kind or options.kind) == "actions" or options.side):
        candidates = [header for header in others if quantities.is_volume(header) and headers.split_unit(header)[1]]
    if len(candidates) > 1:
        raise GalecastError(f"any of {candidates} could be the reading. Give --value-column.")
    return candidates


def _holds_actions(table: Table, header: str, options: ReadOptions, is_only_file: bool) -> bool:
    if kind := table.kind or options.kind:
        return kind == "actions"
    if table.find("side") or bare_name(headers.split_unit(header)[0]) == "volume":
        return True
    # Among several files, --side is there for those that hold volumes.
    return bool(options.side and (quantities.is_volume(header) or (options.value_column and is_only_file)))


def text_columns(table: Table, columns: list[str]) -> list[str]:
    """The columns that hold something, but no number."""
    filled = [header for header in columns if table.frame[header].count()]
    plain = {header for header in filled if (kind := table.frame[header].dtype).is_numeric() or kind == cells.TEXT}
    of_numbers = {header for header in plain if headers.split_unit(header)[1]}
    for mark in ("point", "comma"):
        if unknown := sorted(plain - of_numbers):
            of_numbers.update(cells.stacked_numbers(table, unknown, mark).drop_nulls("value")["header"].unique())
    return [header for header in filled if header not in of_numbers]


def _power_columns(table: Table, others: list[str], timing: list[str]) -> list[str]:
    """The columns of power, in a table where each is a farm or a turbine.

    Other columns are passed over only if that much is plain.
    """
    text = text_columns(table, others)
    stated = [header for header in others if headers.split_unit(header)[1]]
    foreign = [header for header in others if header not in text and quantities.is_other(header)]
    distinct_times = table.frame[list(dict.fromkeys(timing))].n_unique() >= MIN_DISTINCT_TIMES * len(table.frame)
    plain = len(stated) > 1 and distinct_times
    if text and not plain:
        raise Unrecognised(
            f"the column {text[0]!r} holds text. If it names the farm, give --farm-column and --value-column."
        )
    if foreign and (not plain or set(foreign) & set(stated)):
        if beside := next((h for h in foreign if quantities.is_possible(h) or quantities.is_curtailed(h)), None):
            option = "--available-column" if quantities.is_possible(beside) else "--curtailed-column"
            raise GalecastError(
                f"{beside!r} is not a farm. If it belongs beside a farm's readings, give {option} {beside!r}; and with "
                "several farms, load each by itself, with --value-column and --farm-id."
            )
        raise GalecastError(
            f"{foreign[0]!r} does not look like a farm's power. Of {others}, name the power with --value-column, in "
            "which * matches any text; and the farm with --farm-column or --farm-id."
        )
    if not (values := [header for header in others if header not in (*text, *foreign)]):
        raise Unrecognised("it has no column of readings. Export it again with one.")
    return values
