"""One reading, or one run of an outlook, for every farm at once, timed from the send to a subscriber."""

import json
import time

import numpy as np

from galecast.farm.farm import Farm
from galecast.farm.rules import Rules
from galecast.local.simulate import simulated_power, simulated_speeds
from galecast.store import farms
from tests.benchmarks.common import new_site, peak_megabytes, show, subscriber
from tests.benchmarks.throughput import bare_loop, start_worker
from tests.data import outlook, reading, readings

PAST = 1000
WARM_UP = 2  # The first bursts load the farms and open connections.


def store_trained_farms(site, count, power):
    farm = Farm("", Rules.of(site.settings))
    farm.apply(readings(power), publish=False)
    for first in range(0, count, 500):
        rows = []
        for index in range(first, min(first + 500, count)):
            farm.farm_id, farm.base_changed, farm.window.actions_changed = f"F{index}", True, True
            rows.append(farms.row_of(farm))
        with site.engine.begin() as connection:
            farms.save(connection, "live", rows)


def bursts(stack, start, count, rounds):
    """Each forecast's delay in seconds, by burst; and the worker's peak memory."""
    power, delays = simulated_power(PAST + WARM_UP + rounds, 100, 0), []
    with new_site(stack) as site, subscriber(site, site.topics.forecasts) as consumer:
        store_trained_farms(site, count, power[:PAST])
        process, producer = start(site), site.producer()
        for index in range(PAST, len(power)):
            values = {f"F{i}": json.dumps(reading(f"F{i}", index, power[index])) for i in range(count)}
            time.sleep(0.3)
            sent = time.perf_counter()
            for key, value in values.items():
                producer.produce(site.topics.by_kind["metering"], value, key)
            producer.flush()
            delays.append([consumer.poll(120).error() or time.perf_counter() - sent for _ in range(count)])
        return np.array(delays[WARM_UP:]), peak_megabytes(process)


def latency(stack):
    ours, bare = (
        1000 * np.quantile(bursts(stack, start, 128, 30)[0], 0.99) for start in (start_worker, bare_loop(stack))
    )
    show("Burst of 128 farms, p99", f"{ours:.0f} ms", f"the bare loop: {bare:.0f} ms", f"{ours / bare:.1f}")


def scale(stack):
    (small, _), (large, memory) = (bursts(stack, start_worker, count, 5) for count in (1000, 10_000))
    small, large = (np.median(delays.max(axis=1)) for delays in (small, large))
    show("Burst of 10,000 farms", f"{large:.2f} s, {memory:.0f} MB", f"1,000: {small:.2f} s", f"{large / small:.1f}")


def burst_of_runs(stack, count, rounds=3):
    """The median time until every farm's day-ahead forecast has come, and the worker's peak memory."""
    power, times = simulated_power(PAST + 200, 100, 0), []
    speeds = simulated_speeds(power, 100, 0).round(2)
    with new_site(stack) as site, subscriber(site, site.topics.day_ahead) as consumer:
        store_trained_farms(site, count, power[:PAST])
        process, producer = start_worker(site), site.producer()
        for index in range(PAST, PAST + 12 * (1 + rounds), 12):
            values = {f"F{i}": json.dumps(outlook(f"F{i}", index, speeds[index : index + 96])) for i in range(count)}
            sent = time.perf_counter()
            for key, value in values.items():
                producer.produce(site.topics.by_kind["outlooks"], value, key)
            producer.flush()
            assert not any(consumer.poll(120).error() for _ in range(count))
            times.append(time.perf_counter() - sent)
        return np.median(times[1:]), peak_megabytes(process)


def runs(stack):
    (small, less), (large, more) = (burst_of_runs(stack, count) for count in (1000, 10_000))
    ours, theirs = f"{large:.1f} s, {more:.0f} MB", f"1,000: {small:.1f} s, {less:.0f} MB"
    show("A run for each of 10,000 farms", ours, theirs, f"{large / small:.1f}")
