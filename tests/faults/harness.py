"""Runs services through faults, then holds the result to that of an unbroken run on the same records."""

import json
import os
import re
import signal
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from itertools import pairwise, zip_longest

import psutil
from confluent_kafka import KafkaException

from tests.data import notice, untidy, with_covariates
from tests.site import wait_until

LONG = os.environ.get("FAULTS") == "long"
SEED = int(os.environ.get("SEED", "0"))
OPTIONS = {"steps": 2, "batch_size": 60, "timeout_seconds": 3}
OUTAGES = notice("F0", 10, 40, 70, 50.0), notice("F3", 20, 30, 90, 30.0)
SERVICES = "run", "fleet", "score"  # Each reads what those before it write.
RELATIONS = (
    "checkpoints",
    "observations",
    "farm_state",
    "latest_forecasts",
    "scores",
    "daily_scores",
    "rolling_crps",
    "reliability",
)


def _without(fields, message):
    return (
        str({name: value for name, value in json.loads(message).items() if name not in fields}) if fields else message
    )


def assignment(service):
    """The partitions that a service last said it was working on."""
    found = re.findall(r"Working on partitions \[(.*?)\]", service.log())
    return [int(number) for number in re.findall(r"\d+", found[-1])] if found else None


@contextmanager
def frozen(server):
    """Suspend a server's processes for a while. One of PostgreSQL's may be ending just then, with its connection."""

    def signal_if_running(process, number):
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)

    with ExitStack() as resumed:
        parent = psutil.Process(server.process.pid)
        parent.suspend()  # This comes first, so that it starts no child that is not in the list.
        resumed.callback(parent.resume)
        for child in parent.children():
            signal_if_running(child, signal.SIGSTOP)
            resumed.callback(signal_if_running, child, signal.SIGCONT)
        yield


class Trial:
    def __init__(self, new_site, periods=120, messages=None, **options):
        self._new_site, self._options = new_site, OPTIONS | options
        self.site, self.messages, self._sent = (
            new_site(**self._options),
            messages or [*OUTAGES, *with_covariates(untidy(9, periods, SEED), SEED)],
            0,
        )
        self._stop_feeding, self._feeder = threading.Event(), None

    def declare(self, **groups):
        """Name fleets and portfolios, for the unbroken run too."""
        self._options |= self.site.declare(**groups)

    def feed(self, count=10**9):
        self.site.send(self.messages[self._sent : self._sent + count])
        self._sent += count

    def keep_feeding(self, per_second):
        def work():
            while not self._stop_feeding.wait(0.2):
                self.feed(per_second // 5)

        self._feeder = threading.Thread(target=work, daemon=True)
        self._feeder.start()

    def start(self, name, fault="", defect="", env=None):
        return self.site.spawn(
            name, module="tests.faults.victim", env={"FAULT": fault, "DEFECT": defect, **(env or {})}
        )

    def drain(self, *services):
        """Send the rest, wait for these running services to finish it, and stop them."""
        self._stop_feeding.set()
        if self._feeder:
            self._feeder.join()
        self.feed()
        self.await_idle(*services)
        for service in services:
            service.send_signal(signal.SIGTERM)
        for service in services:
            assert service.wait(90) == 0, service.log()

    def await_checkpoint(self, name):
        query = "SELECT sum(value::bigint) FROM galecast.progress, jsonb_each_text(offsets) WHERE service = %s"
        before = self.site.sql(query, name)
        wait_until(lambda: self.site.sql(query, name) != before)

    def await_servers(self):
        """Wait until both servers answer in time again, since a service that cannot reach one at its start exits."""

        def answer():
            with suppress(KafkaException):
                return self.site.lag("run") >= 0

        wait_until(answer)

    def await_idle(self, *services):
        def idle():
            assert all(service.poll() is None for service in services), "".join(s.log() for s in services)
            names = [name for name in SERVICES if any(name in s.args for s in services)]
            with suppress(KafkaException):  # A broker that is coming back can take longer than the short timeout.
                return not any(map(self.site.lag, names))

        wait_until(idle, 180)
        time.sleep(0.2)

    def unbroken(self, with_fleet):
        """A second site, given the same records on the same partitions with the same timestamps."""
        site = self._new_site(**{**self._options, "init": False, "batch_size": 5000})
        for topic in site.topics.all_inputs:
            site.create_topic(topic, retention_ms=-1, message_timestamp_type="CreateTime")
        site.init()
        for source, target in zip(self.site.topics.all_inputs, site.topics.all_inputs, strict=True):
            producer = site.producer(**{"enable.idempotence": True})
            for r in self.site.records(source):
                producer.produce(target, r.value(), r.key(), r.partition(), timestamp=r.timestamp()[1])
            assert producer.flush(60) == 0
        site.run()
        if with_fleet:
            site.fleet()
        site.score()
        return site

    def verify(
        self, repeats_allowed=False, relations=RELATIONS, newer=(), newer_models=(), with_fleet=False, except_for=()
    ):
        """`newer` are the fields and columns that an earlier release did not write, and `newer_models` it lacked.

        `except_for` has the ids that are not compared.
        """

        def is_compared(record_or_row):
            text = str(record_or_row)
            is_excepted = any(name in text for name in except_for)
            return not (is_excepted or any(model in text for model in newer_models))

        self.site.score()
        expected = self.unbroken(with_fleet)
        has_runs = not newer_models and any("points" in message for message in self.messages)
        optional = ["fleet_forecasts"] * with_fleet + ["day_ahead"] * has_runs
        optional += ["current", "scorer_input"] * bool(expected.records(expected.topics.current))
        for name in ("forecasts", "shadow", "observations", "dead_letters", *optional):
            ours, theirs = getattr(self.site.topics, name), getattr(expected.topics, name)
            seen, wanted = (
                Counter(_without(newer, r.value()) for r in site.records(t) if is_compared(r.value()))
                for site, t in ((self.site, ours), (expected, theirs))
            )
            lost = list(wanted - seen)
            assert expected.records(theirs) and not lost, f"{ours}: records were lost, such as {lost[:1]}"
            extra = seen.keys() - wanted.keys() if repeats_allowed else seen - wanted
            assert not extra, f"{ours}: records were repeated or changed"
        for relation in relations:
            seen, wanted = (filter(is_compared, site.rows(relation, without=newer)) for site in (self.site, expected))
            first = next((pair for pair in zip_longest(seen, wanted) if pair[0] != pair[1]), None)
            assert not first, f"{relation} differs: {str(first)[:2000]}"
        if not repeats_allowed:
            order = sorted(self.site.read(self.site.topics.forecasts), key=lambda f: f["farm_id"])
            keys = [(f["farm_id"], f["origin"], f["revision"]) for f in order]
            assert all(a < b for a, b in pairwise(keys)), "forecasts are out of order"
        return expected
