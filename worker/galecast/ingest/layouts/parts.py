"""The column parts_mw: each period's finer readings as a list, with a null for one that is missing."""

import numpy as np
import polars as pl

from galecast.ingest.tables.table import Table

SHORTEST_SECONDS = 60
KEY = ["farm_id", "start"]


def from_rows(rows: pl.DataFrame, period: int) -> pl.DataFrame:
    """Each period's list, from finer readings with their `seconds`. If those differ in length, it gets none."""
    rows = rows.select(
        "farm_id", "seconds", "power_mw", offset=pl.col("start") % period, start=pl.col("start") // period * period
    )
    even = rows.filter(
        pl.col("seconds").is_between(SHORTEST_SECONDS, period // 2), pl.col("seconds").n_unique().over(KEY) == 1
    )
    frames = [rows.select(*KEY, parts_mw=pl.lit(None, pl.List(pl.Float64))).clear()]
    for (seconds,), alike in even.partition_by("seconds", as_dict=True).items():
        periods = alike[KEY].unique().with_row_index("row")
        placed = alike.join(periods, KEY)
        matrix = np.full((len(periods), period // seconds), np.nan)
        matrix[placed["row"].to_numpy(), placed["offset"].to_numpy() // seconds] = placed["power_mw"].to_numpy()
        lists = pl.Series(matrix).arr.to_list().list.eval(pl.element().fill_nan(None))
        frames.append(periods.select(*KEY, parts_mw=lists))
    return pl.concat(frames)


def from_cells(table: Table, header: str) -> pl.Series:
    """The lists in a column, whose cells are lists or text such as [60.0, null, 64.0]."""
    cells = table.frame[header]
    if not cells.dtype.is_nested():
        cells = cells.cast(pl.String).str.replace_all(r"""[\[\]'"\s]""", "").str.split(",")
    numbers = pl.element().cast(pl.Float64, strict=False)
    return cells.cast(pl.List(pl.String)).list.eval(pl.when(numbers.is_finite()).then(numbers))


def summed(rows: pl.DataFrame) -> pl.DataFrame:
    """Units' lists, summed place by place for each `farm` and period. A place is null unless every unit has it."""
    key, length = ["farm", "start"], pl.col("parts_mw").list.len()
    alike = rows.filter((length.n_unique().over(key) == 1) & length.is_not_null())
    places = alike.select(*key, "parts_mw", place=pl.int_ranges(length)).explode("parts_mw", "place")
    total = pl.when(pl.col("parts_mw").null_count() == 0).then(pl.sum("parts_mw"))
    return places.group_by(*key, "place").agg(total).sort("place").group_by(key).agg("parts_mw")
