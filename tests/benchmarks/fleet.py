"""A burst of readings through the worker and then the fleet service, for fleets of 100 and 1,000 farms."""

import signal
import statistics
import time
from contextlib import suppress

from galecast.local.simulate import simulated_power
from tests.benchmarks.common import new_site, peak_megabytes, show, subscriber
from tests.data import reading

HISTORY, ROUNDS = 260, 9  # Long enough for every farm to have chosen its neighbours.


def arrival(consumer, count):
    while count:
        count -= len(consumer.consume(count, 0.01))
    return time.perf_counter()


def trial(stack, farms):
    """The medians of the worker's and the fleet's seconds, and the fleet's peak memory in MB."""
    with new_site(stack, training_days=2, fleet_wait_seconds=3600, shadow_models=()) as site:
        power = [simulated_power(HISTORY + ROUNDS, 100, seed).tolist() for seed in range(farms)]

        def burst(index):
            return [reading(f"F{farm}", index, power[farm][index]) for farm in range(farms)]

        site.send(message for index in range(HISTORY) for message in burst(index))
        site.run()
        loading = site.spawn("fleet", "--exit-at-end")
        while loading.poll() is None:
            with suppress(OSError, TypeError):  # It has just ended.
                loading_peak = peak_megabytes(loading)
            time.sleep(0.1)
        assert loading.returncode == 0, loading.log()
        site.env |= {"GALECAST_SHADOW_MODELS": "bayes-nu,persistence", "GALECAST_FLEET_WAIT_SECONDS": "20"}
        _, service, seconds = site.spawn("run"), site.spawn("fleet"), []
        with subscriber(site, site.topics.forecasts) as own, subscriber(site, site.topics.fleet_forecasts) as ours:
            for index in range(HISTORY, HISTORY + ROUNDS):
                service.send_signal(signal.SIGSTOP)  # So that each is timed alone, and on its whole share of the work.
                started = time.perf_counter()
                site.send(burst(index))
                middle = arrival(own, farms)
                service.send_signal(signal.SIGCONT)
                seconds.append((middle - started, arrival(ours, farms) - middle))
                time.sleep(1)
        peak = max(loading_peak, peak_megabytes(service))
        worker, fleet = zip(*seconds[2:], strict=True)  # The first rounds include loading.
        return statistics.median(worker), statistics.median(fleet), peak


def main(stack):
    (_, small, _), (worker, large, peak) = trial(stack, 100), trial(stack, 1000)
    show("A round of 1,000 farms", f"{large:.2f} s, {peak:.0f} MB", f"100 farms: {small:.2f} s", f"{large / small:.1f}")
    show("The same", f"{large:.2f} s", f"the worker's burst: {worker:.2f} s", f"{large / worker:.1f}")
