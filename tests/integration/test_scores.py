"""The scorer and the SQL relations, against sums worked out separately."""

import json
import random
import re
from collections import defaultdict
from datetime import UTC, datetime, timedelta

import numpy as np
import psycopg
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from galecast.store import database, migrate, tables
from tests.commands import ROOT
from tests.data import FIRST, at, fleet

GRID = (np.arange(20_000) + 0.5) / 20_000


def forecast(origin, quantiles, revision=0, late=False, model="m", p_zero=0.0, capacity=100.0):
    step = {"step": 1, "period_start": at(origin + 1), "quantiles_mw": quantiles, "p_zero": p_zero, "p_full": 0.0}
    header = {"farm_id": "F", "model": model, "origin": at(origin), "revision": revision, "capacity_mw": capacity}
    return {
        **header,
        "issued_at": at(origin + 1 + late),
        "warming_up": False,
        "levels": [0.1, 0.5, 0.9],
        "steps": [step],
    }


def outcome(index, power, revision=0):
    return {
        "farm_id": "F",
        "period_start": at(index),
        "revision": revision,
        "metered_mw": power,
        "corrected_mw": power,
        "capacity_mw": 100.0,
    }


def publish(site, *messages):
    producer = site.producer()
    for message in messages:
        producer.produce(
            site.topics.forecasts if "steps" in message else site.topics.observations, json.dumps(message), "F"
        )
    producer.flush()
    site.score()


def point(value, origin, *arguments, **options):
    return forecast(origin, [value] * 3, *arguments, **options)


@pytest.mark.parametrize("seed", range(3))
def test_the_right_revision_is_scored_against_the_latest_outcome_in_any_order(new_site, seed):
    site = new_site(partitions=1)
    messages = [point(10.0, 0), point(20.0, 0, 1), point(30.0, 0, 2, late=True), outcome(1, 99.0), outcome(1, 25.0, 1)]
    messages += [point(40.0, 1, 0, late=True), point(50.0, 1, 1, late=True), outcome(2, 47.0)]
    random.Random(seed).shuffle(messages)
    for cut in (slice(3), slice(3, 5), slice(5, None)):
        publish(site, *messages[cut])
    rows = site.sql("SELECT revision, on_time, observed_mw, crps_mw, crps FROM galecast.scores ORDER BY period_start")
    assert rows == [(1, True, 25, 5, pytest.approx(0.05)), (0, False, 47, 7, pytest.approx(0.07))]
    assert site.sql("SELECT n, crps FROM galecast.daily_scores") == [(2, pytest.approx(0.06))]


def test_each_score_has_its_quantiles_and_time_however_its_row_is_stored(new_site):
    """Steps of one period that were issued a month apart, or revised, need the wider form."""
    site = new_site(partitions=1)

    def two_steps(origin, issued_at, revision=0):
        message = forecast(origin, [1.37, 2.5, 7.1], revision)
        return message | {"issued_at": issued_at, "steps": [*message["steps"], message["steps"][0] | {"step": 2}]}

    issues = {0: "2024-01-01T00:30:00.123Z", 1: "2024-01-01T01:00:59.999Z", 2: "2024-03-01T00:00:00.001Z"}
    publish(site, *(two_steps(*issue) for issue in issues.items()), outcome(2, 3.0), outcome(3, 3.0))
    query = """SELECT issued_at, on_time, revision, p10_mw, median_mw, p90_mw FROM galecast.scores
               ORDER BY period_start, step"""
    expected = [(datetime.fromisoformat(issues[origin]), origin < 2, 0, 1.37, 2.5, 7.1) for origin in (1, 0, 2, 1)]
    assert site.sql(query) == expected
    publish(site, two_steps(0, issues[0], 70_000), outcome(3, 4.0, 1) | {"metered_mw": 0.5})
    expected[1] = (*expected[1][:2], 70_000, *expected[1][3:])
    assert site.sql(query) == expected
    query = "SELECT metered_mw, corrected_mw, capacity_mw, revision FROM galecast.observations ORDER BY period_start"
    assert site.sql(query) == [(3, 3, 100, 0), (0.5, 4, 100, 1)]


def test_a_quantile_beyond_the_published_levels_is_null(site):
    publish(site, forecast(0, [1.0, 2.0, 6.0]) | {"levels": [0.25, 0.4, 0.8]}, outcome(1, 2.0))
    assert site.sql("SELECT p10_mw, median_mw, p90_mw FROM galecast.scores") == [(None, 3, None)]


def test_skill_appears_when_the_baseline_comes_in_a_later_batch(site):
    publish(site, point(10.0, 2), outcome(3, 12.0))
    publish(site, point(4.0, 2, model="persistence"))
    for view in ("daily_scores", "rolling_crps"):
        query = f"SELECT DISTINCT skill, skill_mw FROM galecast.{view} WHERE model = 'm'"
        assert site.sql(query) == [pytest.approx((0.75, 0.75))]


def test_clipping_zero_capacity_and_unpaired_periods(site):
    publish(
        site,
        *(point(50.0, 0, capacity=50.0), outcome(1, 80.0)),
        *(point(0.0, 1, capacity=0.0), outcome(2, 3.0)),
        *(point(10.0, 2), outcome(3, 12.0), point(4.0, 2, model="persistence")),
    )
    rows = site.sql("SELECT crps, crps_mw FROM galecast.scores WHERE model = 'm' ORDER BY period_start")
    assert rows == [(0, 30), (None, 3), (pytest.approx(0.02), 2)]
    rolling = site.sql("SELECT n, crps, skill FROM galecast.rolling_crps WHERE model = 'm'")
    assert rolling == [(2, pytest.approx(0.01), pytest.approx(0.75))] * 3


def test_ties_at_a_bound_are_spread_over_the_mass(new_site):
    site = new_site(levels=(0.1, 0.5, 0.9))
    publish(site, *(m for i in range(400) for m in (forecast(i, [0, 0, 9], p_zero=0.8), outcome(i + 1, -0.4))))
    pits = np.sort([row.pit for row in site.sql("SELECT pit FROM galecast.scores")])
    assert pits == pytest.approx(np.linspace(0, 0.8, 400), abs=0.07)
    rows = site.sql("SELECT level, n, observed_share FROM galecast.reliability WHERE window_days = 7 ORDER BY level")
    assert np.array(rows) == pytest.approx(np.array([(0.1, 336, 0.125), (0.5, 336, 0.625), (0.9, 336, 1)]))


def test_every_relation_agrees_with_the_published_messages(new_site):
    site = new_site(steps=2, batch_size=300, levels=(0.05, 0.3, 0.5, 0.95))
    site.process([m for m in fleet(1, 1530) if m["period_start"] != at(1500)])
    site.sql(f"ALTER DATABASE {site.name} SET timezone = 'Asia/Kolkata'")
    outcomes = {o["period_start"]: o["corrected_mw"] for o in site.read(site.topics.observations)}
    scores = {(r.model, r.period_start, r.step): r for r in site.sql("SELECT * FROM galecast.scores")}
    published = site.read(site.topics.forecasts) + site.read(site.topics.shadow)
    steps = [(f, step) for f in published for step in f["steps"] if step["period_start"] in outcomes]
    assert len(steps) == len(scores)
    for f, step in steps[::37]:
        miss = outcomes[step["period_start"]] - np.interp(GRID, f["levels"], step["quantiles_mw"])
        found = scores[f["model"], datetime.fromisoformat(step["period_start"]), step["step"]]
        assert found.crps_mw == pytest.approx(2 * np.mean(miss * (GRID - (miss < 0))), abs=1e-4)

    def window(row):
        edge = datetime.fromtimestamp((FIRST + 1529) * 1800, UTC) - timedelta(row.window_days)
        return [
            s
            for s in scores.values()
            if (s.model, s.step) == (row.model, row.step) and s.period_start > edge and s.crps is not None
        ]

    rolling = site.sql("SELECT * FROM galecast.rolling_crps")
    assert len(rolling) == 3 * 2 * 3
    for row in rolling:
        ours = [s.crps for s in window(row)]
        baseline = [scores["persistence", s.period_start, s.step].crps for s in window(row)]
        assert (row.n, row.crps, row.skill) == pytest.approx(
            (len(ours), np.mean(ours), 1 - sum(ours) / sum(baseline)), abs=1e-6
        )
    reliability = site.sql("SELECT * FROM galecast.reliability")
    assert len(reliability) == 3 * 2 * 4 * 2
    for row in reliability:
        shares = [np.interp(row.level + 1e-7, [s.pit_low, s.pit_high + 1e-9], [0, 1]) for s in window(row)]
        assert (row.n, row.observed_share) == pytest.approx((len(shares), np.mean(shares)), abs=1e-4)
    days = defaultdict(list)
    for s in (s for s in scores.values() if s.crps is not None):
        days[s.model, s.period_start.astimezone(UTC).date(), s.step].append(s.crps)
    found = {(r.model, r.day, r.step): (r.n, r.crps) for r in site.sql("SELECT * FROM galecast.daily_scores")}
    assert found == {key: pytest.approx((len(values), np.mean(values))) for key, values in days.items()}
    latest = site.sql("SELECT quantiles_mw FROM galecast.latest_forecasts ORDER BY step")
    assert [row.quantiles_mw for row in latest] == [
        s["quantiles_mw"] for s in site.read(site.topics.forecasts)[-1]["steps"]
    ]
    [state] = site.sql("SELECT * FROM galecast.farm_state WHERE model = 'bayes-nu'")
    assert (
        state.newest_period == datetime.fromisoformat(at(1529)) and len(state.theta) > 1 and state.sigma > 0 < state.nu
    )


def test_raw_scores_expire_but_never_for_one_outcome_and_daily_ones_stay(new_site):
    site = new_site(score_retention_days=31)
    publish(site, point(1.0, 0), outcome(1, 2.0), point(1.0, 1), outcome(2, 4.0))
    publish(site, point(1.0, 48 * 700), outcome(48 * 700 + 1, 2.0))
    assert len(site.rows("scores")) == 3
    publish(site, point(1.0, 48 * 701), outcome(48 * 701 + 1, 2.0))
    publish(site, point(1.0, 2), outcome(3, 90.0))
    assert len(site.rows("scores")) == len(site.rows("outcomes")) == len(site.rows("forecast_blocks")) == 2
    assert site.sql("SELECT n, crps_mw FROM galecast.daily_scores ORDER BY day") == [(2, 2), (1, 1), (1, 1)]


@pytest.mark.parametrize("batch_size", [2, 5000])
def test_a_steady_farm_keeps_exactly_its_retention(new_site, batch_size):
    site = new_site(score_retention_days=31, batch_size=batch_size)
    publish(site, *(m for day in range(40) for m in (point(1.0, 48 * day), outcome(48 * day + 1, 2.0))))
    assert site.sql("SELECT min(period_start) FROM galecast.scores") == [(datetime.fromisoformat(at(48 * 8 + 1)),)]
    assert (len(site.rows("observations")), len(site.rows("daily_scores"))) == (32, 40)


def test_an_outcome_from_the_future_is_a_dead_letter(site):
    publish(site, point(1.0, 0), {**outcome(1, 2.0), "period_start": "2099-01-01T00:00:00Z"})
    publish(site, outcome(1, 2.0))
    assert [letter["reason"] for letter in site.dead_letters()] == ["in_future"] and len(site.rows("scores")) == 1


def test_a_change_of_steps_keeps_the_scores(new_site):
    site = new_site(steps=2, model="persistence", shadow_models=())
    for steps, start in ((2, 0), (4, 10), (1, 20)):
        site.configure(steps=steps)
        site.process(fleet(1, 10, start))
    assert site.sql("SELECT step, n FROM galecast.daily_scores ORDER BY 1") == [(1, 29), (2, 20), (3, 10), (4, 10)]


def test_a_foreign_record_on_an_output_topic_is_a_dead_letter(site):
    publish(site, forecast(0, [1.0]), {"farm_id": "F"}, point(1.0, 0), outcome(1, 2.0))
    assert [letter["reason"] for letter in site.dead_letters()] == ["invalid"] * 2
    assert len(site.rows("scores")) == 1


def test_farms_that_need_attention(site):
    site.process(fleet(2, 700))
    assert site.sql("SELECT * FROM galecast.farm_attention WHERE reason <> 'stale'") == []
    publish(
        site,
        *(m for i in range(600) for m in (point(60.0, i), point(41.0, i, model="persistence"), outcome(i + 1, 40.0))),
    )
    site.sql(
        "UPDATE galecast.checkpoints SET models = regexp_replace(models, %s, %s) WHERE farm_id = 'F1'",
        '"nu":[0-9.]+',
        '"nu":9',
    )
    rows = site.sql(
        "SELECT farm_id, reason FROM galecast.farm_attention WHERE model = 'm' OR reason = 'nu_jump' ORDER BY 1, 2"
    )
    assert rows == [("F", "calibration_drift"), ("F", "skill_below_persistence"), ("F1", "nu_jump")]


@pytest.mark.parametrize(("second_step_error", "expected"), [(1.05, []), (2.0, [("skill_below_persistence", 2)])])
def test_with_hourly_periods_a_later_step_that_is_well_behind_persistence_is_listed(
    new_site, second_step_error, expected
):
    site = new_site(period_minutes=60)

    def hourly(model, origin, errors):
        steps = [point(40 + error, origin + 2 * step - 1)["steps"][0] | {"step": step} for step, error in errors]
        return point(0, origin, model=model) | {"steps": steps}

    forecasts = [hourly("m", i, [(1, 0.5), (2, second_step_error)]) for i in range(0, 240, 2)]
    forecasts += [hourly("persistence", i, [(1, 1.0), (2, 1.0)]) for i in range(0, 240, 2)]
    publish(site, *forecasts, *(outcome(i, 40.0) for i in range(0, 240, 2)))
    assert site.sql("SELECT reason, step FROM galecast.farm_attention") == expected


def rows_read(plan):
    """By the scans of an EXPLAIN ANALYZE plan."""
    own = plan["Actual Rows"] * plan["Actual Loops"] if plan.get("Relation Name") == "period_scores" else 0
    return own + sum(map(rows_read, plan.get("Plans", ())))


def test_rolling_crps_reads_no_old_scores_even_without_statistics(new_site):
    site = new_site(steps=2, partitions=1)
    site.sql("ALTER TABLE galecast.period_scores SET (autovacuum_enabled = false)")
    site.process(fleet(2, 440))
    [[[explained]]] = site.sql("EXPLAIN (ANALYZE, FORMAT JSON) SELECT * FROM galecast.rolling_crps WHERE run = 'live'")
    farms, windows, models, with_baseline = 2, 3, 3, 2
    assert 0 < rows_read(explained["Plan"]) <= farms * windows * 48 * models * with_baseline


def test_the_migrated_schema_is_the_declared_one_and_is_commented(site):
    assert ScriptDirectory(str(migrate.scripts())).get_current_head() == database.REVISION
    with site.engine.connect() as connection:
        context = MigrationContext.configure(
            connection, opts={"include_schemas": True, "version_table_schema": "galecast"}
        )
        changes = compare_metadata(context, tables.metadata)
        kinds = [each[0] for change in changes for each in (change if isinstance(change, list) else [change])]
        assert [kind for kind in kinds if "comment" not in kind] == [], changes
    columns = site.sql(
        """SELECT obj_description(c.oid) AS relation, col_description(c.oid, attnum) AS field
           FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
           WHERE relnamespace = 'galecast'::regnamespace AND relkind IN ('v', 'r') AND attnum > 0"""
    )
    assert len(columns) > 100 and all(column.relation and column.field for column in columns)


def test_analysts_can_read_the_views_and_nothing_else(site):
    site.process(fleet(1, 5))
    with psycopg.connect(site.url, autocommit=True) as connection:
        connection.execute("SET ROLE galecast_analyst")
        for view in (
            "scores",
            "daily_scores",
            "rolling_crps",
            "reliability",
            "latest_forecasts",
            "farm_state",
            "observations",
        ):
            assert connection.execute(f"SELECT * FROM galecast.{view}").fetchall()
        documented = re.findall(r"(?m)^\| \[?`(\w+)`", (ROOT / "docs/sql.md").read_text().split("## ")[1])
        assert "current_forecasts" in documented
        for view in documented:
            connection.execute(f"SELECT * FROM galecast.{view}")
        for statement in (
            "DELETE FROM galecast.period_scores",
            "SELECT * FROM galecast.progress",
            "SELECT * FROM galecast.step_scores",
            "CREATE TABLE galecast.x ()",
        ):
            with pytest.raises(psycopg.errors.InsufficientPrivilege):
                connection.execute(statement)
