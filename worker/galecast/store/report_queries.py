"""What only the report asks. `farms` of None is all of them."""

import polars as pl
from sqlalchemy import Engine

from galecast.store.queries import CHOSEN, frame


def span(engine: Engine, run: str, farms: list[str] | None) -> pl.DataFrame:
    """One row: the first and last days that have scores, and the length of a period."""
    query = f"""
        SELECT min(day_start) AS first, max(day_start) AS last,
               (SELECT max(period_seconds) / 60 FROM galecast.layouts) AS minutes
        FROM galecast.day_scores WHERE {CHOSEN}
    """
    return frame(engine, query, run=run, farms=farms)


def attention(engine: Engine, run: str, farms: list[str] | None) -> pl.DataFrame:
    """The farms that need attention, and those with the passing flags that the view farm_attention leaves out."""
    query = f"""
        SELECT farm_id, reason, model, value, step, source, member_id FROM galecast.farm_attention WHERE {CHOSEN}
        UNION
        SELECT farm_id, 'awaiting_actions', NULL, NULL, NULL, NULL, NULL FROM galecast.latest_forecasts
        WHERE {CHOSEN} AND step = 1 AND 'awaiting_actions' = ANY(flags)
        ORDER BY 1, 2, 3, 6, 7
    """
    return frame(engine, query, run=run, farms=farms)


def input_times(engine: Engine, farms: list[str] | None) -> pl.DataFrame:
    """When each live farm's newest reading ended and its newest run came. A portfolio has its members' oldest."""
    query = """
        WITH of_farms AS (
            SELECT farm_id,
                   newest + (SELECT max(period_seconds) FROM galecast.layouts) * interval '1 second' AS reading,
                   (SELECT to_timestamp(max(newest_run)) FROM galecast.source_states s
                    WHERE s.run = c.run AND s.farm_id = c.farm_id AND NOT is_on_trial) AS run
            FROM galecast.checkpoints c WHERE run = 'live'
        )
        SELECT * FROM (
            TABLE of_farms
            UNION ALL
            SELECT portfolio_id, min(reading), min(f.run)
            FROM galecast.memberships m JOIN of_farms f USING (farm_id) WHERE m.run = 'live' GROUP BY 1
        ) AS found WHERE CAST(:farms AS text[]) IS NULL OR farm_id = ANY(:farms)
    """
    return frame(engine, query, farms=farms)


def calibration(engine: Engine, run: str, steps: list[int], farms: list[str]) -> pl.DataFrame:
    query = f"""
        SELECT model, step, level, sum(below[step][i]::float8) / sum(counts[step]) AS observed_share
        FROM galecast.day_scores, unnest(CAST(:steps AS integer[])) AS step,
             unnest(levels) WITH ORDINALITY AS l (level, i)
        WHERE {CHOSEN} AND counts[step] > 0
        GROUP BY 1, 2, 3 ORDER BY 1, 2, 3
    """
    return frame(engine, query, run=run, steps=steps, farms=farms)


def cut_in_crps(engine: Engine, run: str, farms: list[str], steps: list[int], model: str, against: str) -> pl.DataFrame:
    """How much lower one model's CRPS is than another's, by step, as a mean over farms.

    Only days on which both models have as many scores are compared.
    """
    query = f"""
        WITH totals AS NOT MATERIALIZED (
            SELECT farm_id, model, day_start, step, n, crps FROM galecast.step_totals
            WHERE {CHOSEN} AND step = ANY(CAST(:steps AS bigint[])) AND model IN (:model, :against)
        ), days AS (
            SELECT farm_id, step, sum(crps) FILTER (WHERE model = :model) AS ours,
                   sum(crps) FILTER (WHERE model = :against) AS theirs
            FROM totals GROUP BY farm_id, step, day_start HAVING count(*) = 2 AND min(n) = max(n)
        ), farms AS (
            SELECT step, 1 - sum(ours) / nullif(sum(theirs), 0) AS cut FROM days GROUP BY farm_id, step
        )
        SELECT step, avg(cut) AS cut FROM farms GROUP BY step ORDER BY step
    """
    return frame(engine, query, run=run, farms=farms, steps=steps, model=model, against=against)


def energy(engine: Engine, run: str, farms: list[str] | None, hours: float) -> pl.DataFrame:
    """The metered and the corrected energy, over the observations that are still kept and have a metered value."""
    query = f"""
        SELECT farm_id, sum(metered_mw) * :hours AS metered_mwh, sum(corrected_mw) * :hours AS corrected_mwh
        FROM galecast.observations WHERE {CHOSEN} AND metered_mw IS NOT NULL
        GROUP BY farm_id ORDER BY farm_id
    """
    return frame(engine, query, run=run, farms=farms, hours=hours)


def recent(engine: Engine, run: str, farm_id: str, model: str, periods: int) -> pl.DataFrame:
    """A row for each of the farm's last periods, with nulls in a gap: its outcome, and the step 1 forecast of it."""
    query = """
        SELECT t.period_start, o.metered_mw, o.corrected_mw, s.p10_mw, s.median_mw, s.p90_mw
        FROM galecast.scored_farms f
             CROSS JOIN generate_series(f.newest - :periods * f.period_seconds * interval '1 second', f.newest,
                                        f.period_seconds * interval '1 second') AS t (period_start)
             LEFT JOIN galecast.observations o USING (run, farm_id, period_start)
             LEFT JOIN LATERAL (
                 SELECT p10_mw, median_mw, p90_mw FROM galecast.scores
                 WHERE run = f.run AND farm_id = f.farm_id AND period_start = t.period_start
                   AND model = :model AND step = 1 OFFSET 0
             ) s ON true
        WHERE f.run = :run AND f.farm_id = :farm ORDER BY 1
    """
    return frame(engine, query, run=run, farm=farm_id, model=model, periods=periods)
