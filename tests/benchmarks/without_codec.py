"""A real service with one hand-written codec replaced by the plain way: WITHOUT=name python -m ... run."""

import os
from datetime import UTC, datetime
from functools import cache

import msgspec
import numpy as np

from galecast import cli
from galecast.store import binary_copy, scores
from galecast.store.database import cursor
from galecast.wire import decode_outputs, forecast_messages
from galecast.wire.messages import Forecast, Step

COLUMN_TYPES = {
    "outcomes": "text text timestamptz int4 float8",
    "period_scores": "text text text timestamptz float8 float4[] int8[]",
    "day_scores": "text text text timestamptz int4[] float8[] float8[] float4[]",
}


@cache
def moment(seconds):
    return datetime.fromtimestamp(seconds, UTC)


def render_with_msgspec(farm_id, forecasts, levels, seconds):
    messages = []
    for origin, revision, issued_at, capacity, warming, rows in zip(*(c.tolist() for c in forecasts[1:]), strict=True):
        steps = [Step(h, moment((origin + h) * seconds), row[:-2], row[-2], row[-1]) for h, row in enumerate(rows, 1)]
        times = moment(origin * seconds), revision, moment(issued_at / 1000)
        messages.append(
            msgspec.json.encode(Forecast(farm_id, forecasts.model, *times, capacity, warming, levels, steps))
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
    query = """
        SELECT farm, found.*
        FROM unnest(%(farms)b::text[], %(firsts)b::bigint[], %(lasts)b::bigint[]) AS span (farm, first, last),
        LATERAL (SELECT model, array_agg(date_part('epoch', period_start)::bigint),
                        array_agg(marks), array_agg(issued_ms)
                 FROM galecast.period_scores
                 WHERE run = %(run)s AND farm_id = farm
                   AND period_start BETWEEN to_timestamp(first) AND to_timestamp(last)
                 GROUP BY model, cardinality(issued_ms) OFFSET 0) found
    """
    for farm_id, model, starts, numbers, issued in scores.for_each_span(connection, query, run, spans):
        yield scores.StoredScores(farm_id, model, np.array(starts) // seconds, np.float32(numbers), np.array(issued))


if __name__ == "__main__":
    match os.environ["WITHOUT"]:
        case "json_writer":
            forecast_messages.render_forecasts = render_with_msgspec
        case "json_scanner":
            decode_outputs._read_our_own = lambda *_: None
        case "binary_copy":
            binary_copy.timestamps = lambda seconds: np.array([moment(second) for second in seconds.tolist()])
            binary_copy.encode_rows, binary_copy.copy = python_rows, copy_with_psycopg
            scores.read_scores = read_with_psycopg
    cli.main()
