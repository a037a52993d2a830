"""A company's own topics: Avro behind a registry, and a table that Debezium copies."""

import json
import os
import subprocess
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import pytest

from galecast.local import jars
from galecast.local.process import free_ports
from galecast.local.stack import unstarted_stack
from galecast.wire.dialects import MAX_EPOCH_MS
from tests.commands import ROOT
from tests.data import at
from tests.registry import FIELDS, READING, running_registry
from tests.site import Site, wait_until

CONNECT = (
    *(f"org.apache.kafka:connect-{part}:{jars.KAFKA_VERSION}" for part in ("runtime", "json", "transforms")),
    "io.debezium:debezium-connector-postgres:3.7.1.Final",
    "org.slf4j:slf4j-simple:1.7.36",
)


def test_avro_waits_for_its_registry_and_is_read_alike_by_every_command(new_site):
    with running_registry() as registry:
        site = new_site(metering_fields=FIELDS, schema_registry_url=registry.url)
        site.env |= {"GALECAST_SCHEMA_REGISTRY_URL": registry.url, "GALECAST_LOG_LEVEL": "DEBUG"}
        serialize, producer, topic = registry.serializer(READING), site.producer(), site.topics.by_kind["metering"]
        for i in range(20):
            row = {"site_code": "F", "ts": datetime.fromisoformat(at(i)), "active_power_kw": Decimal(50_000 + 100 * i)}
            producer.produce(
                topic, serialize(row | {"active_power_kw": None} if i == 3 else row), "F" if i < 19 else ""
            )
        producer.produce(topic, serialize(row)[5:], "F", headers={"trace": None, "__value_schema_id": bytes(17)})
        registry.is_down = True
        assert producer.flush(30) == 0
        worker = site.spawn("run")
        wait_until(lambda: "Schema Registry does not answer" in site.probe(worker, "/readyz").text)
        registry.is_down = False
        site.await_records(site.topics.forecasts, 18)
        wait_until(lambda: len(site.dead_letters()) == 2)
        details = {letter["reason"]: letter["detail"] for letter in site.dead_letters()}
        assert "key_mismatch" in details and "header __value_schema_id" in details["malformed"]
        site.cli("dead-letters", "resubmit", "--reason", "key_mismatch")
        site.await_records(site.topics.forecasts, 19)
        assert 'galecast_records_skipped_total{reason="null_reading"}' in site.probe(worker, "/metrics").text
        assert "staple" not in worker.log()
        worker.terminate()
        site.score()
        state = site.state()
        site.cli("replay", "--run", "again")
        site.cli("rebuild")
        assert site.rows("scores", "again") == site.rows("scores") and site.state() == state
        site.cli("doctor")
        done = site.cli("doctor", env={"GALECAST_METERING_FIELDS": FIELDS.replace("=ts", "=time")}, ok=False)
        assert "no field 'time'" in done.stdout + done.stderr


@pytest.mark.long
def test_the_connector_in_deploy_brings_a_table_to_forecasts():
    with unstarted_stack() as stack:
        for server in stack:
            server.start()
        site = Site(stack, init=False, metering_topic="scada.public.readings", metering_fields=FIELDS)
        site.administer("ALTER SYSTEM SET wal_level = logical")
        stack.postgres.stop()
        stack.postgres.start()
        site.engine.dispose()
        site.init()
        site.sql(
            "CREATE TABLE readings (site_code text, ts timestamptz, active_power_kw numeric(10, 2) DEFAULT 0, "
            "updated timestamp(3) DEFAULT now(), PRIMARY KEY (site_code, ts)) PARTITION BY RANGE (ts)"
        )
        site.sql("CREATE TABLE every_year PARTITION OF readings DEFAULT")
        site.sql("INSERT INTO readings VALUES ('F', %s, 62000.5), ('F', %s, 1000)", at(0), at(-500))
        site.create_topic("__debezium-heartbeat.scada")
        connect = start_connect(stack, site)
        try:
            wait_until(lambda: connect.poll() is not None or site.records("scada.public.readings"), 180)
            assert connect.poll() is None, Path("connect.log").read_text()[-3000:]
            site.sql("INSERT INTO readings VALUES ('F', %s, 63000), ('F', %s, NULL)", at(1), at(2))
            site.sql("UPDATE readings SET active_power_kw = 64000 WHERE ts = %s", at(1))
            site.sql("DELETE FROM readings WHERE ts = %s", at(1))
            records = site.await_records("scada.public.readings", 7)
            assert site.await_records("__debezium-heartbeat.scada", 1)
        finally:
            connect.kill()
        site.run()
        null = json.loads(records[3].value())["after"]
        assert records[-1].value() is None and null["active_power_kw"] is None and null["updated"] > MAX_EPOCH_MS
        observed = [(each["period_start"], each["metered_mw"]) for each in site.read(site.topics.observations)]
        assert observed == [(at(-500), 1), (at(0), 62.0005), (at(1), 63), (at(1), 64)]
        assert len(site.read(site.topics.forecasts)) == 4
        assert [letter["reason"] for letter in site.dead_letters()] == ["deleted"]


def start_connect(stack, site):
    converter = "org.apache.kafka.connect.json.JsonConverter"
    worker = {
        "bootstrap.servers": stack.kafka.address,
        "listeners": f"http://127.0.0.1:{free_ports(1)[0]}",
        "key.converter": converter,
        "value.converter": converter,
        "offset.storage.file.filename": "offsets",
        "plugin.discovery": "service_load",
        "config.providers": "env",
        "config.providers.env.class": "org.apache.kafka.common.config.provider.EnvVarConfigProvider",
    }
    Path("worker.properties").write_text("".join(f"{name}={value}\n" for name, value in worker.items()))
    url = site.engine.url
    database = {
        "HOST": url.host,
        "PORT": url.port,
        "USER": url.username,
        "PASSWORD": url.password,
        "DATABASE": site.name,
    }
    env = os.environ | {f"SCADA_{name}": str(value) for name, value in database.items()}
    command = [jars.java(), "-cp", jars.classpath("connect", CONNECT), "org.apache.kafka.connect.cli.ConnectStandalone"]
    recipe = (ROOT / "deploy/debezium.properties").read_text()
    Path("connector.properties").write_text(f"{recipe}heartbeat.interval.ms=200\n")
    with Path("connect.log").open("w") as log:
        files = "worker.properties", "connector.properties"
        return subprocess.Popen([*command, *files], env=env, stdout=log, stderr=log)
