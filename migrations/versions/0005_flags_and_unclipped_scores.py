"""Flags, retired and stale farms, and the scores that a wrong capacity cannot flatter.

Score arrays that were stored earlier are shorter. Reading past an array's end gives null, so they need no change.
"""

from alembic import op

revision = "0005"
down_revision = "0004"

CHANGES = """
ALTER TABLE galecast.checkpoints ADD flags integer, ADD off_grid timestamptz, ADD retired timestamptz;
ALTER TABLE galecast.deployment ADD stale_minutes integer;

CREATE OR REPLACE VIEW galecast.step_scores AS
SELECT run, farm_id, model, period_start, step, observed_mw, issued AS issued_ms,
       nullif(marks[step][1], 'NaN') AS crps,
       marks[step][2] AS crps_mw,
       nullif(marks[step][3], 'NaN') AS baseline_crps,
       marks[step][4] AS pit_low,
       marks[step][5] AS pit_high,
       marks[step][6]::integer AS revision,
       marks[step][7] = 1 AS on_time,
       nullif(marks[step][8], 'NaN') AS baseline_crps_mw,
       nullif(marks[step][9], 'NaN') AS median_mw
FROM galecast.period_scores, unnest(issued_ms) WITH ORDINALITY AS s (issued, step)
WHERE marks[step][2] <> 'NaN';

CREATE OR REPLACE VIEW galecast.step_totals AS
SELECT run, farm_id, model, day_start, step, n,
       sums[step][1] AS crps,
       sums[step][2] AS crps_mw,
       sums[step][3] AS paired_crps,
       sums[step][4] AS baseline_crps,
       levels, below,
       sums[step][5] AS paired_crps_mw,
       sums[step][6] AS baseline_crps_mw,
       sums[step][7] AS medians,
       sums[step][8] AS absolute_error_mw,
       sums[step][9] AS error_mw
FROM galecast.day_scores, unnest(counts) WITH ORDINALITY AS s (n, step)
WHERE n > 0;

CREATE OR REPLACE VIEW galecast.daily_scores AS
SELECT run, farm_id, model, (day_start AT TIME ZONE 'UTC')::date AS day, step::integer, n,
       crps / n AS crps,
       crps_mw / n AS crps_mw,
       1 - paired_crps / nullif(baseline_crps, 0) AS skill,
       1 - paired_crps_mw / nullif(baseline_crps_mw, 0) AS skill_mw,
       absolute_error_mw / nullif(medians, 0) AS mae_mw,
       error_mw / nullif(medians, 0) AS bias_mw
FROM galecast.step_totals;

CREATE OR REPLACE VIEW galecast.rolling_crps AS
SELECT f.run, f.farm_id, t.model, t.step::integer, window_days, t.n, t.crps, t.skill,
       t.crps_mw, t.skill_mw, t.mae_mw, t.bias_mw
FROM galecast.scored_farms f,
     (VALUES (1), (7), (30)) AS w (window_days),
     LATERAL (SELECT f.newest - window_days * interval '24 hours' AS edge) e,
     LATERAL (
         SELECT model, step, sum(n) AS n, sum(crps) / sum(n) AS crps,
                1 - sum(paired_crps) / nullif(sum(baseline_crps), 0) AS skill,
                sum(crps_mw) / sum(n) AS crps_mw,
                1 - sum(paired_crps_mw) / nullif(sum(baseline_crps_mw), 0) AS skill_mw,
                sum(absolute_error_mw) / nullif(sum(medians), 0) AS mae_mw,
                sum(error_mw) / nullif(sum(medians), 0) AS bias_mw
         FROM (
             SELECT model, step, n, crps, paired_crps, baseline_crps,
                    crps_mw, paired_crps_mw, baseline_crps_mw, medians, absolute_error_mw, error_mw
             FROM galecast.step_totals d
             WHERE d.run = f.run AND d.farm_id = f.farm_id AND day_start > edge
             UNION ALL
             SELECT model, step, 1, crps, CASE WHEN baseline_crps IS NOT NULL THEN crps END, baseline_crps,
                    crps_mw, CASE WHEN baseline_crps_mw IS NOT NULL THEN crps_mw END, baseline_crps_mw,
                    (median_mw IS NOT NULL)::integer, abs(median_mw - observed_mw), median_mw - observed_mw
             FROM galecast.step_scores p
             WHERE p.run = f.run AND p.farm_id = f.farm_id AND crps IS NOT NULL
               AND period_start > edge AND period_start < date_trunc('day', edge, 'UTC') + interval '24 hours'
         ) parts
         GROUP BY model, step
     ) t;

CREATE OR REPLACE VIEW galecast.latest_forecasts AS
SELECT run, farm_id, f.model, f.origin, s.step, s.period_start, f.issued_at, f.revision, f.capacity_mw, f.warming_up,
       f.levels, s.quantiles_mw, s.p_zero, s.p_full, f.flags
FROM galecast.checkpoints,
     jsonb_to_record(forecast::jsonb) AS f (
         model text, origin timestamptz, issued_at timestamptz, revision integer, capacity_mw float8,
         warming_up boolean, levels float8[], steps jsonb, flags text[]),
     jsonb_to_recordset(f.steps) AS s (
         step integer, period_start timestamptz, quantiles_mw float8[], p_zero float8, p_full float8)
WHERE forecast IS NOT NULL;

CREATE VIEW galecast.feed_attention AS
SELECT run, farm_id, reason, value
FROM galecast.checkpoints,
     LATERAL (
         VALUES ('frozen', flags & 2 > 0, NULL),
                ('implausible', flags & 4 > 0, NULL),
                ('capacity_mismatch', flags & 8 > 0, capacity_mw),
                ('off_grid', off_grid > coalesce(newest, 'epoch') - interval '3 hours', NULL),
                ('stale',
                 run = 'live' AND coalesce(newest, 'epoch')
                     < now() - (SELECT stale_minutes FROM galecast.deployment) * interval '1 minute',
                 date_part('epoch', now() - newest) / 3600)
     ) AS checks (reason, holds, value)
WHERE holds AND (retired IS NULL OR newest > retired);

-- The first of a farm's models is the one that is published. A shadow's poor scores are no fault of the farm.
CREATE OR REPLACE VIEW galecast.farm_attention AS
SELECT run, farm_id, model, reason, value
FROM (
    SELECT run, farm_id, model, 'skill_below_persistence' AS reason, skill AS value
    FROM galecast.rolling_crps
    WHERE step = 1 AND window_days = 7 AND n >= 200 AND skill < 0
    UNION ALL
    SELECT run, farm_id, model, 'calibration_drift', max(abs(observed_share - level))
    FROM galecast.reliability
    WHERE step = 1 AND window_days = 30 AND n >= 500 AND model <> 'persistence'
    GROUP BY run, farm_id, model
    HAVING max(abs(observed_share - level)) > 0.1
    UNION ALL
    SELECT run, farm_id, model, 'nu_jump', nu - nu_before
    FROM galecast.farm_state
    WHERE abs(nu - nu_before) > 0.2
    UNION ALL
    SELECT run, farm_id, NULL, 'farm_failed', NULL
    FROM galecast.checkpoints
    WHERE fault IS NOT NULL
) found LEFT JOIN galecast.checkpoints USING (run, farm_id)
WHERE (retired IS NULL OR newest > retired)
  AND (reason IN ('nu_jump', 'farm_failed') OR model = coalesce(models::jsonb -> 0 ->> 'model', model))
UNION ALL
SELECT run, farm_id, NULL, reason, value FROM galecast.feed_attention;

COMMENT ON VIEW galecast.feed_attention IS 'Internal: query the other views.';
"""

INTERNAL = {
    "checkpoints": ("flags", "off_grid", "retired"),
    "deployment": ("stale_minutes",),
    "step_scores": ("baseline_crps_mw", "median_mw"),
    "step_totals": ("paired_crps_mw", "baseline_crps_mw", "medians", "absolute_error_mw", "error_mw"),
    "feed_attention": ("run", "farm_id", "reason", "value"),
}
UNCLIPPED = {
    "crps_mw": "CRPS in MW, unclipped, so that a wrong capacity shows.",
    "skill_mw": "Skill by crps_mw, so that a wrong capacity cannot flatter it.",
    "mae_mw": "The mean absolute error of the median.",
    "bias_mw": "The mean of the median less the outcome: above zero, forecasts are too high.",
}
COMMENTS = {
    **{table: dict.fromkeys(columns, "Internal.") for table, columns in INTERNAL.items()},
    "daily_scores": UNCLIPPED,
    "rolling_crps": UNCLIPPED,
    "latest_forecasts": {"flags": "Reasons to doubt the forecast. Empty when all is well."},
    "farm_attention": {
        "model": "The model, or null if the reason lies with the farm or its feed.",
        "reason": "stale, frozen, implausible, capacity_mismatch, off_grid, farm_failed, skill_below_persistence, "
        "calibration_drift or nu_jump.",
        "value": "The hours since the newest period, the capacity in use, the 7-day skill, the largest 30-day "
        "calibration gap, or the change in nu.",
    },
}


def upgrade() -> None:
    connection = op.get_bind()
    connection.exec_driver_sql(CHANGES)
    for relation, comments in COMMENTS.items():
        for column, text in comments.items():
            connection.exec_driver_sql(f"COMMENT ON COLUMN galecast.{relation}.{column} IS $${text}$$")
