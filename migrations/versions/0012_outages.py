"""The outage notices that each farm holds."""

from alembic import op

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    op.get_bind().exec_driver_sql(
        """
        ALTER TABLE galecast.checkpoints ADD outages bytea;
        COMMENT ON COLUMN galecast.checkpoints.outages IS 'Internal.';
        """
    )
