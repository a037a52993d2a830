"""Names for the places in the score arrays, and the public views written in them. Their columns and rows are unchanged.

A window is the whole days after its edge, from the day totals, plus the rest of the edge's day, from the scores: so
its cost does not grow with history. Views are replaced, never dropped, since users' own views may depend on them.
"""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

VIEWS = """
CREATE VIEW galecast.step_scores AS
SELECT run, farm_id, model, period_start, step, observed_mw, issued AS issued_ms,
       nullif(marks[step][1], 'NaN') AS crps,
       marks[step][2] AS crps_mw,
       nullif(marks[step][3], 'NaN') AS baseline_crps,
       marks[step][4] AS pit_low,
       marks[step][5] AS pit_high,
       marks[step][6]::integer AS revision,
       marks[step][7] = 1 AS on_time
FROM galecast.period_scores, unnest(issued_ms) WITH ORDINALITY AS s (issued, step)
WHERE marks[step][2] <> 'NaN';

CREATE VIEW galecast.step_totals AS
SELECT run, farm_id, model, day_start, step, n,
       sums[step][1] AS crps,
       sums[step][2] AS crps_mw,
       sums[step][3] AS paired_crps,
       sums[step][4] AS baseline_crps,
       levels, below
FROM galecast.day_scores, unnest(counts) WITH ORDINALITY AS s (n, step)
WHERE n > 0;

CREATE OR REPLACE VIEW galecast.scores AS
SELECT run, farm_id, model, period_start, step::integer, crps::float8, crps_mw::float8,
       pit_low + (pit_high - pit_low)
           * ((hashtextextended(farm_id, extract(epoch FROM period_start)::bigint) & 1048575) + 0.5::float8) / 1048576
           AS pit,
       pit_low::float8, pit_high::float8, observed_mw,
       timestamptz 'epoch' + issued_ms * interval '1 millisecond' AS issued_at,
       revision, on_time
FROM galecast.step_scores;

CREATE OR REPLACE VIEW galecast.daily_scores AS
SELECT run, farm_id, model, (day_start AT TIME ZONE 'UTC')::date AS day, step::integer, n,
       crps / n AS crps,
       crps_mw / n AS crps_mw,
       1 - paired_crps / nullif(baseline_crps, 0) AS skill
FROM galecast.step_totals;

CREATE OR REPLACE VIEW galecast.rolling_crps AS
SELECT f.run, f.farm_id, t.model, t.step::integer, window_days, t.n, t.crps, t.skill
FROM galecast.scored_farms f,
     (VALUES (1), (7), (30)) AS w (window_days),
     LATERAL (SELECT f.newest - window_days * interval '24 hours' AS edge) e,
     LATERAL (
         SELECT model, step, sum(n) AS n, sum(crps) / sum(n) AS crps,
                1 - sum(paired_crps) / nullif(sum(baseline_crps), 0) AS skill
         FROM (
             SELECT model, step, n, crps, paired_crps, baseline_crps
             FROM galecast.step_totals d
             WHERE d.run = f.run AND d.farm_id = f.farm_id AND day_start > edge
             UNION ALL
             SELECT model, step, 1, crps, CASE WHEN baseline_crps IS NOT NULL THEN crps END, baseline_crps
             FROM galecast.step_scores p
             WHERE p.run = f.run AND p.farm_id = f.farm_id AND crps IS NOT NULL
               AND period_start > edge AND period_start < date_trunc('day', edge, 'UTC') + interval '24 hours'
         ) parts
         GROUP BY model, step
     ) t;

CREATE OR REPLACE VIEW galecast.reliability AS
SELECT f.run, f.farm_id, t.model, t.step::integer, t.level, window_days, t.n, t.observed_share
FROM galecast.scored_farms f,
     (VALUES (7), (30)) AS w (window_days),
     LATERAL (SELECT f.newest - window_days * interval '24 hours' AS edge) e,
     LATERAL (
         SELECT model, step, level, sum(n) AS n, sum(share) / sum(n) AS observed_share
         FROM (
             SELECT model, step, level, n, below[step][i]::float8 AS share
             FROM galecast.step_totals d, unnest(levels) WITH ORDINALITY AS l (level, i)
             WHERE d.run = f.run AND d.farm_id = f.farm_id AND day_start > edge
             UNION ALL
             SELECT p.model, step, level, 1,
                    CASE WHEN pit_high <= level::real THEN 1
                         WHEN pit_low >= level::real THEN 0
                         ELSE (level - pit_low) / (pit_high - pit_low) END
             FROM galecast.day_scores d JOIN galecast.step_scores p USING (run, farm_id, model), unnest(levels) AS level
             WHERE d.run = f.run AND d.farm_id = f.farm_id AND crps IS NOT NULL
               AND day_start = date_trunc('day', edge, 'UTC')
               AND period_start > edge AND period_start < date_trunc('day', edge, 'UTC') + interval '24 hours'
         ) parts
         GROUP BY model, step, level
     ) t;
"""


def upgrade() -> None:
    connection = op.get_bind()
    connection.exec_driver_sql(VIEWS)
    for view in ("step_scores", "step_totals"):
        connection.exec_driver_sql(f"COMMENT ON VIEW galecast.{view} IS 'Internal: query the other views.'")
        for column in sa.inspect(connection).get_columns(view, "galecast"):
            connection.exec_driver_sql(f"COMMENT ON COLUMN galecast.{view}.{column['name']} IS 'Internal.'")
