"""Fleets' checkpoints and reports, and the view of whom each farm leans on."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

CHANGES = """
CREATE TABLE galecast.fleets (
    run text COLLATE "C", fleet_id text COLLATE "C", progress bytea NOT NULL,
    PRIMARY KEY (run, fleet_id)
);
CREATE TABLE galecast.fleet_bases (
    run text COLLATE "C", fleet_id text COLLATE "C", number integer, piece bytea NOT NULL,
    PRIMARY KEY (run, fleet_id, number)
);
CREATE TABLE galecast.fleet_reports (
    run text COLLATE "C", fleet_id text COLLATE "C", is_applied boolean, period bigint, serial bigint,
    size integer NOT NULL, reports bytea NOT NULL,
    PRIMARY KEY (run, fleet_id, is_applied, period, serial)
);
-- Floats do not compress, and trying takes longer than writing them.
ALTER TABLE galecast.fleet_bases ALTER piece SET STORAGE EXTERNAL;
ALTER TABLE galecast.fleet_reports ALTER reports SET STORAGE EXTERNAL;
CREATE TABLE galecast.fleet_neighbours (
    run text COLLATE "C", fleet_id text COLLATE "C", farm_id text COLLATE "C", neighbour_id text COLLATE "C",
    share float8 NOT NULL,
    PRIMARY KEY (run, fleet_id, farm_id, neighbour_id)
);

CREATE VIEW galecast.neighbours AS SELECT run, fleet_id, farm_id, neighbour_id, share FROM galecast.fleet_neighbours;
COMMENT ON VIEW galecast.neighbours IS 'The farms that the model fleet leans on, for each farm and portfolio.';
"""
COLUMN_COMMENTS = {
    "run": "live, or a replay's name.",
    "fleet_id": "The fleet.",
    "farm_id": "The farm or portfolio that is forecast.",
    "neighbour_id": "A farm whose readings it uses.",
    "share": "Of what its neighbours move its forecast by, over all steps. A farm's shares add up to 1.",
}


def upgrade() -> None:
    connection = op.get_bind()
    connection.exec_driver_sql(CHANGES)
    for column, text in COLUMN_COMMENTS.items():
        connection.exec_driver_sql(f"COMMENT ON COLUMN galecast.neighbours.{column} IS $${text}$$")
    for table in ("fleets", "fleet_bases", "fleet_reports", "fleet_neighbours"):
        connection.exec_driver_sql(f"COMMENT ON TABLE galecast.{table} IS 'Internal: query the views.'")
        for found in sa.inspect(connection).get_columns(table, "galecast"):
            connection.exec_driver_sql(f"COMMENT ON COLUMN galecast.{table}.{found['name']} IS 'Internal.'")
