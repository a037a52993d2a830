"""A notebook's frames on their way into the reader, and its result on the way out."""

import sys
from typing import Any

import polars as pl
import pyarrow as pa

from galecast.errors import GalecastError
from galecast.ingest.options import Kind
from galecast.ingest.reader import Dataset
from galecast.ingest.tables.arrow import from_arrow
from galecast.ingest.tables.table import LINE, Table


def is_pandas(frame: object) -> bool:
    """Whether this is a pandas frame. Galecast does not import pandas, since whoever has such a frame has done so."""
    return (pandas := sys.modules.get("pandas")) is not None and isinstance(frame, pandas.DataFrame)


def table_of(frame: object, name: str, kind: Kind | None = None) -> Table:
    if is_pandas(frame):
        frame = _from_pandas(frame, name)
    if not isinstance(frame, pl.DataFrame):
        raise GalecastError(f"{name} is a {type(frame).__name__}. Give paths, or a pandas or polars DataFrame.")
    return Table(name, frame.with_row_index(LINE, 1), "row", kind=kind)


def _from_pandas(frame: Any, name: str) -> pl.DataFrame:
    """A pandas frame in polars. An index that is named, or holds times, becomes a column."""
    if frame.index.names == [None] and frame.index.dtype.kind == "M":
        frame = frame.rename_axis("timestamp")
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = (frame.reset_index(levels) if levels else frame).rename(columns=str)
    if frame.columns.has_duplicates:
        raise GalecastError(f"{name}: two columns have the same name. Rename or remove one.")
    # A column may mix numbers and text, as a spreadsheet's does. The reader parses text, and names what it cannot.
    mixed = [
        column for column, cells in frame.items() if cells.dtype == object and cells.dropna().map(type).nunique() > 1
    ]
    return from_arrow(pa.Table.from_pandas(frame.astype(dict.fromkeys(mixed, "string")), preserve_index=False))


def _time(seconds: str) -> pl.Expr:
    return pl.from_epoch(seconds).dt.replace_time_zone("UTC")


def tidy(data: Dataset, period_minutes: int) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """Each kind of input under the messages' field names, which the reader reads back unchanged."""
    readings, actions = (
        frame.select("farm_id", _time("start").alias("period_start"), pl.exclude("farm_id", "start"))
        for frame in (data.readings, data.actions)
    )
    are_starts, is_power = pl.col("are_starts"), pl.col("is_power")
    outlooks = data.outlooks.select(
        "farm_id",
        "source",
        _time("available_at"),
        time=pl.when(~are_starts).then(_time("time")),
        period_start=pl.when(are_starts).then(_time("time")),
        wind_speed_ms=pl.when(~is_power).then("value"),
        wind_direction_deg="direction",
        power_mw=pl.when(is_power).then("value"),
    )
    outages = data.outages.with_columns(map(_time, ("available_at", "start", "end")))
    # With their length stated, readings that have many gaps cannot be taken for longer ones.
    return readings.with_columns(interval_minutes=period_minutes), actions, outlooks, outages
