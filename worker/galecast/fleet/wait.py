"""When the reports of a fleet's farms may go out: once every farm has passed their period, or their wait has run out.

Times are Kafka timestamps, in ms.
"""

import math
from collections.abc import Collection, Iterable
from statistics import median_low

import msgspec

from galecast.fleet.events import BaseForecast, FarmReport, MemberForecast

# Between two reports the clock moves by at most this share of the wait. A longer gap may be our own downtime, and if
# it is not, a tick says so.
LONGEST_STEP = 0.1
BACKLOG_MS = 2 * 3_600_000  # A period that ended longer ago than this is history, and there is no hurry.


class Wait(msgspec.Struct):
    """How far each farm of a fleet has reported, and which of those reports may go out.

    A wait that runs out lets out only the reports that are there. The farms that missed it then wait for each other,
    so a farm that is always early, or a period ahead, does not split up the rest.
    """

    released: int = 0  # Reports up to this period may go out now. It falls back when later farms begin a new wait.
    timestamp: int = 0  # The newest that was seen.
    clock: float = 0.0
    since: float | None = None  # When the present wait began.
    joined_at: float = -math.inf  # When a farm that was not declared last appeared.
    observed: dict[str, int] = {}  # Each farm's newest period with an observation.
    forecast: dict[str, int] = {}  # Each farm's newest origin.
    gone_out: dict[str, int] = {}  # Each farm's newest origin that has been released.
    heard_at: dict[str, float] = {}
    silent: set[str] = set()  # The farms that missed a wait, and have not reported since.
    # Day-ahead and current forecasts whose round is not yet released: by model, each farm's newest turn.
    turns: dict[str, dict[str, tuple[int, int, int]]] = {}
    turns_since: float = 0.0  # When their wait began.
    released_ahead: int = 0  # The round up to which they may go out. With late meters it is far beyond `released`.

    @property
    def due_until(self) -> int:
        """The last period whose reports may go out now."""
        return max(self.released, self.released_ahead)

    def note_all_taken(self) -> None:
        """Note that every report that was released has gone out."""
        if self.released_ahead:
            self.released_ahead, self.turns = 0, {}

    def expect(self, farm_ids: Iterable[str]) -> None:
        for farm_id in farm_ids:
            self.forecast.setdefault(farm_id, 0)

    def forget(self, farm_ids: Iterable[str]) -> None:
        """Stop waiting for farms that have left the fleet. What they had reported goes out with the rest."""
        for farm_id in farm_ids:
            self.released = max(self.released, self.forecast.get(farm_id, 0))
            for by_farm in (self.observed, self.forecast, self.gone_out, self.heard_at):
                by_farm.pop(farm_id, None)
            self.silent.discard(farm_id)

    def move_clock(self, timestamp: int, limit: float = math.inf) -> None:
        self.clock += min(max(timestamp - self.timestamp, 0), limit)
        self.timestamp = max(timestamp, self.timestamp)

    def hear(self, reports: Iterable[FarmReport], timestamp: int, wait_ms: float, period_ms: int) -> None:
        self.move_clock(timestamp, LONGEST_STEP * wait_ms)
        for report in reports:
            if isinstance(report, MemberForecast):
                # Through a backlog the wait counts from the last that was heard, since other farms may be catching up.
                if not self.turns or self._is_backlog(report.period, period_ms):
                    self.turns_since = self.clock
                turns = self.turns.setdefault(report.model, {})
                turns[report.farm_id] = max(report.turn, turns.get(report.farm_id, report.turn))
                continue
            farm_id, newest = report.farm_id, self.forecast if isinstance(report, BaseForecast) else self.observed
            if farm_id not in newest and newest is self.forecast:
                self.joined_at = self.clock
            if report.period > newest.get(farm_id, 0):  # A revision is no sign that the farm has moved on.
                newest[farm_id], self.heard_at[farm_id] = report.period, self.clock
                self.silent.discard(farm_id)

    def release(self, wait_ms: float, period_ms: int, members: Collection[str] = ()) -> float:
        """Release as much as may go out. Returns the timestamp at which a wait next runs out.

        `members` are the farms that are in a portfolio.
        """
        self.released_ahead = 0
        if (runs_out_at := self._release_intraday(wait_ms, period_ms)) < math.inf:
            return runs_out_at
        if self._last_round_ahead() <= self.released:
            self.turns = {}
            return math.inf
        # An observation must not go out ahead of the forecast that was made from it.
        is_whole = all(period <= self.forecast.get(farm_id, 0) for farm_id, period in self.observed.items())
        is_level = all(len({turns.get(farm_id) for farm_id in members}) <= 1 for turns in self.turns.values())
        if not (is_whole and is_level) and self.clock < self.turns_since + wait_ms:
            return self._timestamp_at(self.turns_since + wait_ms)
        self.released_ahead = self._last_round_ahead()
        return math.inf

    def _last_round_ahead(self) -> int:
        return max((origin + 1 for turns in self.turns.values() for origin, _, _ in turns.values()), default=0)

    def _is_backlog(self, period: int, period_ms: int) -> bool:
        return (period + 2) * period_ms + BACKLOG_MS < self.timestamp

    def _release_intraday(self, wait_ms: float, period_ms: int) -> float:
        awaited = self._awaited()
        while True:
            # The fleet is at the period that most of its farms have reached. Earlier reports have nothing to wait for.
            reached = median_low([self.gone_out.get(farm_id, 0) for farm_id in self.forecast] or [0])
            is_backlog = self._is_backlog(reached, period_ms)
            # Through a backlog the worker serves partitions in turn, so more farms may be still to appear.
            if is_backlog and self._waiting() and self.clock < self.joined_at + wait_ms:
                return self._timestamp_at(self.joined_at + wait_ms)
            if not awaited:
                break
            complete = max(min(awaited.values()), reached - 1)
            has_moved = self._release_until(complete)
            if not self._waiting():
                break
            if self.since is None or (has_moved and is_backlog):
                self.since = self.clock
            # Through a backlog a farm is late only if nothing is heard of it, however far behind it is.
            ends = {
                farm_id: wait_ms + max(self.since, self.heard_at.get(farm_id, 0) if is_backlog else 0)
                for farm_id, period in awaited.items()
                if period <= complete
            }
            if not (missed := {farm_id for farm_id, end in ends.items() if end <= self.clock}):
                return self._timestamp_at(min(ends.values()))
            self.silent |= missed
            awaited = {farm_id: period for farm_id, period in awaited.items() if farm_id not in missed}
        self._release_every_forecast()
        return math.inf

    def release_all(self) -> None:
        """Release every report, because no more will come."""
        self._release_every_forecast()
        self.released_ahead = self._last_round_ahead()
        self.turns_since = -math.inf  # The next `release` must not make day-ahead and current forecasts wait.

    def _release_every_forecast(self) -> None:
        self._release_until(max([self.released, *self.forecast.values()]))
        self.since = None

    def _waiting(self) -> dict[str, int]:
        """The newest origin of each farm whose newest forecast has not been released."""
        return {farm_id: origin for farm_id, origin in self.forecast.items() if origin > self.gone_out.get(farm_id, 0)}

    def _awaited(self) -> dict[str, int]:
        """The farms to wait for, each with the newest period for which both of its reports have come.

        A farm that missed an earlier wait is skipped, unless a forecast is being held for that farm's next period.
        """
        held_periods = set(self._waiting().values())
        passed = {farm_id: min(origin, self.observed.get(farm_id, 0)) for farm_id, origin in self.forecast.items()}
        return {
            farm_id: period
            for farm_id, period in passed.items()
            if farm_id not in self.silent or period + 1 in held_periods
        }

    def _release_until(self, period: int) -> bool:
        """Let out the reports up to this period. Returns whether any farm's were waiting for that."""
        before = self.gone_out
        self.released = period
        self.gone_out = {
            farm_id: max(before.get(farm_id, 0), min(origin, period)) for farm_id, origin in self.forecast.items()
        }
        return any(origin > before.get(farm_id, 0) for farm_id, origin in self.gone_out.items())

    def _timestamp_at(self, clock: float) -> float:
        return self.timestamp + clock - self.clock
