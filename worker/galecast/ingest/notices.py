"""A frame of outages' spans, as notices."""

from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.contents import OUTAGES
from galecast.wire.messages import MAX_SPANS

IDENTITY = "available_at", "farm_id", "outage_id", "revision"


class NoticeRows(NamedTuple):
    """One notice. Each span is a start, an end and the MW that are unavailable."""

    available_at: int
    farm_id: str
    outage_id: str
    revision: int
    unit: str | None
    spans: list[tuple[int, int, float]]


def in_order(frames: list[pl.DataFrame]) -> pl.DataFrame:
    """Several tables' spans in order of time. A span that is given twice counts once."""
    spans = pl.concat([OUTAGES.to_frame(), *frames]).unique([*IDENTITY, "start", "end"], keep="last")
    if len(long := spans.filter(pl.len().over(IDENTITY) > MAX_SPANS)):
        raise GalecastError(
            f"the outage {long['outage_id'][0]!r} has over {MAX_SPANS} spans in one notice. Split it into several."
        )
    return spans.sort(*IDENTITY, "start", "end")


def notices(spans: pl.DataFrame) -> Iterator[NoticeRows]:
    """The notices in spans that are in order."""
    grouped = spans.group_by(IDENTITY, maintain_order=True).agg(pl.first("unit"), "start", "end", "unavailable_mw")
    for *head, starts, ends, megawatts in grouped.iter_rows():
        its_spans = [span for span in zip(starts, ends, megawatts, strict=True) if None not in span]
        yield NoticeRows._make([*head, its_spans])
