"""The current forecast on real servers: what is published, kept, scored, replayed and backtested."""

import json
import time
from datetime import datetime

import polars as pl
import psycopg
import pytest

import galecast
from galecast.services.layout import verify_layout
from galecast.services.roles import Role
from galecast.stream.topics import read_configs
from tests.data import FIRST, at, notice, outlook, reading
from tests.integration.test_day_ahead import messages, until_now
from tests.site import KINDS_BY_FIELD

ANY_TIMESTAMP = {"message_timestamp_after_max_ms": 2**63 - 1}  # As before Kafka 4.


def with_own_timestamps(new_site, **options):
    site = new_site(init=False, **options)
    for topic in site.topics.by_kind.values():
        site.create_topic(topic, retention_ms=-1, message_timestamp_type="CreateTime", **ANY_TIMESTAMP)
    site.init()
    return site


def send_as_if_live(site, sent):
    """Send each message with the time at which it would have come."""
    producer = site.producer()
    for message in sorted(sent, key=arrival):
        kind = next((kind for field, kind in KINDS_BY_FIELD.items() if field in message), "metering")
        topic, value = site.topics.by_kind[kind], json.dumps(message)
        producer.produce(topic, value, message["farm_id"], timestamp=1000 * arrival(message))
    assert producer.flush(60) == 0


def arrival(message):
    time_given = datetime.fromisoformat(message.get("available_at") or message["period_start"])
    return int(time_given.timestamp()) + 1800 * ("period_start" in message)


def kept(site, farm_id, moment):
    query = "SELECT * FROM galecast.forecasts_as_of(%s::timestamptz) WHERE farm_id = %s ORDER BY step"
    return site.sql(query, moment, farm_id)


def test_what_is_published_kept_scored_replayed_and_backtested_agrees(new_site):
    site = with_own_timestamps(new_site)
    # B is so large that its quantiles need more than two bytes in the archive. It has no outlooks, and a gap.
    of_b = [reading("B", i, 4000.0 + 90 * (i % 37)) for i in range(130) if i != 120]
    sent = [*messages("A", 130), *of_b, notice("A", 110, 115, 140, 60.0), notice("B", 121, 121, 125, 3000.0)]
    send_as_if_live(site, sent)
    site.run()
    published = {(each["farm_id"], each["origin"]): each for each in site.read(site.topics.current)}
    assert len(published) == 260 and {len(each["steps"]) for each in published.values()} == {12, 96}
    assert read_configs(site.kafka, [site.topics.current])[site.topics.current]["cleanup.policy"] == "compact"

    for farm_id, index in (("A", 60), ("A", 112), ("B", 120), ("B", 129)):
        message = published[farm_id, at(index)]
        rows, shared = kept(site, farm_id, message["issued_at"]), set(message["flags"]) - {"outage"}
        assert [(row.quantiles_mw, row.mean_mw, row.model, set(row.flags)) for row in rows] == [
            (step["quantiles_mw"], step["mean_mw"], step["model"], {*shared, *step["flags"]})
            for step in message["steps"]
        ]
        assert rows[0].period_start == datetime.fromisoformat(at(index + 1)) and rows[0].run == "live"
    assert [row.step for row in kept(site, "B", at(135))] == list(range(6, 13)) and not kept(site, "A", at(0))

    assert site.topics.current not in Role.of("score", site.settings, verify_layout(site.engine, site.kafka)).reads
    site.score()
    query = "SELECT farm_id, period_start, step, median_mw FROM galecast.scores WHERE model = 'current'"
    scored = {(row.farm_id, row.period_start, row.step): row.median_mw for row in site.sql(query)}
    steps = {
        (farm_id, datetime.fromisoformat(step["period_start"]), step["step"]): step
        for (farm_id, _), message in published.items()
        for step in message["steps"]
    }
    metered = {(each["farm_id"], datetime.fromisoformat(each["period_start"])) for each in sent if "power_mw" in each}
    medians = {key: step["quantiles_mw"][11] for key, step in steps.items() if key[:2] in metered}
    assert scored == pytest.approx(medians, rel=1e-6)

    site.cli("replay", "--run", "again")
    assert site.rows("scores", "again") == site.rows("scores") and "current" in site.cli("scores").stdout

    points = [{**each, **point} for each in sent for point in each.get("points", ())]
    spans = [{**each, **span} for each in sent for span in each.get("spans", ())]
    frames = {"outlooks": pl.DataFrame(points).drop("points"), "outages": pl.DataFrame(spans).drop("spans")}
    readings = pl.DataFrame([each for each in sent if "power_mw" in each])
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GALECAST_TRAINING_DAYS", "2")
        result = galecast.backtest(readings, models="current", values="interval", **frames)
    columns = "farm_id", "period_start", "step", "q0.5", "mean_mw"
    backtested = {row[:3]: row[3:] for row in result.forecasts.select(columns).iter_rows()}
    assert backtested == {key: (step["quantiles_mw"][11], step["mean_mw"]) for key, step in steps.items()}
    in_outage = result.forecasts.filter(pl.col("flags").list.contains("outage"))
    assert len(in_outage) == sum("outage" in step["flags"] for step in steps.values()) > 0
    query = "SELECT crps, skill FROM galecast.rolling_crps WHERE (run, model, step, window_days) = %s ORDER BY farm_id"
    for step in (1, 12):
        live = site.sql(query % f"('live', 'current', {step}, 30)")
        ours = result.scores.filter(step=step).select("crps", "skill").rows()
        assert [*live[0], *live[1]] == pytest.approx([*ours[0], *ours[1]], abs=1e-5)


def test_a_replay_in_hindsight_issues_it_for_history_that_was_loaded_in_bulk(site):
    site.process(messages("A", 40))
    assert not site.read(site.topics.current)
    site.cli("replay", "--run", "then", "--order", "hindsight", "--model", "current")
    query = "SELECT count(*), bool_and(on_time) FROM galecast.scores WHERE model = 'current' AND step = 1"
    assert site.sql(query) == [(39, True)]


def test_retention_counts_back_from_each_farms_newest_forecast(new_site):
    site = with_own_timestamps(new_site, forecast_retention_days=1, steps=2)
    send_as_if_live(site, [reading(farm, i, 9.0 + i % 7) for farm, end in (("A", 100), ("B", 10)) for i in range(end)])
    site.run()
    assert site.sql("SELECT farm_id, count(*) FROM galecast.archive GROUP BY 1 ORDER BY 1") == [("A", 49), ("B", 10)]
    with psycopg.connect(site.url) as connection:
        connection.execute("SET ROLE galecast_analyst")
        assert len(connection.execute("SELECT * FROM galecast.forecasts_as_of(%s)", [at(99)]).fetchall()) == 2


def test_records_that_are_not_galecasts_own_or_would_move_its_clock_are_dead_letters(new_site):
    site = with_own_timestamps(new_site)
    shift, producer = until_now(20), site.producer()
    send_as_if_live(site, messages("A", 20, shift))
    ahead = json.dumps(outlook("A", shift + 200, [9.0] * 100))
    producer.produce(site.topics.by_kind["outlooks"], ahead, "A", timestamp=(FIRST + shift + 200) * 1_800_000)
    producer.produce(site.topics.rerouted, json.dumps({"refined": {"farm_id": "A", "packed": "kQE="}}), "A")
    producer.produce(site.topics.scorer_input, b"\x91\x01", "A")
    assert producer.flush(60) == 0
    site.run()
    site.score()
    assert sorted(letter["reason"] for letter in site.dead_letters()) == ["in_future", "malformed", "malformed"]
    assert datetime.fromisoformat(site.read(site.topics.current)[-1]["issued_at"]).timestamp() < time.time()
