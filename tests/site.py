"""One deployment on the real local servers: a database and a topic prefix of its own."""

import json
import math
import os
import re
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from pathlib import Path

import httpx
import psycopg
from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import NewTopic
from psycopg.rows import namedtuple_row

from galecast.cli.common import membership
from galecast.jobs.init import initialise
from galecast.jobs.lag import has_unpublished, lags
from galecast.local.demo import environment
from galecast.local.process import free_ports
from galecast.local.stack import unstarted_stack
from galecast.services.fleet_service import FleetService
from galecast.services.forecaster import Forecaster
from galecast.services.loop import Loop
from galecast.services.scorer import Scorer
from galecast.settings import Settings
from galecast.store.database import connect
from galecast.store.fleets import with_waiting_reports
from galecast.store.migrate import migrate
from galecast.stream.kafka import Kafka
from galecast.wire.topics import Topics
from tests.commands import ROOT, galecast

SASL_USER, LIMITED_USER, SASL_PASSWORD = "desk", "limited", "correct-horse"
KINDS_BY_FIELD = {"side": "balancing", "points": "outlooks", "outage_id": "outages"}
TEMPLATE = "migrated"
SECURITY = "org.apache.kafka.common.security"
QUICK_GROUP = {"GALECAST_KAFKA_SESSION_TIMEOUT_MS": "2000", "GALECAST_KAFKA_HEARTBEAT_INTERVAL_MS": "200"}


@contextmanager
def servers():
    """The product's own local stack, with a second listener that wants SASL, on which LIMITED_USER needs ACLs."""
    with unstarted_stack() as stack:
        stack.kafka.sasl_address = f"127.0.0.1:{free_ports(1)[0]}"
        config = stack.kafka.config
        config["listeners"] += f",SASL://{stack.kafka.sasl_address}"
        config["listener.security.protocol.map"] += ",SASL:SASL_PLAINTEXT"
        config["sasl.enabled.mechanisms"] = "PLAIN,OAUTHBEARER"
        users = " ".join(f'user_{name}="{SASL_PASSWORD}"' for name in (SASL_USER, LIMITED_USER))
        config["listener.name.sasl.plain.sasl.jaas.config"] = f"{SECURITY}.plain.PlainLoginModule required {users};"
        config["listener.name.sasl.oauthbearer.sasl.jaas.config"] = (
            f'{SECURITY}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker";'
        )
        config["listener.name.sasl.oauthbearer.connections.max.reauth.ms"] = 3_600_000  # Or when the token expires.
        config["authorizer.class.name"] = "org.apache.kafka.metadata.authorizer.StandardAuthorizer"
        config["super.users"] = f"User:ANONYMOUS;User:{SASL_USER}"
        for server in stack:
            server.start()
        _make_template(stack)
        yield stack


def _make_template(stack):
    """Copying a migrated database is much quicker than migrating one."""
    with psycopg.connect(stack.postgres.url, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {TEMPLATE}")
    engine = connect(Settings(database_url=stack.postgres.url.removesuffix("postgres") + TEMPLATE), migrated=False)
    with engine.begin() as connection:
        migrate(connection)
    engine.dispose()


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.1)
    return result


class Sum(float):
    """From a view that adds floats up in the order of its query plan, which changes as tables are analysed."""

    __hash__ = None

    def __eq__(self, other):
        return isinstance(other, int | float) and math.isclose(self, other, rel_tol=1e-13, abs_tol=1e-13)


class Site:
    def __init__(self, stack, init=True, database="", **options):
        self.stack, self.name, self.processes = stack, f"t{uuid.uuid4().hex[:10]}", []
        template = f"TEMPLATE {TEMPLATE}" if init else ""
        self.administer(f"CREATE DATABASE {self.name} {database or template}")
        self.url = stack.postgres.url.removesuffix("postgres") + self.name
        self.configure(**{"topic_prefix": self.name, "partitions": 3, "training_days": 2, "metrics_port": 0, **options})
        self.engine = connect(self.settings, migrated=False)
        if init:
            self.init()

    def init(self, **options):
        initialise(self.kafka, self.engine, **options)

    def create_topic(self, name, partitions=3, **config):
        """As a company would have, before Galecast came. Underscores in `config` stand for dots."""
        topic = NewTopic(name, partitions, config={key.replace("_", "."): str(value) for key, value in config.items()})
        self.kafka.admin.create_topics([topic])[name].result()
        wait_until(lambda: name in self.partition_counts())

    def partition_counts(self):
        return {name: len(topic.partitions) for name, topic in self.kafka.admin.list_topics(timeout=30).topics.items()}

    def configure(self, **options):
        self.options = {**getattr(self, "options", {}), **options}
        servers = {"kafka_bootstrap_servers": self.stack.kafka.address, "database_url": self.url}
        self.settings = Settings(**servers | self.options)
        self.kafka, self.topics = Kafka(self.settings), Topics.of(self.settings)
        self.env = environment(
            self.settings, {"GALECAST_DATABASE_URL": self.settings.database_url.get_secret_value(), **QUICK_GROUP}
        )

    def declare(self, **groups):
        """Write the tables of `fleets` and `portfolios`, and name them in the settings. Returns those settings."""
        files = {name: Path(f"{name}.csv").resolve() for name in groups}
        for name, path in files.items():
            rows = (f"{group},{farm}\n" for group, farms in groups[name].items() for farm in farms)
            path.write_text(f"{name[:-1]}_id,farm_id\n" + "".join(rows))
        self.configure(**files)
        return files

    def administer(self, statement):
        with psycopg.connect(self.stack.postgres.url, autocommit=True) as connection:
            connection.execute(statement)

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()
            print(*process.args[2:], process.log()[-3000:])  # pytest shows this only for a test that has failed.
        self.engine.dispose()
        self.administer(f"DROP DATABASE IF EXISTS {self.name} WITH (FORCE)")
        self.kafka.admin.delete_topics(list(self.topics.every))[self.topics.by_kind["metering"]].exception()

    def producer(self, **config):
        usual = {"bootstrap.servers": self.stack.kafka.address, "partitioner": "murmur2_random", "log_level": 0}
        return self._connected(Producer(usual | config), self.topics.by_kind["metering"])

    @staticmethod
    def _connected(client, topic):
        """A client that is used before it knows its broker waits half a second to try again."""
        with suppress(KafkaException):  # Some tests send while the broker is down.
            client.list_topics(topic, timeout=0.5)
        return client

    def send(self, messages):
        """Dicts, in this order across both topics: each change of topic waits for a later timestamp."""
        producer, previous = (
            self.producer(**{"linger.ms": 1, "enable.idempotence": True, "queue.buffering.max.messages": 0}),
            None,
        )
        for message in messages:
            kind = next((kind for field, kind in KINDS_BY_FIELD.items() if field in message), "metering")
            topic = self.topics.by_kind[kind]
            if topic != previous:
                assert producer.flush(60) == 0
                time.sleep(0.002)
            producer.produce(previous := topic, json.dumps(message), message["farm_id"])
        assert producer.flush(60) == 0

    def run(self):
        Loop(self.kafka, self.engine, Forecaster(self.settings, self.engine)).run(exit_at_end=True)

    @cached_property
    def _observer(self):
        """Unlike `self.kafka`, it has every right."""
        return Kafka(Settings(kafka_bootstrap_servers=self.stack.kafka.address))

    def settle(self, *topics):
        """A transaction becomes readable a moment after its commit. One that a test has left open never does."""
        kafka, written, deadline = self._observer, None, time.monotonic() + 5
        while time.monotonic() < deadline:
            with suppress(KafkaException):  # A broker that has just restarted has no leaders yet.
                known = kafka.admin.list_topics(timeout=30).topics
                topic_partitions = [
                    (topic, number) for topic in known.keys() & topics for number in known[topic].partitions
                ]
                written = written or kafka.ends(topic_partitions, committed=False)
                if all(end >= written[topic_partition] for topic_partition, end in kafka.ends(written).items()):
                    return
            time.sleep(0.01)

    def score(self):
        self.settle(*self.topics.scored, self.topics.fleet_forecasts)
        Loop(self.kafka, self.engine, Scorer(self.settings, self.engine)).run(exit_at_end=True)

    def fleet(self):
        self.settle(*self.topics.scored)
        service = FleetService(self.settings, self.engine, membership(self.settings))
        Loop(self.kafka, self.engine, service).run(exit_at_end=True)

    def process(self, messages):
        self.send(messages)
        self.run()
        self.score()

    def cli(self, *arguments, env=None, **options):
        return galecast(*arguments, env={**self.env, **(env or {})}, **options)

    def spawn(self, *arguments, module="galecast", env=None):
        log = tempfile.TemporaryFile("a+")  # noqa: SIM115
        variables = {**os.environ, "PYTHONPATH": str(ROOT), **self.env, **(env or {})}
        process = subprocess.Popen([sys.executable, "-m", module, *arguments], env=variables, stdout=log, stderr=log)
        process.log = lambda: os.pread(log.fileno(), 1 << 24, 0).decode()
        self.processes.append(process)
        return process

    def serve(self, *names):
        """Services that are ready, so that nothing a test sends can overtake their start."""
        services = [self.spawn(name) for name in names]
        wait_until(lambda: all(self.probe(service, "/readyz").status_code == 200 for service in services))
        return services

    def probe(self, process, path):
        address = wait_until(lambda: re.search(r"http://127.0.0.1:\d+", process.log()))[0]
        # It is plain HTTP, and loading certificates would be most of each call's work.
        return httpx.get(address + path, trust_env=False, verify=False)

    def lag(self, service):
        with self.engine.connect() as connection:
            # The fleet service is not listed until it has stored its first batch.
            lag = lags(self.kafka, connection).get(service)
            waiting = len(with_waiting_reports(connection)) if service == "fleet" else 0
            return (lag.total if lag else 1) + waiting + has_unpublished(self.kafka, connection)

    def records(self, topic):
        """What a plain read_committed subscriber sees, partition by partition."""
        self.settle(topic)
        config = {"group.id": "reader", "enable.partition.eof": True, "enable.auto.commit": False}
        config |= {
            "bootstrap.servers": self.stack.kafka.address,
            "fetch.wait.max.ms": 10,
            "isolation.level": "read_committed",
        }
        found, waiting = [], set(range(self.partition_counts()[topic]))
        with closing(self._connected(Consumer(config), topic)) as consumer:
            consumer.assign([TopicPartition(topic, partition, -2) for partition in waiting])
            while waiting:
                message = consumer.poll(30)
                waiting.discard(message.partition()) if message.error() else found.append(message)
        return sorted(found, key=lambda message: (message.partition(), message.offset()))

    def await_records(self, topic, count):
        return wait_until(lambda: len(found := self.records(topic)) >= count and found)

    def read(self, topic):
        return [json.loads(record.value()) for record in self.records(topic)]

    def dead_letters(self):
        letters = self.records(self.topics.dead_letters)
        return [{"key": x.key(), "value": x.value(), **{k: v.decode() for k, v in x.headers()}} for x in letters]

    def sql(self, query, *parameters):
        with psycopg.connect(self.url, row_factory=namedtuple_row, autocommit=True) as connection:
            cursor = connection.execute(query, parameters or None)
            return cursor.fetchall() if cursor.description else None

    def rows(self, relation, run="live", without=()):
        """A relation's rows for one run, in a form that can be compared."""
        query = f"SELECT (to_jsonb(r) - %s::text[])::text AS row FROM galecast.{relation} r WHERE run = %s ORDER BY 1"
        rows = [found.row for found in self.sql(query, ["run", *without], run)]
        if relation not in ("rolling_crps", "reliability"):
            return rows
        keys = "farm_id", "model", "step", "window_days", "level"
        parsed = (json.loads(row, parse_float=Sum) for row in rows)
        return sorted(parsed, key=lambda row: [row.get(key) for key in keys])

    def state(self, run="live"):
        return self.rows("farm_state", run)
