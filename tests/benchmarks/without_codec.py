"""A real service with one hand-written codec replaced by the plain way: WITHOUT=name python -m ... run."""

import os
from datetime import UTC, datetime
from functools import cache

import msgspec
import numpy as np

from galecast import cli
from galecast.farm.flags import names
from galecast.scoring.farm_scores import Scored
from galecast.store import binary_copy, score_changes, scores
from galecast.store.database import cursor
from galecast.wire import decode_outputs, forecast_messages
from galecast.wire.messages import Forecast, Step

COLUMN_TYPES = {
    score_changes.OUTCOMES: "text text timestamptz int4 float8 float8 float8",
    score_changes.USUAL_SCORES: "text text text timestamptz int4 float8 float4[] int8 int4[]",
    score_changes.OTHER_SCORES: "text text text timestamptz int4 float8 float4[] int8[] int4[]",
    score_changes.DAY_TOTALS: "text text text timestamptz int4[] float8[] float8[] float4[]",
}


@cache
def moment(seconds):
    return datetime.fromtimestamp(seconds, UTC)


def render_with_msgspec(farm_id, forecasts, levels, seconds):
    messages = []
    columns = (column.tolist() for column in forecasts[1:])
    for origin, revision, issued_at, capacity, warming, flags, rows in zip(*columns, strict=True):
        steps = [Step(h, moment((origin + h) * seconds), row[:-2], row[-2], row[-1]) for h, row in enumerate(rows, 1)]
        times = moment(origin * seconds), revision, moment(issued_at / 1000)
        messages.append(
            msgspec.json.encode(
                Forecast(farm_id, forecasts.model, *times, capacity, warming, levels, steps, names(flags))
            )
        )
    return messages


def python_rows(count, *columns):
    lists = [[c] if isinstance(c, str) else c.tolist() for c in columns]
    return list(zip(*(c if len(c) == count else c * count for c in lists), strict=True))


def copy_with_psycopg(connection, table, groups):
    with cursor(connection).copy(f"COPY galecast.{table} FROM STDIN (FORMAT BINARY)") as stream:
        stream.set_types(COLUMN_TYPES[table].split())
        for group in groups:
            for row in group:
                stream.write_row(row)


def read_with_psycopg(connection, run, spans, seconds):
    """The benchmark makes rows of the usual form alone."""
    query = """
        SELECT farm, found.*
        FROM unnest(%(farms)b::text[], %(firsts)b::bigint[], %(lasts)b::bigint[]) AS span (farm, first, last),
        LATERAL (SELECT model, array_agg(date_part('epoch', period_start)::bigint),
                        array_agg(numbers), array_agg(issued_from), array_agg(issued_after)
                 FROM galecast.period_scores
                 WHERE run = %(run)s AND farm_id = farm
                   AND period_start BETWEEN to_timestamp(first) AND to_timestamp(last)
                 GROUP BY model, cardinality(issued_after) OFFSET 0) found
    """
    for farm_id, model, starts, numbers, first, after in scores.for_each_span(connection, query, run, spans):
        scored = Scored(np.float32(numbers), np.array(first)[:, None] + after, np.zeros(np.shape(after), np.int32))
        yield scores.StoredScores(farm_id, model, np.array(starts) // seconds, scored)


if __name__ == "__main__":
    match os.environ["WITHOUT"]:
        case "json_writer":
            forecast_messages.render_forecasts = render_with_msgspec
        case "json_scanner":
            decode_outputs._split = lambda *_: None
        case "binary_copy":
            binary_copy.timestamps = lambda seconds: np.array([moment(second) for second in seconds.tolist()])
            binary_copy.encode_rows, binary_copy.copy = python_rows, copy_with_psycopg
            scores.read_scores = read_with_psycopg
    cli.main()
