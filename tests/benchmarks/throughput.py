"""The services' rates through a backlog: against a bare loop, against Quix Streams, and without each codec."""

import json
import os
import statistics
import subprocess
import time
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
from confluent_kafka import ConsumerGroupTopicPartitions

from galecast.local.simulate import simulated_power, simulated_speeds
from tests.benchmarks.common import PARTITIONS, in_turn, new_site, ratio_of, show
from tests.commands import ROOT
from tests.data import fleet, outlook
from tests.registry import FIELDS, READING, running_registry
from tests.site import wait_until

FARMS, PERIODS = 128, 400


def rate(site, process, service, readings):
    """Readings a second, by the group's committed offsets, from the first commit past 10% to the end."""
    topics = site.topics.all_inputs if service == "run" else site.topics.scored
    total = sum(site.kafka.ends((topic, p) for topic in topics for p in range(PARTITIONS)).values())
    group, start = [ConsumerGroupTopicPartitions(f"galecast-{site.name}-{service}")], None
    while True:
        assert process.poll() is None, process.log()
        [reply] = site.kafka.admin.list_consumer_group_offsets(group).values()
        if reply.exception():  # A new broker's coordinator takes a moment to load.
            continue
        done, now = sum(at.offset for at in reply.result().topic_partitions) / total, time.perf_counter()
        start = start or ((done, now) if done > 0.1 else None)
        if done > 0.97:
            return readings * (done - start[0]) / (now - start[1])
        time.sleep(0.03)


def start_worker(site):
    return site.spawn("run")


def worker_rate(stack, messages, start=start_worker, **options):
    with new_site(stack, **options) as site:
        site.send(messages)
        site.sql("CHECKPOINT")
        return rate(site, start(site), "run", sum("points" not in message for message in messages))


def worker_and_scorer_rates(stack, messages, start=lambda site, service: site.spawn(service)):
    with new_site(stack) as site:
        site.send(messages)
        site.sql("CHECKPOINT")
        forecast = rate(site, worker := start(site, "run"), "run", len(messages))
        wait_until(lambda: not site.lag("run"))
        worker.terminate()
        assert worker.wait() == 0
        return forecast, rate(site, start(site, "score"), "score", len(messages))


def with_covariates(farms, periods):
    """Three finer readings in each message, and for each farm a day's wind speeds every six hours."""
    speeds = [simulated_speeds(simulated_power(2000, 100, seed), 100, seed).round(2) for seed in range(farms)]
    noise, found = np.random.default_rng(0).normal(0, 1, (farms * periods, 3)).round(2).tolist(), []
    for position, message in enumerate(fleet(farms, periods)):
        if position % (12 * farms) == 0:
            at = position // farms + 1
            found += [outlook(f"F{farm}", at, speeds[farm][at : at + 48]) for farm in range(farms)]
        found.append(message | {"parts_mw": [round(message["power_mw"] + each, 2) for each in noise[position]]})
    return found


def bare_loop(stack):
    """A function that starts the bare loop, which publishes copies of real output."""
    with new_site(stack) as site:
        site.send(fleet(2, 1000))
        site.run()
        found = [[record.value().decode() for record in site.records(topic)] for topic in site.topics.scored]
    shadows = [[text for text in found[1] if f'"model":"{model}"' in text] for model in ("bayes-nu", "persistence")]
    names = "forecasts", "shadow", "shadow", "observations"
    outputs = [list(zip(names, texts, strict=True)) for texts in zip(found[0], *shadows, found[2], strict=True)]
    Path("outputs.json").write_text(json.dumps(outputs))
    return lambda site: site.spawn("outputs.json", module="tests.benchmarks.bare_loop")


def compare(work, ours, name, theirs):
    show(
        work, f"{statistics.median(ours):,.0f}/s", f"{name}: {statistics.median(theirs):,.0f}/s", ratio_of(ours, theirs)
    )


def against_the_bare_loop(stack):
    plain, richer, start_bare = fleet(FARMS, PERIODS), with_covariates(FARMS, PERIODS), bare_loop(stack)
    both, with_more, bare = in_turn(
        lambda: worker_and_scorer_rates(stack, plain),
        lambda: worker_rate(stack, richer),
        lambda: worker_rate(stack, plain, start_bare),
    )
    worker, scorer = zip(*both, strict=True)
    compare("Worker", worker, "a bare loop", bare)
    compare("Worker, with outlooks and finer readings", with_more, "without", worker)
    compare("Scorer", scorer, "the worker", worker)


def against_quix_streams(stack):
    def start_quix(site):
        command = [ROOT / ".venv-quix/bin/python", Path(__file__).with_name("quix_job.py")]
        site.processes.append(process := subprocess.Popen(command, env={**os.environ, **site.env}))
        process.log = str
        return process

    # With so little to compute, the usual backlog would be gone in two seconds.
    messages, step_one = fleet(FARMS, 2 * PERIODS), {"model": "persistence", "shadow_models": (), "steps": 1}
    ours, quix = in_turn(
        lambda: worker_rate(stack, messages, **step_one), lambda: worker_rate(stack, messages, start_quix)
    )
    compare("Worker, persistence at step 1", ours, "Quix Streams", quix)


def avro_against_json(stack):
    """Avro in a company's own fields, with a decimal and a logical time."""
    messages = fleet(FARMS, PERIODS)
    with running_registry() as registry:
        serialize = registry.serializer(READING)
        values = [
            serialize(
                {
                    "site_code": each["farm_id"],
                    "ts": datetime.fromisoformat(each["period_start"]),
                    "active_power_kw": Decimal(round(1000 * each["power_mw"])),
                }
            )
            for each in messages
        ]

        def avro_rate():
            with new_site(stack, metering_fields=FIELDS) as site:
                producer = site.producer()
                for each, value in zip(messages, values, strict=True):
                    producer.produce(site.topics.by_kind["metering"], value, each["farm_id"])
                producer.flush()
                site.sql("CHECKPOINT")
                worker = site.spawn("run", env={"GALECAST_SCHEMA_REGISTRY_URL": registry.url})
                return rate(site, worker, "run", len(messages))

        avro, plain = in_turn(avro_rate, lambda: worker_rate(stack, messages))
    compare("Worker, on Avro", avro, "plain JSON", plain)


def without_each_codec(stack):
    """One round, since each codec is worth far more than rounds differ by."""

    def rates(**without):
        def start(site, service):
            return site.spawn(
                service, module="tests.benchmarks.without_codec", env={"WITHOUT": without.get(service, "")}
            )

        return worker_and_scorer_rates(stack, fleet(FARMS, PERIODS // 2), start)

    (worker, scorer), without_json = rates(), rates(run="json_writer", score="json_scanner")
    for work, without, usual in (
        ("Worker, without json_writer", without_json[0], worker),
        ("Scorer, without json_scanner", without_json[1], scorer),
        ("Scorer, without binary_copy", rates(score="binary_copy")[1], scorer),
    ):
        show(work, f"{without:,.0f}/s", f"with it: {usual:,.0f}/s", f"{without / usual:.2f}")
