"""Outlooks' points, from all of a call's files, as runs."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.contents import is_as_next
from galecast.wire.messages import MAX_POINTS

IDENTITY = ["available_at", "farm_id", "source"]

log = logging.getLogger(__name__)


class RunRows(NamedTuple):
    """One run, with a list for each column of its points."""

    available_at: int
    farm_id: str
    source: str
    are_starts: bool
    is_power: bool
    times: list[int]
    values: list[float]
    directions: list[float | None]


def in_order(points: pl.DataFrame) -> pl.DataFrame:
    """The points by run, and then by time. Of a point that is given twice, the later row is kept."""
    points = points.sort(*IDENTITY, "time", maintain_order=True).filter(~is_as_next(*IDENTITY, "time"))
    if len(mixed := points.filter(is_as_next(*IDENTITY), ~is_as_next("are_starts", "is_power"))):
        raise GalecastError(
            f"a run of {mixed['source'][0]!r} for {mixed['farm_id'][0]!r} mixes kinds of point. Give speed and power, "
            "or times and period starts, as two sources."
        )
    return points


def within_limit(points: pl.DataFrame) -> pl.DataFrame:
    """Points that are in order, less those that a run has no room for."""
    is_beyond = pl.all_horizontal(pl.col(name) == pl.col(name).shift(MAX_POINTS) for name in IDENTITY).fill_null(False)
    if len(beyond := points.filter(is_beyond)):
        log.warning(
            "%d outlook points are left out, as a run may have %d; the first is of %r for %r. If such a file holds "
            "many runs, give each its own available_at.",
            *(len(beyond), MAX_POINTS, beyond["source"][0], beyond["farm_id"][0]),
        )
    return points.filter(~is_beyond)


def runs(points: pl.DataFrame) -> Iterator[RunRows]:
    by_run = points.group_by(*IDENTITY, "are_starts", "is_power", maintain_order=True)
    return map(RunRows._make, by_run.agg("time", "value", "direction").iter_rows())
