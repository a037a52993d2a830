"""The archive of current forecasts, and what stood in it at any moment. It begins with what the old view showed."""

import json
from itertools import groupby, pairwise, takewhile
from typing import Any

import numpy as np
from alembic import op
from sqlalchemy import Connection, text

revision = "0014"
down_revision = "0013"

# A row is one forecast. Steps in a row that have the same model and flags share one of `labels`, and `first_steps` says
# where each begins. `rises` has each step's quantiles in turn, each as its rise in kW from the one below, in two
# little-endian bytes. A rise that needs more is in `large_rises`, under its place.
TABLE = """
CREATE TABLE galecast.archive (
    run text COLLATE "C", farm_id text COLLATE "C", issued_at timestamptz, revision integer,
    origin timestamptz NOT NULL, period_seconds integer NOT NULL, capacity_mw float8 NOT NULL,
    warming_up boolean NOT NULL, levels float8[] NOT NULL, first_steps integer[] NOT NULL, labels jsonb NOT NULL,
    mean_mw float8[] NOT NULL, rises bytea NOT NULL, large_rises jsonb NOT NULL,
    outlook_due_at bigint NOT NULL DEFAULT 0,
    PRIMARY KEY (run, farm_id, issued_at, revision)
);
COMMENT ON TABLE galecast.archive IS 'Internal: query the views.';

CREATE FUNCTION galecast.archived_quantiles(rises bytea, large_rises jsonb, width integer, step integer)
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
DECLARE
    kw float8 := 0;
    quantiles float8[] := '{}';
BEGIN
    FOR place IN (step - 1) * width .. step * width - 1 LOOP
        kw := kw + coalesce((large_rises ->> place::text)::float8,
                            get_byte(rises, 2 * place) + 256 * get_byte(rises, 2 * place + 1));
        quantiles := quantiles || kw / 1000;
    END LOOP;
    RETURN quantiles;
END $$;
COMMENT ON FUNCTION galecast.archived_quantiles IS 'Internal.';
"""

# The recursion leaps from farm to farm in the index. Appending nothing to `rises` fetches it once, and not for each
# byte.
AS_OF = """
WITH RECURSIVE farms (farm_id) AS (
    SELECT min(farm_id) FROM galecast.archive WHERE run = 'live'
    UNION ALL
    SELECT (SELECT min(a.farm_id) FROM galecast.archive a WHERE a.run = 'live' AND a.farm_id > farms.farm_id)
    FROM farms WHERE farms.farm_id IS NOT NULL
)
SELECT 'live'::text COLLATE "C" AS run, farms.farm_id, f.origin + s.step * f.period AS period_start,
       label ->> 'model' AS model, f.origin, f.issued_at,
       galecast.quantile_at(f.levels, q.quantiles_mw, 0.1) AS p10_mw,
       galecast.quantile_at(f.levels, q.quantiles_mw, 0.5) AS median_mw,
       galecast.quantile_at(f.levels, q.quantiles_mw, 0.9) AS p90_mw,
       f.levels, q.quantiles_mw, ARRAY(SELECT jsonb_array_elements_text(label -> 'flags')) AS flags,
       s.step::integer, f.capacity_mw, f.warming_up, s.mean_mw
FROM farms,
     LATERAL (
         SELECT a.issued_at, a.origin, a.period_seconds * interval '1 second' AS period, a.capacity_mw, a.warming_up,
                a.levels, cardinality(a.levels) AS width, a.first_steps, a.labels, a.mean_mw,
                a.rises || ''::bytea AS rises, a.large_rises
         FROM galecast.archive a WHERE a.run = 'live' AND a.farm_id = farms.farm_id AND a.issued_at <= {moment}
         ORDER BY a.issued_at DESC, a.revision DESC LIMIT 1
     ) f,
     unnest(f.mean_mw) WITH ORDINALITY AS s (mean_mw, step),
     LATERAL (SELECT f.labels -> (width_bucket(s.step::integer, f.first_steps) - 1)) AS labelled (label),
     LATERAL (SELECT galecast.archived_quantiles(f.rises, f.large_rises, f.width, s.step::integer) OFFSET 0)
         AS q (quantiles_mw)
WHERE f.origin + (s.step + 1) * f.period > {moment}
"""

# The view does not call the function, since a function's reader needs rights of its own on the table.
RELATIONS = f"""
CREATE OR REPLACE VIEW galecast.current_forecasts AS {AS_OF.format(moment="now()")};
COMMENT ON VIEW galecast.current_forecasts IS
    'The current forecast of each farm and portfolio, for each period that has not ended.';

CREATE FUNCTION galecast.forecasts_as_of(timestamptz) RETURNS SETOF galecast.current_forecasts
LANGUAGE sql STABLE AS $${AS_OF.format(moment="$1")}$$;
COMMENT ON FUNCTION galecast.forecasts_as_of IS 'The rows of current_forecasts, as they stood at a moment.';

DROP TABLE galecast.newest_forecasts;

CREATE OR REPLACE VIEW galecast.outlook_scores AS
SELECT run, farm_id, source, model, period_start, step::integer, observed_mw,
       to_timestamp(available_at[newest]) AS available_at,
       power_mw[newest] AS outlook_mw,
       median_mw::text::float8,
       power_mw[newest] - observed_mw AS outlook_error_mw,
       median_mw - observed_mw AS error_mw,
       crps_mw::float8
FROM galecast.outlook_values JOIN galecast.step_scores USING (run, farm_id, period_start),
     width_bucket(date_part('epoch', period_start)::bigint - (step - 1) * period_seconds
                      + CASE WHEN model IN ('day-ahead', 'climatology', 'current') THEN period_seconds - 1 ELSE 0 END,
                  available_at) AS newest
WHERE newest > 0 AND median_mw IS NOT NULL AND crps IS NOT NULL;
"""

ARCHIVE_COLUMNS = (
    *("farm_id", "issued_at", "revision", "origin", "period_seconds", "capacity_mw", "warming_up", "levels"),
    *("first_steps", "labels", "mean_mw", "rises", "large_rises", "run", "outlook_due_at"),
)
COMMENTS = {
    "archive": dict.fromkeys(ARCHIVE_COLUMNS, "Internal."),
    "current_forecasts": {
        "model": "The model that has most weight in this period: fleet, the published model or day-ahead.",
        "origin": "The last period that had ended when the forecast was issued.",
        "flags": "Reasons to doubt the forecast of this period. Empty when all is well.",
        "mean_mw": "The mean.",
    },
}


def upgrade() -> None:
    connection = op.get_bind()
    connection.exec_driver_sql(TABLE)
    _archive_what_is_shown(connection)
    connection.exec_driver_sql(RELATIONS)
    for relation, comments in COMMENTS.items():
        for column, comment in comments.items():
            connection.exec_driver_sql(f"COMMENT ON COLUMN galecast.{relation}.{column} IS $${comment}$$")


def _archive_what_is_shown(connection: Connection) -> None:
    """Keep the old view's rows, since a farm whose meter is late may issue no forecast for hours."""
    seconds = connection.scalar(text("SELECT max(period_seconds) FROM galecast.layouts"))
    query = "SELECT *, date_part('epoch', period_start) AS start FROM galecast.current_forecasts ORDER BY 2, 3"
    insert = text(
        "INSERT INTO galecast.archive VALUES ('live', :farm_id, :issued_at, 0, to_timestamp(:origin), :seconds, "
        ":capacity, :warming_up, :levels, :first_steps, CAST(:labels AS jsonb), :means, :rises, "
        "CAST(:large AS jsonb))"
    )
    shown = connection.execute(text(query).execution_options(yield_per=10_000))
    for _, rows in groupby(shown, lambda row: row.farm_id):
        connection.execute(insert, _one_forecast(list(rows), seconds))


def _one_forecast(rows: list[Any], seconds: int) -> dict[str, object]:
    """A farm's rows as one forecast, up to the first gap or change of levels."""
    in_a_row = takewhile(
        lambda two: two[1].start - two[0].start == seconds and two[1].levels == two[0].levels, pairwise(rows)
    )
    first, rows = rows[0], [rows[0], *(row for _, row in in_a_row)]
    quantiles, levels = np.array([row.quantiles_mw for row in rows]), np.array(first.levels)
    rises = np.diff(np.rint(quantiles * 1000).astype(np.int64), prepend=0).ravel()
    return {
        "farm_id": first.farm_id,
        "issued_at": max(row.issued_at for row in rows),
        "origin": first.start - seconds,
        "seconds": seconds,
        "capacity": max(row.capacity_mw for row in rows),
        "warming_up": any(row.warming_up for row in rows),
        "levels": first.levels,
        "first_steps": list(range(1, len(rows) + 1)),
        "labels": json.dumps([{"model": row.model, "flags": row.flags or []} for row in rows]),
        "means": (quantiles @ np.diff([0, *(levels[1:] + levels[:-1]) / 2, 1])).round(3).tolist(),
        "rises": rises.astype("<u2").tobytes(),
        "large": json.dumps({place: rise for place, rise in enumerate(rises.tolist()) if rise >= 2**16}),
    }
