"""Faults against real processes. `make faults` runs the long version; SEED changes the input and the moments."""

import random
import re
import signal
import time

import httpx
import psutil
import pytest

from tests.faults.harness import LONG, SEED, Trial, assignment, frozen
from tests.site import wait_until

GAPS = ["in_database_transaction", "database_committed", "records_sent", "offsets_sent", "kafka_committed"]


@pytest.mark.long
def test_kills_at_random_moments(new_site):
    kills, rng = 60 if LONG else 3, random.Random(SEED)
    trial = Trial(new_site, periods=25 * kills + 100)
    services = {name: trial.start(name) for name in ("run", "score")}
    trial.keep_feeding(per_second=60)
    for _ in range(kills):
        name = rng.choice(["run", "run", "score"])
        wait_until(lambda name=name: assignment(services[name]))
        trial.await_checkpoint(name)
        time.sleep(rng.uniform(0, 0.3))
        services[name].kill()
        services[name] = trial.start(name)
    trial.drain(*services.values())
    trial.verify()


@pytest.mark.fault
@pytest.mark.parametrize("name", ["run", "score"] if LONG else ["run"])
def test_a_kill_at_each_gap_between_the_two_commits(new_site, name):
    trial = Trial(new_site)
    trial.feed()
    if name == "score":
        trial.site.run()
    for gap in GAPS:
        victim = trial.start(name, f"kill@{gap}")
        assert victim.wait(120) == -signal.SIGKILL and f"struck at {gap}" in victim.log()
    trial.drain(trial.start(name))
    trial.verify()


@pytest.mark.long
def test_at_least_once_repeats_are_identical(new_site):
    trial = Trial(new_site, delivery="at-least-once")
    trial.feed()
    assert trial.start("run", "kill@flushed").wait(120) == -signal.SIGKILL
    trial.drain(trial.start("run"))
    values = [record.value() for record in trial.site.records(trial.site.topics.forecasts)]
    assert len(values) > len(set(values))
    trial.verify(repeats_allowed=True)


@pytest.mark.long
def test_sigterm_finishes_the_batch_and_exits_zero(new_site):
    trial = Trial(new_site)
    trial.feed()
    assert trial.start("run", "term@processed").wait(120) == 0
    rows = trial.site.sql("SELECT offsets, outgoing FROM galecast.progress")
    assert not any(row.outgoing for row in rows) and 60 < sum(sum(row.offsets.values()) for row in rows) <= 120
    trial.site.run()
    trial.verify()


@pytest.mark.long
def test_scaling_from_one_to_three_to_two(new_site):
    trial = Trial(new_site, periods=250)
    workers = [trial.start("run")]
    trial.keep_feeding(per_second=50)
    trial.await_checkpoint("run")
    workers += [trial.start("run"), trial.start("run")]
    wait_until(lambda: sorted(assignment(worker) or [] for worker in workers) == [[0], [1], [2]])
    trial.await_checkpoint("run")
    leaving = workers.pop(0)
    leaving.terminate()
    assert leaving.wait(60) == 0
    wait_until(lambda: sorted(partition for worker in workers for partition in assignment(worker)) == [0, 1, 2])
    trial.drain(*workers)
    trial.verify()


def freeze_and_wake(trial, where, defect=""):
    """A successor does the frozen worker's work and more; then the frozen one wakes, and has to do the rest alone."""
    trial.feed(400)
    frozen = trial.start("run", f"freeze@{where}", defect)
    wait_until(lambda: psutil.Process(frozen.pid).status() == psutil.STATUS_STOPPED)
    trial.feed(300)
    trial.site.run()
    frozen.send_signal(signal.SIGCONT)
    wait_until(lambda: "Starting again" in frozen.log())
    trial.drain(frozen)
    trial.verify()
    return frozen


@pytest.mark.parametrize("where", ["processed", *GAPS[:-1]] if LONG else ["processed"])
@pytest.mark.long
def test_a_frozen_worker_wakes_after_losing_its_partitions(new_site, where):
    frozen = freeze_and_wake(Trial(new_site), where)
    assert frozen.log().count("Working on partitions [0, 1, 2]") >= 2


@pytest.mark.long
def test_a_worker_stalled_past_the_poll_interval_is_refused_and_rejoins(new_site):
    trial = Trial(new_site)
    trial.feed(400)
    stalled = trial.start("run", "stall@processed", env={"GALECAST_KAFKA_MAX_POLL_INTERVAL_MS": "2500"})
    wait_until(lambda: "struck" in stalled.log())
    trial.site.run()
    wait_until(lambda: "taken over" in stalled.log())
    trial.drain(stalled)
    trial.verify()


@pytest.mark.long
def test_partitions_that_are_lost_while_idle_are_dropped_from_memory(new_site):
    trial = Trial(new_site)
    worker = trial.start("run")
    trial.feed(300)
    trial.await_idle(worker)
    worker.send_signal(signal.SIGSTOP)
    trial.feed(300)
    trial.site.run()
    worker.send_signal(signal.SIGCONT)
    trial.drain(worker)
    trial.verify()


@pytest.mark.parametrize(
    ("server", "outage"),
    [(s, o) for s in ("postgres", "kafka") for o in ("restart", "down", "frozen")],
)
@pytest.mark.long
def test_the_services_ride_out_an_outage(new_site, stack, server, outage):
    trial, server = Trial(new_site, periods=200, batch_size=10), getattr(stack, server)
    services = [trial.start(name) for name in ("run", "score")]
    trial.feed(1500)
    trial.await_checkpoint("score")
    if outage == "frozen":
        with frozen(server):
            time.sleep(20)
    else:
        server.stop()
        try:
            address = re.search(r"http://127.0.0.1:\d+", services[0].log())[0]
            with httpx.Client(trust_env=False) as client:
                wait_until(lambda: client.get(address + "/readyz").status_code == 503)
                assert client.get(address + "/healthz").status_code == 200
            time.sleep(20 * (outage == "down"))
        finally:
            server.start()
    trial.site.engine.dispose()
    trial.drain(*services)
    trial.verify()


@pytest.mark.long
def test_the_harness_catches_lost_records_without_the_stored_batch(new_site):
    trial = Trial(new_site)
    trial.feed()
    assert trial.start("run", "kill@database_committed", "no_outbox").wait(120) == -signal.SIGKILL
    trial.site.run()
    with pytest.raises(AssertionError, match="records were lost"):
        trial.verify()


@pytest.mark.long
def test_the_harness_catches_a_stale_write_without_fencing(new_site):
    with pytest.raises(AssertionError, match=r"published past the database's checkpoint|differs|repeated"):
        freeze_and_wake(Trial(new_site), "processed", "no_fencing")
