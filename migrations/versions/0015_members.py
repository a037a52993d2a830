"""Each portfolio's members, what needs attention in them, and sources whose next run is late."""

from alembic import op

revision = "0015"
down_revision = "0014"

CHANGES = """
CREATE TABLE galecast.memberships (
    run text COLLATE "C", portfolio_id text COLLATE "C", farm_id text COLLATE "C", share float8 NOT NULL,
    PRIMARY KEY (run, portfolio_id, farm_id)
);
COMMENT ON TABLE galecast.memberships IS 'Internal: query the views.';

CREATE VIEW galecast.portfolio_members AS SELECT run, portfolio_id, farm_id, share FROM galecast.memberships;
COMMENT ON VIEW galecast.portfolio_members IS 'The farms that are now in each portfolio.';

-- A farm whose meter is late notices late that a source is overdue or has run out, so the clock is asked too.
CREATE VIEW galecast.source_states AS
SELECT run, farm_id, source, newest_run, until, weight, is_on_trial, is_set_aside,
       s.flags & 64 > 0 AS is_mismatched,
       s.flags & 32 > 0 OR run = 'live' AND until BETWEEN now() - interval '7 days' AND now() AS has_run_out,
       s.flags & 512 > 0 OR run = 'live' AND now() BETWEEN to_timestamp(due_at) AND until AS is_overdue
FROM galecast.checkpoints,
     jsonb_to_recordset(outlook_sources) AS s (
         source text, flags integer, until timestamptz, due_at bigint, newest_run bigint, weight float8,
         is_on_trial boolean, is_set_aside boolean);
COMMENT ON VIEW galecast.source_states IS 'Internal.';

CREATE OR REPLACE VIEW galecast.feed_attention AS
SELECT run, farm_id, reason, value, source
FROM galecast.checkpoints,
     LATERAL (
         VALUES ('frozen', flags & 2 > 0, NULL, NULL),
                ('implausible', flags & 4 > 0, NULL, NULL),
                ('capacity_mismatch', flags & 8 > 0, capacity_mw, NULL),
                ('off_grid', off_grid > coalesce(newest, 'epoch') - interval '3 hours', NULL, NULL),
                ('stale',
                 run = 'live' AND coalesce(newest, 'epoch')
                     < now() - (SELECT stale_minutes FROM galecast.deployment) * interval '1 minute',
                 date_part('epoch', now() - newest) / 3600, NULL)
         UNION ALL
         SELECT key, true, value::float8, NULL FROM jsonb_each_text(findings)
     ) AS checks (reason, holds, value, source)
WHERE holds AND (retired IS NULL OR newest > retired)
UNION ALL
SELECT run, farm_id, reason, NULL, source
FROM galecast.source_states JOIN galecast.checkpoints USING (run, farm_id),
     LATERAL (
         VALUES ('outlook_mismatch', is_mismatched),
                ('outlook_stale', has_run_out),
                ('outlook_late', is_overdue AND NOT has_run_out)
     ) AS checks (reason, holds)
WHERE holds AND is_on_trial IS NOT TRUE AND (retired IS NULL OR newest > retired);

-- The first of a farm's models is the one that is published. A shadow's poor scores are no fault of the farm.
-- Errors at later steps overlap, so a week holds fewer of them, and a healthy farm's skill there varies more.
CREATE OR REPLACE VIEW galecast.farm_attention AS
SELECT run, farm_id, model, reason, value, step, NULL AS source, NULL::text COLLATE "C" AS member_id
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
SELECT run, farm_id, NULL, reason, value, NULL, source, NULL FROM galecast.feed_attention
UNION ALL
SELECT run, portfolio_id, NULL, 'member_' || reason, value, NULL, source, farm_id
FROM galecast.memberships JOIN galecast.feed_attention USING (run, farm_id)
UNION ALL
-- A retired farm needs no attention itself, but a portfolio that still lists it does.
SELECT run, portfolio_id, NULL, CASE WHEN fault IS NULL THEN 'member_missing' ELSE 'member_farm_failed' END,
       NULL, NULL, NULL, farm_id
FROM galecast.memberships LEFT JOIN galecast.checkpoints USING (run, farm_id)
WHERE key_hash IS NULL OR fault IS NOT NULL OR retired >= coalesce(newest, 'epoch');
"""

COMMENTS = {
    "memberships": dict.fromkeys(("run", "portfolio_id", "farm_id", "share"), "Internal."),
    "source_states": dict.fromkeys(
        (
            *("run", "farm_id", "source", "newest_run", "until", "weight", "is_on_trial", "is_set_aside"),
            *("is_mismatched", "has_run_out", "is_overdue"),
        ),
        "Internal.",
    ),
    "portfolio_members": {
        "run": "live, or a replay's name.",
        "portfolio_id": "The portfolio.",
        "farm_id": "One of its members.",
        "share": "The part of that farm that is in the portfolio.",
    },
    "farm_attention": {
        "reason": "stale, frozen, implausible, capacity_mismatch, capacity_too_large, off_grid, early_readings, "
        "incomplete_periods, outlook_late, outlook_stale, outlook_mismatch, outage_too_large, farm_failed, "
        "skill_below_persistence, calibration_drift or nu_jump. For a portfolio, member_ and then the reason of one "
        "of its members; or member_missing.",
        "source": "The source of outlooks that is late, stale or mismatched.",
        "member_id": "The farm that a portfolio's reason is about.",
    },
}


def upgrade() -> None:
    connection = op.get_bind()
    connection.exec_driver_sql(CHANGES)
    for relation, comments in COMMENTS.items():
        for column, text in comments.items():
            connection.exec_driver_sql(f"COMMENT ON COLUMN galecast.{relation}.{column} IS $${text}$$")
