"""A burst of readings through the worker and then the fleet service, for fleets of 100, 1,000 and 2,000 farms."""

import re
import signal
import statistics
import time
from contextlib import closing, suppress
from pathlib import Path

from galecast.fleet.membership import MAX_FARMS
from galecast.local.simulate import simulated_power
from tests.benchmarks.common import show
from tests.benchmarks.flood import PARTITIONS, subscriber
from tests.data import reading
from tests.site import Site, servers

HISTORY, ROUNDS = 260, 9  # Long enough for every farm to have chosen its neighbours.


def arrival(consumer, count):
    while count:
        count -= len(consumer.consume(count, 0.01))
    return time.perf_counter()


def peak_mb(process):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1024


def trial(stack, farms):
    """The medians of the worker's and the fleet's seconds, and the fleet's peak memory in MB."""
    with closing(Site(stack, partitions=PARTITIONS, fleet_wait_seconds=3600, shadow_models=("persistence",))) as site:
        site.env = {name: value for name, value in site.env.items() if not name.endswith("_MS")}
        power = [simulated_power(HISTORY + ROUNDS, 100, seed).tolist() for seed in range(farms)]

        def burst(index):
            return [reading(f"F{farm}", index, power[farm][index]) for farm in range(farms)]

        site.send(message for index in range(HISTORY) for message in burst(index))
        site.run()
        loading = site.spawn("fleet", "--exit-at-end")
        while loading.poll() is None:
            with suppress(OSError, TypeError):  # It has just ended.
                loading_peak = peak_mb(loading)
            time.sleep(0.1)
        assert loading.returncode == 0, loading.log()
        site.env |= {"GALECAST_SHADOW_MODELS": "bayes-nu,persistence", "GALECAST_FLEET_WAIT_SECONDS": "20"}
        _, service, seconds = site.spawn("run"), site.spawn("fleet"), []
        everywhere, topics = range(PARTITIONS), site.topics
        with (
            subscriber(site, topics.forecasts, everywhere) as own,
            subscriber(site, topics.fleet_forecasts, everywhere) as ours,
        ):
            for index in range(HISTORY, HISTORY + ROUNDS):
                service.send_signal(signal.SIGSTOP)  # So that each is timed alone, and on its whole share of the work.
                started = time.perf_counter()
                site.send(burst(index))
                middle = arrival(own, farms)
                service.send_signal(signal.SIGCONT)
                seconds.append((middle - started, arrival(ours, farms) - middle))
                time.sleep(1)
        peak = max(loading_peak, peak_mb(service))
        worker, fleet = zip(*seconds[2:], strict=True)  # The first rounds include loading.
        return statistics.median(worker), statistics.median(fleet), peak


if __name__ == "__main__":
    with servers() as running:
        (_, small, _), (worker, large, peak) = trial(running, 100), trial(running, 1000)
        _, largest, most = trial(running, MAX_FARMS)
    show(
        "A round of 1,000 farms, against 100",
        f"{large:.2f} s, {peak:.0f} MB",
        f"{small:.2f} s",
        f"{large / small:.1f}",
        "12",
    )
    show("The same, against the worker's burst", f"{large:.2f} s", f"{worker:.2f} s", f"{large / worker:.1f}", "2")
    show("A round of the largest fleet", f"{largest:.2f} s, {most:.0f} MB", "", "", "")
