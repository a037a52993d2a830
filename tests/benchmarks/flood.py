"""A day of late actions for 128 farms, in this build and in the release, with one other farm trying to get through."""

import itertools
import json
import statistics
import time
from contextlib import closing

from confluent_kafka import Consumer, TopicPartition

from galecast.local.simulate import simulated_power
from galecast.wire.records import key_hash
from tests.benchmarks.common import build, show
from tests.data import action, reading
from tests.site import Site, servers, wait_until

PARTITIONS, HISTORY, DAY = 6, 1000, 48
ROUNDS = 3
OTHER = "other"
HOME = key_hash(OTHER.encode()) % PARTITIONS
NAMES = (f"F{i}" for i in itertools.count())
FARMS = list(itertools.islice((name for name in NAMES if key_hash(name.encode()) % PARTITIONS != HOME), 128))


def subscriber(site, topic, partitions):
    config = {"bootstrap.servers": site.stack.kafka.address, "group.id": "desk", "fetch.queue.backoff.ms": 10}
    consumer = Consumer(config | {"fetch.wait.max.ms": 50})
    ends = site.kafka.ends((topic, partition) for partition in partitions)
    consumer.assign([TopicPartition(*lane, end) for lane, end in ends.items()])
    consumer.poll(0.5)
    return closing(consumer)


def published_since(site, ends):
    """The flooded farms' messages, in order for each farm and model, without the arrival times."""
    found = {}
    for topic in site.topics.scored:
        consumer = Consumer(
            {"bootstrap.servers": site.stack.kafka.address, "group.id": "all", "enable.partition.eof": True}
        )
        with closing(consumer):
            waiting = set(range(PARTITIONS)) - {HOME}
            consumer.assign([TopicPartition(topic, partition, ends[topic, partition]) for partition in waiting])
            while waiting:
                if (record := consumer.poll(30)).error():
                    waiting.discard(record.partition())
                    continue
                message = json.loads(record.value()) | {"issued_at": None}
                message.pop("flags", None)
                found.setdefault((message["farm_id"], message.get("model")), []).append(hash(json.dumps(message)))
    return found


def trial(stack, released, days_back):
    """The seconds to clear, the other farm's longest wait, and everything that came of it."""
    with closing(Site(stack, init=False, partitions=PARTITIONS, training_days=14)) as site:
        site.env = {name: value for name, value in site.env.items() if not name.endswith("_MS")}
        assert site.spawn("init", **build(released)).wait() == 0
        power = {farm: simulated_power(HISTORY, 100, seed).tolist() for seed, farm in enumerate([*FARMS, OTHER])}
        site.send(reading(farm, i, mw[i]) for i in range(HISTORY) for farm, mw in power.items())
        site.spawn("run", **build(released))
        consumed = "SELECT sum(value::bigint), count(outgoing) FROM galecast.progress, jsonb_each_text(offsets)"
        wait_until(lambda: site.sql(consumed) == [(HISTORY * len(power), 0)], 300)
        site.sql("CHECKPOINT")
        time.sleep(2)

        before = site.kafka.ends((topic, p) for topic in site.topics.scored for p in range(PARTITIONS))
        first = HISTORY - DAY * days_back
        # Offers, since the release lets a bid lift the capacity, and this build does not.
        flood = [action(farm, i, 1.0, "offer", action_id="late") for i in range(first, first + DAY) for farm in FARMS]
        seconds, waits = flood_and_probe(site, flood)
        state = [row for row in site.state() if f'"{OTHER}"' not in row]
        return seconds, max(waits), (state, published_since(site, before))


def flood_and_probe(site, flood):
    """The other farm sends a reading a tenth of a second after each answer."""
    texts, producer = [(json.dumps(message), message["farm_id"]) for message in flood], site.producer()
    with subscriber(site, site.topics.observations, range(PARTITIONS)) as consumer:
        started = time.perf_counter()
        for text, key in texts:
            producer.produce(site.topics.balancing, text, key)
        producer.flush()
        waits, remaining, sent, due = [], len(flood), None, 0.0
        while remaining or sent:
            if not sent and time.perf_counter() > due:
                producer.produce(site.topics.metering, json.dumps(reading(OTHER, HISTORY + len(waits), 50.0)), OTHER)
                sent = time.perf_counter()
                producer.flush()
            for record in consumer.consume(1000, 0.02):
                now = time.perf_counter()
                if record.partition() == HOME:
                    waits.append(now - sent)
                    sent, due = None, now + 0.1
                else:
                    remaining, cleared = remaining - 1, now
    return cleared - started, waits


if __name__ == "__main__":
    with servers() as running:
        for days_back, day in enumerate(("the last 24 hours", "the 24 hours before"), 1):
            rounds = [[trial(running, released, days_back) for released in (False, True)] for _ in range(ROUNDS)]
            assert all(ours[2] == theirs[2] and all(ours[2]) for ours, theirs in rounds), "the results differ"
            (clear, wait), (old_clear, old_wait) = (
                [statistics.median(pair[side][figure] for pair in rounds) for figure in (0, 1)] for side in (0, 1)
            )
            show(f"Flood for {day}: clearing", f"{clear:.2f} s", f"{old_clear:.2f} s", f"{old_clear / clear:.1f}", "3")
            show("Another farm's longest wait", f"{wait:.2f} s", f"{old_wait:.2f} s", f"{old_wait / wait:.0f}", "10")
