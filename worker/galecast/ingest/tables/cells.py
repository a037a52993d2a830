"""Cells to numbers and ids."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.tables.files import UNDECODED
from galecast.ingest.tables.table import Table
from galecast.wire.messages import CONTROL, MAX_ID_LENGTH, MAX_MW, MAX_REVISION

TEXT = pl.String()
TRUE, FALSE = ["true", "t", "1", "1.0", "yes", "y"], ["false", "f", "0", "0.0", "no", "n", "nan"]
SAMPLE_ROWS = 2000
MAX_NUMBER = 1e14  # A counter in Wh is the largest that we meet.
THOUSANDS_JUMP = 20  # 987 beside 1.004: read as a decimal, the second is this many times smaller.
_GROUPED = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 or 1.234: the mark could be either kind.
_SHAPES = {
    "point": r"^[-+]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?([eE][-+]?\d+)?$",
    "comma": r"^[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][-+]?\d+)?$",
}


def column(table: Table, header: str) -> pl.Expr:
    """A column as an expression. It goes by position, since polars reads some names as patterns."""
    return pl.nth(table.frame.columns.index(header))


def each_distinct(cells: pl.Series, convert: Callable[[str], Any], kind: pl.DataType) -> pl.Series:
    """Convert a column's cells in Python. They repeat a great deal, so each distinct one is converted once."""
    cells = cells.cast(pl.String)
    distinct = cells.drop_nulls().unique()
    if distinct.is_empty():
        return pl.Series([None] * len(cells), dtype=kind)
    converted = pl.Series([convert(cell) for cell in distinct], dtype=kind)
    return converted.gather(cells.cast(pl.Enum(distinct)).to_physical()).alias(cells.name)


def numbers(table: Table, header: str, decimal: str | None, large: bool = False) -> pl.Series:
    """A column's numbers, with null where a cell is no finite number. `large` says that thousands are usual."""
    return _numbers(table, table.frame[header], repr(header), decimal, large)


def stacked_numbers(table: Table, headers: list[str], decimal: str | None, large: bool = False) -> pl.DataFrame:
    """Many columns' numbers, with a row for each cell: its `row` of the table, `header`, `cell` as text and `value`.

    Columns that are written alike are parsed as one, since a call for each would take seconds in a wide table.
    """
    schema, marks, alike = table.frame.schema, _evident_marks(table, headers), defaultdict(list)
    for header in headers:
        alike[schema[header], marks.get(header)].append(header)
    frames = []
    for group in alike.values():
        stack, where = _stacked(table.frame, group), repr(group[0]) + " or a column like it" * (len(group) > 1)
        values = _numbers(table, stack["cell"], where, decimal, large)
        frames.append(stack.with_columns(pl.col("cell").cast(TEXT), value=values))
    return pl.concat(frames)


def _stacked(frame: pl.DataFrame, headers: list[str]) -> pl.DataFrame:
    """Columns of one type, end to end."""
    place = pl.int_range(len(frame) * len(headers), eager=True)
    header = pl.Series(headers, dtype=TEXT).gather(place // len(frame))
    cell = pl.concat([frame[name] for name in headers], rechunk=True)
    return pl.DataFrame({"row": place % len(frame), "header": header, "cell": cell})


def _numbers(table: Table, cells: pl.Series, where: str, decimal: str | None, large: bool) -> pl.Series:
    if cells.dtype.is_nested():
        raise GalecastError(f"the column {where} holds lists, not numbers. Check --value-column.")
    if not cells.dtype.is_numeric():
        text = _tidied(cells)
        mark = decimal or _decimal_mark(table, where, text, large)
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


def _tidied(cells: pl.Series) -> pl.Series:
    """Numbers as text, with plain digits, a plain minus in front, and no spaces between thousands."""
    text = cells.cast(pl.String).str.normalize("NFKC").str.replace("\u2212", "-")
    text = text.str.replace_all(r"(\d)[ '\u2019](\d{3})", "${1}${2}")
    return text.str.replace(r"^\((.*)\)$|^(.*\d)-$", "-${1}${2}")


def _evident_mark(text: pl.Expr) -> pl.Expr:
    """The decimal mark of the numbers that can be read in only one way, or null if there are none."""
    point, comma = (text.str.contains(shape) for shape in _SHAPES.values())
    only_point, only_comma = (point & ~comma).sum(), (comma & ~point).sum()
    return pl.when(only_comma > only_point).then(pl.lit("comma")).when(only_point > 0).then(pl.lit("point"))


def _evident_marks(table: Table, headers: list[str]) -> dict[str, str | None]:
    """The evident decimal mark of each of these columns that holds text, by its first rows."""
    schema = table.frame.schema
    if not (of_text := [header for header in headers if schema[header] == TEXT]):
        return {}
    stack = _stacked(table.frame.head(SAMPLE_ROWS), of_text)
    by_header = stack.with_columns(_tidied(stack["cell"])).group_by("header").agg(mark=_evident_mark(pl.col("cell")))
    return dict(by_header.iter_rows())


def _decimal_mark(table: Table, where: str, text: pl.Series, large: bool) -> str:
    if mark := pl.select(_evident_mark(pl.lit(text))).item():
        return str(mark)
    if (ambiguous := text.filter(text.str.contains(_GROUPED))).is_empty():
        return "point"
    if set(_evident_marks(table, table.headers).values()) - {None} == {"comma"}:
        return "comma"
    whole = text.filter(text.str.contains(r"^[1-9]\d*$")).cast(pl.Float64).to_numpy()
    as_decimals = ambiguous.str.replace(",", ".").cast(pl.Float64).abs().to_numpy()
    if not (len(whole) and np.median(whole) > THOUSANDS_JUMP * as_decimals.max()):
        continental = table.separator == ";"
        if "." in ambiguous[0] and not (continental and large):
            return "point"
        if continental and not large:
            return "comma"
    raise GalecastError(f"{ambiguous[0]!r} in {where} could be a decimal or thousands. Give --decimal point or comma.")


def amounts(
    table: Table, name: str, header: str, decimal: str | None, large: bool = False, unless: pl.Expr | bool = False
) -> pl.Expr:
    """A column's numbers. Rows that have none are set aside, `unless` they need none."""
    values = table.add(name, numbers(table, header, decimal, large))
    is_usable = values.abs().le(MAX_NUMBER if large else MAX_MW).fill_null(False)
    table.reject(~(is_usable | unless), f"{header} is {{}}, not a usable number", header)
    return values


def _lower_case(table: Table, header: str) -> pl.Series:
    cells = table.frame[header]
    return pl.Series(["a list"]) if cells.dtype.is_nested() else cells.cast(pl.String).str.to_lowercase()


def holds_switches(table: Table, header: str) -> bool:
    """Whether each cell of a column is empty, or says yes or no."""
    return bool(_lower_case(table, header).drop_nulls().is_in([*TRUE, *FALSE]).all())


def switches(table: Table, header: str) -> pl.Series:
    """Whether each cell says yes."""
    return table.frame[header].cast(pl.String).str.to_lowercase().is_in(TRUE).fill_null(False)


def has_percent_signs(table: Table, header: str) -> bool:
    return bool(_lower_case(table, header).str.ends_with("%").any())


def whole_numbers(table: Table, name: str, header: str) -> pl.Expr:
    """A column's whole numbers, in which an empty cell is 0. Rows with anything else are set aside."""
    values = table.add(name, numbers(table, header, "point"))
    wrong = column(table, header).is_not_null() & (
        values.is_null() | ~values.is_between(0, MAX_REVISION) | (values % 1 != 0)
    )
    table.reject(wrong, f"{header} is {{}}, not a whole number", header)
    return values.fill_null(0).cast(pl.Int64)


def clean_id(text: str) -> str | None:
    """Text as an id, or None if it cannot be one. Accents are composed, so that one name from two systems is one."""
    if UNDECODED in text:
        raise GalecastError(f"{text!r} is not UTF-8. Give the file's --encoding, such as cp1252, or save it as UTF-8.")
    text = unicodedata.normalize("NFC", text).strip()
    return text if 0 < len(text) <= MAX_ID_LENGTH and not CONTROL.search(text) else None


def ids(table: Table, header: str) -> pl.Series:
    return each_distinct(table.frame[header], clean_id, pl.String())


def reference(text: str) -> str:
    """An action's id. A spreadsheet turns 5001 into 5001.0."""
    return re.sub(r"^(\d+)\.0+$", r"\1", text.strip())
