"""Portfolios as a stored kind of thing, more reasons for attention, and thresholds that follow the period's length."""

from alembic import op

revision = "0009"
down_revision = "0008"

CHANGES = """
CREATE TABLE galecast.portfolio_ids (
    run text COLLATE "C", portfolio_id text COLLATE "C",
    PRIMARY KEY (run, portfolio_id)
);
COMMENT ON TABLE galecast.portfolio_ids IS 'Internal: query the views.';

-- A farm has scores of the model fleet only beside those of online-quantile, which that builds on.
INSERT INTO galecast.portfolio_ids
SELECT DISTINCT run, farm_id FROM galecast.day_scores
GROUP BY run, farm_id, day_start
HAVING bool_or(model = 'fleet') AND NOT bool_or(model = 'online-quantile');

CREATE VIEW galecast.portfolios AS SELECT run, portfolio_id FROM galecast.portfolio_ids;
COMMENT ON VIEW galecast.portfolios IS 'The ids in the other views that are portfolios, and not farms.';

ALTER TABLE galecast.checkpoints ADD findings jsonb;

CREATE OR REPLACE VIEW galecast.feed_attention AS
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
         UNION ALL
         SELECT key, true, value::float8 FROM jsonb_each_text(findings)
     ) AS checks (reason, holds, value)
WHERE holds AND (retired IS NULL OR newest > retired);

-- The first of a farm's models is the one that is published. A shadow's poor scores are no fault of the farm.
-- Errors at later steps overlap, so a week holds fewer of them, and a healthy farm's skill there varies more.
CREATE OR REPLACE VIEW galecast.farm_attention AS
SELECT run, farm_id, model, reason, value, step
FROM (
    (SELECT DISTINCT ON (run, farm_id, model)
            run, farm_id, model, 'skill_below_persistence' AS reason, skill AS value, step
     FROM galecast.rolling_crps JOIN galecast.scored_farms USING (run, farm_id)
     WHERE window_days = 7 AND n * period_seconds >= 100 * 3600 AND skill < CASE step WHEN 1 THEN 0 ELSE -0.1 END
     ORDER BY run, farm_id, model, skill, step)
    UNION ALL
    SELECT run, farm_id, model, 'calibration_drift', max(abs(observed_share - level)), 1
    FROM galecast.reliability JOIN galecast.scored_farms USING (run, farm_id)
    WHERE step = 1 AND window_days = 30 AND n * period_seconds >= 250 * 3600 AND model <> 'persistence'
    GROUP BY run, farm_id, model
    HAVING max(abs(observed_share - level)) > 0.1
    UNION ALL
    SELECT run, farm_id, model, 'nu_jump', nu - nu_before, NULL
    FROM galecast.farm_state
    WHERE abs(nu - nu_before) > 0.2
    UNION ALL
    SELECT run, farm_id, NULL, 'farm_failed', NULL, NULL
    FROM galecast.checkpoints
    WHERE fault IS NOT NULL
) found LEFT JOIN galecast.checkpoints USING (run, farm_id)
WHERE (retired IS NULL OR newest > retired)
  AND (reason IN ('nu_jump', 'farm_failed') OR model = coalesce(models::jsonb -> 0 ->> 'model', model))
UNION ALL
SELECT run, farm_id, NULL, reason, value, NULL FROM galecast.feed_attention;
"""

COMMENTS = {
    "portfolio_ids": dict.fromkeys(("run", "portfolio_id"), "Internal."),
    "checkpoints": {"findings": "Internal."},
    "portfolios": {"run": "live, or a replay's name.", "portfolio_id": "It stands in the other views' farm_id."},
    "farm_attention": {
        "reason": "stale, frozen, implausible, capacity_mismatch, capacity_too_large, off_grid, early_readings, "
        "incomplete_periods, farm_failed, skill_below_persistence, calibration_drift or nu_jump.",
        "value": "The hours since the newest period, the capacity in use, the minutes early, the count of periods, the "
        "7-day skill, the largest 30-day calibration gap, or the change in nu.",
        "step": "The step whose scores are poor. Of several with low skill, it is the worst.",
    },
}


def upgrade() -> None:
    connection = op.get_bind()
    connection.exec_driver_sql(CHANGES)
    for relation, comments in COMMENTS.items():
        for column, text in comments.items():
            connection.exec_driver_sql(f"COMMENT ON COLUMN galecast.{relation}.{column} IS $${text}$$")
