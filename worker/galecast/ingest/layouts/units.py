"""The unit of a column of power or energy, and the refusal of columns that hold something else."""

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.layouts import headers, quantities
from galecast.ingest.layouts.outlook_headers import METRES_PER_SECOND
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables.table import Table

PER_MEGA = {"W": 1e6, "kW": 1e3, "MW": 1.0, "Wh": 1e6, "kWh": 1e3, "MWh": 1.0}
_IN_CELLS = {unit.lower(): unit for unit in PER_MEGA} | {"maw": "MW", "kwt": "kW"}  # The last two are ENTSO-E's codes.
_UNIT_COLUMNS = "unit_of_measure", "unit_of_measurement", "qty_uom", "uom", "unit", "units"


def is_energy(unit: str) -> bool:
    return unit.endswith("Wh")


def is_small(unit: str) -> bool:
    """Whether numbers in this unit are often in the thousands."""
    return PER_MEGA.get(unit, 1.0) > 1


def find_column(table: Table) -> tuple[str, set[str]] | None:
    """The column whose cells state the unit of each row, and the units in it."""
    for header in filter(None, map(table.find, _UNIT_COLUMNS)):
        if table.frame[header].dtype == pl.String:
            cells = set(table.frame[header].drop_nulls().unique().str.to_lowercase())
            if cells and cells <= _IN_CELLS.keys():
                return header, {_IN_CELLS[cell] for cell in cells}
    return None


def of_values(table: Table, header: str, options: ReadOptions) -> str:
    """The unit of a table's values. A unit of speed in --unit is for the other files of the call."""
    written, given = headers.split_unit(header)[1], None if options.unit in METRES_PER_SECOND else options.unit
    if written and given and written != given:
        raise GalecastError(
            f"the column {header!r} is in {written}, but --unit says {options.unit}. Drop or mend --unit."
        )
    unit = of_column(table, header, options)
    if options.values == "counter" and not is_energy(unit):
        raise GalecastError(f"a counter holds energy, but {header!r} is in {unit}. Mend the header or --unit.")
    return unit


def of_column(table: Table, header: str, options: ReadOptions) -> str:
    """The unit of any column: by its header, or else by a column of units, or else by --unit."""
    if written := headers.split_unit(header)[1]:
        return written
    _refuse_other_quantity(header)
    given = None if options.unit in METRES_PER_SECOND else options.unit
    column, stated = find_column(table) or ("", set())
    if len(stated) > 1:
        raise GalecastError(f"{column!r} gives several units. Load each by itself, with --where '{column}=VALUE'.")
    if not (unit := given or min(stated, default=None)):
        raise GalecastError(
            f"the column {header!r} does not state its unit. If it is power or energy, give --unit W, kW, MW, Wh, kWh "
            "or MWh."
        )
    return unit


def _refuse_other_quantity(header: str) -> None:
    if quantities.is_price(header):
        raise GalecastError(f"{header!r} is a price, and not power or energy. Name another column with --value-column.")
    # A column such as Our share may well hold MW.
    if quantities.is_percentage(header) or (quantities.is_fraction(header) and "share" not in header.lower()):
        raise GalecastError(
            f"{header!r} is a percentage or a share. Add a column of MW, by multiplying it by the capacity."
        )
    if quantities.is_count(header):
        raise GalecastError(f"{header!r} is a count. Add a column of MW, by multiplying it by each turbine's rating.")
