"""The public views, and their comments.

period_scores.marks[step] is (crps, crps_mw, baseline crps, pit_low, pit_high, revision, on_time), NaN where absent.
day_scores.sums[step] is (crps, crps_mw, crps where the baseline has one too, that baseline).
A window is the whole days after its edge, from day_scores, plus the rest of the edge's day, from period_scores:
so its cost does not grow with history.
"""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

VIEWS = """
CREATE VIEW galecast.scores AS
SELECT run, farm_id, model, period_start, step::integer,
       nullif(marks[step][1], 'NaN')::float8 AS crps,
       marks[step][2]::float8 AS crps_mw,
       marks[step][4] + (marks[step][5] - marks[step][4])
           * ((hashtextextended(farm_id, extract(epoch FROM period_start)::bigint) & 1048575) + 0.5::float8) / 1048576
           AS pit,
       marks[step][4]::float8 AS pit_low,
       marks[step][5]::float8 AS pit_high,
       observed_mw,
       timestamptz 'epoch' + issued * interval '1 millisecond' AS issued_at,
       marks[step][6]::integer AS revision,
       marks[step][7] = 1 AS on_time
FROM galecast.period_scores, unnest(issued_ms) WITH ORDINALITY AS s (issued, step)
WHERE marks[step][2] <> 'NaN';

CREATE VIEW galecast.daily_scores AS
SELECT run, farm_id, model, (day_start AT TIME ZONE 'UTC')::date AS day, step::integer, n,
       sums[step][1] / n AS crps,
       sums[step][2] / n AS crps_mw,
       1 - sums[step][3] / nullif(sums[step][4], 0) AS skill
FROM galecast.day_scores, unnest(counts) WITH ORDINALITY AS s (n, step)
WHERE n > 0;

CREATE VIEW galecast.rolling_crps AS
SELECT f.run, f.farm_id, t.model, t.step::integer, window_days, t.n, t.crps, t.skill
FROM galecast.scored_farms f,
     (VALUES (1), (7), (30)) AS w (window_days),
     LATERAL (SELECT f.newest - window_days * interval '24 hours' AS edge) e,
     LATERAL (
         SELECT model, step, sum(n) AS n, sum(crps) / sum(n) AS crps,
                1 - sum(paired) / nullif(sum(baseline), 0) AS skill
         FROM (
             SELECT model, step, n, sums[step][1] AS crps, sums[step][3] AS paired, sums[step][4] AS baseline
             FROM galecast.day_scores d, unnest(counts) WITH ORDINALITY AS s (n, step)
             WHERE d.run = f.run AND d.farm_id = f.farm_id AND day_start > edge AND n > 0
             UNION ALL
             SELECT model, step, 1, marks[step][1],
                    CASE WHEN marks[step][3] <> 'NaN' THEN marks[step][1] END, nullif(marks[step][3], 'NaN')
             FROM galecast.period_scores p, unnest(issued_ms) WITH ORDINALITY AS s (issued, step)
             WHERE p.run = f.run AND p.farm_id = f.farm_id AND marks[step][1] <> 'NaN'
               AND period_start > edge AND period_start < date_trunc('day', edge, 'UTC') + interval '24 hours'
         ) parts
         GROUP BY model, step
     ) t;

CREATE VIEW galecast.reliability AS
SELECT f.run, f.farm_id, t.model, t.step::integer, t.level, window_days, t.n, t.observed_share
FROM galecast.scored_farms f,
     (VALUES (7), (30)) AS w (window_days),
     LATERAL (SELECT f.newest - window_days * interval '24 hours' AS edge) e,
     LATERAL (
         SELECT model, step, level, sum(n) AS n, sum(share) / sum(n) AS observed_share
         FROM (
             SELECT model, step, level, n, below[step][i]::float8 AS share
             FROM galecast.day_scores d,
                  unnest(counts) WITH ORDINALITY AS s (n, step),
                  unnest(levels) WITH ORDINALITY AS l (level, i)
             WHERE d.run = f.run AND d.farm_id = f.farm_id AND day_start > edge AND n > 0
             UNION ALL
             SELECT p.model, step, level, 1,
                    CASE WHEN marks[step][5] <= level::real THEN 1
                         WHEN marks[step][4] >= level::real THEN 0
                         ELSE (level - marks[step][4]) / (marks[step][5] - marks[step][4]) END
             FROM galecast.day_scores d
                  JOIN galecast.period_scores p USING (run, farm_id, model),
                  unnest(issued_ms) WITH ORDINALITY AS s (issued, step),
                  unnest(levels) AS level
             WHERE d.run = f.run AND d.farm_id = f.farm_id AND marks[step][1] <> 'NaN'
               AND day_start = date_trunc('day', edge, 'UTC')
               AND period_start > edge AND period_start < date_trunc('day', edge, 'UTC') + interval '24 hours'
         ) parts
         GROUP BY model, step, level
     ) t;

CREATE VIEW galecast.latest_forecasts AS
SELECT run, farm_id, f.model, f.origin, s.step, s.period_start, f.issued_at, f.revision, f.capacity_mw, f.warming_up,
       f.levels, s.quantiles_mw, s.p_zero, s.p_full
FROM galecast.checkpoints,
     jsonb_to_record(forecast::jsonb) AS f (
         model text, origin timestamptz, issued_at timestamptz, revision integer, capacity_mw float8,
         warming_up boolean, levels float8[], steps jsonb),
     jsonb_to_recordset(f.steps) AS s (
         step integer, period_start timestamptz, quantiles_mw float8[], p_zero float8, p_full float8)
WHERE forecast IS NOT NULL;

CREATE VIEW galecast.farm_state AS
SELECT run, farm_id, m.model, newest AS newest_period, capacity_mw, m.warming_up, p.theta, p.sigma, p.nu,
       m.nu_before, m.parameters
FROM galecast.checkpoints,
     jsonb_to_recordset(models::jsonb) AS m (model text, warming_up boolean, nu_before float8, parameters jsonb),
     jsonb_to_record(m.parameters) AS p (theta float8[], sigma float8, nu float8);

CREATE VIEW galecast.farm_attention AS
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
WHERE fault IS NOT NULL;
"""

VIEW_COMMENTS = {
    "scores": "One forecast step against its latest outcome: the last revision issued on time, else the first.",
    "daily_scores": "Mean scores by UTC day. Kept after the rows of scores expire.",
    "rolling_crps": "Mean scores over windows that end at the farm's newest outcome.",
    "reliability": "How often outcomes fell below each quantile, over windows that end at the farm's newest outcome.",
    "latest_forecasts": "The published model's newest forecast for each farm.",
    "farm_state": "What each model has learned about each farm.",
    "farm_attention": "Farms that need a look, with the reason.",
}
COLUMN_COMMENTS = {
    "run": "live, or a replay's name.",
    "farm_id": "The farm.",
    "model": "The model.",
    "period_start": "The start of the period that was forecast.",
    "step": "Periods ahead of the newest reading.",
    "crps": "CRPS as a fraction of the forecast's capacity, on 0.005 to 0.995 of it. Null at zero capacity.",
    "crps_mw": "CRPS in MW, unclipped, so that a wrong capacity shows.",
    "pit": "The forecast's CDF at the outcome. Outcomes that tie with a mass are spread evenly over it.",
    "pit_low": "The forecast's CDF just below the outcome.",
    "pit_high": "The forecast's CDF at the outcome. Above pit_low only in a tie.",
    "observed_mw": "The outcome: metered power, corrected for balancing actions.",
    "issued_at": "When the input that caused the forecast reached Kafka.",
    "revision": "The forecast's revision.",
    "on_time": "Whether the forecast was issued before its period ended.",
    "day": "The UTC day of the periods that were forecast.",
    "n": "How many forecasts are counted. Those at zero capacity are not.",
    "skill": "1 - CRPS / the CRPS of persistence, on the periods that both have: 0.1 is 10 per cent better.",
    "window_days": "The window's length.",
    "level": "The quantile's level.",
    "observed_share": "The share of outcomes below the quantile. Equals level when calibrated.",
    "origin": "The start of the newest period observed.",
    "capacity_mw": "The farm's capacity, declared or learned.",
    "warming_up": "True until the model's training period has ended.",
    "levels": "The quantile levels, rising.",
    "quantiles_mw": "The quantiles in MW, one for each level.",
    "p_zero": "The chance of less than 0.005 of capacity.",
    "p_full": "The chance of more than 0.995 of capacity.",
    "newest_period": "The start of the newest period observed.",
    "theta": "The intercept, then the lags' coefficients. Null unless the model is autoregressive.",
    "sigma": "The one-step error's standard deviation, in the model's own domain.",
    "nu": "The shape of the generalised logit transform.",
    "nu_before": "nu at the start of the revision window, 2 to 3 days ago by default. Null if not fitted by then.",
    "parameters": "All the readable parameters.",
    "reason": "skill_below_persistence, calibration_drift, nu_jump or farm_failed.",
    "value": "The 7-day skill, the largest 30-day calibration gap, or the change in nu.",
}


def upgrade() -> None:
    connection = op.get_bind()
    connection.exec_driver_sql(VIEWS)
    for view, text in VIEW_COMMENTS.items():
        connection.exec_driver_sql(f"COMMENT ON VIEW galecast.{view} IS $${text}$$")
        for column in sa.inspect(connection).get_columns(view, "galecast"):
            name = column["name"]
            connection.exec_driver_sql(f"COMMENT ON COLUMN galecast.{view}.{name} IS $${COLUMN_COMMENTS[name]}$$")
