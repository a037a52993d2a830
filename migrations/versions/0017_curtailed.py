"""Outcomes that are only lower bounds, against which nothing is scored."""

from alembic import op

revision = "0017"
down_revision = "0016"

CHANGES = """
ALTER TABLE galecast.outcomes ADD curtailed boolean NOT NULL DEFAULT false;
COMMENT ON COLUMN galecast.outcomes.curtailed IS 'Internal.';

CREATE OR REPLACE VIEW galecast.observations AS
SELECT run, farm_id, period_start, metered_mw, observed_mw AS corrected_mw, capacity_mw, revision, curtailed
FROM galecast.outcomes;
COMMENT ON COLUMN galecast.observations.curtailed IS
    'Whether the farm was held back by an unknown amount. If so, corrected_mw is a lower bound, and has no scores.';

CREATE OR REPLACE FUNCTION galecast.gate_scores(gate time, zone text DEFAULT 'UTC')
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
WHERE NOT o.curtailed
$$;
"""


def upgrade() -> None:
    op.get_bind().exec_driver_sql(CHANGES)
