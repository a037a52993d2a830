"""The column beside a meter's that says what the wind would have given, or what was curtailed."""

from dataclasses import dataclass

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.layouts import checks, headers, units
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables import cells
from galecast.ingest.tables.table import LINE, Table
from galecast.wire.messages import MAX_MW

WITHHELD = pl.col("withheld")


@dataclass(frozen=True)
class Withheld:
    """A column of available or curtailed power. With no unit, it only says whether each row was curtailed."""

    column: str
    unit: str | None
    is_curtailed: bool  # If not, it is the whole of the possible power.

    def describe(self) -> str:
        what = "curtailed" if self.is_curtailed else "available"
        return f"{what}{f' {self.unit}' if self.unit else ' or not'} from {self.column!r}"


def find(table: Table, options: ReadOptions) -> Withheld | None:
    """The column that an option names."""
    if options.available_column and options.curtailed_column:
        raise GalecastError("--available-column and --curtailed-column say the same thing twice. Give one of them.")
    available = table.named(options.available_column, "--available-column")
    if not (column := available or table.named(options.curtailed_column, "--curtailed-column")):
        return None
    if not (available or headers.split_unit(column)[1]) and cells.holds_switches(table, column):
        return Withheld(column, None, is_curtailed=True)
    unit = units.of_column(table, column, options)
    if options.values == "counter" and units.is_energy(unit):
        raise GalecastError(f"{column!r} cannot be read beside a counter. Export both as means or as interval energy.")
    return Withheld(column, unit, is_curtailed=not available)


def read(table: Table, withheld: Withheld, series: pl.Expr, options: ReadOptions) -> dict[str, pl.Expr]:
    """The column's values, under the name that each row carries them by. A cell that is no number is set aside."""
    if not withheld.unit:
        return {"curtailed": table.add("curtailed", cells.switches(table, withheld.column))}
    values = table.add(
        "withheld", cells.numbers(table, withheld.column, options.decimal, units.is_small(withheld.unit))
    )
    is_real = ~checks.is_placeholder(table.frame, values, series) & (values.abs() <= MAX_MW)
    values = table.add("withheld", pl.when(is_real).then(values))
    text = cells.column(table, withheld.column).cast(pl.String)
    for line, cell in table.frame.filter(values.is_null(), text != "NaN").select(LINE, text).iter_rows():
        table.cells_set_aside.append((line, f"{withheld.column} is {cell[:60]!r}, not a usable number"))
    return {"withheld": values}


def available(withheld: Withheld, power: pl.Expr, options: ReadOptions) -> pl.Expr:
    """Each row's available power in MW, given its metered power and the seconds that it covers."""
    assert withheld.unit
    megawatts = (
        WITHHELD / units.PER_MEGA[withheld.unit] * (3600 / pl.col("seconds") if units.is_energy(withheld.unit) else 1)
    )
    if withheld.is_curtailed:  # Some write a loss below zero.
        return (power + megawatts.abs()).round(9)
    return (megawatts.abs() if options.flip_sign else megawatts).round(9)
