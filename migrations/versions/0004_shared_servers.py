"""What running on a company's own servers needs: the shared settings, the last records read, and a replica identity."""

from alembic import op

revision = "0004"
down_revision = "0003"

CHANGES = """
CREATE TABLE galecast.deployment (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    topic_prefix text NOT NULL,
    group_prefix text NOT NULL,
    widest_window integer NOT NULL,
    history_lost boolean NOT NULL
);
COMMENT ON TABLE galecast.deployment IS 'Internal: query the views.';
COMMENT ON COLUMN galecast.deployment.only_row IS 'Internal.';
COMMENT ON COLUMN galecast.deployment.topic_prefix IS 'Internal.';
COMMENT ON COLUMN galecast.deployment.group_prefix IS 'Internal.';
COMMENT ON COLUMN galecast.deployment.widest_window IS 'Internal.';
COMMENT ON COLUMN galecast.deployment.history_lost IS 'Internal.';

ALTER TABLE galecast.progress ADD last_read jsonb;
COMMENT ON COLUMN galecast.progress.last_read IS 'Internal.';

-- Scores expired by the newest outcome's day until now. This value keeps those days closed.
ALTER TABLE galecast.scored_farms ADD previous_day timestamptz;
UPDATE galecast.scored_farms SET previous_day = date_trunc('day', newest, 'UTC') - interval '24 hours';
COMMENT ON COLUMN galecast.scored_farms.previous_day IS 'Internal.';

-- It has no key, and without this no row can be deleted from it under a publication FOR ALL TABLES.
ALTER TABLE galecast.forecast_blocks REPLICA IDENTITY FULL;
"""


def upgrade() -> None:
    op.get_bind().exec_driver_sql(CHANGES)
