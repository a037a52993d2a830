"""One farm: correction, identity and revisions. No I/O and no clock.

A farm is `base`, what was learned before the revision window, plus the readings and actions since. `head` is `base`
run forward over those readings, so a late record is handled by changing the log and running forward again.
"""

import math
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from galecast.farm.events import Action, Event, Forecasts, Observations, Output, Reading, Refusal
from galecast.farm.learner import Issued, Learner
from galecast.farm.rules import Rules
from galecast_models.base import Floats

# The log's columns. PUBLISHED is our own revision counter for the period's observation.
PERIOD, REVISION, METERED, DECLARED, CORRECTED, PUBLISHED = range(6)
COLUMNS = 6
# `base` is the bulk of a checkpoint. It moves once in this many periods, at a phase that differs by farm.
STRIDE = 48
NEVER = -(2**40)

Actions = dict[int, dict[tuple[str, str], tuple[int, float]]]  # period -> (side, id) -> (revision, signed MWh)


def signed(side: str, volume: float) -> float:
    return -abs(volume) if side == "bid" else abs(volume)


def correct(metered: float, volumes: Iterable[float], period_seconds: int) -> float:
    """fsum is exact, so the order in which actions arrive cannot matter."""
    return metered - math.fsum(volumes) * 3600 / period_seconds


@dataclass
class Farm:
    farm_id: str
    rules: Rules
    base: Learner = field(default_factory=Learner)
    base_end: int = NEVER  # `base` has learned the periods before this one.
    log: Floats = field(default_factory=lambda: np.zeros((0, COLUMNS)))
    actions: Actions = field(default_factory=dict)
    forecast_revision: int = 0

    def __post_init__(self) -> None:
        self.newest = int(self.log[-1, PERIOD]) if len(self.log) else NEVER
        self.actions_held = sum(map(len, self.actions.values()))
        self.base_changed = self.actions_changed = True
        self.capacity = 0.0
        self._relearn(issue=0)

    @property
    def oldest_accepted(self) -> int:
        return max(self.newest - self.rules.window, self.base_end)

    def apply(self, events: Iterable[Event], publish: bool = True) -> Output:
        """The result is the same however the events are cut into calls; runs of new readings are just faster."""
        output = Output([], [], [])
        run: list[Reading] = []
        for event in events:
            if event.period <= self.newest:
                self._extend(run, output if publish else None)
                run = []
            elif isinstance(event, Reading):
                run.append(event)
                self.newest = event.period
                continue
            elif self.actions_held >= self.rules.max_actions:
                self._extend(run, output if publish else None)  # This may let go of old actions.
                run = []
            try:
                self._revise(event, output if publish else None)
            except Refusal as refusal:
                output.refused.append((event, refusal))
        self._extend(run, output if publish else None)
        return output

    def _corrected(self, period: int, metered: float) -> float:
        actions = self.actions.get(period)
        return correct(metered, (v for _, v in actions.values()), self.rules.period_seconds) if actions else metered

    def _row(self, reading: Reading, published: float) -> tuple[float, ...]:
        corrected = self._corrected(reading.period, reading.power)
        return reading.period, reading.revision, reading.power, reading.capacity, corrected, published

    def _advance(self, learner: Learner, rows: Floats, issue: int) -> tuple[Floats, dict[str, Issued]]:
        period, corrected, declared = rows[:, PERIOD].astype(np.int64), rows[:, CORRECTED], rows[:, DECLARED]
        return learner.advance(self.rules, period, corrected.copy(), declared.copy(), issue)

    def _relearn(self, issue: int) -> tuple[Floats, dict[str, Issued]]:
        self.head = self.base.copy()
        capacity, issued = self._advance(self.head, self.log, issue)
        self.capacity = float(capacity[-1]) if len(capacity) else 0.0
        return capacity, issued

    def _extend(self, run: list[Reading], output: Output | None) -> None:
        if not run:
            return
        rows, arrivals = np.array([self._row(reading, 0) for reading in run]), [reading.arrival for reading in run]
        self.log, self.forecast_revision = np.concatenate((self.log, rows)), 0
        edge = self.newest - self.rules.window
        edge -= (edge + zlib.crc32(self.farm_id.encode())) % STRIDE
        if edge > self.base_end:
            settled, self.log = np.split(self.log, [self.log[:, PERIOD].searchsorted(edge)])
            cut = len(rows) - len(self.log)
            if cut >= 0:  # The head is about to pass the new edge, which saves learning those periods twice.
                self._issue(rows[:cut], arrivals[:cut], output)
                self.base, rows, arrivals = self.head.copy(), rows[cut:], arrivals[cut:]
            else:
                self._advance(self.base, settled, 0)
            self.log, self.base_end, self.base_changed = self.log.copy(), edge, True
            for period in [period for period in self.actions if period < edge]:
                self.actions_held -= len(self.actions.pop(period))
                self.actions_changed = True
        self._issue(rows, arrivals, output)

    def _issue(self, rows: Floats, arrivals: list[int], output: Output | None) -> None:
        if len(rows):
            capacity, issued = self._advance(self.head, rows, len(rows) if output else 0)
            self.capacity = float(capacity[-1])
            if output:
                output.observations.append(_observations(rows, capacity))
                output.forecasts.extend(self._forecasts(rows, arrivals, capacity, issued))

    def _forecasts(
        self, rows: Floats, arrivals: list[int], capacity: Floats, issued: dict[str, Issued]
    ) -> list[Forecasts]:
        origin, revision = rows[:, PERIOD].astype(np.int64), np.full(len(rows), self.forecast_revision)
        issued_at = np.array(arrivals)
        return [
            Forecasts(model, origin, revision, issued_at, capacity, warming_up, values)
            for model, (values, warming_up) in issued.items()
        ]

    def _revise(self, event: Event, output: Output | None) -> None:
        if event.period < self.oldest_accepted:
            oldest = self.rules.start_of(self.oldest_accepted).isoformat()
            raise Refusal(
                "too_late",
                f"The revision window for this farm starts at {oldest}. The record is still on its topic: "
                "run `galecast rebuild` to learn from it.",
            )
        at = int(self.log[:, PERIOD].searchsorted(event.period))
        known = at < len(self.log) and self.log[at, PERIOD] == event.period
        if isinstance(event, Action):
            self._hold(event)
            if (
                not known
                or (corrected := self._corrected(event.period, self.log[at, METERED])) == self.log[at, CORRECTED]
            ):
                return
            self.log[at, CORRECTED] = corrected
        elif not known:
            self.log = np.insert(self.log, at, self._row(event, -1), axis=0)
        elif event.revision < self.log[at, REVISION]:
            return
        else:
            before = self.log[at, METERED:].copy()
            self.log[at] = self._row(event, self.log[at, PUBLISHED])
            if np.array_equal(before, self.log[at, METERED:], equal_nan=True):
                return
        self.log[at, PUBLISHED] += 1
        self.forecast_revision += 1
        capacity, issued = self._relearn(issue=1)
        if output:
            output.observations.append(_observations(self.log[at : at + 1], capacity[at : at + 1]))
            output.forecasts.extend(self._forecasts(self.log[-1:], [event.arrival], capacity[-1:], issued))

    def _hold(self, action: Action) -> None:
        key = (action.side, action.action_id)
        held = self.actions.get(action.period, {}).get(key)
        if held is None and self.actions_held >= self.rules.max_actions:
            raise Refusal(
                "too_many_actions",
                f"This farm already holds {self.actions_held} actions. Send the readings that they wait for, "
                "or raise GALECAST_MAX_ACTIONS_PER_FARM; then run `galecast rebuild`.",
            )
        if held is None or action.revision >= held[0]:
            self.actions.setdefault(action.period, {})[key] = (action.revision, signed(action.side, action.volume))
            self.actions_held += held is None
            self.actions_changed = True

    def continue_counters(self, log: Floats, forecast_revision: int) -> None:
        """Take over the revision counters of the state that this one replaces, so that they never fall."""
        published = dict(log[:, [PERIOD, PUBLISHED]].tolist())
        self.log[:, PUBLISHED] = [published.get(period, 0) for period in self.log[:, PERIOD].tolist()]
        self.forecast_revision = forecast_revision


def _observations(rows: Floats, capacity: Floats) -> Observations:
    period, revision = rows[:, PERIOD].astype(np.int64), rows[:, PUBLISHED].astype(np.int64)
    return Observations(period, revision, rows[:, METERED].copy(), rows[:, CORRECTED].copy(), capacity)
