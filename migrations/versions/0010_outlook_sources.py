"""A row for each run that a farm holds, sources that need attention, and power outlooks beside the forecasts."""

from alembic import op

revision = "0010"
down_revision = "0009"

CHANGES = """
CREATE TABLE galecast.held_runs (
    run text COLLATE "C", farm_id text COLLATE "C", source text COLLATE "C", available_at bigint,
    section bytea NOT NULL,
    PRIMARY KEY (run, farm_id, source, available_at)
);
COMMENT ON TABLE galecast.held_runs IS 'Internal: query the views.';

CREATE TABLE galecast.outlook_values (
    run text COLLATE "C", farm_id text COLLATE "C", period_start timestamptz, source text COLLATE "C",
    period_seconds integer NOT NULL, available_at bigint[] NOT NULL, power_mw float8[] NOT NULL,
    PRIMARY KEY (run, farm_id, period_start, source)
);
COMMENT ON TABLE galecast.outlook_values IS 'Internal: query the views.';

-- An intraday forecast knows the runs that were available when its origin ended. A day-ahead forecast is issued for a
-- run, which became available up to a period after that.
CREATE VIEW galecast.outlook_scores AS
SELECT run, farm_id, source, model, period_start, step::integer, observed_mw,
       to_timestamp(available_at[newest]) AS available_at,
       power_mw[newest] AS outlook_mw,
       median_mw::text::float8,
       power_mw[newest] - observed_mw AS outlook_error_mw,
       median_mw - observed_mw AS error_mw,
       crps_mw::float8
FROM galecast.outlook_values JOIN galecast.step_scores USING (run, farm_id, period_start),
     width_bucket(date_part('epoch', period_start)::bigint - (step - 1) * period_seconds
                      + CASE WHEN model IN ('day-ahead', 'climatology') THEN period_seconds - 1 ELSE 0 END,
                  available_at) AS newest
WHERE newest > 0 AND median_mw IS NOT NULL AND crps IS NOT NULL;
COMMENT ON VIEW galecast.outlook_scores IS 'Each power outlook beside each forecast of the same period and step.';

ALTER TABLE galecast.checkpoints ADD outlook_sources jsonb;

-- A farm whose meter is late notices late that a source has run out, so the clock is asked too.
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
         UNION ALL
         SELECT reason, holds, NULL, s.source
         FROM jsonb_to_recordset(outlook_sources) AS s (source text, flags integer, until timestamptz),
              LATERAL (
                  VALUES ('outlook_mismatch', s.flags & 64 > 0),
                         ('outlook_stale',
                          s.flags & 32 > 0 OR run = 'live' AND until BETWEEN now() - interval '7 days' AND now())
              ) AS of_source (reason, holds)
     ) AS checks (reason, holds, value, source)
WHERE holds AND (retired IS NULL OR newest > retired);

-- The first of a farm's models is the one that is published. A shadow's poor scores are no fault of the farm.
-- Errors at later steps overlap, so a week holds fewer of them, and a healthy farm's skill there varies more.
CREATE OR REPLACE VIEW galecast.farm_attention AS
SELECT run, farm_id, model, reason, value, step, NULL AS source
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
SELECT run, farm_id, NULL, reason, value, NULL, source FROM galecast.feed_attention;
"""

INTERNAL = {
    "held_runs": ("run", "farm_id", "source", "available_at", "section"),
    "outlook_values": ("run", "farm_id", "period_start", "source", "period_seconds", "available_at", "power_mw"),
    "checkpoints": ("outlook_sources",),
    "feed_attention": ("source",),
}
COMMENTS = {
    **{table: dict.fromkeys(columns, "Internal.") for table, columns in INTERNAL.items()},
    "outlook_scores": {
        "run": "live, or a replay's name.",
        "farm_id": "The farm.",
        "source": "The source of the power outlook, such as a vendor.",
        "model": "The model that it is compared with.",
        "period_start": "The start of the period that was forecast.",
        "step": "How many periods ahead the model forecast it.",
        "observed_mw": "The outcome, corrected for balancing actions.",
        "available_at": "The time of the source's newest run for this period that the model could have had.",
        "outlook_mw": "What that run said.",
        "median_mw": "The model's median.",
        "outlook_error_mw": "outlook_mw less the outcome.",
        "error_mw": "median_mw less the outcome.",
        "crps_mw": "The model's CRPS. A single number's CRPS is its absolute error, so the two can be compared.",
    },
    "farm_attention": {
        "reason": "stale, frozen, implausible, capacity_mismatch, capacity_too_large, off_grid, early_readings, "
        "incomplete_periods, outlook_stale, outlook_mismatch, farm_failed, skill_below_persistence, "
        "calibration_drift or nu_jump.",
        "source": "The source of outlooks that is stale or mismatched.",
    },
}


def upgrade() -> None:
    connection = op.get_bind()
    connection.exec_driver_sql(CHANGES)
    for relation, comments in COMMENTS.items():
        for column, text in comments.items():
            connection.exec_driver_sql(f"COMMENT ON COLUMN galecast.{relation}.{column} IS $${text}$$")
