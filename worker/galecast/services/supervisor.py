"""Runs a service in a thread of its own, and watches it from the main thread.

Python handles signals only in the main thread, and only between calls into a client library. So the main thread makes
no such call, and can always act on SIGTERM.
"""

import logging
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NoReturn

from galecast.services.health import Health

LOOK_EVERY_SECONDS = 0.2
TIMEOUTS_TO_STOP = 2  # After SIGTERM, the service has this many times GALECAST_TIMEOUT_SECONDS to finish its batch.

log = logging.getLogger(__name__)


def supervise(work: Callable[[], None], health: Health, stopping: threading.Event) -> None:
    """Run `work` until it ends, and log each call that it waits too long for.

    The process exits without it if it does not end soon after `stopping` is set, or if its loop stops turning.
    """
    pool = ThreadPoolExecutor(1)
    running, logged, stop_by = pool.submit(work), None, None
    while not wait([running], LOOK_EVERY_SECONDS).done:
        if (call := health.overdue_call) and call != logged:
            log.warning("%s", call.describe())
            logged = call
        if stopping.is_set():
            stop_by = stop_by or time.monotonic() + TIMEOUTS_TO_STOP * health.timeout_seconds
            if time.monotonic() > stop_by:
                log.warning("Stopping without finishing the batch. The next start reads it again.")
                _exit_now(0)
        if health.is_stalled:
            log.error("The service is stuck, and exits. Start it again. %s", call.describe() if call else "")
            _exit_now(1)
    pool.shutdown()
    running.result()


def _exit_now(status: int) -> NoReturn:
    """Exit without waiting for other threads. Nothing is lost, since a service survives `kill -9` at any moment."""
    logging.shutdown()
    os._exit(status)
