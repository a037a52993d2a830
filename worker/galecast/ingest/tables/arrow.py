"""Parquet files and Arrow tables as polars frames, whatever kinds of time their writer used."""

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from galecast.errors import GalecastError


def read_parquet(data: bytes) -> pl.DataFrame:
    try:
        return from_arrow(pq.ParquetFile(pa.BufferReader(data)).read())
    except (pa.ArrowException, pl.exceptions.PolarsError, OSError, ValueError) as error:
        raise GalecastError(f"it is not valid Parquet ({error}). Export it again.") from None


def from_arrow(table: pa.Table) -> pl.DataFrame:
    """An Arrow table as a frame. Zoned times become UTC, since polars knows no offset such as +05:30."""
    for at, column in enumerate(table.schema):
        if b"pandas.period" in (column.metadata or {}).values() or "pandas.period" in str(column.type):
            raise GalecastError(
                f"{column.name!r} holds pandas periods. Turn them into timestamps with `to_timestamp()`."
            )
        if pa.types.is_timestamp(column.type) and column.type.tz:
            table = table.set_column(at, column.name, table[at].cast(pa.timestamp(column.type.unit, "UTC")))
    return pl.DataFrame(table)
