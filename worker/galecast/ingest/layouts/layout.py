"""What a table's columns are, decided before any row is read. What the user says beats what a header suggests."""

import logging
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Literal

from galecast.errors import GalecastError
from galecast.ingest.layouts import clock as clocks
from galecast.ingest.layouts import headers
from galecast.ingest.layouts.clock import Clock
from galecast.ingest.layouts.headers import Slots
from galecast.ingest.layouts.outlook_headers import METRES_PER_SECOND
from galecast.ingest.options import ReadOptions, Unrecognised
from galecast.ingest.tables import cells
from galecast.ingest.tables.table import Table, bare_name

SUMS = ("columns", "files", "sheets")  # What --sum takes, beside a column's name.
READING_FIELDS = ("revision", "capacity_mw", "available_mw", "parts_mw", "interval_minutes", "learn_capacity")
ACTION_FIELDS = ("revision", "side", "action_id", "derived")
MIN_DISTINCT_TIMES = 0.9  # As a share of the rows, in a file with one column a farm.

Shape = Literal[
    "one row a reading",
    "one row an action",
    "one row a point",
    "one column a farm",
    "one column a part",
    "one row a day",
]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Layout:
    """What each column of a table of readings or actions is."""

    shape: Shape
    clock: Clock
    units: dict[str, str]  # Of each column of values.
    farm_column: str | None
    farm_id: str | None  # With neither, each column's header names its farm.
    part_column: str | None  # Tells apart the turbines or meters that are summed into a farm.
    slots: Slots | None
    fields: dict[str, str]  # The column of each optional message field that has one.
    unused: list[str]

    def describe(self) -> str:
        units = ", ".join(sorted(set(self.units.values())))
        values = repr(next(iter(self.units))) if len(self.units) == 1 else f"{len(self.units)} columns"
        facts = [self.shape, f"{units} from {values}", self.clock.describe()]
        if self.farm_column or self.farm_id:
            facts.append(f"farm from {self.farm_column!r}" if self.farm_column else f"farm {self.farm_id!r}")
        facts += [f"summed over {self.part_column!r}"] if self.part_column else []
        facts += [f"not used: {', '.join(map(repr, self.unused))}"] if self.unused else []
        return "; ".join(facts)


def decide(table: Table, options: ReadOptions, is_only_file: bool) -> Layout:
    timing = [*clocks.candidates(table), *filter(None, [table.named(options.time_column, "--time-column")])]
    if not any(map(headers.time_like, timing)) and not options.time_column:
        raise Unrecognised(f"none of its columns, {table.headers}, is known as a time. Give --time-column.")
    part = None if options.sum in SUMS else table.named(options.sum, "--sum")
    farm_column = find_farm_column(table, options, part)
    others = [header for header in table.headers if header not in (*timing, farm_column, part)]
    slots = None if options.value_column or options.sum == "columns" else find_slots(table, timing)

    shape: Shape
    if slots:
        shape, values = "one row a day", list(slots.columns)
    elif values := _value_columns(table, others, options):
        is_action = _holds_actions(table, values[0], options, is_only_file)
        shape = "one row an action" if is_action else "one row a reading"
        if options.sum == "columns" or len(values) > 1:
            shape = "one column a part" if options.sum == "columns" else "one column a farm"
    elif options.sum == "columns":
        shape, values = "one column a part", _power_columns(table, others, timing)
    elif farm_column or part:
        raise Unrecognised(
            f"none of its columns, {table.headers}, is known as power or energy. Give --value-column, or "
            "--sum columns if each is a turbine or a meter."
        )
    else:
        values = _power_columns(table, others, timing)
        shape = "one row a reading" if options.farm_id and len(values) == 1 else "one column a farm"

    farm_id = find_farm_id(table, options, shape, farm_column, values)
    units = {header: power_unit(header, options) for header in values}
    clock = clocks.decide(table, options, slots)
    names = ACTION_FIELDS if shape == "one row an action" else READING_FIELDS if shape == "one row a reading" else ()
    fields = {name: header for name in names if (header := table.find(name)) and header not in values}
    used = {*clock.columns, clock.second, farm_column, part, *values, *fields.values()}
    unused = [header for header in table.headers if header not in used]
    return Layout(shape, clock, units, farm_column, farm_id, part, slots, fields, unused)


def find_farm_column(table: Table, options: ReadOptions, part: str | None) -> str | None:
    names = (*headers.FARMS, *(() if options.farm_id else headers.METERS))
    guesses = (header for name in names if (header := table.find(name)) and header != part)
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
        return matching
    if exact := table.named(options.value_column, "--value-column") or table.find("power_mw", "volume_mwh"):
        return [exact]
    if options.sum == "columns":
        return []
    candidates = [header for header in others if headers.is_reading(header)]
    if len(candidates) > 1:
        raise GalecastError(f"any of {candidates} could be the reading. Give --value-column.")
    return candidates


def _holds_actions(table: Table, header: str, options: ReadOptions, is_only_file: bool) -> bool:
    if kind := table.kind or options.kind:
        return kind == "actions"
    if table.find("side") or bare_name(headers.split_unit(header)[0]) == "volume":
        return True
    # Among several files, --side is there for those that hold volumes.
    return bool(options.side and (headers.is_volume(header) or (options.value_column and is_only_file)))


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
    foreign = [header for header in others if header not in text and headers.is_other_quantity(header)]
    distinct_times = table.frame[list(dict.fromkeys(timing))].n_unique() >= MIN_DISTINCT_TIMES * len(table.frame)
    plain = len(stated) > 1 and distinct_times
    if text and not plain:
        raise Unrecognised(
            f"the column {text[0]!r} holds text. If it names the farm, give --farm-column and --value-column."
        )
    if foreign and (not plain or set(foreign) & set(stated)):
        raise GalecastError(
            f"{foreign[0]!r} does not look like a farm's power. Of {others}, name the power with --value-column, in "
            "which * matches any text; and the farm with --farm-column or --farm-id."
        )
    if not (values := [header for header in others if header not in (*text, *foreign)]):
        raise Unrecognised("it has no column of readings. Export it again with one.")
    return values


def power_unit(header: str, options: ReadOptions) -> str:
    """The unit of a column of power or energy. A unit of speed in --unit is for the other files of the call."""
    written, given = headers.split_unit(header)[1], None if options.unit in METRES_PER_SECOND else options.unit
    if written and given and written != given:
        raise GalecastError(
            f"the column {header!r} is in {written}, but --unit says {options.unit}. Drop or mend --unit."
        )
    if not (unit := written or given):
        raise GalecastError(f"the column {header!r} does not state its unit. Give --unit W, kW, MW, Wh, kWh or MWh.")
    if options.values == "counter" and not unit.endswith("h"):
        raise GalecastError(f"a counter holds energy, but {header!r} is in {unit}. Mend the header or --unit.")
    return unit
