"""The tables."""

from alembic import op

revision = "0001"
down_revision = None

TABLES = """
CREATE TABLE galecast.layouts (
    topic_prefix text NOT NULL,
    partitions integer NOT NULL,
    period_seconds integer NOT NULL,
    topic_ids jsonb NOT NULL,
    starts jsonb NOT NULL,
    PRIMARY KEY (topic_prefix, partitions)
);

CREATE TABLE galecast.progress (
    topic_prefix text NOT NULL,
    service text NOT NULL,
    partition integer NOT NULL,
    epoch bigint NOT NULL,
    owner text,
    offsets jsonb NOT NULL,
    outgoing bytea,
    PRIMARY KEY (topic_prefix, service, partition)
);

CREATE TABLE galecast.replays (
    run text PRIMARY KEY,
    options jsonb NOT NULL,
    segments jsonb NOT NULL,
    position jsonb NOT NULL,
    started_at timestamptz NOT NULL DEFAULT now(),
    finished_at timestamptz
);

CREATE TABLE galecast.checkpoints (
    run text COLLATE "C" NOT NULL,
    farm_id text COLLATE "C" NOT NULL,
    key_hash integer NOT NULL,
    newest timestamptz,
    capacity_mw double precision,
    models text,
    forecast text,
    fault text,
    rebuilt jsonb,
    recent bytea,
    learned bytea,
    actions bytea,
    PRIMARY KEY (run, farm_id)
);

CREATE TABLE galecast.scored_farms (
    run text COLLATE "C" NOT NULL,
    farm_id text COLLATE "C" NOT NULL,
    newest timestamptz NOT NULL,
    period_seconds integer NOT NULL,
    PRIMARY KEY (run, farm_id)
);

CREATE TABLE galecast.outcomes (
    run text COLLATE "C" NOT NULL,
    farm_id text COLLATE "C" NOT NULL,
    period_start timestamptz NOT NULL,
    revision integer NOT NULL,
    observed_mw double precision NOT NULL,
    PRIMARY KEY (run, farm_id, period_start)
);

CREATE TABLE galecast.forecast_blocks (
    run text COLLATE "C" NOT NULL,
    farm_id text COLLATE "C" NOT NULL,
    first_target timestamptz NOT NULL,
    last_target timestamptz NOT NULL,
    block bytea NOT NULL
) WITH (toast_tuple_target = 8160);
CREATE INDEX forecast_blocks_by_target ON galecast.forecast_blocks (run, farm_id, last_target);

CREATE TABLE galecast.period_scores (
    run text COLLATE "C" NOT NULL,
    farm_id text COLLATE "C" NOT NULL,
    model text COLLATE "C" NOT NULL,
    period_start timestamptz NOT NULL,
    observed_mw double precision NOT NULL,
    marks real[] NOT NULL,
    issued_ms bigint[] NOT NULL,
    PRIMARY KEY (run, farm_id, period_start, model)
);

CREATE TABLE galecast.day_scores (
    run text COLLATE "C" NOT NULL,
    farm_id text COLLATE "C" NOT NULL,
    model text COLLATE "C" NOT NULL,
    day_start timestamptz NOT NULL,
    counts integer[] NOT NULL,
    sums double precision[] NOT NULL,
    levels double precision[] NOT NULL,
    below real[] NOT NULL,
    PRIMARY KEY (run, farm_id, day_start, model)
) WITH (toast_tuple_target = 8000);

-- These are written far more often than they are read, and PostgreSQL's compression would be most of the cost.
ALTER TABLE galecast.progress ALTER outgoing SET STORAGE EXTERNAL;
ALTER TABLE galecast.forecast_blocks ALTER block SET STORAGE EXTERNAL;
ALTER TABLE galecast.checkpoints
    ALTER models SET STORAGE EXTERNAL,
    ALTER forecast SET STORAGE EXTERNAL,
    ALTER recent SET STORAGE EXTERNAL,
    ALTER learned SET STORAGE EXTERNAL,
    ALTER actions SET STORAGE EXTERNAL;

DO $$
DECLARE item record;
BEGIN
    FOR item IN SELECT table_name, column_name FROM information_schema.columns WHERE table_schema = 'galecast' LOOP
        EXECUTE 'COMMENT ON TABLE galecast.' || item.table_name || ' IS ''Internal: query the views.''';
        EXECUTE 'COMMENT ON COLUMN galecast.' || item.table_name || '.' || quote_ident(item.column_name)
            || ' IS ''Internal.''';
    END LOOP;
END $$;
"""


def upgrade() -> None:
    op.get_bind().exec_driver_sql(TABLES)
