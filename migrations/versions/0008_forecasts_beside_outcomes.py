"""Three quantiles with each score, and the view of observations, in less room than the scores took without them.

A row of period_scores has one of three forms, and none is rewritten here:

- `marks` and `issued_ms`, as earlier releases stored it.
- `numbers`, `issued_from` and `issued_after`: the usual one. No step was revised, and its times are close together.
- `numbers`, `issued_ms` and `revisions`: any other.

Persistence's scores are no longer copied into every model's row. The view joins them.
"""

from alembic import op

revision = "0008"
down_revision = "0007"

CHANGES = """
ALTER TABLE galecast.outcomes ADD metered_mw float8, ADD capacity_mw float8;
ALTER TABLE galecast.period_scores
    ALTER marks DROP NOT NULL, ALTER issued_ms DROP NOT NULL,
    ADD issued_from bigint, ADD period_seconds integer, ADD numbers real[], ADD issued_after integer[],
    ADD revisions integer[];

CREATE OR REPLACE VIEW galecast.step_scores AS
SELECT p.run, p.farm_id, p.model, p.period_start, step, p.observed_mw,
       coalesce(issued, p.issued_from + after) AS issued_ms,
       nullif(coalesce(p.numbers[step][1], p.marks[step][1]), 'NaN') AS crps,
       coalesce(p.numbers[step][2], p.marks[step][2]) AS crps_mw,
       nullif(baseline.numbers[step][1], 'NaN') AS baseline_crps,
       coalesce(p.numbers[step][3], p.marks[step][4]) AS pit_low,
       coalesce(p.numbers[step][4], p.marks[step][5]) AS pit_high,
       coalesce(revised, p.marks[step][6]::integer, 0) AS revision,
       coalesce(p.marks[step][7] = 1,
                coalesce(issued, p.issued_from + after)
                    < 1000 * (date_part('epoch', p.period_start) + p.period_seconds)) AS on_time,
       CASE WHEN coalesce(p.numbers[step][6], p.marks[step][9]) <> 'NaN'
            THEN nullif(baseline.numbers[step][2], 'NaN') END AS baseline_crps_mw,
       nullif(coalesce(p.numbers[step][6], p.marks[step][9]), 'NaN') AS median_mw,
       nullif(p.numbers[step][5], 'NaN') AS p10_mw,
       nullif(p.numbers[step][7], 'NaN') AS p90_mw
FROM galecast.period_scores p
     -- max() of one row keeps this a look-up by key, even for a run that the statistics have not seen. A plain join
     -- would then read the farm's whole history for each row. A query that needs no baseline still skips it.
     LEFT JOIN LATERAL (
         SELECT max(coalesce(b.numbers, b.marks)) AS numbers FROM galecast.period_scores b
         WHERE b.run = p.run AND b.farm_id = p.farm_id AND b.period_start = p.period_start AND b.model = 'persistence'
     ) baseline ON true,
     unnest(p.issued_after, p.issued_ms, p.revisions) WITH ORDINALITY AS s (after, issued, revised, step)
WHERE coalesce(p.numbers[step][2], p.marks[step][2]) <> 'NaN';

-- Single precision holds about seven digits. By way of text, 61.37 stays 61.37, and does not become 61.369998931884766.
CREATE OR REPLACE VIEW galecast.scores AS
SELECT run, farm_id, model, period_start, step::integer, crps::float8, crps_mw::float8,
       pit_low + (pit_high - pit_low)
           * ((hashtextextended(farm_id, extract(epoch FROM period_start)::bigint) & 1048575) + 0.5::float8) / 1048576
           AS pit,
       pit_low::float8, pit_high::float8, observed_mw,
       timestamptz 'epoch' + issued_ms * interval '1 millisecond' AS issued_at,
       revision, on_time,
       p10_mw::text::float8, median_mw::text::float8, p90_mw::text::float8
FROM galecast.step_scores;

CREATE VIEW galecast.observations AS
SELECT run, farm_id, period_start, metered_mw, observed_mw AS corrected_mw, capacity_mw, revision
FROM galecast.outcomes;
COMMENT ON VIEW galecast.observations IS 'The latest outcome of each period. Kept for as long as the rows of scores.';
"""

INTERNAL = {
    "outcomes": ("metered_mw", "capacity_mw"),
    "period_scores": ("issued_from", "period_seconds", "numbers", "issued_after", "revisions"),
    "step_scores": ("p10_mw", "p90_mw"),
}
COMMENTS = {
    **{table: dict.fromkeys(columns, "Internal.") for table, columns in INTERNAL.items()},
    "scores": {
        "p10_mw": "The forecast's 0.1 quantile. Null if its levels do not reach so low.",
        "median_mw": "The forecast's median.",
        "p90_mw": "The forecast's 0.9 quantile. Null if its levels do not reach so high.",
    },
    "observations": {
        "run": "live, or a replay's name.",
        "farm_id": "The farm or portfolio.",
        "period_start": "The start of the period.",
        "metered_mw": "Mean power, as metered.",
        "corrected_mw": "What could have been delivered without instructions. Forecasts are scored against this.",
        "capacity_mw": "The capacity in use then, declared or learned.",
        "revision": "How often the outcome has been revised.",
    },
}


def upgrade() -> None:
    connection = op.get_bind()
    connection.exec_driver_sql(CHANGES)
    for relation, comments in COMMENTS.items():
        for column, text in comments.items():
            connection.exec_driver_sql(f"COMMENT ON COLUMN galecast.{relation}.{column} IS $${text}$$")
