"""One farm: events go in, and observations and forecasts come out. It has no I/O and no clock.

Live work, replays, backtests, `rebuild` and `recover` all run a farm through this class.
"""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from galecast.farm.events import Event, Output, Refusal
from galecast.farm.forecasting import issuing
from galecast.farm.forecasting.issuing import Revisions
from galecast.farm.learning.learner import Learned, Learner
from galecast.farm.recording import readings
from galecast.farm.recording.readings import PERIOD, PUBLISHED
from galecast.farm.recording.window import Cause, Change, RevisionWindow
from galecast.farm.rules import Rules
from galecast_models.base import Floats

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
        self.revisions = Revisions()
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
        changes = self.window.record(events, refused, partial(issuing.may_issue, self) if publish else lambda _: False)
        return self._learn_and_issue(changes, publish)._replace(refused=refused)

    def apply_rows(self, rows: Floats, publish: bool = True) -> Output:
        """Do as `apply` does for the readings of new periods that are already corrected rows, as a backtest's are."""
        return self._learn_and_issue(self.window.append(rows, np.zeros(len(rows), int)) if len(rows) else (), publish)

    def learner_before(self, period: int) -> Learner:
        """A new learner that has learned exactly the readings before this period, which is not before the window."""
        behind = [each for each in (self.base, self._rewound, self.head) if each.end <= period]
        learner = max(behind, key=lambda each: each.end).copy()
        self._catch_up(learner, period)
        learner.end = period
        return learner

    def learner_at(self, origin: int) -> Learner | None:
        """A learner that has taken no reading after an origin. There is none for an origin before the window."""
        if origin + 1 < self.base.end:
            return None
        return self.head if self.newest <= origin else self.learner_before(origin + 1)

    def _learn_and_issue(self, changes: Iterable[Change], publish: bool) -> Output:
        outputs = []
        for change in changes:
            learned = self._learn(change, publish) if change.teaches else None
            if publish:
                outputs.append(issuing.issue(self, change, learned))
        self._rewound = self.base  # A learner is large, so a farm keeps no third one between batches.
        return Output.joined(outputs)

    def _learn(self, change: Change, publish: bool) -> Learned:
        """Learn again from the earliest period that changed, and then let the window move on."""
        is_new = change.cause is Cause.NEW_READINGS
        if not is_new:
            self._rewind(change.period)
        learned = self._catch_up(self.head, predict_each=is_new and publish)
        self.revisions.intraday = 0 if is_new else self.revisions.intraday + 1
        if (start := self.window.next_start) > self.window.start:
            self.base, self.base_changed = self.learner_before(start), True
            self.window.forget_before(start)
        return learned

    def _rewind(self, period: int) -> None:
        """Make `head` a learner that has not yet learned this period.

        Late records tend to come in order of period, so the learner that it starts from is kept for the next few.
        """
        start = max(period - period % REWIND_STRIDE, self.base.end)
        if self._rewound.end != start:
            self._rewound = self.learner_before(start)
        self.head = self._rewound.copy()

    def _catch_up(self, learner: Learner, end: float = math.inf, predict_each: bool = False) -> Learned:
        """Teach a learner the window's readings that it lacks, up to and not including the period `end`."""
        columns = readings.columns_of(readings.between(self.window.rows, learner.end, end))
        return learner.update(self.rules, columns, self.window.outlooks, self.window.outages, predict_each)

    def take_over(self, old: RevisionWindow, revisions: Revisions) -> None:
        """Keep what a rebuild cannot work out, from the state that it replaces. Revisions must never fall."""
        published, rows = dict(old.rows[:, [PERIOD, PUBLISHED]].tolist()), self.window.rows
        rows[:, PUBLISHED] = [published.get(period, 0) for period in rows[:, PERIOD].tolist()]
        self.revisions, self.window.lateness, self.window.awaited_origins = revisions, old.lateness, old.awaited_origins
