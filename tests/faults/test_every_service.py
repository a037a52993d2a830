"""One short kill, rebalance and outage of each server, for all three services and both deliveries. CI runs these."""

import signal

import pytest

from tests.data import fleet, reading
from tests.faults.harness import RELATIONS, SERVICES, Trial, assignment, frozen
from tests.site import wait_until

pytestmark = pytest.mark.fault
under_both = pytest.mark.parametrize("delivery", ["exactly-once", "at-least-once"])
under_both_in_the_long_run = pytest.mark.parametrize(
    "delivery", ["exactly-once", pytest.param("at-least-once", marks=pytest.mark.long)]
)


def new_trial(new_site, delivery, **options):
    """No fleet's wait runs out and no reading is revised, so the fleet's forecasts cannot depend on timing either."""
    messages = [reading("F0", 0, "lots"), *fleet(7, 120)]
    trial = Trial(new_site, messages=messages, delivery=delivery, fleet_wait_seconds=3600, **options)
    trial.declare(
        fleets={"north": ["F0", "F1", "F2"], "south": ["F3", "F4", "F5", "F6"]}, portfolios={"book": ["F0", "F2"]}
    )
    return trial


def verify(trial, delivery):
    trial.verify(repeats_allowed=delivery == "at-least-once", with_fleet=True)


@under_both
def test_a_kill(new_site, delivery):
    trial = new_trial(new_site, delivery)
    trial.feed()
    # At each of these, the batch is in the database and at the broker, and its offsets are not committed.
    gap = "records_sent" if delivery == "exactly-once" else "flushed"
    for name in SERVICES:
        victim = trial.start(name, f"kill@{gap}")
        assert victim.wait(120) == -signal.SIGKILL and f"struck at {gap}" in victim.log()
        getattr(trial.site, name)()
    verify(trial, delivery)


@under_both
def test_a_rebalance(new_site, delivery):
    trial = new_trial(new_site, delivery)
    first = list(map(trial.start, SERVICES))
    wait_until(lambda: all(map(assignment, first)))
    trial.keep_feeding(per_second=30)
    second = list(map(trial.start, SERVICES))
    wait_until(lambda: all(map(assignment, second)))
    trial.await_checkpoint("score")
    for service in first:
        service.terminate()
    assert [service.wait(60) for service in first] == [0, 0, 0]
    trial.drain(*second)
    verify(trial, delivery)


@pytest.mark.parametrize("server", ["postgres", "kafka"])
@under_both
def test_an_outage(new_site, stack, delivery, server):
    trial, server = new_trial(new_site, delivery, batch_size=10), getattr(stack, server)
    site, services = trial.site, list(map(trial.start, SERVICES))
    wait_until(lambda: all(map(assignment, services)))
    trial.feed(700)
    trial.await_checkpoint("score")
    server.stop()
    try:
        for service in services:
            wait_until(lambda service=service: site.probe(service, "/readyz").status_code == 503)
            assert site.probe(service, "/healthz").status_code == 200
    finally:
        server.start()
    site.engine.dispose()
    trial.drain(*services)
    verify(trial, delivery)


@pytest.mark.parametrize(("server", "named"), [("postgres", "PostgreSQL"), ("kafka", "Kafka")])
@under_both_in_the_long_run
def test_a_frozen_server_shows_in_the_probes_and_the_log_and_lets_sigterm_through(
    new_site, stack, delivery, server, named
):
    trial = new_trial(new_site, delivery, batch_size=10, timeout_seconds=2)
    site, services = trial.site, list(map(trial.start, SERVICES))
    wait_until(lambda: all(map(assignment, services)))
    trial.feed()
    trial.await_checkpoint("score")
    with frozen(getattr(stack, server)):
        for service in services:
            wait_until(lambda service=service: named in site.probe(service, "/readyz").text and named in service.log())
            service.terminate()
        assert [service.wait(60) for service in services] == [0, 0, 0]
    assert not any("Traceback" in service.log() for service in services)
    trial.await_servers()
    trial.drain(*map(trial.start, SERVICES))
    verify(trial, delivery)


@under_both_in_the_long_run
def test_scorers_join_and_leave_ten_times_through_a_backlog(new_site, delivery):
    trial = Trial(new_site, periods=400, delivery=delivery, batch_size=5000)
    trial.feed()
    trial.site.run()
    slowly = {"GALECAST_BATCH_SIZE": "4"}
    # It saves slowly, so that the backlog lasts, and so that each rebalance finds it in the middle of a commit.
    steady = trial.start("score", "dawdle@in_database_transaction", env=slowly)
    for _ in range(10):
        visitor = trial.start("score", "dawdle@in_database_transaction", env=slowly)
        wait_until(lambda visitor=visitor: assignment(visitor))
        trial.await_checkpoint("score")
        visitor.terminate()
        assert visitor.wait(60) == 0 and "without finishing" not in visitor.log(), visitor.log()
        wait_until(lambda: assignment(steady) == [0, 1, 2])
    assert trial.site.lag("score"), "the backlog ended too soon"
    trial.await_checkpoint("score")
    steady.terminate()
    assert steady.wait(60) == 0 and "without finishing" not in steady.log(), steady.log()
    trial.verify(relations=RELATIONS)
