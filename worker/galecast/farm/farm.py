"""One farm: correction, identity and revisions. No I/O and no clock.

A farm is `base`, what was learned before the revision window, plus the readings and actions since. `head` is `base`
run forward over those readings, so a late record is handled by changing the log and running forward again.
"""

import math
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from galecast.farm import doubt, log
from galecast.farm.actions import Actions, Lateness, correct, curtailed_before, key_of, signed, volumes
from galecast.farm.branches import Versions, forecast_each
from galecast.farm.events import Action, Event, Forecasts, OutlookRun, Output, Reading, Refusal
from galecast.farm.feed import Inputs
from galecast.farm.flags import AWAITING_ACTIONS
from galecast.farm.issues import Change, newest_stamped, revised_observations, stamped
from galecast.farm.learner import Issued, Learner
from galecast.farm.log import AVAILABLE, COLUMNS, CORRECTED, METERED, PERIOD, PUBLISHED, REVISION
from galecast.farm.outlooks import MAX_SOURCES, Outlooks
from galecast.farm.parts import Gatherer
from galecast.farm.rules import Rules
from galecast_models.base import Floats, Ints

# `base` is the bulk of a checkpoint. It moves once in this many periods, at a phase that differs by farm.
STRIDE = 48
NEVER = -(2**40)
MAX_WAITING_CHANGES = 64  # Each holds a copy of the log.


@dataclass
class Farm:
    farm_id: str
    rules: Rules
    base: Learner = field(default_factory=Learner)
    base_end: int = NEVER  # `base` has learned the periods before this one.
    log: Floats = field(default_factory=lambda: np.zeros((0, COLUMNS)))
    actions: Actions = field(default_factory=dict)
    forecast_revision: int = 0
    lateness: Lateness = field(default_factory=Lateness)  # It depends on the order of arrival, so no model sees it.
    gatherer: Gatherer = field(default_factory=Gatherer)
    outlooks: Outlooks = field(default_factory=Outlooks)
    newest_arrival: int = 0  # When the newest period's reading first came.

    def __post_init__(self) -> None:
        self.newest = int(self.log[-1, PERIOD]) if len(self.log) else NEVER
        self.actions_held = sum(map(len, self.actions.values()))
        self.base_changed = self.actions_changed = True
        self.outlooks_changed = True
        self.head = self.base.copy()
        capacity, _ = self._advance(self.head, self.log, 0)
        self.capacity = float(capacity[-1]) if len(capacity) else 0.0
        # What `apply` has put off, since a run of either is quicker to learn at once. Only one has anything in it.
        self._new: list[Reading] = []
        self._changes: list[Change] = []

    @property
    def oldest_accepted(self) -> int:
        return max(self.newest - self.rules.window, self.base_end)

    def apply(self, events: Iterable[Event], publish: bool = True) -> Output:
        """The result is the same however the events are cut into calls."""
        result = Output([], [], [])
        output = result if publish else None
        for event in events:
            try:
                if isinstance(event, OutlookRun):
                    self._take_run(event, output)
                elif isinstance(event, Action):
                    self._take(event, output)
                else:
                    for reading in self._whole_periods(event):
                        self._take(reading, output)
            except Refusal as refusal:
                result.refused.append((event, refusal))
        self._relearn(output)
        self._extend(output)
        return result.joined()

    def _take(self, event: Reading | Action, output: Output | None) -> None:
        if event.period > max(self.newest, self.base_end - 1) and isinstance(event, Reading):
            self._relearn(output)
            return self._take_new(event, output)
        # At the limit too, since learning new readings may let go of old actions.
        if event.period <= self.newest or self.actions_held >= self.rules.max_actions:
            self._extend(output)
        self._revise(event, output)

    def _refuse_before(self, oldest: int, event: Event) -> None:
        if event.period < oldest:
            raise Refusal(
                "too_late",
                f"The revision window for this farm starts at {self.rules.start_of(oldest).isoformat()}. The record is "
                "still on its topic: run `galecast rebuild` to learn from it.",
            )

    def _whole_periods(self, reading: Reading) -> list[Reading]:
        gatherer = self.gatherer
        if not (reading.piece or gatherer.periods):
            return [reading]
        if reading.piece:
            self._refuse_before(max(self.oldest_accepted, gatherer.closed - self.rules.window), reading)
        due = gatherer.take(reading)
        gatherer.forget_before(gatherer.closed - self.rules.window)
        return due

    def _take_run(self, event: OutlookRun, output: Output | None) -> None:
        self._refuse_before(self.oldest_accepted, event)
        source, outlooks = (event.name, event.is_power), self.outlooks
        if (held := outlooks.find(source, event.run.available_at)) == event.run:
            return
        is_late = event.period <= self.newest
        # What has been put off must be learned as it stood. At a limit too, since that may let go of old runs.
        if is_late or not outlooks.has_room(source, self.rules.max_outlooks):
            self._relearn(output)
            unaffected, since = self._extend_past(event.period, output)
        if not (held or outlooks.has_room(source, self.rules.max_outlooks)):
            raise Refusal(
                "too_many_outlooks",
                f"This farm holds {len(outlooks)} runs from {len(outlooks.runs)} of at most {MAX_SOURCES} sources. "
                "Send the readings that they wait for, or raise GALECAST_MAX_OUTLOOKS_PER_FARM; then run "
                "`galecast rebuild`.",
            )
        outlooks.put(source, event.run)
        self.outlooks_changed = True
        if is_late:
            self.head = unaffected
            capacity, issued = self._advance(self.head, self.log[self.log[:, PERIOD].searchsorted(since) :], 1)
            self.forecast_revision += 1
            if output:
                forecasts = newest_stamped(
                    self.rules, self.newest, self.forecast_revision, event.arrival, capacity, issued
                )
                output.forecasts.extend(forecasts)
                if (curtailed := self._curtailed()) is not None:
                    self._allow_for_late_actions(forecasts, 0, self.log, curtailed)

    def _corrected(self, period: int, metered: float, available: float) -> float:
        if not math.isnan(available):
            return max(available, metered)
        actions = self.actions.get(period)
        return correct(metered, volumes(actions), self.rules.period_seconds) if actions else metered

    def _row(self, reading: Reading, published: float) -> tuple[float, ...]:
        corrected = self._corrected(reading.period, reading.power, reading.available)
        given = reading.period, reading.revision, reading.power, reading.capacity
        return *given, corrected, published, reading.available, *reading.parts

    def _advance(self, learner: Learner, rows: Floats, issue: int) -> tuple[Floats, dict[str, Issued]]:
        return learner.advance(self.rules, log.inputs(rows), self.outlooks, issue)

    def _curtailed(self) -> int | None:
        if not self.actions:
            return None
        return curtailed_before(self.actions, self.newest, self.lateness.periods(self.rules.period_seconds))

    def _take_new(self, reading: Reading, output: Output | None) -> None:
        self.newest, self.newest_arrival = reading.period, reading.arrival
        self._new.append(reading)
        if output and (curtailed := self._curtailed()) is not None:
            self._extend(output)
            self._allow_for_late_actions(output.forecasts[-len(self.rules.models) :], -1, self.log, curtailed)

    def _allow_for_late_actions(self, forecasts: list[Forecasts], at: int, rows: Floats, curtailed: int) -> None:
        """Change each model's forecast number `at`, which is from the last of these rows."""
        known = rows[: rows[:, PERIOD].searchsorted(curtailed, "right")]
        if (
            not len(known)
            or known[-1, PERIOD] != curtailed
            or not np.isnan(rows[[len(known) - 1, -1], AVAILABLE]).all()
        ):
            return
        _, earlier = self._advance(self.base.copy(), known, 1)
        age, levels = int(rows[-1, PERIOD]) - curtailed, np.array(self.rules.levels)
        for each in forecasts:
            if each.capacity[at] > 0:
                doubt.raise_to_earlier(each.values[at], earlier[each.model].values[0], age, levels, each.capacity[at])
                each.flags[at] |= AWAITING_ACTIONS

    def _extend(self, output: Output | None) -> None:
        """Learn the new readings."""
        if not self._new:
            return
        rows = np.array([self._row(reading, 0) for reading in self._new])
        arrivals = np.array([reading.arrival for reading in self._new])
        self._new = []
        self.log = np.concatenate((self.log, rows))
        self.forecast_revision = 0
        edge = self.newest - self.rules.window
        edge -= (edge + zlib.crc32(self.farm_id.encode())) % STRIDE
        if edge > self.base_end:
            settled, kept = np.split(self.log, [self.log[:, PERIOD].searchsorted(edge)])
            cut = len(rows) - len(kept)
            if cut >= 0:  # The head is about to pass the new edge, which saves learning those periods twice.
                self._issue(rows[:cut], arrivals[:cut], output)
                self.base = self.head.copy()
                rows, arrivals = rows[cut:], arrivals[cut:]
            else:
                self._advance(self.base, settled, 0)
            self.log, self.base_end, self.base_changed = kept.copy(), edge, True
            for period in [period for period in self.actions if period < edge]:
                self.actions_held -= len(self.actions.pop(period))
                self.actions_changed = True
            self.outlooks_changed |= self.outlooks.forget_before(edge, self.rules.period_seconds)
        self._issue(rows, arrivals, output)

    def _extend_past(self, period: int, output: Output | None) -> tuple[Learner, int]:
        """Learn the new readings. Returns a copy of the latest state from before `period`, and where that goes on.

        Through a backlog, a run that has just missed its first origin then costs that one period, and not the window.
        """
        if not self._new or (len(self.log) and self.log[-1, PERIOD] >= period):
            self._extend(output)
            return self.base.copy(), self.base_end
        later = [reading for reading in self._new if reading.period >= period]
        del self._new[len(self._new) - len(later) :]
        self._extend(output)
        before, self._new = self.head.copy(), later
        self._extend(output)
        return before, period

    def _issue(self, rows: Floats, arrivals: Ints, output: Output | None) -> None:
        if len(rows):
            capacity, issued = self._advance(self.head, rows, len(rows) if output else 0)
            self.capacity = float(capacity[-1])
            if output:
                origin, revision = rows[:, PERIOD].astype(np.int64), np.zeros(len(rows), np.int64)
                output.observations.append(log.observations(rows, capacity))
                output.forecasts.extend(stamped(self.rules, origin, revision, arrivals, capacity, issued))

    def _revise(self, event: Reading | Action, output: Output | None) -> None:
        """Put a late record, or an early action, into the log."""
        self._refuse_before(self.oldest_accepted, event)
        at = int(self.log[:, PERIOD].searchsorted(event.period))
        row = self.log[at] if at < len(self.log) and self.log[at, PERIOD] == event.period else None
        if isinstance(event, Action):
            self._hold(event)
            if row is None:
                return
            if (corrected := self._corrected(event.period, row[METERED], row[AVAILABLE])) == row[CORRECTED]:
                return
            row[CORRECTED] = corrected
        elif row is None:
            self._relearn(output)  # The changes that are learned together must have the same rows.
            self.log = np.insert(self.log, at, self._row(event, -1), axis=0)
        elif event.revision < row[REVISION]:
            return
        else:
            before = row[METERED:].copy()
            row[:] = self._row(event, row[PUBLISHED])
            if np.array_equal(before, row[METERED:], equal_nan=True):
                return
        self.log[at, PUBLISHED] += 1
        self._changes.append(Change(at, event.arrival, self.log.copy(), self._curtailed()))
        if row is None and output and self._is_current(at, event.arrival):
            self._relearn(output)
            capacity, issued = self._advance(self.base.copy(), self.log[: at + 1], 1)
            output.forecasts.extend(newest_stamped(self.rules, event.period, 0, event.arrival, capacity, issued))
        elif len(self._changes) == MAX_WAITING_CHANGES:
            self._relearn(output)

    def _is_current(self, at: int, arrival: int) -> bool:
        """Whether this row is the newest that can be real, since the next is for a period that has not ended."""
        period_ms = self.rules.period_seconds * 1000
        return bool(self.log[at, PERIOD] * period_ms <= arrival < (self.log[at + 1, PERIOD] + 1) * period_ms)

    def _relearn(self, output: Output | None) -> None:
        """Run forward again, and issue the newest forecast as it stood after each change."""
        if not self._changes:
            return
        *earlier, last = changes = self._changes
        self._changes = []
        self.head, start = self.base.copy(), 0
        if earlier and output:
            start = min(change.row for change in changes)
            self._advance(self.head, self.log[:start], 0)
            columns = log.inputs(np.array([change.log[start:] for change in earlier]))
            inputs = list(map(Inputs._make, zip(*columns, strict=True)))
            versions = Versions(inputs, self.outlooks, [change.row - start for change in earlier])
            self._reissue(earlier, start, *forecast_each(self.head, self.rules, versions), output)
        capacity, issued = self._advance(self.head, self.log[start:], 1)
        self.capacity = float(capacity[-1])
        if output:
            self._reissue([last], start, capacity[None], issued, output)
        else:
            self.forecast_revision += len(changes)

    def _reissue(
        self, changes: list[Change], start: int, capacity: Floats, issued: dict[str, Issued], output: Output
    ) -> None:
        """`capacity` has a row for each change, and a column for each row of the log from `start` on."""
        output.observations.append(revised_observations(changes, start, capacity))
        origin = np.full(len(changes), int(self.log[-1, PERIOD]))
        revision = self.forecast_revision + np.arange(1, len(changes) + 1)
        arrivals = np.array([change.arrival for change in changes])
        forecasts = stamped(self.rules, origin, revision, arrivals, capacity[:, -1].copy(), issued)
        for at, change in enumerate(changes):
            if change.curtailed is not None:
                self._allow_for_late_actions(forecasts, at, change.log, change.curtailed)
        output.forecasts.extend(forecasts)
        self.forecast_revision += len(changes)

    def _hold(self, action: Action) -> None:
        key = key_of(action.side, action.action_id, action.derived)
        held = self.actions.get(action.period, {}).get(key)
        if held is None and self.actions_held >= self.rules.max_actions:
            raise Refusal(
                "too_many_actions",
                f"This farm already holds {self.actions_held} actions. Send the readings that they wait for, "
                "or raise GALECAST_MAX_ACTIONS_PER_FARM; then run `galecast rebuild`.",
            )
        if action.period not in self.actions:
            self.lateness.note(action.period, self.newest)
        if held is None or action.revision >= held[0]:
            self.actions.setdefault(action.period, {})[key] = (action.revision, signed(action.side, action.volume))
            self.actions_held += held is None
            self.actions_changed = True

    def take_over(self, rows: Floats, forecast_revision: int, lateness: Lateness) -> None:
        """Keep what hindsight cannot give, from the state that this one replaces. Revision counters must never fall."""
        published = dict(rows[:, [PERIOD, PUBLISHED]].tolist())
        self.log[:, PUBLISHED] = [published.get(period, 0) for period in self.log[:, PERIOD].tolist()]
        self.forecast_revision, self.lateness = forecast_revision, lateness
