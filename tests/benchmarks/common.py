"""What the benchmarks share. ROUNDS=n repeats each comparison n times."""

import os
import re
import statistics
from contextlib import closing
from pathlib import Path

from confluent_kafka import Consumer, TopicPartition

PARTITIONS = 6
ROUNDS = int(os.environ.get("ROUNDS", "2"))


def new_site(stack, **options):
    """A site with the product's own defaults, in place of those that make the tests quick."""
    from tests.site import Site  # The models' benchmark runs in an environment that lacks what this needs.

    site = Site(stack, **{"partitions": PARTITIONS, "training_days": 14, **options})
    site.env = {name: value for name, value in site.env.items() if not name.endswith("_MS")}
    return closing(site)


def subscriber(site, topic):
    config = {"bootstrap.servers": site.stack.kafka.address, "group.id": "desk", "fetch.queue.backoff.ms": 10}
    consumer = Consumer(config | {"fetch.wait.max.ms": 50})
    ends = site.kafka.ends((topic, partition) for partition in range(PARTITIONS))
    consumer.assign([TopicPartition(*place, end) for place, end in ends.items()])
    consumer.poll(0.5)
    return closing(consumer)


def peak_megabytes(process):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1024


def show(work, ours, theirs, ratio):
    print(f"| {work} | {ours} | {theirs} | {ratio} |", flush=True)


def in_turn(*contenders, rounds=ROUNDS):
    """Each contender's results. They take turns, round after round, so that a slow spell of the machine hits all."""
    return list(zip(*([measure() for measure in contenders] for _ in range(rounds)), strict=True))


def medians(*contenders, rounds=ROUNDS):
    return [statistics.median(column) for column in in_turn(*contenders, rounds=rounds)]


def ratio_of(ours, theirs):
    """The median ratio over the rounds, with its range."""
    ratios = sorted(a / b for a, b in zip(ours, theirs, strict=True))
    return f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
