"""What a batch does to the score tables. A row is replaced by deleting it and copying in the new one.

Times are in seconds since 1970.
"""

from collections import defaultdict
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from galecast.scoring.farm_scores import DAY, FarmScores, Mask, Score, Scored
from galecast.scoring.forecasts import IssuedForecasts, dump_block
from galecast.store import binary_copy
from galecast.store.database import as_json, cursor
from galecast.store.scores import Newest
from galecast_models.base import Floats, Ints

# What rows are copied into.
OUTCOMES = "outcomes (run, farm_id, period_start, revision, observed_mw, metered_mw, capacity_mw, curtailed)"
_SCORES = "period_scores (run, farm_id, model, period_start, period_seconds, observed_mw, numbers"
USUAL_SCORES = f"{_SCORES}, issued_from, issued_after)"
OTHER_SCORES = f"{_SCORES}, issued_ms, revisions)"
DAY_TOTALS = "day_scores (run, farm_id, model, day_start, counts, sums, levels, below)"


def _deletion(table: str, time_column: str) -> str:
    """A statement that deletes rows range by range. OFFSET 0 keeps that an index scan, whatever the statistics say."""
    return f"""
        DELETE FROM galecast.{table} WHERE ctid = ANY(ARRAY(
            SELECT found.ctid
            FROM unnest(%(farms)b::text[], %(starts)b::bigint[], %(ends)b::bigint[]) AS given (farm, since, until),
            LATERAL (SELECT ctid FROM galecast.{table} WHERE run = %(run)s AND farm_id = farm
                     AND {time_column} >= to_timestamp(since) AND {time_column} < to_timestamp(until) OFFSET 0) found))
    """


DELETE_OUTCOMES = _deletion("outcomes", "period_start")
DELETE_OUTLOOKS = _deletion("outlook_values", "period_start")
DELETE_FORECASTS = _deletion("forecast_blocks", "last_target")
DELETE_SCORES = """
    DELETE FROM galecast.period_scores WHERE ctid = ANY(ARRAY(
        SELECT found.ctid
        FROM unnest(%(farms)b::text[], %(starts)b::bigint[], %(ends)b::bigint[], %(models)b::text[])
             AS given (farm, since, until, name),
        LATERAL (SELECT ctid FROM galecast.period_scores
                 WHERE run = %(run)s AND farm_id = farm AND (model = name OR name IS NULL)
                   AND period_start >= to_timestamp(since) AND period_start < to_timestamp(until) OFFSET 0) found))
"""
DELETE_DAY_TOTALS = """
    DELETE FROM galecast.day_scores WHERE ctid = ANY(ARRAY(
        SELECT found.ctid
        FROM unnest(%(farms)b::text[], %(starts)b::bigint[], %(models)b::text[]) AS given (farm, day, name),
        LATERAL (SELECT ctid FROM galecast.day_scores
                 WHERE run = %(run)s AND farm_id = farm AND model = name AND day_start = to_timestamp(day)
                 OFFSET 0) found))
"""
SET_OUTLOOKS = """
    INSERT INTO galecast.outlook_values
    SELECT %(run)s, farm_id, to_timestamp(start), source, %(period_seconds)s, times, power
    FROM json_to_recordset(%(rows)s::text::json)
         AS given (farm_id text, start bigint, source text, times bigint[], power float8[])
    ON CONFLICT (run, farm_id, period_start, source)
    DO UPDATE SET available_at = excluded.available_at, power_mw = excluded.power_mw
"""
SET_NEWEST = """
    INSERT INTO galecast.scored_farms (run, farm_id, newest, previous_day, period_seconds)
    SELECT %(run)s, farm, to_timestamp(newest), to_timestamp(previous_day), %(period_seconds)s
    FROM unnest(%(farms)b::text[], %(newest)b::bigint[], %(previous_days)s::bigint[])
         AS given (farm, newest, previous_day)
    ON CONFLICT (run, farm_id) DO UPDATE SET newest = excluded.newest, previous_day = excluded.previous_day
"""


class _Range(NamedTuple):
    farm_id: str
    start: int
    end: int  # Not included.
    model: str | None = None  # None is every model.


class ScoreChanges:
    """The changes to the score tables that one batch makes, gathered to be written together."""

    def __init__(self, run: str, period_seconds: int, levels: Floats) -> None:
        self._run, self._seconds, self._levels = run, period_seconds, levels
        self._deletions: dict[str, list[_Range]] = defaultdict(list)  # By statement.
        self._expired: list[_Range] = []
        self._rows: dict[str, list[bytes]] = defaultdict(list)  # By target.
        self._forecasts: list[tuple[str, str, datetime, datetime, bytes]] = []
        self._outlooks: list[dict[str, object]] = []
        self._newest: dict[str, Newest] = {}

    def add_forecasts(self, farm_id: str, forecasts: IssuedForecasts) -> None:
        first, last = (datetime.fromtimestamp(period * self._seconds, UTC) for period in forecasts.targets)
        self._forecasts.append((self._run, farm_id, first, last, dump_block(forecasts)))

    def add_scores(self, farm_id: str, farm: FarmScores) -> None:
        starts = farm.period * self._seconds
        if len(rows := farm.changed.nonzero()[0]):
            self._replace(DELETE_OUTCOMES, farm_id, starts[farm.changed & farm.stored])
            changed = [farm.outcomes[row] for row in rows.tolist()]
            _, revision, *megawatts, _ = np.array(list(zip(*changed, strict=True)), float)
            times = binary_copy.timestamps(starts[rows])
            self._add(
                OUTCOMES, len(rows), farm_id, times, revision.astype(np.int32), *megawatts, farm.is_lower_bound[rows]
            )
        for model, held in farm.models.items():
            self._replace(DELETE_SCORES, farm_id, starts[held.changed & held.stored], model)
            if len(rows := (held.changed & ~farm.is_lower_bound).nonzero()[0]):
                self._add_periods(farm_id, model, starts[rows], farm.observed[rows], held.scored.rows(rows))
            self._add_day_totals(farm_id, model, farm, stored_days=set((starts[held.stored] // DAY).tolist()))

    def add_outlooks(self, farm_id: str, outlooks: dict[tuple[int, str], dict[int, float]]) -> None:
        for (period, source), runs in outlooks.items():
            times = sorted(runs)
            row = {"farm_id": farm_id, "start": period * self._seconds, "source": source}
            self._outlooks.append(row | {"times": times, "power": [runs[time] for time in times]})

    def _replace(self, statement: str, farm_id: str, starts: Ints, model: str | None = None) -> None:
        for start in starts.tolist():
            self._deletions[statement].append(_Range(farm_id, start, start + self._seconds, model))

    def _add_periods(self, farm_id: str, model: str, starts: Ints, observed: Floats, scored: Scored) -> None:
        """Add periods' scores in the most compact of the forms that can hold them.

        Most rows need no revisions, and half the room for their times. That pays for the three quantiles.
        """
        is_scored = ~np.isnan(scored.scores.view(Score)["crps_mw"][..., 0])
        first = scored.issued_at.min(axis=1, where=is_scored, initial=np.iinfo(np.int64).max)
        after = (scored.issued_at - first[:, None]) * is_scored
        is_usual = ~((after > np.iinfo(np.int32).max) | (scored.revision != 0)).any(axis=1)
        shared = binary_copy.timestamps(starts), np.full(len(starts), self._seconds, np.int32), observed, scored.scores
        self._add_chosen(USUAL_SCORES, is_usual, (farm_id, model), *shared, first, after.astype(np.int32))
        self._add_chosen(OTHER_SCORES, ~is_usual, (farm_id, model), *shared, scored.issued_at, scored.revision)

    def _add_chosen(self, target: str, chosen: Mask, names: tuple[str, str], *columns: NDArray[Any]) -> None:
        if count := int(np.count_nonzero(chosen)):
            rows = slice(None) if count == len(chosen) else chosen  # A slice copies nothing.
            self._add(target, count, *names, *(column[rows] for column in columns))

    def _add_day_totals(self, farm_id: str, model: str, farm: FarmScores, stored_days: set[int]) -> None:
        totals = farm.day_totals(model, self._levels)
        for day in stored_days.intersection(totals.day.tolist()):
            self._deletions[DELETE_DAY_TOTALS].append(_Range(farm_id, day * DAY, (day + 1) * DAY, model))
        columns = binary_copy.timestamps(totals.day * DAY), totals.counts, totals.sums, self._levels[None], totals.below
        if len(totals.day):
            self._add(DAY_TOTALS, len(totals.day), farm_id, model, *columns)

    def _add(self, target: str, count: int, *columns: binary_copy.Column) -> None:
        self._rows[target].append(binary_copy.encode_rows(count, self._run, *columns))

    def set_newest(self, farm_id: str, newest: Newest) -> None:
        self._newest[farm_id] = newest

    def drop_forecasts(self, farm_id: str, start: int, end: int) -> None:
        """Delete the stored forecasts whose last target is in this range.

        `start` spares a walk over the index entries of dead rows.
        """
        self._deletions[DELETE_FORECASTS].append(_Range(farm_id, start, end))

    def expire(self, farm_id: str, before: int) -> None:
        self._expired.append(_Range(farm_id, 0, before))

    def _delete(self, connection: Connection, statement: str, ranges: list[_Range]) -> None:
        farms, starts, ends, models = map(list, zip(*ranges, strict=True))
        parameters = {"run": self._run, "farms": farms, "starts": starts, "ends": ends, "models": models}
        cursor(connection).execute(statement, parameters)

    def write(self, connection: Connection) -> None:
        writer = cursor(connection)
        for statement, ranges in self._deletions.items():
            self._delete(connection, statement, ranges)
        for target, rows in self._rows.items():
            binary_copy.copy(connection, target, rows)
        if self._forecasts:
            with writer.copy("COPY galecast.forecast_blocks FROM STDIN (FORMAT BINARY)") as stream:
                stream.set_types(["text", "text", "timestamptz", "timestamptz", "bytea"])
                for row in self._forecasts:
                    stream.write_row(row)
        if self._outlooks:
            outlooks = as_json(self._outlooks)
            writer.execute(SET_OUTLOOKS, {"run": self._run, "period_seconds": self._seconds, "rows": outlooks})
        if self._expired:  # After the new rows, since a long batch may bring some that have expired already.
            for statement in (DELETE_FORECASTS, DELETE_OUTCOMES, DELETE_OUTLOOKS, DELETE_SCORES):
                self._delete(connection, statement, self._expired)
        if self._newest:
            starts, previous_days = map(list, zip(*self._newest.values(), strict=True))
            farms_newest = {"farms": list(self._newest), "newest": starts, "previous_days": previous_days}
            writer.execute(SET_NEWEST, {"run": self._run, "period_seconds": self._seconds, **farms_newest})
