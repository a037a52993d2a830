"""How long each row of an export lasts. The rows are in order of series, then time."""

from typing import NoReturn

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.contents import shown
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables.table import LINE, Table

# How many equal gaps show that rows are further apart than a period. A wrong interval scales energy, so it takes fewer.
GAPS_FOR_ENERGY, GAPS_FOR_POWER = 2, 10
# A run of equal gaps is another spacing, and not missing rows, if it is finer, or this long, or this much of a series.
LEAST_RUN, LONG_RUN, LARGE_SHARE = 3, 48, 0.15
JITTER_SECONDS = 15

SAME_SERIES = pl.col("farm_id") == pl.col("farm_id").shift()
GAP = pl.when(SAME_SERIES & (pl.col("at").diff() > 0)).then(pl.col("at").diff())


def without_jitter(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows with their times rounded to the minute, since a logger stamps each when it gets round to it."""
    off = (pl.col("at") + 30) % 60 - 30
    if not rows.select((off != 0).any()).item() or (rows.select(GAP.median()).item() or 60) < 60 - JITTER_SECONDS:
        return rows
    return rows.with_columns(pl.col("at") - pl.when(off.abs() <= JITTER_SECONDS).then(off).otherwise(0))


def with_seconds(table: Table, rows: pl.DataFrame, is_energy: bool, options: ReadOptions, period: int) -> pl.DataFrame:
    if options.interval:
        if period % (options.interval * 60):
            raise GalecastError(
                f"--interval must divide the period of {period // 60} minutes. Set GALECAST_PERIOD_MINUTES to "
                f"{options.interval}, or to a multiple of it."
            )
        return rows.with_columns(seconds=pl.lit(options.interval * 60, pl.Int64))
    if rows["seconds"].null_count() < len(rows) / 2:
        rows = rows.with_columns(pl.col("seconds").forward_fill().backward_fill())
    else:
        rows = rows.with_columns(seconds=_from_gaps(table, rows, is_energy, options, period))
    if len(unfit := rows.filter(period % pl.col("seconds") != 0)):
        _refuse_length(unfit["farm_id"][0], unfit["seconds"][0], period)
    return rows


def _refuse_length(series: str, seconds: int, period: int) -> NoReturn:
    raise GalecastError(
        f"the rows of {shown(series)} are {seconds / 60:g} minutes apart, but a period is {period // 60}. Set "
        "GALECAST_PERIOD_MINUTES to a multiple of that. If each row covers less, and the rest are missing, give "
        "--interval with its minutes."
    )


def _from_gaps(table: Table, rows: pl.DataFrame, is_energy: bool, options: ReadOptions, period: int) -> pl.Expr:
    runs = _runs(rows)
    counts = runs.group_by("farm_id", "gap").agg(pl.sum("len"))
    enough = GAPS_FOR_ENERGY if is_energy else GAPS_FOR_POWER
    usual = _usual(counts.group_by("gap").agg(pl.sum("len")), period, enough) or period
    own = {}
    for (series,), its_counts in counts.partition_by("farm_id", as_dict=True).items():
        # It takes more to set one farm apart from the rest of its file.
        plain = its_counts["len"].sum() > LEAST_RUN and (usual > period or usual not in its_counts["gap"])
        own[series] = (plain and _usual(its_counts, period, max(enough, LEAST_RUN + 1))) or usual
    expected = pl.lit(usual, pl.Int64)
    if exceptions := {series: seconds for series, seconds in own.items() if seconds != usual}:
        expected = pl.col("farm_id").cast(pl.String).replace_strict(exceptions, default=expected)
    if len(counts) == len(own):
        return expected
    if options.mixed_intervals:
        return by_runs_of_gaps(rows, options).fill_null(expected)
    _refuse_changes(table, runs, expected)
    return expected


def _runs(rows: pl.DataFrame) -> pl.DataFrame:
    """The runs of equal gaps within each series."""
    gaps = rows.select(LINE, "farm_id", gap=GAP).drop_nulls().with_row_index("first")
    runs = gaps.filter((~SAME_SERIES | (pl.col("gap") != pl.col("gap").shift())).fill_null(True))
    return runs.with_columns(len=pl.col("first").shift(-1, fill_value=len(gaps)) - pl.col("first"))


def _usual(counts: pl.DataFrame, period: int, enough: int) -> int | None:
    """The commonest gap, if it is what the rows cover."""
    if counts.is_empty():
        return None
    gap, count = counts.sort("len", "gap").select("gap", "len").row(-1)
    finer = period % gap == 0 and count > counts["len"].sum() / 2
    return int(gap) if finer or (count >= enough and period not in counts["gap"] and gap % 60 == 0) else None


def _refuse_changes(table: Table, runs: pl.DataFrame, expected: pl.Expr) -> None:
    gap, length = pl.col("gap"), pl.col("len")
    is_large = gap * length > LARGE_SHARE * (gap * length).sum().over("farm_id")
    changes = runs.with_columns(expected=expected).filter(
        gap != expected, length >= LEAST_RUN, (gap < expected) | (length >= LONG_RUN) | is_large
    )
    if len(changes):
        found = changes.row(0, named=True)
        raise GalecastError(
            f"near {table.row_word} {found[LINE]}, the spacing of {shown(found['farm_id'])} is {found['gap'] / 60:g} "
            f"minutes, and elsewhere it is {found['expected'] / 60:g}. If each row covers the time to the next, give "
            "--mixed-intervals. If rows are only missing, give --interval with the minutes that each covers."
        )


def by_runs_of_gaps(rows: pl.DataFrame, options: ReadOptions) -> pl.Expr:
    """Each row's length, which is that of the run of equal gaps that it is in, or that it follows."""
    begins = (GAP.shift() != GAP).fill_null(True)
    gaps = rows.select("farm_id", gap=GAP, run=begins.cum_sum())
    steady = pl.when(pl.len().over("run") >= LEAST_RUN).then("gap")
    # A gap is from the row before, which is the row that covers it if times are starts.
    own = steady if options.stamp == "end" else steady.shift(-1)
    filled = gaps.with_columns(own=own).select(pl.col("own").forward_fill().backward_fill().over("farm_id"))
    return pl.lit(filled.to_series())


def refuse_irregular(rows: pl.DataFrame, off_grid: pl.Expr) -> None:
    if len(rows) > LEAST_RUN and rows.select(off_grid.mean()).item() > 0.5:
        even = rows.select(GAP.drop_nulls().n_unique() < GAP.count() / 2).item()
        raise GalecastError(
            "its times are evenly spaced, but do not fall on the periods' grid in UTC. Check --timezone, or set a "
            "GALECAST_PERIOD_MINUTES that fits them."
            if even
            else "its times are irregular, as a historian's raw samples are. Export means over a fixed interval, such "
            "as 10 minutes."
        )
