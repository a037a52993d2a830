"""Frames as files that are safe to open in a spreadsheet, and are whole or absent."""

import io
from collections.abc import Callable
from pathlib import Path

import polars as pl

from galecast.errors import GalecastError
from galecast.whole_files import save_whole

MOST_SHEET_ROWS, MOST_SHEET_COLUMNS = 1_048_575, 16_384


def write_csv(frame: pl.DataFrame, path: Path) -> None:
    """Write a table whose times are in UTC."""
    _without_formulas(frame).write_csv(path, datetime_format="%Y-%m-%dT%H:%M:%SZ")


def _without_formulas(frame: pl.DataFrame) -> pl.DataFrame:
    """A frame in which text that a spreadsheet would run as a formula has a leading apostrophe."""
    return frame.with_columns(pl.col(pl.String).str.replace(r"^([=+\-@\t\r])", "'$1"))


def _with_times_as_text(bid: pl.DataFrame) -> pl.DataFrame:
    """A bid with each time in ISO 8601. A spreadsheet's own times have no offset, so two of a day's could be alike."""
    return bid.with_columns(pl.col("period_start", "issued_at").dt.to_string("%Y-%m-%dT%H:%M:%S%.f%:z"))


def _flat(bid: pl.DataFrame) -> pl.DataFrame:
    flags = pl.col("flags")
    return _with_times_as_text(bid).with_columns(pl.when(flags.list.len() > 0).then(flags.list.join(" ")))


def as_csv(bid: pl.DataFrame) -> bytes:
    return _without_formulas(_flat(bid)).write_csv().encode()


def _as_json(bid: pl.DataFrame) -> bytes:
    return _with_times_as_text(bid).write_json().encode()


def _as_parquet(bid: pl.DataFrame) -> bytes:
    bid.write_parquet(data := io.BytesIO())
    return data.getvalue()


def _as_excel(bid: pl.DataFrame) -> bytes:
    import xlsxwriter

    if len(bid) > MOST_SHEET_ROWS or bid.width > MOST_SHEET_COLUMNS:
        raise GalecastError("the day does not fit in a sheet. Ask for fewer farms or scenarios, or write a .csv file.")
    with xlsxwriter.Workbook(data := io.BytesIO(), {"in_memory": True}) as workbook:
        sheet, text = workbook.add_worksheet("Forecast"), workbook.add_format({"num_format": "@"})
        for place, column in enumerate(_flat(bid)):
            is_text = column.dtype == pl.String
            sheet.set_column(place, place, 30 if is_text else 12, text if is_text else None)
            sheet.write_string(0, place, column.name)
            # Each cell's type is named, since the general call would take some text for a formula or a link.
            write = sheet.write_string if is_text else sheet.write_number
            for row, value in enumerate(column, 1):
                if value is not None:
                    write(row, place, value)
        sheet.freeze_panes(1, 0)
    return data.getvalue()


_FORMATS = {".csv": as_csv, ".xlsx": _as_excel, ".parquet": _as_parquet, ".json": _as_json}


def bid_writer(path: Path) -> Callable[[pl.DataFrame], None]:
    """A function that writes a bid in the format that the path names."""
    if not (encode := _FORMATS.get(path.suffix.lower())):
        raise GalecastError(f"--out {path} names no format. End it with {', '.join(_FORMATS)}.")
    return lambda bid: save_whole(path, encode(bid))
