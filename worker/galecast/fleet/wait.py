"""When a fleet's next period may go out: once every farm has passed it, or the wait for the rest has run out.

Times are Kafka timestamps, in ms.
"""

import math
from collections.abc import Iterable

import msgspec

from galecast.fleet.events import BaseForecast, Report

# Between two reports the clock moves by at most this share of the wait. A longer gap may be our own downtime, and if
# it is not, a tick says so.
LONGEST_STEP = 0.1
BACKLOG_MS = 2 * 3_600_000  # A period that ended longer ago than this is history, and there is no hurry.


class Wait(msgspec.Struct):
    released: int = 0  # The periods up to this one may go out.
    timestamp: int = 0  # The newest that was seen.
    clock: float = 0.0
    since: float | None = None  # From when a period has been waiting.
    joined_at: float = -math.inf  # When a farm that was not declared last appeared.
    observed: dict[str, int] = {}  # Each farm's newest period, of each kind of report.
    forecast: dict[str, int] = {}
    heard_at: dict[str, float] = {}
    silent: set[str] = set()

    def expect(self, farm_ids: Iterable[str]) -> None:
        for farm_id in farm_ids:
            self.forecast.setdefault(farm_id, 0)

    def move_clock(self, timestamp: int, limit: float = math.inf) -> None:
        self.clock += min(max(timestamp - self.timestamp, 0), limit)
        self.timestamp = max(timestamp, self.timestamp)

    def hear(self, reports: Iterable[Report], timestamp: int, wait_ms: float) -> None:
        self.move_clock(timestamp, LONGEST_STEP * wait_ms)
        for report in reports:
            farm_id, newest = report.farm_id, self.forecast if isinstance(report, BaseForecast) else self.observed
            if farm_id not in newest and newest is self.forecast:
                self.joined_at = self.clock
            if report.period > newest.get(farm_id, 0):  # A revision is no sign that the farm has moved on.
                newest[farm_id], self.heard_at[farm_id] = report.period, self.clock
                self.silent.discard(farm_id)

    def release(self, wait_ms: float, period_ms: int) -> float:
        """Move `released` as far as it may go. Returns the timestamp at which a wait next runs out."""
        passed = {farm_id: min(period, self.observed.get(farm_id, 0)) for farm_id, period in self.forecast.items()}
        lead = max(passed.values(), default=0)
        while self.released < lead:
            # Through a backlog the worker serves partitions in turn, so a farm is late only if nothing is heard of it,
            # and more farms may be still to appear.
            is_backlog = (self.released + 2) * period_ms + BACKLOG_MS < self.timestamp
            if is_backlog and self.clock < self.joined_at + wait_ms:
                return self.timestamp + self.joined_at + wait_ms - self.clock
            floor = min((period for farm_id, period in passed.items() if farm_id not in self.silent), default=lead)
            if self.since is None or (floor > self.released and is_backlog):
                self.since = self.clock
            if floor > self.released:
                self.released = floor
                continue
            behind = (farm_id for farm_id, period in passed.items() if period <= self.released)
            ends = {
                farm_id: wait_ms + max(self.since, self.heard_at.get(farm_id, 0) if is_backlog else 0)
                for farm_id in behind
                if farm_id not in self.silent
            }
            if not (run_out := [farm_id for farm_id, end in ends.items() if end <= self.clock]):
                return self.timestamp + min(ends.values()) - self.clock
            self.silent.update(run_out)
        self.since = None
        return math.inf

    def release_all(self) -> None:
        self.released, self.since = max([self.released, *self.forecast.values()]), None
