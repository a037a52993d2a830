"""The rolling views add up in time order. Otherwise their last digit depends on the plan that PostgreSQL chooses."""

from alembic import op

revision = "0009"
down_revision = "0008"

VIEWS = """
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
             SELECT model, step, day_start AS since, n, crps, paired_crps, baseline_crps,
                    crps_mw, paired_crps_mw, baseline_crps_mw, medians, absolute_error_mw, error_mw
             FROM galecast.step_totals d
             WHERE d.run = f.run AND d.farm_id = f.farm_id AND day_start > edge
             UNION ALL
             SELECT model, step, period_start, 1,
                    crps, CASE WHEN baseline_crps IS NOT NULL THEN crps END, baseline_crps,
                    crps_mw, CASE WHEN baseline_crps_mw IS NOT NULL THEN crps_mw END, baseline_crps_mw,
                    (median_mw IS NOT NULL)::integer, abs(median_mw - observed_mw), median_mw - observed_mw
             FROM galecast.step_scores p
             WHERE p.run = f.run AND p.farm_id = f.farm_id AND crps IS NOT NULL
               AND period_start > edge AND period_start < date_trunc('day', edge, 'UTC') + interval '24 hours'
             ORDER BY step, model, since
         ) parts
         GROUP BY step, model
     ) t;

CREATE OR REPLACE VIEW galecast.reliability AS
SELECT f.run, f.farm_id, t.model, t.step::integer, t.level, window_days, t.n, t.observed_share
FROM galecast.scored_farms f,
     (VALUES (7), (30)) AS w (window_days),
     LATERAL (SELECT f.newest - window_days * interval '24 hours' AS edge) e,
     LATERAL (
         SELECT model, step, level, sum(n) AS n, sum(share) / sum(n) AS observed_share
         FROM (
             SELECT model, step, level, day_start AS since, n, below[step][i]::float8 AS share
             FROM galecast.step_totals d, unnest(levels) WITH ORDINALITY AS l (level, i)
             WHERE d.run = f.run AND d.farm_id = f.farm_id AND day_start > edge
             UNION ALL
             SELECT p.model, step, level, period_start, 1,
                    CASE WHEN pit_high <= level::real THEN 1
                         WHEN pit_low >= level::real THEN 0
                         ELSE (level - pit_low) / (pit_high - pit_low) END
             FROM galecast.day_scores d JOIN galecast.step_scores p USING (run, farm_id, model), unnest(levels) AS level
             WHERE d.run = f.run AND d.farm_id = f.farm_id AND crps IS NOT NULL
               AND day_start = date_trunc('day', edge, 'UTC')
               AND period_start > edge AND period_start < date_trunc('day', edge, 'UTC') + interval '24 hours'
             ORDER BY level, step, model, since
         ) parts
         GROUP BY level, step, model
     ) t;
"""


def upgrade() -> None:
    op.get_bind().exec_driver_sql(VIEWS)
