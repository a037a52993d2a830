"""Reads and writes for the scorer. Times are given in seconds since 1970."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from sqlalchemy import Connection

from galecast.scoring import forecasts as blocks
from galecast.scoring.farm_scores import MARKS, Sheet
from galecast.scoring.forecasts import Block, Singles
from galecast.store import binary_copy as binary
from galecast.store.database import cursor
from galecast_models.base import Floats, Ints

Spans = dict[str, tuple[int, int]]  # For each farm, the first and last second wanted.
DAY = 86_400


def _within(connection: Connection, run: str, spans: Spans, query: str) -> list[Any]:
    """Run a query for each farm's span. OFFSET 0 keeps it an index scan, whatever the statistics say."""
    if not spans:
        return []
    statement = f"""
        SELECT span.farm, found.*
        FROM (SELECT %s::text AS run, farm, to_timestamp(first) AS first, to_timestamp(last) AS last
              FROM unnest(%b::text[], %b::bigint[], %b::bigint[]) AS given (farm, first, last)) span,
             LATERAL ({query} OFFSET 0) found
    """
    return (
        cursor(connection)
        .execute(statement, (run, list(spans), *map(list, zip(*spans.values(), strict=True))))
        .fetchall()
    )


def newest_outcomes(connection: Connection, run: str, farm_ids: list[str]) -> dict[str, int]:
    query = """
        SELECT farm_id, date_part('epoch', newest)::bigint FROM galecast.scored_farms
        WHERE run = %s AND farm_id = ANY(%s)
    """
    return dict(cursor(connection).execute(query, (run, farm_ids)).fetchall())


def read_outcomes(
    connection: Connection, run: str, spans: Spans, seconds: int
) -> dict[str, dict[int, tuple[int, float]]]:
    query = """
        SELECT date_part('epoch', period_start)::bigint, revision, observed_mw FROM galecast.outcomes
        WHERE run = span.run AND farm_id = span.farm AND period_start BETWEEN span.first AND span.last
    """
    found: dict[str, dict[int, tuple[int, float]]] = defaultdict(dict)
    for farm_id, start, revision, observed in _within(connection, run, spans, query):
        found[farm_id][start // seconds] = revision, observed
    return found


def read_scores(
    connection: Connection, run: str, spans: Spans, seconds: int
) -> Iterator[tuple[str, str, Ints, Singles, Ints]]:
    query = """
        SELECT model, cardinality(issued_ms), string_agg(int8send(date_part('epoch', period_start)::bigint), ''),
               string_agg(array_send(marks), ''), string_agg(array_send(issued_ms), '')
        FROM galecast.period_scores
        WHERE run = span.run AND farm_id = span.farm AND period_start BETWEEN span.first AND span.last
        GROUP BY 1, 2
    """
    for farm_id, model, steps, starts, marks, issued in _within(connection, run, spans, query):
        period = np.frombuffer(starts, ">i8") // seconds
        yield farm_id, model, period, binary.arrays(marks, "f4", (steps, MARKS)), binary.arrays(issued, "i8", (steps,))


def read_blocks(connection: Connection, run: str, spans: Spans) -> Iterator[tuple[str, Block]]:
    query = """
        SELECT block FROM galecast.forecast_blocks
        WHERE run = span.run AND farm_id = span.farm AND last_target >= span.first AND first_target <= span.last
    """
    return ((farm_id, blocks.load(data)) for farm_id, data in _within(connection, run, spans, query))


class Changes:
    """What a batch does to the score tables. A row is replaced by deleting it and copying in the new one."""

    def __init__(self, run: str, seconds: int, levels: Floats) -> None:
        self._run, self._seconds, self._levels = run, seconds, levels
        self._new: dict[str, list[bytes]] = defaultdict(list)
        self._deletions: dict[tuple[str, str], list[tuple[str, str, int, int]]] = defaultdict(list)
        self._newest: dict[str, int] = {}

    def add_block(self, farm_id: str, block: Block) -> None:
        targets = (binary.timestamp(period * self._seconds) for period in block.targets)
        self._new["forecast_blocks"].append(
            binary.row(self._run.encode(), farm_id.encode(), *targets, blocks.dump(block))
        )

    def add_sheet(self, farm_id: str, sheet: Sheet) -> None:
        run, starts = self._run, sheet.period * self._seconds
        times = binary.timestamps(starts)
        if len(rows := sheet.changed.nonzero()[0]):
            self._delete("outcomes", "period_start = at", farm_id, "", starts[sheet.changed & sheet.stored].tolist())
            cells = times[rows], sheet.revision[rows], sheet.observed[rows]
            self._new["outcomes"].append(binary.rows(len(rows), run, farm_id, *cells))
        for model, scores in sheet.models.items():
            if not len(rows := scores.changed.nonzero()[0]):
                continue
            replaced = starts[scores.changed & scores.stored].tolist()
            self._delete("period_scores", "period_start = at AND model = name", farm_id, model, replaced)
            columns = times[rows], sheet.observed[rows], scores.marks[rows], scores.issued_at[rows]
            self._new["period_scores"].append(binary.rows(len(rows), run, farm_id, model, *columns))
            day, counts, sums, below = sheet.days(model, self._levels)
            replaced = list(set((starts[scores.stored] // DAY * DAY).tolist()).intersection((day * DAY).tolist()))
            self._delete("day_scores", "day_start = at AND model = name", farm_id, model, replaced)
            totals = binary.timestamps(day * DAY), counts, sums, self._levels[None], below
            self._new["day_scores"].append(binary.rows(len(day), run, farm_id, model, *totals))

    def set_newest(self, farm_id: str, start: int) -> None:
        self._newest[farm_id] = start

    def drop_blocks(self, farm_id: str, first: int, end: int) -> None:
        """The lower end spares a walk over the index entries of all the blocks dropped since the last vacuum."""
        self._deletions["forecast_blocks", "last_target >= since AND last_target < at"].append(
            (farm_id, "", first, end)
        )

    def expire(self, farm_id: str, before: int) -> None:
        self.drop_blocks(farm_id, 0, before)
        for table in ("outcomes", "period_scores"):
            self._delete(table, "period_start < at", farm_id, "", [before])

    def _delete(self, table: str, condition: str, farm_id: str, model: str, times: list[int]) -> None:
        if times:
            self._deletions[table, condition] += [(farm_id, model, 0, time) for time in times]

    def write(self, connection: Connection) -> None:
        writer = cursor(connection)
        for (table, condition), keys in self._deletions.items():
            writer.execute(
                f"""
                DELETE FROM galecast.{table} WHERE ctid = ANY(ARRAY(
                    SELECT found.ctid
                    FROM (SELECT farm, name, to_timestamp(first) AS since, to_timestamp(second) AS at
                          FROM unnest(%b::text[], %b::text[], %b::bigint[], %b::bigint[])
                               AS given (farm, name, first, second)) key,
                         LATERAL (SELECT ctid FROM galecast.{table}
                                  WHERE run = %s AND farm_id = farm AND {condition} OFFSET 0) found))
                """,
                (*map(list, zip(*keys, strict=True)), self._run),
                prepare=False,
            )
        for table, chunks in self._new.items():
            binary.copy(connection, table, chunks)
        if self._newest:
            writer.execute(
                """
                INSERT INTO galecast.scored_farms
                SELECT %s, farm, to_timestamp(second), %s FROM unnest(%b::text[], %b::bigint[]) AS given (farm, second)
                ON CONFLICT (run, farm_id) DO UPDATE SET newest = excluded.newest
                """,
                (self._run, self._seconds, list(self._newest), list(self._newest.values())),
            )
