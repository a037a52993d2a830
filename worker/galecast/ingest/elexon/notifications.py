"""Physical notifications (PN) as outlooks. A notification is the operator's own forecast of its unit's power."""

import polars as pl

from galecast.ingest.contents import OUTLOOKS
from galecast.ingest.tables.times import SETTLEMENT_SECONDS

SOURCE = "pn"
GATE_CLOSURE_SECONDS = 3600  # A period's notification is final from this long before it starts.


def as_outlooks(segments: pl.DataFrame) -> pl.DataFrame:
    """A run of one point for each period that a unit's notifications cover: its mean MW, available at gate closure."""
    start, end, period = pl.col("start"), pl.col("end"), pl.col("time")
    # Downloads overlap, since both ends of a request are included.
    distinct = segments.filter(pl.col("acceptance").is_null(), end > start).unique(["farm_id", "start"], keep="last")
    periods = pl.int_ranges(start // SETTLEMENT_SECONDS * SETTLEMENT_SECONDS, end, SETTLEMENT_SECONDS)
    since, until = pl.max_horizontal(start, period), pl.min_horizontal(end, period + SETTLEMENT_SECONDS)
    slope = (pl.col("end_mw") - pl.col("start_mw")) / (end - start)
    mean = pl.col("start_mw") + slope * ((since + until) / 2 - start)
    by_period = distinct.sort("farm_id", "start").with_columns(time=periods).explode("time").group_by("farm_id", "time")
    means = by_period.agg(seconds=(until - since).sum(), value=(mean * (until - since)).sum() / SETTLEMENT_SECONDS)
    points = means.filter(seconds=SETTLEMENT_SECONDS).with_columns(
        pl.col("value").round(6),
        available_at=period - GATE_CLOSURE_SECONDS,
        source=pl.lit(SOURCE),
        are_starts=True,
        is_power=True,
        direction=None,
    )
    return points.select(OUTLOOKS.names()).cast(OUTLOOKS)
