"""A part of each checkpoint for the farm's outlooks."""

from alembic import op

revision = "0006"
down_revision = "0005"

CHANGES = """
ALTER TABLE galecast.checkpoints ADD outlooks bytea;
COMMENT ON COLUMN galecast.checkpoints.outlooks IS 'Internal.';
"""


def upgrade() -> None:
    op.get_bind().exec_driver_sql(CHANGES)
