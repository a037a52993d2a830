"""The services against their peers, on the local stack: python -m tests.benchmarks.stream QUIX_PYTHON [PART...]."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import closing
from pathlib import Path

import numpy as np
from confluent_kafka import Consumer, ConsumerGroupTopicPartitions, TopicPartition

from galecast.farm.farm import Farm
from galecast.farm.rules import Rules
from galecast.local.simulate import simulated_power, simulated_speeds
from galecast.store import farms
from tests.benchmarks.common import DEFAULTS, build, in_turn, medians, show
from tests.data import fleet, outlook, reading, readings
from tests.site import Site, servers, wait_until

STEP_ONE = {"model": "persistence", "shadow_models": (), "steps": 1}
PAST = 1000


def new_site(stack, **options):
    site = Site(stack, **DEFAULTS, **options)
    site.env = {name: value for name, value in site.env.items() if not name.endswith("_MS")}
    return closing(site)


def peak_megabytes(process):
    return int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def rate(site, process, service, topics, count):
    """Readings a second, by the group's committed offsets, from the first commit past 10% to the end."""
    total = sum(site.kafka.ends((topic, p) for topic in topics for p in range(6)).values())
    group, start = [ConsumerGroupTopicPartitions(f"galecast-{site.name}-{service}")], None
    while True:
        assert process.poll() is None, process.log()
        [reply] = site.kafka.admin.list_consumer_group_offsets(group).values()
        done, now = sum(at.offset for at in reply.result().topic_partitions) / total, time.perf_counter()
        start = start or ((done, now) if done > 0.1 else None)
        if done > 0.97:
            return count * (done - start[0]) / (now - start[1])
        time.sleep(0.03)


def finish(site, process):
    """Let a worker publish the rest, and stop it."""
    query = "SELECT sum(value::bigint), count(outgoing) FROM galecast.progress, jsonb_each_text(offsets)"
    total = sum(site.kafka.ends((site.topics.metering, p) for p in range(6)).values())
    wait_until(lambda: site.sql(query) == [(total, 0)])
    process.terminate()
    assert process.wait() == 0


def with_aids(farms, periods, is_late=False):
    """Three finer readings in each message, and for each farm a day's wind speeds every six hours.

    A run that is late comes just after the first reading whose forecast may use it, which is then revised.
    """
    speeds = [simulated_speeds(simulated_power(2000, 100, seed), 100, seed).round(2) for seed in range(farms)]
    noise, found = np.random.default_rng(0).normal(0, 1, (farms * periods, 3)).round(2).tolist(), []
    for position, message in enumerate(fleet(farms, periods)):
        if position % (12 * farms) == 0:
            at = position // farms + (not is_late)
            found += [outlook(f"F{farm}", at, speeds[farm][at : at + 48]) for farm in range(farms)]
        found.append(message | {"parts_mw": [round(message["power_mw"] + each, 2) for each in noise[position]]})
    return found


def record_outputs(stack, path):
    with new_site(stack) as site:
        site.send(fleet(2, 1000))
        site.run()
        found = [[record.value().decode() for record in site.records(topic)] for topic in site.topics.scored]
    shadows = [[text for text in found[1] if f'"model":"{model}"' in text] for model in ("bayes-nu", "persistence")]
    names = "forecasts", "shadow", "shadow", "observations"
    path.write_text(
        json.dumps([list(zip(names, texts, strict=True)) for texts in zip(found[0], *shadows, found[2], strict=True)])
    )


def start_bare(site):
    return site.spawn("outputs.json", module="tests.benchmarks.bare_loop")


def start_quix(site):
    command = [sys.argv[1], Path(__file__).with_name("quix_job.py")]
    site.processes.append(process := subprocess.Popen(command, env={**os.environ, **site.env}))
    return process


def throughput(stack):
    plain, scorers = fleet(128, 1200), defaultdict(list)

    def alone(start, messages=plain, **options):
        with new_site(stack, **options) as site:
            site.send(messages)
            site.sql("CHECKPOINT")
            return rate(site, start(site), "run", site.topics.all_inputs, len(plain))

    def with_scorer(released):
        with new_site(stack, init=False) as site:
            assert site.spawn("init", **build(released)).wait() == 0
            site.send(plain)
            site.sql("CHECKPOINT")
            found = rate(site, process := site.spawn("run", **build(released)), "run", site.topics.inputs, len(plain))
            finish(site, process)
            scorer = site.spawn("score", **build(released))
            scorers[released].append(rate(site, scorer, "score", site.topics.scored, len(plain)))
            return found

    def worker(site):
        return site.spawn("run")

    def compare(work, ours, name, theirs, target):
        ratios = np.divide(ours, theirs)
        ours, theirs = np.median(ours), np.median(theirs)
        ratio = f"{ours / theirs:.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        show(work, f"{ours:,.0f}/s", f"{name}: {theirs:,.0f}/s", ratio, target)

    ours, old, with_more, with_late, bare = in_turn(
        int(os.environ.get("ROUNDS", "9")),  # Like runs differ by more than some of the targets allow.
        ours=lambda: with_scorer(released=False),
        old=lambda: with_scorer(released=True),
        with_more=lambda: alone(worker, with_aids(128, 1200)),
        with_late=lambda: alone(worker, with_aids(128, 1200, is_late=True)),
        bare=lambda: alone(start_bare),
    )
    scored, old_scored = scorers[False], scorers[True]
    compare("Worker", ours, "the release", old, "0.9 or more")
    compare("Worker", ours, "a bare loop", bare, "0.4 or more")
    compare("Worker, with outlooks and finer readings", with_more, "without", ours, "0.6 or more")
    compare("The same, with every outlook late", with_late, "without", ours, "")
    compare("Scorer", scored, "the worker", ours, "1 or more")
    compare("Scorer", scored, "the release", old_scored, "")
    ours, quix = in_turn(3, ours=lambda: alone(worker, **STEP_ONE), quix=lambda: alone(start_quix))
    compare("Worker, persistence at step 1", ours, "Quix", quix, "2 or more")


def codecs(stack):
    """What each service loses without a hand-written codec. One stays only if that is 15% or more."""
    messages, rates = fleet(128, 600), defaultdict(list)
    for _ in range(3):
        for pair in (("", ""), ("json_writer", "json_scanner"), ("", "binary_copy")):
            with new_site(stack) as site:
                site.send(messages)
                for service, codec in zip(("run", "score"), pair, strict=True):
                    process = site.spawn(service, module="tests.benchmarks.without_codec", env={"WITHOUT": codec})
                    topics = [site.topics.metering] if service == "run" else site.topics.scored
                    rates[service, codec].append(rate(site, process, service, topics, len(messages)))
                    if service == "run":
                        finish(site, process)
    for (service, codec), found in rates.items():
        if codec:
            first_of_each_round = rates[service, ""][:: len(rates[service, ""]) // len(found)]
            losses = sorted(1 - without / usual for without, usual in zip(found, first_of_each_round, strict=True))
            loss = f"{statistics.median(losses):.0%} ({losses[0]:.0%} to {losses[-1]:.0%})"
            usual = statistics.median(rates[service, ""])
            show(f"`{service}` without {codec}", f"{statistics.median(found):,.0f}/s", f"{usual:,.0f}/s", loss, "15%")


def bursts(stack, start, count, rounds, score=False):
    """Each burst's latencies from send to subscriber; the worker's peak memory; the scorer's time for the last."""
    with new_site(stack) as site:
        farm, power = Farm("", Rules.of(site.settings)), simulated_power(PAST + rounds + 2, 100, 0)
        farm.apply(readings(power[:PAST]), publish=False)
        for first in range(0, count, 500):
            rows = []
            for index in range(first, min(first + 500, count)):
                farm.farm_id, farm.base_changed, farm.actions_changed = f"F{index}", True, True
                rows.append(farms.row_of(farm))
            with site.engine.begin() as connection:
                farms.save(connection, "live", rows)
        process, producer, found = start(site), site.producer(), []
        with closing(
            Consumer({"bootstrap.servers": stack.kafka.address, "group.id": "desk", "fetch.queue.backoff.ms": 10})
        ) as consumer:
            consumer.assign([TopicPartition(site.topics.forecasts, p, 0) for p in range(6)])
            for index in range(PAST, PAST + rounds + 2):
                values = {f"F{i}": json.dumps(reading(f"F{i}", index, power[index])) for i in range(count)}
                time.sleep(0.3)
                sent = time.perf_counter()
                for key, value in values.items():
                    producer.produce(site.topics.metering, value, key)
                producer.flush()
                found.append([consumer.poll(120).error() or time.perf_counter() - sent for _ in range(count)])
        memory, scoring = peak_megabytes(process), None
        if score:
            scorer = site.spawn("score")
            wait_until(lambda: not site.lag("score"), 900)
            site.send([reading(f"F{i}", index + 1, 50.0) for i in range(count)])
            started = time.perf_counter()
            wait_until(lambda: not site.lag("run") and not site.lag("score"), 900)
            scoring = time.perf_counter() - started, peak_megabytes(scorer)
        return np.array(found[2:]), memory, scoring  # The first bursts load the farms and open connections.


def latency(stack):
    def p99(start):
        return lambda: np.quantile(bursts(stack, start, 128, 30)[0], 0.99) * 1000

    ours, bare = medians(3, ours=p99(lambda site: site.spawn("run")), bare=p99(start_bare))
    show(
        "Burst of 128 farms, p99",
        f"{ours:.0f} ms",
        f"bare loop {bare:.0f} ms",
        f"{ours / bare:.1f}",
        "3 or less; 250 ms",
    )


def scale(stack):
    results = []

    def measure(count):
        last = count == 10_000 and len(results) == 5
        results.append(bursts(stack, lambda site: site.spawn("run"), count, 11, score=last))
        return np.median(results[-1][0].max(axis=1))

    small, large = medians(3, small=lambda: measure(1000), large=lambda: measure(10_000))
    memory, (scored, scorer_memory) = max(result[1] for result in results), results[-1][2]
    ours = f"{large:.2f} s, {memory:.0f} MB"
    show("Burst of 10,000 farms", ours, f"1,000: {small:.2f} s", f"{large / small:.1f}", "11 or less; 1 GB")
    print(f"Another burst of 10,000 was scored within {scored:.1f} s; the scorer peaked at {scorer_memory:.0f} MB.")


if __name__ == "__main__":
    sys.argv[1] = str(Path(sys.argv[1]).absolute())
    with tempfile.TemporaryDirectory() as folder, servers() as running:
        os.chdir(folder)
        record_outputs(running, Path("outputs.json"))
        for part in (throughput, codecs, latency, scale):
            if part.__name__ in sys.argv[2:] or not sys.argv[2:]:
                part(running)
