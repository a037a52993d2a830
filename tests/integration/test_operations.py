"""Running it: refusals, recovery, repartitioning, metrics and other clients."""

import json
import re
import signal
import subprocess

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions, NewTopic

from galecast.errors import GalecastError
from galecast.jobs.rebuild import Rebuild
from galecast.jobs.recover import recover
from galecast.jobs.repartition import repartition
from galecast.jobs.replay import Replay
from galecast.jobs.replay_options import Options
from galecast.local.kafka import java_command
from galecast.local.postgres import installation
from galecast.wire.records import key_hash
from tests.data import at, fleet, reading, untidy, with_covariates
from tests.site import SASL_PASSWORD, SASL_USER, wait_until


def administer(replies):
    for reply in replies.values():
        reply.result()


def outputs(site):
    found = site.read(site.topics.forecasts)
    return sorted((f["farm_id"], f["origin"], f["revision"], json.dumps(f["steps"])) for f in found)


@pytest.mark.long
def test_unequal_partition_counts_are_refused_naming_both(new_site):
    site = new_site(init=False)
    administer(
        site.kafka.admin.create_topics(
            [NewTopic(site.topics.by_kind["metering"], 5), NewTopic(site.topics.by_kind["balancing"], 8)]
        )
    )
    assert "galecast init" in site.cli("run", ok=False).stderr
    for command in ("init", "doctor"):
        done = site.cli(command, ok=False)
        assert re.search(r"balancing has 8, .*metering has 5", done.stdout + done.stderr)
    site.cli("repartition", 8)
    site.init()
    site.process(fleet(3, 2))
    assert len(outputs(site)) == 6


@pytest.mark.parametrize("grown_by_hand", [False, True])
@pytest.mark.long
def test_moving_to_more_partitions_keeps_state_and_history(new_site, grown_by_hand):
    site, steady, messages = new_site(steps=2), new_site(steps=2), with_covariates(untidy(6, 200))
    site.send(messages[:700])
    with pytest.raises(GalecastError, match="records are waiting"):
        repartition(site.kafka, site.engine, 5)
    site.process([])
    if grown_by_hand:
        administer(site.kafka.admin.create_partitions([NewPartitions(topic, 5) for topic in site.topics.every]))
        wait_until(lambda: {site.partition_counts()[topic] for topic in site.topics} == {5})
        with pytest.raises(GalecastError, match="galecast repartition 5"):
            site.run()
    site.cli("repartition", 5)
    site.process(messages[700:])
    steady.process(messages)
    assert site.state() == steady.state() and outputs(site) == outputs(steady)
    assert site.rows("rolling_crps") == steady.rows("rolling_crps")
    Replay(site.kafka, site.engine, "r", Options()).run()
    assert site.rows("scores", "r") == site.rows("scores")
    for each in (site, steady):
        Rebuild(each.kafka, each.engine).run()
    assert site.state() == steady.state()


@pytest.mark.long
def test_going_on_from_a_restored_backup(new_site, tmp_path):
    site, steady, messages = new_site(steps=2), new_site(steps=2), with_covariates(untidy(4, 200))
    tools = installation() / "bin"
    site.process(messages[:300])
    subprocess.run([tools / "pg_dump", "-Fc", "-f", tmp_path / "backup", site.url], check=True)
    site.process(messages[300:600])
    site.sql("DROP SCHEMA galecast CASCADE")
    subprocess.run([tools / "pg_restore", "-d", site.url, tmp_path / "backup"], check=True)
    site.engine.dispose()
    site.send(messages[600:])
    assert re.search("restored.*galecast recover", site.cli("run", ok=False).stderr)
    assert "caught up" in site.cli("recover").stdout
    assert list(recover(site.kafka, site.engine, accept_loss=False)) == []
    site.process([])
    steady.process(messages)
    assert site.state() == steady.state() and outputs(site) == outputs(steady)
    assert site.rows("scores", without=["issued_at"]) == steady.rows("scores", without=["issued_at"])


@pytest.mark.parametrize("loss", ["retention", "recreated"])
@pytest.mark.long
def test_lost_input_is_a_clear_stop_with_a_way_on(new_site, loss):
    site = new_site(partitions=1)
    site.process(fleet(1, 5))
    if loss == "retention":
        site.send(fleet(1, 5, start=5))
        administer(site.kafka.admin.delete_records([TopicPartition(site.topics.by_kind["metering"], 0, 8)]))
    else:
        administer(site.kafka.admin.delete_topics([site.topics.by_kind["metering"]]))
        wait_until(lambda: site.topics.by_kind["metering"] not in site.partition_counts())
        site.configure()
        site.init()
        site.send(fleet(1, 2, start=8))
    site.send(fleet(1, 9, start=10))
    with pytest.raises(GalecastError, match="galecast recover"):
        site.run()
    with pytest.raises(GalecastError, match="--accept-loss"):
        list(recover(site.kafka, site.engine, accept_loss=False))
    site.cli("recover", "--accept-loss")
    site.run()
    assert [f["origin"] for f in site.read(site.topics.forecasts)] == [at(i) for i in [*range(5), *range(8, 19)]]


def test_expired_group_offsets_do_not_repeat_the_last_batch(site):
    site.process(fleet(3, 5))
    administer(site.kafka.admin.delete_consumer_groups([f"galecast-{site.name}-run"]))
    site.process(fleet(3, 1, start=5))
    assert len(outputs(site)) == 18


def test_a_newer_database_or_another_period_is_refused(site):
    assert "30-minute periods" in site.cli("run", env={"GALECAST_PERIOD_MINUTES": "10"}, ok=False).stderr
    site.sql("UPDATE galecast.alembic_version SET version_num = '9999'")
    assert "Upgrade Galecast" in site.cli("init", ok=False).stderr


def test_metrics_probes_logs_status_and_tail(site):
    site.send([*fleet(2, 3), reading("F0", 4, "bad")])
    worker, scorer = services = site.serve("run", "score")
    for service, line in (
        (scorer, "galecast_scores_total 18.0"),
        (worker, 'galecast_dead_letters_total{reason="invalid"} 1.0'),
        (worker, "galecast_stale_farms 2.0"),
        (worker, f'galecast_records_published_total{{topic="{site.topics.shadow}"}} 12.0'),
        (worker, f'galecast_records_consumed_total{{topic="{site.topics.by_kind["metering"]}"}} 7.0'),
        (worker, "galecast_lag_records{"),
    ):
        wait_until(lambda service=service, line=line: line in site.probe(service, "/metrics").text)
    for service in services:
        assert [site.probe(service, path).status_code for path in ("/healthz", "/readyz", "/x")] == [200, 200, 404]
    status = site.cli("status").stdout
    assert "stale: 2" in status and "warming up: 2" in status and "invalid" in status
    assert "F1 online-quantile warming up" in site.cli("tail", "--from-start", "--farm", "F1", "--count", 1).stdout
    following = site.spawn("tail", "--json", "--count", "1")
    wait_until(lambda: "Following" in following.log())
    site.send(fleet(1, 1, start=9))
    assert following.wait(60) == 0 and json.loads(following.log().splitlines()[-1])["origin"] == at(9)
    for service in services:
        service.send_signal(signal.SIGTERM)
        assert service.wait(60) == 0
        assert all(json.loads(line)["message"] for line in service.log().splitlines())


def test_kafkas_own_console_tools_work_with_our_topics(site):
    farms, servers = [f"T_{'Ø' * (i % 4)}{i}" for i in range(12)], ("--bootstrap-server", site.stack.kafka.address)
    lines = "".join(f"{farm}\t{json.dumps(reading(farm, 0, 5.0))}\n" for farm in farms)
    produce = java_command(
        "org.apache.kafka.tools.ConsoleProducer",
        *servers,
        "--topic",
        site.topics.by_kind["metering"],
        "--property",
        "parse.key=true",
    )
    subprocess.run(
        [produce[0], "-Dfile.encoding=UTF-8", *produce[1:]], input=lines.encode(), check=True, capture_output=True
    )
    site.run()
    options = ("--topic", site.topics.forecasts, "--from-beginning", "--max-messages", "12", "--timeout-ms", "30000")
    options += ("--isolation-level", "read_committed", "--property", "print.partition=true")
    printed = subprocess.run(
        java_command("org.apache.kafka.tools.consumer.ConsoleConsumer", *servers, *options),
        capture_output=True,
        check=True,
    )
    found = {
        json.loads(value)["farm_id"]: int(p)
        for p, value in re.findall(r"Partition:(\d+)\t(.*)", printed.stdout.decode())
    }
    assert found == {
        record.key().decode(): record.partition() for record in site.records(site.topics.by_kind["metering"])
    }
    assert found == {farm: key_hash(farm.encode()) % 3 for farm in farms}


@pytest.mark.long
def test_sasl(site):
    login = {"BOOTSTRAP_SERVERS": site.stack.kafka.sasl_address, "SECURITY_PROTOCOL": "SASL_PLAINTEXT"}
    login |= {"SASL_MECHANISM": "PLAIN", "SASL_USERNAME": SASL_USER, "SASL_PASSWORD": SASL_PASSWORD}
    env = {f"GALECAST_KAFKA_{name}": value for name, value in login.items()} | {"GALECAST_LOG_LEVEL": "debug"}
    site.send(fleet(2, 2))
    assert SASL_PASSWORD not in site.cli("run", "--exit-at-end", env=env).stderr
    assert len(outputs(site)) == 4
    refused = site.cli(
        "run", env=env | {"GALECAST_KAFKA_SASL_PASSWORD": "wrong-horse", "GALECAST_TIMEOUT_SECONDS": "2"}, ok=False
    )
    assert "uthentication" in refused.stderr and "wrong-horse" not in refused.stderr and refused.stderr.count("\n") == 1
