"""Bid and offer volumes from live instructions (BOALF) and physical notifications (PN).

This is section T of the Balancing and Settlement Code. Within its own span, an acceptance's volume is its level less
that of the latest earlier acceptance that covers the instant, or else less the notification.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import pairwise
from typing import NamedTuple

import polars as pl

from galecast.farm.recording.actions import is_replaced, unit_of
from galecast.ingest.contents import ACTIONS
from galecast.ingest.tables.times import SETTLEMENT_SECONDS

log = logging.getLogger(__name__)


class Segment(NamedTuple):
    """A straight line of MW over time. A notification's has no acceptance."""

    start: int
    end: int
    start_mw: float
    end_mw: float
    acceptance: int | None
    accepted_at: int | None

    def level(self, at: int) -> float:
        return self.start_mw + (self.end_mw - self.start_mw) * (at - self.start) / (self.end - self.start)


Volumes = dict[tuple[int, str], float]  # MWh, by acceptance and side.


def derive(segments: pl.DataFrame) -> pl.DataFrame:
    """Actions, with a row for each side even at zero: an acceptance that is published late can change a later one's."""
    rows, unknown = [], []
    for (unit, start), in_period in _instructed_periods(segments):
        if (volumes := _volumes(start, in_period)) is None:
            unknown.append(f"{unit} at {datetime.fromtimestamp(start, UTC):%Y-%m-%d %H:%M}Z")
            continue
        rows += [(unit, start, side, round(mwh, 6), str(number), 0, True) for (number, side), mwh in volumes.items()]
    if unknown:
        log.warning(
            "%d instructed period(s) have no physical notification, so their volumes are left out: %s. Add the PN "
            "data for those units and times.",
            *(len(unknown), ", ".join(unknown[:5]) + ", ..." * (len(unknown) > 5)),
        )
    return pl.DataFrame(rows, ACTIONS, orient="row")


def _instructed_periods(segments: pl.DataFrame) -> Iterator[tuple[tuple[str, int], list[Segment]]]:
    # Downloads overlap, since both ends of a request are included. The later row is an amendment, or the same.
    distinct = segments.filter(pl.col("end") > pl.col("start")).unique(
        ["farm_id", "acceptance", "start"], keep="last", maintain_order=True
    )
    first = pl.col("start") // SETTLEMENT_SECONDS * SETTLEMENT_SECONDS
    by_period = distinct.with_columns(period=pl.int_ranges(first, "end", SETTLEMENT_SECONDS)).explode("period")
    instructed = by_period.filter(pl.col("acceptance").is_not_null().any().over("farm_id", "period"))
    found: dict[tuple[str, int], list[Segment]] = defaultdict(list)
    for unit, period, *segment in instructed.select("farm_id", "period", *Segment._fields).iter_rows():
        found[unit, period].append(Segment(*segment))
    yield from sorted(found.items())


def _volumes(start: int, segments: list[Segment]) -> Volumes | None:
    """Each acceptance's volumes, or None if a notification is missing, since the rest would be a wrong total."""
    end = start + SETTLEMENT_SECONDS
    edges = sorted({min(max(edge, start), end) for segment in segments for edge in (segment.start, segment.end)})
    in_order = sorted(segments, key=lambda s: (s.acceptance is not None, s.accepted_at or 0, s.acceptance or 0))
    volumes = {(s.acceptance, side): 0.0 for s in in_order if s.acceptance is not None for side in ("bid", "offer")}
    for left, right in pairwise(edges):
        covering = [segment for segment in in_order if segment.start <= left and right <= segment.end]
        if covering and covering[0].acceptance is not None:
            return None
        for earlier, later in pairwise(covering):
            if later.acceptance is not None:
                gaps = later.level(left) - earlier.level(left), later.level(right) - earlier.level(right)
                hours = (right - left) / 3600
                volumes[later.acceptance, "offer"] += hours * _mean_above_zero(*gaps)
                volumes[later.acceptance, "bid"] -= hours * _mean_above_zero(-gaps[0], -gaps[1])
    return volumes


def _mean_above_zero(first: float, last: float) -> float:
    """The mean of a straight line, counting zero wherever it is below."""
    low, high = sorted((first, last))
    if high <= 0:
        return 0.0
    return (low + high) / 2 if low >= 0 else high * high / (high - low) / 2


def without_replaced(actions: pl.DataFrame) -> pl.DataFrame:
    """Leave out the derived volumes that official ones replace, by the worker's own rule."""
    if not actions["derived"].any():
        return actions
    official: dict[tuple[str, int], set[str]] = defaultdict(set)
    rows = actions.select("farm_id", "start", "action_id", "derived").rows()
    for farm_id, start, action_id, derived in rows:
        if not derived:
            official[farm_id, start].add(unit_of(action_id))
    replaced = [derived and is_replaced(name, official[farm_id, start]) for farm_id, start, name, derived in rows]
    return actions.filter(~pl.Series(replaced))
