"""Scores at a gate, what each source of outlooks is doing, and the ids that a bid file should have."""

from alembic import op

revision = "0016"
down_revision = "0015"

# The forecast that stood at a gate may have been revised since, and `scores` keeps only an origin's last revision. So
# these scores are worked out from the archive. A test holds them to the scorer's.
FUNCTIONS = """
CREATE FUNCTION galecast.gate_before(period_start timestamptz, gate time, zone text) RETURNS timestamptz
LANGUAGE sql STABLE PARALLEL SAFE
RETURN ((period_start AT TIME ZONE zone)::date - 1 + gate) AT TIME ZONE zone;
COMMENT ON FUNCTION galecast.gate_before IS 'Internal.';

-- This is twice the integral of the pinball loss, along each straight line between two levels.
CREATE FUNCTION galecast.crps(levels float8[], quantiles float8[], outcome float8, low float8, high float8)
RETURNS float8 LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
DECLARE
    clipped float8 := least(greatest(outcome, low), high);
    total float8 := 0;
    a float8 := 0;
    b float8;
    miss_a float8 := clipped - least(greatest(quantiles[1], low), high);
    miss_b float8;
BEGIN
    FOR k IN 1 .. cardinality(levels) + 1 LOOP
        b := coalesce(levels[k], 1);
        miss_b := clipped - least(greatest(quantiles[least(k, cardinality(levels))], low), high);
        total := total + (b - a) * (
            ((2 * a + b) * miss_a + (a + 2 * b) * miss_b) / 6
            + CASE WHEN miss_b >= 0 THEN 0
                   WHEN miss_a <= 0 THEN -(miss_a + miss_b) / 2
                   ELSE miss_b ^ 2 / (2 * (miss_a - miss_b)) END);
        a := b;
        miss_a := miss_b;
    END LOOP;
    RETURN 2 * total;
END $$;
COMMENT ON FUNCTION galecast.crps IS 'Internal.';

-- The level that an outcome lies at, which is between the quantile at `place` and the next.
CREATE FUNCTION galecast.level_at(levels float8[], quantiles float8[], outcome float8, place integer) RETURNS float8
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN place = 0 THEN 0
            WHEN place = cardinality(levels) THEN 1
            ELSE levels[place] + (levels[place + 1] - levels[place])
                                 * (outcome - quantiles[place]) / (quantiles[place + 1] - quantiles[place]) END;
COMMENT ON FUNCTION galecast.level_at IS 'Internal.';

CREATE FUNCTION galecast.gate_scores(gate time, zone text DEFAULT 'UTC')
RETURNS TABLE (
    run text, farm_id text, model text, period_start timestamptz, step integer, crps float8, crps_mw float8,
    pit float8, pit_low float8, pit_high float8, observed_mw float8, issued_at timestamptz, revision integer,
    on_time boolean, p10_mw float8, median_mw float8, p90_mw float8, mean_mw float8, day date)
LANGUAGE sql STABLE AS $$
SELECT o.run, o.farm_id, 'current', o.period_start, f.step,
       galecast.crps(f.levels, q.mw, o.corrected_mw, 0.005 * f.capacity_mw, 0.995 * f.capacity_mw)
           / nullif(f.capacity_mw, 0),
       galecast.crps(f.levels, q.mw, o.corrected_mw, '-infinity', 'infinity'),
       p.low + (p.high - p.low)
           * ((hashtextextended(o.farm_id, extract(epoch FROM o.period_start)::bigint) & 1048575) + 0.5::float8)
           / 1048576,
       p.low, p.high, o.corrected_mw, f.issued_at, f.revision, true,
       galecast.quantile_at(f.levels, q.mw, 0.1), galecast.quantile_at(f.levels, q.mw, 0.5),
       galecast.quantile_at(f.levels, q.mw, 0.9), f.mean_mw[f.step], (o.period_start AT TIME ZONE zone)::date
FROM galecast.observations o,
     LATERAL (
         SELECT a.issued_at, a.revision, a.capacity_mw, a.levels, a.mean_mw, a.rises || ''::bytea AS rises,
                a.large_rises, (date_part('epoch', o.period_start - a.origin) / a.period_seconds)::integer AS step
         FROM galecast.archive a
         WHERE a.run = o.run AND a.farm_id = o.farm_id
           AND a.issued_at <= galecast.gate_before(o.period_start, gate, zone)
         ORDER BY a.issued_at DESC, a.revision DESC LIMIT 1
     ) f,
     LATERAL (
         SELECT galecast.archived_quantiles(f.rises, f.large_rises, cardinality(f.levels), f.step) AS mw,
                CASE WHEN o.corrected_mw <= 0.005 * f.capacity_mw THEN 0
                     WHEN o.corrected_mw >= 0.995 * f.capacity_mw THEN f.capacity_mw
                     ELSE o.corrected_mw END AS outcome
         WHERE f.step BETWEEN 1 AND cardinality(f.mean_mw)
         OFFSET 0
     ) q,
     LATERAL (
         SELECT galecast.level_at(f.levels, q.mw, q.outcome, width_bucket(q.outcome - 1e-7, q.mw)) AS low,
                galecast.level_at(f.levels, q.mw, q.outcome, width_bucket(q.outcome, q.mw)) AS high
     ) p
$$;
COMMENT ON FUNCTION galecast.gate_scores IS
    'The scores of the current forecast that stood at a local time on the day before each period.';
"""

VIEWS = """
CREATE VIEW galecast.outlook_sources AS
SELECT run, farm_id, source, to_timestamp(newest_run) AS newest_run, until AS reaches, weight,
       CASE WHEN is_on_trial THEN 'on trial'
            WHEN is_set_aside THEN 'set aside'
            WHEN has_run_out OR is_overdue OR until IS NULL THEN 'late'
            ELSE 'used' END AS status,
       CASE WHEN is_on_trial THEN 'It is scored, and never used.'
            WHEN is_set_aside THEN 'It disagrees with the meter or with its own earlier runs, or cannot be right.'
            WHEN has_run_out OR until IS NULL THEN 'Its runs have ended.'
            WHEN is_overdue THEN 'Its next run is overdue.'
            WHEN is_mismatched THEN 'It has begun to disagree with the meter.' END AS reason
FROM galecast.source_states;
COMMENT ON VIEW galecast.outlook_sources IS 'What each farm is doing with each of its sources of outlooks.';

CREATE VIEW galecast.ids_in_service AS
SELECT farm_id FROM galecast.checkpoints WHERE run = 'live' AND newest > coalesce(retired, '-infinity')
UNION
SELECT portfolio_id FROM galecast.memberships WHERE run = 'live';
COMMENT ON VIEW galecast.ids_in_service IS 'Internal.';
"""

COMMENTS = {
    "ids_in_service": {"farm_id": "Internal."},
    "outlook_sources": {
        "run": "live, or a replay's name.",
        "farm_id": "The farm.",
        "source": "The source's name.",
        "newest_run": "When its newest run became available. Null if the farm no longer holds one.",
        "reaches": "The end of the last period that its runs have a value for.",
        "weight": "Its share in the mean of the sources that are in use, by its recent accuracy.",
        "status": "used, on trial, late or set aside.",
        "reason": "Why, in words. Null for a source that is used and is in no doubt.",
    },
}


def upgrade() -> None:
    connection = op.get_bind()
    connection.exec_driver_sql(FUNCTIONS)
    connection.exec_driver_sql(VIEWS)
    for relation, comments in COMMENTS.items():
        for column, text in comments.items():
            connection.exec_driver_sql(f"COMMENT ON COLUMN galecast.{relation}.{column} IS $${text}$$")
