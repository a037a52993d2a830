"""A day of late actions for 128 farms, against as many new readings, while one other farm tries to get through."""

import itertools
import json
import statistics
import time

from galecast.local.simulate import simulated_power
from galecast.wire.records import key_hash
from tests.benchmarks.common import PARTITIONS, ROUNDS, new_site, ratio_of, show, subscriber
from tests.data import action, reading
from tests.site import wait_until

HISTORY, DAY = 200, 48
OTHER = "other"
HOME = key_hash(OTHER.encode()) % PARTITIONS
NAMES = (f"F{i}" for i in itertools.count())
FARMS = list(itertools.islice((name for name in NAMES if key_hash(name.encode()) % PARTITIONS != HOME), 128))


def flood_and_probe(site, topic, flood, other_periods):
    """The seconds to clear the flood, and the other farm's longest wait. It sends a reading 0.1 s after each answer."""
    texts, producer = [(json.dumps(message), message["farm_id"]) for message in flood], site.producer()
    with subscriber(site, site.topics.observations) as consumer:
        started = time.perf_counter()
        for text, key in texts:
            producer.produce(topic, text, key)
        producer.flush()
        waits, remaining, sent, due = [], len(flood), None, 0.0
        while remaining or sent:
            if not sent and time.perf_counter() > due:
                producer.produce(
                    site.topics.by_kind["metering"], json.dumps(reading(OTHER, next(other_periods), 50.0)), OTHER
                )
                sent = time.perf_counter()
                producer.flush()
            for record in consumer.consume(1000, 0.02):
                now = time.perf_counter()
                if record.partition() == HOME:
                    waits.append(now - sent)
                    sent, due = None, now + 0.1
                else:
                    remaining, cleared = remaining - 1, now
    return cleared - started, max(waits)


def main(stack):
    power = {farm: simulated_power(HISTORY + ROUNDS * DAY, 100, seed).tolist() for seed, farm in enumerate(FARMS)}
    new, late, other_periods = [], [], itertools.count()
    with new_site(stack, training_days=2) as site:
        site.send(reading(farm, i, mw[i]) for i in range(HISTORY) for farm, mw in power.items())
        site.serve("run")
        wait_until(lambda: not site.lag("run"))
        for first in range(HISTORY, HISTORY + ROUNDS * DAY, DAY):
            day = [(farm, i) for i in range(first, first + DAY) for farm in FARMS]
            readings = [reading(farm, i, power[farm][i]) for farm, i in day]
            new.append(flood_and_probe(site, site.topics.by_kind["metering"], readings, other_periods))
            actions = [action(farm, i, 1.0, "offer", action_id="late") for farm, i in day]
            late.append(flood_and_probe(site, site.topics.by_kind["balancing"], actions, other_periods))
    for column, work in enumerate(("A day of late actions: time to clear", "Another farm's longest wait")):
        ours, theirs = ([each[column] for each in side] for side in (late, new))
        against = f"new readings: {statistics.median(theirs):.2f} s"
        show(work, f"{statistics.median(ours):.2f} s", against, ratio_of(ours, theirs))
