"""The worker's contract, on real Kafka and PostgreSQL."""

import itertools
import json
import random
import time
from collections import Counter
from datetime import UTC, datetime, timedelta
from unittest.mock import Mock

import polars as pl
import psycopg
import pytest
from confluent_kafka import OFFSET_INVALID, Consumer, Producer, TopicPartition
from confluent_kafka.admin import ConfigResource
from prometheus_client import REGISTRY

from galecast.jobs.replay import Replay
from galecast.jobs.replay_options import Options
from galecast.services import loop, metrics
from galecast.services.forecaster import Forecaster
from galecast.stream.merge import Merge
from galecast.wire.records import key_hash
from tests.data import FIRST, action, at, fleet, reading, untidy


def test_a_plain_producer_and_subscriber_get_a_forecast_and_its_score(new_site):
    site = new_site(init=False)
    site.cli("init")
    site.cli("init")
    servers, prefix = {"bootstrap.servers": site.env["GALECAST_KAFKA_BOOTSTRAP_SERVERS"]}, site.name
    now = datetime.fromtimestamp(time.time() // 1800 * 1800, UTC)
    producer = Producer({**servers, "partitioner": "murmur2_random"})
    for topic, start, fields in (
        ("balancing", now - timedelta(minutes=30), {"side": "bid", "volume_mwh": -28.0, "action_id": "5001"}),
        ("balancing", now - timedelta(minutes=30), {"side": "offer", "volume_mwh": 9.0}),
        ("metering", now - timedelta(minutes=30), {"power_mw": 62.0, "capacity_mw": 130.0}),
        ("metering", now, {"power_mw": 97.0}),
    ):
        producer.produce(
            f"{prefix}.{topic}",
            json.dumps({"farm_id": "T_EX-1", "period_start": start.isoformat(), **fields}),
            "T_EX-1",
        )
        producer.flush()
    site.cli("run", "--exit-at-end")
    site.cli("score", "--exit-at-end")

    consumer = Consumer({**servers, "group.id": "desk", "auto.offset.reset": "earliest"})
    consumer.subscribe([f"{prefix}.forecasts", f"{prefix}.observations"])
    messages = [json.loads(message.value()) for message in consumer.consume(4, 30)]
    consumer.close()
    assert [(m["metered_mw"], m["corrected_mw"]) for m in messages if "metered_mw" in m] == [(62, 100), (97, 97)]
    forecast = next(m for m in messages if "steps" in m)
    assert (forecast["model"], forecast["warming_up"], forecast["capacity_mw"]) == ("online-quantile", True, 130)
    assert [step["step"] for step in forecast["steps"]] == list(range(1, 13))
    assert forecast["steps"][0]["quantiles_mw"][forecast["levels"].index(0.5)] == pytest.approx(100, abs=8)
    with psycopg.connect(site.env["GALECAST_DATABASE_URL"]) as connection:
        rows = connection.execute(
            "SELECT model, period_start, observed_mw, crps, issued_at FROM galecast.scores"
        ).fetchall()
    assert sorted(row[0] for row in rows) == ["bayes-nu", "current", "online-quantile", "persistence"]
    # The second reading came before its period had ended, so it revised the current forecast of that period.
    revised = site.read(site.topics.current)[-1]
    for model, start, observed, crps, issued_at in rows:
        scored = revised if model == "current" else forecast
        assert (start, observed, issued_at) == (now, 97, datetime.fromisoformat(scored["issued_at"]))
        assert 0 < crps < 0.1


def test_late_repeated_and_reordered_input_ends_in_the_clean_state(new_site):
    clean, messy, rng = new_site(steps=2), new_site(steps=2, batch_size=50), random.Random(0)
    final = [action("F1", i, -3.0) for i in range(20, 200, 30)] + [{**m, "revision": 1} for m in fleet(2, 200)]
    stale = [{**m, "revision": 0, "power_mw": 1.0} for m in final[10::9]]
    shuffled = sorted(
        final + final[::4] + stale,
        key=lambda m: datetime.fromisoformat(m["period_start"]).timestamp() / 1800 + rng.uniform(0, 60),
    )
    clean.process(final)
    messy.process(shuffled)
    assert len(clean.state()) == 6 and messy.state() == clean.state()
    assert messy.rows("latest_forecasts", without=["issued_at", "revision"]) == clean.rows(
        "latest_forecasts", without=["issued_at", "revision"]
    )
    assert not messy.dead_letters()


def test_live_replay_and_backtest_agree(new_site, tmp_path):
    site = new_site(steps=3, batch_size=70)
    messages = [m for m in fleet(3, 260) if m["period_start"] != at(150)]
    actions = [action("F0", i, -2.5, action_id=name) for i in (30, 170) for name in "ab"]
    pl.DataFrame(messages).write_csv(tmp_path / "metering.csv")
    pl.DataFrame(actions).write_ndjson(tmp_path / "balancing.jsonl")
    site.cli("ingest", tmp_path)
    site.run()
    site.score()
    models = [word for model in site.settings.models for word in ("--model", model)]
    site.cli("backtest", tmp_path, *models, "--out", tmp_path / "out")
    live = {
        (f["farm_id"], f["model"], datetime.fromisoformat(step["period_start"]), step["step"]): tuple(
            step["quantiles_mw"]
        )
        for f in site.read(site.topics.forecasts) + site.read(site.topics.shadow)
        for step in f["steps"]
    }
    assert len(live) == 3 * 259 * 3 * 3
    assert {row[:4]: row[4:-6] for row in pl.read_parquet(tmp_path / "out/forecasts.parquet").iter_rows()} == live
    Replay(site.kafka, site.engine, "again", Options(order="hindsight")).run()
    assert site.rows("scores", "again") == site.rows("scores")


def test_a_replay_reproduces_live_on_untidy_input(new_site):
    site, messages = new_site(steps=3, batch_size=40), untidy(4, 220)
    site.process(messages[:500])
    site.process(messages[500:])
    site.configure(batch_size=333)
    Replay(site.kafka, site.engine, "again", Options()).run()
    for relation in ("scores", "daily_scores", "rolling_crps", "reliability", "latest_forecasts", "farm_state"):
        assert site.rows(relation, "again") == site.rows(relation) != []


def test_bad_records_become_dead_letters_and_the_stream_goes_on(site):
    good = reading("F", 5, 10.0)
    bad = [
        ("malformed", b"F", b"{not json"),
        ("malformed", b"F", b"\xff\xfe"),
        ("deleted", b"F", {**good, "__deleted": "true"}),
        ("malformed", b"F", {**good, "power_mw": float("nan")}),
        ("invalid", b"F", {**good, "power_mw": "ten"}),
        ("invalid", b"F", {**good, "period_start": "2024-01-01T00:00:00"}),
        ("invalid", b"F", {**good, "capacity_mw": -1}),
        ("invalid", b"F\0", {**good, "farm_id": "F\0"}),
        ("invalid", b"F" * 201, {**good, "farm_id": "F" * 201}),
        ("off_grid", b"F", {**good, "period_start": "2024-01-01T00:10:00Z"}),
        ("in_future", b"F", {**good, "period_start": "2099-01-01T00:00:00Z"}),
        ("key_mismatch", b"G", good),
        ("key_mismatch", None, good),
        ("oversized", b"F", {**good, "note": "x" * 70_000}),
        ("oversized", b"F", random.Random(0).randbytes(1_040_000)),
    ]
    bad = [(reason, key, json.dumps(v).encode() if isinstance(v, dict) else v) for reason, key, v in bad]
    producer, home = site.producer(**{"message.max.bytes": 1_048_000, "batch.num.messages": 1}), key_hash(b"F") % 3
    for _, key, value in bad:
        producer.produce(site.topics.by_kind["metering"], value, key, home)
    producer.flush()
    site.send([good])
    site.run()
    letters = site.dead_letters()
    assert [(x["reason"], x["key"], x["value"]) for x in letters[:-1]] == bad[:-1]
    assert [(x["topic"], x["partition"], x["offset"]) for x in letters] == [
        (site.topics.by_kind["metering"], str(home), str(i)) for i in range(15)
    ]
    assert all(x["detail"] for x in letters)
    assert letters[-1]["truncated"] == "true" and bad[-1][2].startswith(letters[-1]["value"])
    assert [f["origin"] for f in site.read(site.topics.forecasts)] == [at(5)]


def test_a_misplaced_record_is_reported_and_can_be_resubmitted(site):
    farms = [f"F{i}" for i in range(9)]
    site.send([reading(farm, 0, 10.0) for farm in farms])
    producer = Producer({"bootstrap.servers": site.stack.kafka.address})
    for farm in farms:
        producer.produce(site.topics.by_kind["balancing"], json.dumps(action(farm, 0, -5.0)), farm)
    producer.flush()
    site.run()
    letters = site.dead_letters()
    assert letters and all(
        x["reason"] == "wrong_partition" and "partitioner=murmur2_random" in x["detail"] for x in letters
    )
    listed = site.cli("dead-letters", "list", "--json", "--reason", "wrong_partition").stdout.splitlines()
    assert sorted(json.loads(line)["value"].encode() for line in listed) == sorted(x["value"] for x in letters)
    assert f"Resubmitted {len(letters)}." in site.cli("dead-letters", "resubmit", "--reason", "wrong_partition").stdout
    site.run()
    assert {o["farm_id"]: o["corrected_mw"] for o in site.read(site.topics.observations)} == dict.fromkeys(farms, 20.0)


@pytest.mark.long
def test_a_backlog_is_merged_by_arrival_time_even_when_partitions_are_paused(new_site, monkeypatch):
    monkeypatch.setattr("galecast.stream.merge.BUFFER_BYTES", 0)
    monkeypatch.setattr("galecast.stream.merge.MIN_PARTITION_BYTES", 8000)
    site = new_site(steps=1, partitions=1, batch_size=100)
    early = [action("F0", i, -1.0) for i in range(0, 400, 2)]
    site.send([*early, *fleet(1, 400), action("F0", 399, -1.0), *fleet(1, 300, start=400)])
    site.run()
    observations = site.read(site.topics.observations)
    assert [o["period_start"] for o in observations] == [at(i) for i in [*range(400), *range(399, 700)]]
    assert [round(o["corrected_mw"] - o["metered_mw"]) for o in observations[:401]] == [2, 0] * 200 + [2]


@pytest.mark.long
def test_a_partition_without_a_leader_is_not_taken_to_be_at_its_end(site, monkeypatch):
    """`make faults` meets this for real, now and then, when a frozen broker wakes."""
    site.send([*fleet(1, 20), action("F0", 5, -1.0)])
    ask, take, fetching = site.kafka.admin.list_offsets, Merge.add, []

    def leaderless_once(*arguments, **options):
        replies = ask(*arguments, **options)
        for reply in replies.values() if fetching else ():
            reply.result().offset = OFFSET_INVALID
        return replies

    monkeypatch.setattr(Merge, "add", lambda *arguments: fetching.append(take(*arguments)))
    monkeypatch.setattr(site.kafka.admin, "list_offsets", leaderless_once)  # The retry has a new client.
    retries = REGISTRY.get_sample_value("galecast_retries_total")
    site.run()
    assert [o["revision"] for o in site.read(site.topics.observations)] == [0] * 20 + [1]
    assert REGISTRY.get_sample_value("galecast_retries_total") == retries + 1


@pytest.mark.long
def test_a_broker_that_dies_while_partitions_are_assigned_is_waited_for(new_site, monkeypatch):
    site = new_site(timeout_seconds=2)
    site.send(fleet(1, 3))
    broker, ask, calls = site.stack.kafka, site.kafka.committed, itertools.count()

    def die_once(*arguments):
        if next(calls) == 0:
            broker.stop()
        return ask(*arguments)  # In no `try`: Python would mend the half-made exception that is the trouble.

    def restart(*_):
        if not broker.running:
            broker.start()

    monkeypatch.setattr(site.kafka, "committed", die_once)
    monkeypatch.setattr(metrics.RETRIES, "inc", restart)
    try:
        site.run()
    finally:
        restart()
    assert len(site.read(site.topics.forecasts)) == 3


def test_an_idle_service_leaves_the_broker_alone(site, monkeypatch):
    monkeypatch.setattr(loop, "IDLE_CHECK_SECONDS", 3600)
    monkeypatch.setattr(site.kafka, "ends", Mock(wraps=site.kafka.ends))
    worker, asked = loop.Loop(site.kafka, site.engine, Forecaster(site.settings, site.engine)), []

    def beat():
        if worker.health.ready:
            asked.append(site.kafka.ends.call_count)
        if len(asked) == 6:
            worker.stopping.set()

    monkeypatch.setattr(worker.health, "beat", beat)
    worker.run()
    assert asked[0] == asked[-1] > 0


def test_a_flood_of_late_actions_does_not_go_ahead_of_a_quiet_partition(new_site, monkeypatch):
    monkeypatch.setattr("galecast.services.forecaster.BATCH_REVISIONS", 40)
    site = new_site(steps=1)
    quiet = next(f"F{i}" for i in range(12) if key_hash(b"F%d" % i) % 3 == 2)
    flooded = [f"F{i}" for i in range(12) if key_hash(b"F%d" % i) % 3 != 2]
    site.process(fleet(12, 50))
    site.send([action(farm, i, -1.0, action_id=name) for name in "ab" for i in range(48) for farm in flooded])
    worker, batches = Forecaster(site.settings, site.engine), []

    def count_batch(taken, outgoing):
        if taken:
            batches.append(Counter(partition for _, partition in taken.elements()))
        if taken and len(batches) in (2, 3):  # The second time, the quiet partition has just had its turn.
            site.send([reading(quiet, 50 + len(batches), 5.0)])

    def fetch_all(self, consumer, wait, fetch=loop.Loop._fetch):
        """So that what is tested is the order of turns, and not how soon the broker answers."""
        fetch(self, consumer, wait)
        while self._assignment and self._assignment.merge.fetched()[0] != site.kafka.ends(
            self._assignment.merge.buffers
        ):
            fetch(self, consumer, 0.05)

    monkeypatch.setattr(metrics, "count_batch", count_batch)
    monkeypatch.setattr(loop.Loop, "_fetch", fetch_all)
    loop.Loop(site.kafka, site.engine, worker).run(exit_at_end=True)
    assert max(sum(batch.values()) for batch in batches) <= 41
    assert [number for number, batch in enumerate(batches) if 2 in batch] == [2, 3]


def test_a_metering_backlog_with_an_idle_balancing_topic_does_not_stall_a_restart(site):
    site.process([action("F0", 0, -1.0), *fleet(3, 5)])
    site.process(fleet(3, 200, start=5))
    assert len(site.read(site.topics.forecasts)) == 3 * 205


def test_topics_that_end_in_markers_or_are_empty_above_zero_finish(site):
    site.send([action(f"F{i}", 0, -1.0) for i in range(9)])
    for reply in site.kafka.admin.delete_records(
        [TopicPartition(site.topics.by_kind["balancing"], p, -1) for p in range(3)]
    ).values():
        reply.result()
    producer = site.producer(**{"transactional.id": site.name})
    producer.init_transactions()
    for index, finish in (
        (0, producer.commit_transaction),
        (1, producer.commit_transaction),
        (2, producer.abort_transaction),
    ):
        producer.begin_transaction()
        producer.produce(site.topics.by_kind["metering"], json.dumps(reading("F0", index, 5.0)), "F0")
        producer.flush()
        finish()
    site.run()
    Replay(site.kafka, site.engine, "r", Options()).run()
    assert [o["corrected_mw"] for o in site.read(site.topics.observations)] == [5, 5]
    assert site.state("r") == site.state()


def test_old_history_is_stamped_on_arrival_and_kept(site):
    producer = site.producer()
    producer.produce(
        site.topics.by_kind["metering"], json.dumps(reading("F", 0, 1.0)), "F", timestamp=FIRST * 1_800_000
    )
    producer.flush()
    assert site.records(site.topics.by_kind["metering"])[0].timestamp()[1] == pytest.approx(
        time.time() * 1000, abs=60_000
    )
    for reply in site.kafka.admin.describe_configs(
        [ConfigResource("topic", name) for name in site.topics.required_inputs]
    ).values():
        assert reply.result()["retention.ms"].value == "-1"


@pytest.mark.parametrize("delivery", ["exactly-once", "at-least-once"])
def test_a_full_producer_queue_waits(new_site, delivery):
    site = new_site(steps=1, delivery=delivery, kafka_properties={"queue.buffering.max.messages": "20"})
    site.process(fleet(3, 60))
    assert len(site.read(site.topics.forecasts)) == 180 and len(site.read(site.topics.shadow)) == 360


def test_changing_the_published_model_keeps_what_the_shadow_learned(new_site):
    switched, steady = new_site(steps=1), new_site(steps=1, model="bayes-nu")
    switched.process(fleet(1, 200))
    switched.configure(model="bayes-nu")
    switched.process(fleet(1, 1, start=200))
    steady.process(fleet(1, 201))
    ours, theirs = (site.read(site.topics.forecasts)[-1] for site in (switched, steady))
    assert (ours["model"], ours["warming_up"], ours["steps"]) == ("bayes-nu", False, theirs["steps"])
    assert switched.state() == steady.state()


def test_farms_beyond_the_limit_are_refused_across_restarts(new_site):
    site = new_site(partitions=1, max_farms_per_partition=2)
    site.process(fleet(2, 1))
    site.process(fleet(3, 1, start=1))
    assert [(x["key"], x["reason"]) for x in site.dead_letters()] == [(b"F2", "too_many_farms")]


def test_awkward_farm_ids_stay_text(site, tmp_path):
    name = 'Môr\'); DROP TABLE x; -- %s :a <script>alert(1)</script> [/bold] $x^$ \\ "q"'
    site.process([{**m, "farm_id": name} for m in fleet(1, 30)])
    for relation in ("scores", "farm_state", "latest_forecasts", "rolling_crps"):
        assert site.sql(f"SELECT DISTINCT farm_id FROM galecast.{relation}") == [(name,)]
    assert name in site.cli("scores", "--farm", name).stdout
    site.cli("report", "--out", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "<script>alert" not in page and "&lt;script&gt;" in page and page.count("data:image/png") == 5
