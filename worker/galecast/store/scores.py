"""What the scorer reads. Times are in seconds since 1970.

Each query runs once for each farm's range. OFFSET 0 keeps that an index scan, whatever the statistics say.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Connection

from galecast.scoring.farm_scores import SCORE_FIELDS, SCORE_NAMES, Scored
from galecast.scoring.forecasts import IssuedForecasts, Outcome, load_block
from galecast.store.binary_copy import decode_arrays
from galecast.store.database import cursor
from galecast_models.base import Ints, Singles

# The fields of a step in the column `marks`. Release 415ffa7 stored the first seven.
MARKS = "crps", "crps_mw", "baseline", "pit_low", "pit_high", "revision", "on_time", "baseline_mw", "median_mw"


class TimeRange(NamedTuple):
    """A range of period starts, in seconds, with both ends included."""

    first: int
    last: int  # Included.


TimeRanges = dict[str, TimeRange]  # By farm.


class Newest(NamedTuple):
    """How far a farm's outcomes have got."""

    start: int  # Of a farm's newest outcome.
    previous_day: int | None  # The start of the last day before that one's that has an outcome.


class StoredScores(NamedTuple):
    farm_id: str
    model: str
    period: Ints
    scored: Scored


def _for_each_range(connection: Connection, query: str, run: str, ranges: TimeRanges) -> list[Any]:
    firsts, lasts = [each.first for each in ranges.values()], [each.last for each in ranges.values()]
    parameters = {"run": run, "farms": list(ranges), "firsts": firsts, "lasts": lasts}
    return cursor(connection).execute(query, parameters).fetchall() if ranges else []


def newest_outcomes(connection: Connection, run: str, farm_ids: list[str]) -> dict[str, Newest]:
    query = """
        SELECT farm_id, date_part('epoch', newest)::bigint, date_part('epoch', previous_day)::bigint
        FROM galecast.scored_farms WHERE run = %s AND farm_id = ANY(%s)
    """
    rows = cursor(connection).execute(query, (run, farm_ids))
    return {farm_id: Newest(start, previous_day) for farm_id, start, previous_day in rows}


def read_outcomes(
    connection: Connection, run: str, ranges: TimeRanges, period_seconds: int
) -> dict[str, dict[int, Outcome]]:
    query = """
        SELECT farm, found.*
        FROM unnest(%(farms)b::text[], %(firsts)b::bigint[], %(lasts)b::bigint[]) AS given (farm, first, last),
        LATERAL (
            SELECT date_part('epoch', period_start)::bigint, revision, observed_mw, metered_mw, capacity_mw,
                   curtailed
            FROM galecast.outcomes
            WHERE run = %(run)s AND farm_id = farm AND period_start BETWEEN to_timestamp(first) AND to_timestamp(last)
            OFFSET 0
        ) found
    """
    outcomes: dict[str, dict[int, Outcome]] = defaultdict(dict)
    for farm_id, start, *rest in _for_each_range(connection, query, run, ranges):
        period = start // period_seconds
        outcomes[farm_id][period] = Outcome(period, *rest)
    return outcomes


def read_scores(connection: Connection, run: str, ranges: TimeRanges, period_seconds: int) -> Iterator[StoredScores]:
    """The stored scores in these ranges. Migration 0008 describes a row's three forms, and each is read in bulk."""
    query = """
        SELECT farm, found.*
        FROM unnest(%(farms)b::text[], %(firsts)b::bigint[], %(lasts)b::bigint[]) AS given (farm, first, last),
        LATERAL (
            SELECT model, coalesce(cardinality(issued_after), cardinality(issued_ms)) AS steps,
                   array_length(marks, 2) AS fields,
                   string_agg(int8send(date_part('epoch', period_start)::bigint), ''),
                   string_agg(array_send(coalesce(numbers, marks)), ''),
                   string_agg(int8send(issued_from), ''),
                   string_agg(coalesce(array_send(issued_after), array_send(issued_ms)), ''),
                   string_agg(array_send(revisions), '')
            FROM galecast.period_scores
            WHERE run = %(run)s AND farm_id = farm AND period_start BETWEEN to_timestamp(first) AND to_timestamp(last)
            GROUP BY model, steps, fields, revisions IS NULL
            OFFSET 0
        ) found
    """
    for row in _for_each_range(connection, query, run, ranges):
        farm_id, model, steps, marks_fields, starts, numbers, issued_from, issued, revisions = row
        scores = decode_arrays(numbers, "f4", (steps, marks_fields or SCORE_FIELDS))
        if issued_from:
            issued_at = np.frombuffer(issued_from, ">i8")[:, None] + decode_arrays(issued, "i4", (steps,))
            scored = Scored(scores, issued_at, np.zeros(issued_at.shape, np.int32))
        elif revisions:
            scored = Scored(scores, decode_arrays(issued, "i8", (steps,)), decode_arrays(revisions, "i4", (steps,)))
        else:
            scored = _from_marks(scores, decode_arrays(issued, "i8", (steps,)))
        yield StoredScores(farm_id, model, np.frombuffer(starts, ">i8") // period_seconds, scored)


def _from_marks(marks: Singles, issued_at: Ints) -> Scored:
    named = dict(zip(MARKS, np.moveaxis(marks, -1, 0), strict=False))
    absent = np.full(issued_at.shape, np.nan, np.float32)
    scores = np.stack([named.get(name, absent) for name in SCORE_NAMES], axis=-1)
    return Scored(scores, issued_at, np.nan_to_num(named["revision"]).astype(np.int32))


def read_forecasts(connection: Connection, run: str, ranges: TimeRanges) -> Iterator[tuple[str, IssuedForecasts]]:
    """The stored forecasts that have a target in their farm's range."""
    query = """
        SELECT farm, found.block
        FROM unnest(%(farms)b::text[], %(firsts)b::bigint[], %(lasts)b::bigint[]) AS given (farm, first, last),
        LATERAL (
            SELECT block FROM galecast.forecast_blocks
            WHERE run = %(run)s AND farm_id = farm
              AND last_target >= to_timestamp(first) AND first_target <= to_timestamp(last)
            OFFSET 0
        ) found
    """
    return ((farm_id, load_block(block)) for farm_id, block in _for_each_range(connection, query, run, ranges))
