"""The farms, fleets and shadow models that have failed, each with its cause."""

from alembic import op

revision = "0013"
down_revision = "0012"

CHANGES = """
ALTER TABLE galecast.fleets ADD fault text, ADD failed_at timestamptz;

-- A fleet goes on by itself, and no command marks it as mended, so it is listed for a week.
CREATE VIEW galecast.failures AS
SELECT run, farm_id, NULL::text COLLATE "C" AS fleet_id, NULL::text AS model, fault AS cause
FROM galecast.checkpoints
WHERE fault IS NOT NULL
UNION ALL
SELECT run, farm_id, NULL, m.model, m.failure
FROM galecast.checkpoints, jsonb_to_recordset(models::jsonb) AS m (model text, failure text)
WHERE m.failure IS NOT NULL
UNION ALL
SELECT run, NULL, fleet_id, NULL, fault
FROM galecast.fleets
WHERE failed_at > now() - interval '7 days';
COMMENT ON VIEW galecast.failures IS 'The farms, fleets and shadow models that have failed, each with its cause.';
"""

COMMENTS = {
    "fleets": dict.fromkeys(("fault", "failed_at"), "Internal."),
    "failures": {
        "run": "live, or a replay's name.",
        "farm_id": "The farm that failed, or whose shadow model did.",
        "fleet_id": "The fleet that failed.",
        "model": "The shadow model that failed. Null if the whole farm or fleet did.",
        "cause": "What it raised.",
    },
}


def upgrade() -> None:
    connection = op.get_bind()
    connection.exec_driver_sql(CHANGES)
    for relation, comments in COMMENTS.items():
        for column, text in comments.items():
            connection.exec_driver_sql(f"COMMENT ON COLUMN galecast.{relation}.{column} IS $${text}$$")
