"""The live case: one reading for every farm, each with five sources, timed until the current forecasts have come."""

import json
import time
from contextlib import closing
from functools import partial

import numpy as np

from galecast.farm.farm import Farm
from galecast.farm.rules import Rules
from galecast.local.simulate import simulated_power, simulated_speeds
from galecast.settings import Settings
from galecast.store import farms
from galecast.wire.decode import InputDecoder
from tests.benchmarks.common import new_site, peak_megabytes, show, subscriber
from tests.data import FIRST, outlook, reading
from tests.integration.test_current import send_as_if_live, with_own_timestamps
from tests.mixes.inputs import Sent
from tests.site import Site

PAST, ROUNDS, SOURCES, RUN_EVERY = 800, 3, 5, 24
POWER = simulated_power(PAST + 200, 100, 0)
SPEEDS = [simulated_speeds(POWER, 100, seed).round(2) for seed in range(SOURCES)]


def run_of(farm_id, shift, index, source):
    return outlook(farm_id, shift + index, SPEEDS[source][index : index + 108], f"source {source}")


def trained_farm(settings, shift):
    decode, farm = InputDecoder(Settings()), Farm("", Rules.of(settings))
    for index in range(PAST):
        runs = [("outlooks", run_of("F", shift, index, source)) for source in range(SOURCES * (index % RUN_EVERY == 0))]
        sent = (Sent(2 * 10**9, *each) for each in [*runs, ("metering", reading("F", shift + index, POWER[index]))])
        farm.apply([decode(each.record, 1)[1] for each in sent], publish=False)
    return farm


def store_farms(site, farm, count):
    for first in range(0, count, 500):
        rows = []
        for index in range(first, min(first + 500, count)):
            farm.farm_id, farm.base_changed, farm.window.actions_changed = f"F{index}", True, True
            farm.has_stored_runs = False
            rows.append(farms.row_of(farm))
        with site.engine.begin() as connection:
            farms.save(connection, "live", rows)


def bursts(site, count, kind, topic, shift, message):
    """The median time until each farm's forecast has come, and the worker's peak memory. The first loads the farms."""
    store_farms(site, trained_farm(site.settings, shift), count)
    with subscriber(site, topic) as consumer:
        process, producer, times = site.spawn("run"), site.producer(), []
        for index in range(PAST, PAST + 1 + ROUNDS):
            values = {f"F{i}": json.dumps(message(f"F{i}", index)) for i in range(count)}
            sent = time.perf_counter()
            for key, value in values.items():
                producer.produce(site.topics.by_kind[kind], value, key)
            producer.flush()
            assert not any(consumer.poll(300).error() for _ in range(count))
            times.append(time.perf_counter() - sent)
        return np.median(times[1:]), peak_megabytes(process)


def live_readings(stack, count):
    shift = int(time.time()) // 1800 - FIRST - PAST - 1 - ROUNDS
    with new_site(stack) as site:
        message = lambda farm_id, index: reading(farm_id, shift + index, POWER[index])  # noqa: E731
        return bursts(site, count, "metering", site.topics.current, shift, message)


def past_runs(stack, count):
    """Runs that are too old to issue a current forecast, so that each makes only a day-ahead one."""
    with new_site(stack) as site:
        message = lambda farm_id, index: run_of(farm_id, 0, index + 1, 0)  # noqa: E731
        return bursts(site, count, "outlooks", site.topics.day_ahead, 0, message)


def main(stack):
    for count in (1000, 10_000):
        (ours, memory), (theirs, _) = live_readings(stack, count), past_runs(stack, count)
        work, against = f"A live reading for each of {count:,} farms", f"a past run for each: {theirs:.1f} s"
        show(work, f"{ours:.1f} s, {memory:.0f} MB", against, f"{ours / theirs:.2f}")


def sizes(stack, count=8, days=12):
    """The bytes that a farm's current forecasts take for a day, with a run from each source every six hours."""
    with closing(with_own_timestamps(partial(Site, stack), training_days=14)) as site:
        periods, ids = range(48 * days), [f"F{i}" for i in range(count)]
        runs = [run_of(name, 0, i, s) for name in ids for i in periods[::12] for s in range(SOURCES)]
        send_as_if_live(site, [*runs, *(reading(name, i, POWER[i]) for name in ids for i in periods)])
        site.run()
        site.score()
        found = {
            topic.partition(".")[2]: sum(len(record.value()) for record in site.records(topic))
            for topic in (site.topics.current, site.topics.scorer_input)
        }
        [(found["archive"],)] = site.sql("SELECT pg_total_relation_size('galecast.archive')")
        query = "SELECT sum(pg_column_size(s.*)) FROM galecast.{} s WHERE model = 'current'"
        found |= {table: site.sql(query.format(table))[0][0] for table in ("period_scores", "day_scores")}
        for name, size in found.items():
            show(f"Current forecasts, in {name}", f"{size / count / days / 1000:,.0f} kB a farm a day", "", "")
        [(waiting,)] = site.sql("SELECT sum(length(block)) FROM galecast.forecast_blocks")
        show("Forecasts that wait for their outcomes", f"{waiting / count / 1e6:.1f} MB a farm", "", "")
