"""The day-ahead model's baseline, and one current forecast for each farm and portfolio."""

from alembic import op

revision = "0011"
down_revision = "0010"

CHANGES = """
CREATE TABLE galecast.newest_forecasts (
    run text COLLATE "C", farm_id text COLLATE "C", model text COLLATE "C",
    origin timestamptz NOT NULL, forecast text NOT NULL,
    PRIMARY KEY (run, farm_id, model)
);
COMMENT ON TABLE galecast.newest_forecasts IS 'Internal: query the views.';

CREATE FUNCTION galecast.quantile_at(levels float8[], quantiles float8[], level float8) RETURNS float8
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN levels[width_bucket(level, levels)] = level THEN quantiles[width_bucket(level, levels)]
            ELSE quantiles[width_bucket(level, levels)]
                 + (quantiles[width_bucket(level, levels) + 1] - quantiles[width_bucket(level, levels)])
                   * (level - levels[width_bucket(level, levels)])
                   / (levels[width_bucket(level, levels) + 1] - levels[width_bucket(level, levels)]) END;

-- An intraday forecast goes before the day-ahead one for six hours from its origin. That falls to two hours if its
-- model takes no outlooks, or if the meter has stopped and a newer run has come; and to none if the meter is broken.
CREATE VIEW galecast.current_forecasts AS
SELECT DISTINCT ON (run, farm_id, period_start)
       run, farm_id, period_start, model, origin, issued_at,
       galecast.quantile_at(levels, quantiles_mw, 0.1) AS p10_mw,
       galecast.quantile_at(levels, quantiles_mw, 0.5) AS median_mw,
       galecast.quantile_at(levels, quantiles_mw, 0.9) AS p90_mw,
       levels, quantiles_mw, flags, step, capacity_mw, warming_up
FROM (
    SELECT run, farm_id, f.*,
           max(f.origin) FILTER (WHERE f.model = 'day-ahead') OVER (PARTITION BY run, farm_id) AS day_ahead_origin
    FROM (SELECT run, farm_id, forecast FROM galecast.checkpoints WHERE run = 'live' AND forecast IS NOT NULL
          UNION ALL
          SELECT run, farm_id, forecast FROM galecast.newest_forecasts) newest,
         json_to_record(forecast::json) AS f (
             model text, origin timestamptz, issued_at timestamptz, capacity_mw float8, warming_up boolean,
             levels float8[], flags text[], steps json)
) forecasts,
     json_to_recordset(steps) AS s (step integer, period_start timestamptz, quantiles_mw float8[])
WHERE period_start > now() - (SELECT max(period_seconds) FROM galecast.layouts) * interval '1 second'
ORDER BY run, farm_id, period_start,
         CASE WHEN model = 'day-ahead' THEN 1
              WHEN flags && ARRAY['frozen', 'implausible'] THEN 2
              WHEN period_start - origin <= interval '2 hours' THEN 0
              WHEN model NOT IN ('online-quantile', 'fleet') OR day_ahead_origin > origin + interval '2 hours' THEN 2
              WHEN period_start - origin <= interval '6 hours' THEN 0
              ELSE 2 END,
         origin DESC, model = 'fleet' DESC;
COMMENT ON VIEW galecast.current_forecasts IS
    'One forecast for each farm or portfolio and each period that has not ended, from the best model that is fresh.';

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
         WHERE b.run = p.run AND b.farm_id = p.farm_id AND b.period_start = p.period_start
           AND b.model = CASE WHEN p.model IN ('day-ahead', 'climatology') THEN 'climatology' ELSE 'persistence' END
     ) baseline ON true,
     unnest(p.issued_after, p.issued_ms, p.revisions) WITH ORDINALITY AS s (after, issued, revised, step)
WHERE coalesce(p.numbers[step][2], p.marks[step][2]) <> 'NaN';
"""

SKILL = "1 - CRPS / the baseline's CRPS. The baseline is climatology for day-ahead, and otherwise persistence."
COMMENTS = {
    "newest_forecasts": dict.fromkeys(("run", "farm_id", "model", "origin", "forecast"), "Internal."),
    "daily_scores": {"skill": SKILL},
    "rolling_crps": {"skill": SKILL},
    "current_forecasts": {
        "run": "Always live.",
        "farm_id": "The farm or portfolio.",
        "period_start": "The start of the period that is forecast.",
        "model": "fleet, the published model or day-ahead.",
        "origin": "The period that the forecast's steps count from.",
        "issued_at": "When the input that caused the forecast reached Kafka.",
        "p10_mw": "The 0.1 quantile. Null if the levels do not reach so low.",
        "median_mw": "The median.",
        "p90_mw": "The 0.9 quantile. Null if the levels do not reach so high.",
        "levels": "The quantile levels.",
        "quantiles_mw": "The quantile at each level.",
        "flags": "Reasons to doubt the forecast. Empty when all is well.",
        "step": "How many periods after the origin this is.",
        "capacity_mw": "The capacity that the forecast was made under.",
        "warming_up": "Whether the model is still in its training period.",
    },
}


def upgrade() -> None:
    connection = op.get_bind()
    connection.exec_driver_sql(CHANGES)
    for relation, comments in COMMENTS.items():
        for column, text in comments.items():
            connection.exec_driver_sql(f"COMMENT ON COLUMN galecast.{relation}.{column} IS $${text}$$")
