"""What the probes say of a service that is waiting, before any time limit has raised an error."""

import time

import pytest

from galecast.services.health import Health
from galecast.waiting import waiting_for


@pytest.fixture
def health():
    working = Health(timeout_seconds=10)
    working.assigned = True
    working.beat()
    return working


def let_pass(monkeypatch, seconds):
    clock = time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: clock() + seconds)


def test_an_overdue_call_makes_a_service_unready_and_is_named(health, monkeypatch):
    with waiting_for("PostgreSQL", "a COMMIT", "Check the standby."):
        assert health.ready
        let_pass(monkeypatch, 11)
        assert health.alive and not health.ready and "PostgreSQL has not answered a COMMIT" in health.cause
    assert health.ready


def test_a_loop_that_has_stopped_turning_is_not_alive(health, monkeypatch):
    let_pass(monkeypatch, 200)
    assert health.alive
    let_pass(monkeypatch, 101)
    assert not health.alive
    health.beat()
    assert health.alive
