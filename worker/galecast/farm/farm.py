"""One farm: events go in, and observations and forecasts come out. It has no I/O and no clock.

Live work, replays, backtests, `rebuild`, `recover` and portfolios all run a farm through this class.
"""

import math
from collections.abc import Iterable

import numpy as np

from galecast.farm import doubt, readings, shadow
from galecast.farm.events import Event, Forecasts, Output, Refusal
from galecast.farm.flags import AWAITING_ACTIONS, IMPLAUSIBLE
from galecast.farm.learner import Learned, Learner
from galecast.farm.readings import AVAILABLE, PERIOD, PUBLISHED
from galecast.farm.rules import DAY_MS, Rules
from galecast.farm.window import Cause, Change, RevisionWindow
from galecast_models.base import Floats, Ints

REWIND_STRIDE = 8  # Learning a few more readings in one call costs less than another call and another copy.


class Farm:
    """A revision window and two learners: `base` has learned all that came before the window, and `head` has
    learned the window too.

    When a late record changes the window, `head` is made again from `base`.
    """

    def __init__(
        self, farm_id: str, rules: Rules, base: Learner | None = None, window: RevisionWindow | None = None
    ) -> None:
        self.farm_id, self.rules = farm_id, rules
        self.base = base or Learner()
        self.window = window or RevisionWindow(farm_id, rules, start=self.base.end)
        self.base_changed = True  # Since the last checkpoint.
        self.has_stored_runs = False  # Once it has, a checkpoint needs only the changes to them.
        self.forecast_revision = 0  # Of the newest origin's forecast.
        self.head = self.base.copy()
        self._catch_up(self.head)
        self._rewound = self.base  # The learner that `head` was last made again from.

    @property
    def newest(self) -> int:
        """The newest period that has a reading."""
        return self.window.newest

    @property
    def shadow_failures(self) -> dict[str, str]:
        """Why each shadow model that is training again had to start afresh."""
        return {name: model.failure for name, model in self.head.models.items() if model.failure}

    def apply(self, events: Iterable[Event], publish: bool = True) -> Output:
        """Record each event, learn what it changed, and issue what that makes due.

        The result is the same however the events are cut into calls.
        """
        refused: list[tuple[Event, Refusal]] = []
        return self._learn_and_issue(self.window.record(events, refused), publish)._replace(refused=refused)

    def apply_rows(self, rows: Floats, publish: bool = True) -> Output:
        """Do as `apply` does for the readings of new periods that are already corrected rows, as a backtest's are."""
        return self._learn_and_issue(self.window.append(rows, np.zeros(len(rows), int)) if len(rows) else (), publish)

    def predict(self) -> list[Forecasts]:
        """Each model's forecast from the newest reading."""
        return self.head.predict(self.rules)

    def predict_day_ahead(self, origin: int, capacity: float | None = None) -> list[Forecasts]:
        """The day-ahead forecast from an origin, and its baseline. They use no later reading, and change nothing.

        There are none from an origin before the window, because every learner has already taken later readings.
        """
        if origin + 1 < self.base.end:
            return []
        learner = self.head if self.newest <= origin else self._learner_before(origin + 1)
        return learner.predict_day_ahead(self.rules, origin, self.window.outlooks, self.window.outages, capacity)

    def number_day_ahead(self, forecasts: list[Forecasts], issued_at: Ints) -> list[Forecasts]:
        """A day-ahead forecast as its origin's next revision. Only the first has its baseline, which no run changes."""
        revision = np.array([self.window.next_day_ahead_revision(int(forecasts[0].origin[0]))])
        return [each._replace(revision=revision, issued_at=issued_at) for each in forecasts[: 1 if revision[0] else 2]]

    def _learn_and_issue(self, changes: Iterable[Change], publish: bool) -> Output:
        output = Output([], [], [])
        for change in changes:
            learned = None if change.cause is Cause.NEW_ANNOUNCEMENT else self._learn(change, publish)
            if publish:
                self._issue(change, learned, output)
        self._rewound = self.base  # A learner is large, so a farm keeps no third one between batches.
        return output.joined()

    def _learn(self, change: Change, publish: bool) -> Learned:
        """Learn again from the earliest period that changed, and then let the window move on."""
        is_new = change.cause is Cause.NEW_READINGS
        if not is_new:
            self._rewind(change.period)
        learned = self._catch_up(self.head, predict_each=is_new and publish)
        self.forecast_revision = 0 if is_new else self.forecast_revision + 1
        if (start := self.window.next_start) > self.window.start:
            self.base, self.base_changed = self._learner_before(start), True
            self.window.forget_before(start)
        return learned

    def _rewind(self, period: int) -> None:
        """Make `head` a learner that has not yet learned this period.

        Late records tend to come in order of period, so the learner that it starts from is kept for the next few.
        """
        start = max(period - period % REWIND_STRIDE, self.base.end)
        if self._rewound.end != start:
            self._rewound = self._learner_before(start)
        self.head = self._rewound.copy()

    def _issue(self, change: Change, learned: Learned | None, output: Output) -> None:
        """Publish what a change makes due. This is the only place that decides when a forecast goes out."""
        if (origin := change.day_ahead_origin) is not None and (day_ahead := self.predict_day_ahead(origin)):
            output.forecasts.extend(self.number_day_ahead(day_ahead, change.arrivals))
        if not (learned and self.rules.models):
            return
        if len(change.rows):
            capacity = learned.capacity[learned.period.searchsorted(change.rows[:, PERIOD])]
            output.observations.append(readings.observations(change.rows, capacity, change.outlooks))
        # Each new reading gets a forecast. Any other change gets the newest forecast again, as its next revision.
        due = learned.forecasts if change.cause is Cause.NEW_READINGS else self.predict()
        if change.curtailed is not None:
            self._allow_for_late_actions(due, change.curtailed)
        output.forecasts.extend(self._stamped(due, self.forecast_revision, change.arrivals))
        # A reading from the future must not cost the present period its forecast.
        if change.cause is Cause.LATE_READING and self._is_current(change.period, int(change.arrivals[0])):
            from_present = self._learner_before(change.period + 1).predict(self.rules)
            output.forecasts.extend(self._stamped(from_present, 0, change.arrivals))

    def _catch_up(self, learner: Learner, end: float = math.inf, predict_each: bool = False) -> Learned:
        """Teach a learner the window's readings that it lacks, up to and not including the period `end`."""
        inputs = readings.inputs(readings.between(self.window.rows, learner.end, end))
        return learner.update(self.rules, inputs, self.window.outlooks, self.window.outages, predict_each)

    def _learner_before(self, period: int) -> Learner:
        """A new learner that has learned exactly the readings before this period."""
        behind = [each for each in (self.base, self._rewound, self.head) if each.end <= period]
        learner = max(behind, key=lambda each: each.end).copy()
        self._catch_up(learner, period)
        learner.end = period
        return learner

    def _allow_for_late_actions(self, forecasts: list[Forecasts], curtailed: int) -> None:
        """Raise each model's newest forecast, because the readings since `curtailed` are probably held back too."""
        since = readings.between(self.window.rows, curtailed)
        if not len(since) or since[0, PERIOD] != curtailed or not np.isnan(since[[0, -1], AVAILABLE]).all():
            return
        age, levels = self.newest - curtailed, np.array(self.rules.levels)
        for each, earlier in zip(forecasts, self._learner_before(curtailed + 1).predict(self.rules), strict=True):
            if each.capacity[-1] > 0:
                doubt.raise_to_earlier(each.values[-1], earlier.values[0], age, levels, each.capacity[-1])
                each.flags[-1] |= AWAITING_ACTIONS

    def _is_current(self, period: int, arrival: int) -> bool:
        """Whether a period is the newest that can be real, since the next reading's had not ended on its arrival."""
        period_ms = self.rules.period_seconds * 1000
        following = readings.between(self.window.rows, period + 1)[0, PERIOD]
        return bool(period * period_ms <= arrival < (following + 1) * period_ms)

    def _stamped(self, forecasts: list[Forecasts], revision: int, issued_at: Ints) -> list[Forecasts]:
        """Forecasts from the same origins, with their revision and times of issue."""
        # A reading from before its period began has a wrong time, as when summer time is labelled UTC.
        ahead = forecasts[0].origin * (self.rules.period_seconds * 1000) - issued_at
        early, revisions = IMPLAUSIBLE * ((ahead > 0) & (ahead < DAY_MS)), np.full(len(ahead), revision)
        kept = [each._replace(revision=revisions, issued_at=issued_at, flags=each.flags | early) for each in forecasts]
        return shadow.without_withheld(kept)

    def take_over(self, old: RevisionWindow, forecast_revision: int) -> None:
        """Keep what a rebuild cannot work out, from the state that it replaces. Revisions must never fall."""
        published, rows = dict(old.rows[:, [PERIOD, PUBLISHED]].tolist()), self.window.rows
        rows[:, PUBLISHED] = [published.get(period, 0) for period in rows[:, PERIOD].tolist()]
        self.forecast_revision, self.window.lateness = forecast_revision, old.lateness
        self.window.day_ahead_revisions = old.day_ahead_revisions
