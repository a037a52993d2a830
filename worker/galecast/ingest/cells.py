"""Cells to numbers and ids."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.files import UNDECODED
from galecast.ingest.table import Table
from galecast.wire.messages import CONTROL, MAX_ID_LENGTH, MAX_MW, MAX_REVISION

TEXT = pl.String()
SAMPLE_ROWS = 2000
MAX_NUMBER = 1e14  # A counter in Wh is the largest that we meet.
THOUSANDS_JUMP = 20  # 987 beside 1.004: read as a decimal, the second is this many times smaller.
_GROUPED = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 or 1.234: the mark could be either kind.
_SHAPES = {
    "point": r"^[-+]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?([eE][-+]?\d+)?$",
    "comma": r"^[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][-+]?\d+)?$",
}


def column(table: Table, header: str) -> pl.Expr:
    """By position, since polars reads some names as patterns."""
    return pl.nth(table.frame.columns.index(header))


def each_distinct(cells: pl.Series, convert: Callable[[str], Any], kind: pl.DataType) -> pl.Series:
    """Cells repeat a great deal, so Python sees each distinct one once."""
    cells = cells.cast(pl.String)
    distinct = cells.drop_nulls().unique()
    if distinct.is_empty():
        return pl.Series([None] * len(cells), dtype=kind)
    converted = pl.Series([convert(cell) for cell in distinct], dtype=kind)
    return converted.gather(cells.cast(pl.Enum(distinct)).to_physical()).alias(cells.name)


def numbers(table: Table, header: str, decimal: str | None, large: bool = False) -> pl.Series:
    """Null where a cell is no finite number. `large` says that values in the thousands are usual."""
    cells = table.frame[header]
    if cells.dtype.is_nested():
        raise GalecastError(f"the column {header!r} holds lists, not numbers. Check --value-column.")
    if not cells.dtype.is_numeric():
        text = cells.cast(pl.String).str.normalize("NFKC").str.replace("\u2212", "-")
        text = text.str.replace_all(r"(\d)[ '\u2019](\d{3})", "${1}${2}").str.replace(
            r"^\((.*)\)$|^(.*\d)-$", "-${1}${2}"
        )
        mark = decimal or _decimal_mark(table, header, text, large)
        plain = (
            text.str.replace_all(".", "", literal=True).str.replace(",", ".")
            if mark == "comma"
            else text.str.replace_all(",", "")
        )
        cells = pl.select(pl.when(text.str.contains(_SHAPES[mark])).then(plain)).to_series()
    elif cells.dtype == pl.Float32:
        cells = cells.cast(pl.String)  # So that 62.3 does not become 62.29999923706055.
    values = cells.cast(pl.Float64, strict=False)
    return pl.select(pl.when(values.is_finite() & (values.abs() <= MAX_NUMBER)).then(values)).to_series()


def _evident_mark(text: pl.Series) -> str | None:
    point, comma = (text.str.contains(shape) for shape in _SHAPES.values())
    only_point, only_comma = int((point & ~comma).sum()), int((comma & ~point).sum())
    return "comma" if only_comma > only_point else "point" if only_point else None


def _decimal_mark(table: Table, header: str, text: pl.Series, large: bool) -> str:
    if mark := _evident_mark(text):
        return mark
    if (doubtful := text.filter(text.str.contains(_GROUPED))).is_empty():
        return "point"
    others = (table.frame[name].head(SAMPLE_ROWS) for name in table.headers)
    if {_evident_mark(other) for other in others if other.dtype == TEXT} - {None} == {"comma"}:
        return "comma"
    whole = text.filter(text.str.contains(r"^[1-9]\d*$")).cast(pl.Float64).to_numpy()
    as_decimals = doubtful.str.replace(",", ".").cast(pl.Float64).abs().to_numpy()
    if not (len(whole) and np.median(whole) > THOUSANDS_JUMP * as_decimals.max()):
        continental = table.separator == ";"
        if "." in doubtful[0] and not (continental and large):
            return "point"
        if continental and not large:
            return "comma"
    raise GalecastError(
        f"{doubtful[0]!r} in {header!r} could be a decimal or thousands. Give --decimal point or comma."
    )


def amounts(table: Table, name: str, header: str, decimal: str | None, large: bool = False) -> pl.Expr:
    values = table.add(name, numbers(table, header, decimal, large))
    table.reject(
        values.is_null() | (values.abs() > (MAX_NUMBER if large else MAX_MW)),
        f"{header} is {{}}, not a usable number",
        header,
    )
    return values


def whole_numbers(table: Table, name: str, header: str) -> pl.Expr:
    """An empty cell is 0."""
    values = table.add(name, numbers(table, header, "point"))
    wrong = column(table, header).is_not_null() & (
        values.is_null() | ~values.is_between(0, MAX_REVISION) | (values % 1 != 0)
    )
    table.reject(wrong, f"{header} is {{}}, not a whole number", header)
    return values.fill_null(0).cast(pl.Int64)


def clean_id(text: str) -> str | None:
    """None if it cannot be an id. Accents are composed, so that one name from two systems is one farm."""
    if UNDECODED in text:
        raise GalecastError(f"{text!r} is not UTF-8. Give the file's --encoding, such as cp1252, or save it as UTF-8.")
    text = unicodedata.normalize("NFC", text).strip()
    return text if 0 < len(text) <= MAX_ID_LENGTH and not CONTROL.search(text) else None


def ids(table: Table, header: str) -> pl.Series:
    return each_distinct(table.frame[header], clean_id, pl.String())


def reference(text: str) -> str:
    """An action's id. A spreadsheet turns 5001 into 5001.0."""
    return re.sub(r"^(\d+)\.0+$", r"\1", text.strip())
