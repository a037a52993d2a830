"""The calls to a server that are under way, so that another thread can report one that takes too long."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple


class Call(NamedTuple):
    """A call that a server has not answered yet."""

    server: str
    request: str
    advice: str
    started: float  # On the monotonic clock.

    def describe(self) -> str:
        return f"{self.server} has not answered {self.request} for {self.seconds:.0f} s. {self.advice}"

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started


_calls: dict[int, Call] = {}  # Each thread's innermost call.


@contextmanager
def waiting_for(server: str, request: str, advice: str) -> Iterator[Call]:
    """Mark this thread as waiting for a server. `advice` tells an operator what to check if that goes on."""
    thread = threading.get_ident()
    outer = _calls.get(thread)
    _calls[thread] = call = Call(server, request, advice, time.monotonic())
    try:
        yield call
    finally:
        if outer:
            # The outer call starts its count again, so that it is not blamed for the time that this one took.
            _calls[thread] = outer._replace(started=time.monotonic())
        else:
            del _calls[thread]


def overdue_call(seconds: float) -> Call | None:
    """The call that has waited longest, if that is for more than `seconds`."""
    oldest = min(_calls.copy().values(), key=lambda call: call.started, default=None)
    return oldest if oldest and oldest.seconds > seconds else None
