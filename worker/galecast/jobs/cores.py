"""Work on every core. Threads will do, since kernels release the GIL and servers are processes of their own."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

from galecast.jobs.progress import Bar

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def made_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """The same items. While the caller works on one, another core makes the next."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(list, islice(items, 1))
        while made := coming.result():
            coming = pool.submit(list, islice(items, 1))
            yield from made


def on_all_cores(work: Callable[[Item], Result], items: Sequence[Item], label: str, bar: Bar) -> Iterator[Result]:
    """Map a function over items on all cores, giving the results in order. Few run ahead, so memory stays flat."""
    count = cores()
    with ThreadPoolExecutor(count) as pool:
        running: deque[Future[Result]] = deque(pool.submit(work, item) for item in items[:count])
        for done in range(len(items)):
            result = running.popleft().result()
            running.extend(pool.submit(work, item) for item in items[done + count : done + count + 1])
            yield result
            bar(label, done + 1, len(items))
