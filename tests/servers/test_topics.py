"""Topics that a company already has, and records as its tools write them."""

import json
import random
import re
import time
from datetime import UTC, datetime

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from galecast.errors import GalecastError
from galecast.jobs.doctor import examine
from galecast.jobs.rebuild import Rebuild
from galecast.jobs.recover import recover
from galecast.jobs.replay import Replay
from galecast.jobs.replay_options import Options
from galecast.stream.topics import read_configs
from galecast.wire.records import key_hash
from tests.data import action, at, fleet, reading
from tests.dialects import DIALECTS, HEADER
from tests.site import wait_until


def config_of(site, topic):
    return read_configs(site.kafka, [topic])[topic]


def set_config(site, topic, name, value):
    entry = ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
    resource = ConfigResource("topic", topic, incremental_configs=[entry])
    site.kafka.admin.incremental_alter_configs([resource])[resource].result()
    wait_until(lambda: config_of(site, topic)[name] == value)


def produce(site, records, **config):
    """Each is the arguments of one call of `produce`."""
    producer = site.producer(**{"enable.idempotence": True, **config})
    for topic, value, key, options in records:
        producer.produce(topic, json.dumps(value) if isinstance(value, dict) else value, key, **options)
    assert producer.flush(60) == 0


@pytest.mark.parametrize("policy", ["compact", "compact,delete"])
def test_a_compacted_input_is_refused_by_init_and_at_start(new_site, policy):
    site = new_site(init=False)
    site.create_topic(site.topics.by_kind["metering"], cleanup_policy=policy)
    with pytest.raises(GalecastError, match=f"metering has cleanup.policy={policy}.*vanish.*--alter-topics"):
        site.init()
    assert site.topics.forecasts not in site.partition_counts()
    assert site.sql("SELECT to_regnamespace('galecast')") == [(None,)]
    site.init(alter_topics=True)
    site.run()
    set_config(site, site.topics.by_kind["balancing"], "cleanup.policy", policy)
    with pytest.raises(GalecastError, match=r"balancing has cleanup\.policy"):
        site.run()


def test_a_companys_own_topic_is_used_as_it_is_and_altered_only_when_asked(new_site):
    site = new_site(init=False)
    site.configure(metering_topic=(theirs := f"a-{site.name}-scada"))
    site.create_topic(theirs, partitions=2)
    before = config_of(site, theirs)
    done = site.cli("init")
    assert config_of(site, theirs) == before and before["retention.ms"] == "604800000"
    assert "Ready" not in done.stdout and f"{site.name}.metering" not in site.partition_counts()
    for need in (r"retention\.ms=604800000: older records", r"message\.timestamp\.type=CreateTime: the senders'"):
        assert re.search(f"{theirs} has {need}.*--alter-topics", done.stderr)

    site.send([reading("F", 0, 62.0), action("F", 0, -1)])
    site.process([{**message, "farm_id": "F"} for message in fleet(1, 9, start=1)])
    Replay(site.kafka, site.engine, "r", Options()).run()
    assert site.rows("scores", "r") == site.rows("scores") != []

    assert "Ready" in site.cli("init", "--alter-topics").stdout
    after = config_of(site, theirs)
    assert {name: after[name] for name in after if after[name] != before[name]} == {
        "retention.ms": "-1",
        "message.timestamp.type": "LogAppendTime",
    }


def test_switching_to_another_input_topic_is_a_stop_with_a_way_on(site):
    site.process(fleet(1, 5))
    site.configure(metering_topic=f"{site.name}-new")
    site.init()
    site.send(fleet(1, 5, start=5))
    with pytest.raises(GalecastError, match=r"another topic than .*-new.*galecast recover"):
        site.run()
    assert list(recover(site.kafka, site.engine, accept_loss=True))
    site.run()
    assert [f["origin"] for f in site.read(site.topics.forecasts)] == [at(i) for i in range(10)]
    with pytest.raises(GalecastError, match="rebuild --accept-loss"):
        Rebuild(site.kafka, site.engine).run()


def test_a_reading_from_the_future_with_a_timestamp_to_match_is_refused_then_and_in_later_replays(
    new_site, monkeypatch
):
    site = new_site(init=False, steps=1, score_retention_days=31)
    site.create_topic(site.topics.by_kind["metering"], retention_ms=-1, message_timestamp_after_max_ms=2**63 - 1)
    site.init()
    ahead = datetime.fromtimestamp((time.time() // 1800 + 2 * 365 * 48) * 1800, UTC)
    messages = [*fleet(1, 30), {**reading("F0", 0, 5.0), "period_start": ahead.isoformat()}, *fleet(1, 30, start=30)]
    times = [int(datetime.fromisoformat(message["period_start"]).timestamp() * 1000) for message in messages]
    produce(
        site,
        [(site.topics.by_kind["metering"], m, "F0", {"timestamp": t}) for m, t in zip(messages, times, strict=True)],
    )
    site.process([])
    assert [letter["reason"] for letter in site.dead_letters()] == ["in_future"]
    assert len(site.rows("scores")) == 59 * 4

    monkeypatch.setattr(time, "time", lambda: ahead.timestamp() + 86_400)
    Replay(site.kafka, site.engine, "r", Options()).run()
    assert site.rows("scores", "r") == site.rows("scores")


@pytest.mark.long
def test_rebuild_stops_when_history_is_gone_unless_told_to_accept_that(new_site):
    site = new_site(steps=1, partitions=1)
    site.process([reading("F0", 0, 5.0, capacity_mw=130.0), *fleet(1, 199, start=1)])
    site.kafka.admin.delete_records([topic_partition := TopicPartition(site.topics.by_kind["metering"], 0, 150)])[
        topic_partition
    ].result()
    trained = site.state()
    assert re.search("lost history.*'F0'.*--accept-loss", site.cli("rebuild", ok=False).stderr)
    assert site.state() == trained
    site.cli("rebuild", "--accept-loss")
    assert site.sql("SELECT DISTINCT capacity_mw, warming_up FROM galecast.farm_state") == [(130, True)]


def test_rebuild_does_not_miss_what_was_gone_before_galecast_came(new_site):
    site = new_site(init=False, steps=1)
    site.create_topic(site.topics.by_kind["metering"], partitions=1)
    site.send(fleet(1, 20))
    site.kafka.admin.delete_records([topic_partition := TopicPartition(site.topics.by_kind["metering"], 0, 10)])[
        topic_partition
    ].result()
    site.init()
    site.run()
    trained = site.state()
    assert Rebuild(site.kafka, site.engine).run() == ["F0"] and site.state() == trained


def test_an_open_transaction_upstream_shows_in_the_lag_and_in_status(new_site):
    site = new_site(partitions=1)
    producer = site.producer(**{"transactional.id": site.name})
    producer.init_transactions()
    producer.begin_transaction()
    producer.produce(site.topics.by_kind["metering"], json.dumps(reading("F", 0, 5.0)), "F")
    producer.flush()
    site.send(fleet(1, 4))
    worker = site.spawn("run")
    wait_until(lambda: f'topic="{site.topics.by_kind["metering"]}"}} 5.0' in site.probe(worker, "/metrics").text)
    assert (
        f"5 on {site.topics.by_kind['metering']} partition 0 wait behind a producer's open" in site.cli("status").stdout
    )
    producer.commit_transaction()
    wait_until(lambda: not site.lag("run"))
    assert len(site.read(site.topics.forecasts)) == 5


@pytest.mark.parametrize("delivery", ["exactly-once", "at-least-once"])
def test_dead_letters_are_cut_to_fit_their_topic(new_site, delivery):
    site = new_site(partitions=1, delivery=delivery)
    set_config(site, site.topics.dead_letters, "max.message.bytes", "256000")
    values = [random.Random(seed).randbytes(size) for seed, size in enumerate([300_000, *[60_000] * 10])]
    produce(site, [(site.topics.by_kind["metering"], value, "F", {}) for value in values])
    site.process(fleet(1, 1))
    large, *small = site.dead_letters()
    assert large["truncated"] == "true" and len(large["value"]) > 250_000 and values[0].startswith(large["value"])
    assert [letter["value"] for letter in small] == values[1:]
    assert len(site.read(site.topics.forecasts)) == 1


def test_forecasts_too_large_for_their_topic_name_the_setting_and_wait_under_one_transactional_id(
    new_site, monkeypatch
):
    monkeypatch.setattr("galecast.stream.failures.MAY_PASS", 1.0)
    site = new_site(partitions=1)
    set_config(site, site.topics.forecasts, "max.message.bytes", "500")
    site.send(fleet(1, 3))
    owners = set()
    monkeypatch.setattr(site.engine, "dispose", lambda: owners.update(site.sql("SELECT owner FROM galecast.progress")))
    with pytest.raises(GalecastError, match=r"Raise max\.message\.bytes"):
        site.run()
    assert len(owners | set(site.sql("SELECT owner FROM galecast.progress"))) == 1
    set_config(site, site.topics.forecasts, "max.message.bytes", "100000")
    site.run()
    assert len(site.read(site.topics.forecasts)) == 3


@pytest.mark.long
def test_every_dialect_is_taken_from_a_real_topic(new_site):
    plain, written = new_site(steps=1), new_site(steps=1)
    for form, site in enumerate((plain, written)):
        produce(
            site, [(site.topics.by_kind["metering"], pair[form], "F", {}) for pair in DIALECTS if "side" not in pair[0]]
        )
        produce(site, [(site.topics.by_kind["metering"], HEADER + b"\x02F\x80\x01", "F", {})])
        produce(
            site, [(site.topics.by_kind["balancing"], pair[form], "F", {}) for pair in DIALECTS if "side" in pair[0]]
        )
        site.run()
        [letter] = site.dead_letters()
        assert "Avro or Protobuf" in letter["detail"]
    assert [o["corrected_mw"] for o in written.read(written.topics.observations)] == [62.5, 118.5, 174.5]
    assert written.state() == plain.state()


def quoted(site, messages):
    keys = [b'"%s"', HEADER + b'"%s"', b'{"schema":{"type":"string"},"payload":"%s"}']
    return [
        (site.topics.by_kind["metering"], m, keys[int(m["farm_id"][1:]) % 3] % m["farm_id"].encode(), {})
        for m in messages
    ]


@pytest.mark.long
def test_keys_in_json_quotes_reach_their_farms_on_any_partition(new_site):
    site, plain = new_site(steps=2, batch_size=50), new_site(steps=2)
    actions = [action(f"F{farm}", 7, -3.0) for farm in range(9)]
    site.send(actions)
    produce(site, quoted(site, fleet(9, 30)))
    site.process([])
    plain.process([*actions, *fleet(9, 30)])
    assert 0 < len(site.records(site.topics.rerouted)) < len(site.records(site.topics.by_kind["metering"])) == 270
    assert not site.dead_letters() and site.state() == plain.state()
    assert site.rows("scores", without=["issued_at"]) == plain.rows("scores", without=["issued_at"])
    assert all(key_hash(record.key()) % 3 == record.partition() for record in site.records(site.topics.forecasts))

    (replay := Replay(site.kafka, site.engine, "r", Options())).run()
    assert site.rows("scores", "r") == site.rows("scores") and not +replay.refused
    Rebuild(site.kafka, site.engine).run()
    assert site.state() == plain.state()


@pytest.mark.long
def test_doctor_lists_every_problem_and_changes_nothing(new_site):
    site = new_site(init=False)
    site.create_topic(site.topics.by_kind["metering"], cleanup_policy="compact")
    before = site.partition_counts().keys(), config_of(site, site.topics.by_kind["metering"])
    found = site.cli("doctor", ok=False).stdout
    for line in ("Problem: the database is not set up", "Problem: .*compact", "Problem: .*balancing does not exist"):
        assert re.search(line, found)
    assert re.search("Warning: .*retention.ms", found)
    assert (site.partition_counts().keys(), config_of(site, site.topics.by_kind["metering"])) == before
    assert site.sql("SELECT to_regnamespace('galecast')") == [(None,)]

    site.init(alter_topics=True)
    site.process(fleet(2, 3))
    stored = site.sql("TABLE galecast.progress")
    assert site.cli("doctor").stdout == "No problems found.\n" and site.sql("TABLE galecast.progress") == stored
    site.configure(database_url="hunter2", kafka_bootstrap_servers=site.stack.kafka.sasl_address, timeout_seconds=1)
    assert [problem.text[:18] for problem in examine(site.settings)] == ["GALECAST_DATABASE_", "cannot reach Kafka"]
    site.configure(kafka_bootstrap_servers=site.stack.kafka.address, timeout_seconds=10)
