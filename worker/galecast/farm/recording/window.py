"""A farm's revision window: the readings, actions, outlooks and outages that a late record can still change."""

import zlib
from bisect import insort
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from galecast.farm.events import NEVER, Action, Event, OutageNotice, OutlookRun, Reading, Refinement, Refusal, Reissue
from galecast.farm.recording import readings
from galecast.farm.recording.actions import Actions, Lateness, curtailed_before, key_of, signed, volumes
from galecast.farm.recording.outages import MAX_NOTICES, Announcement, Outages
from galecast.farm.recording.outlooks import MAX_SOURCES, Outlooks, PowerSaid, Run
from galecast.farm.recording.parts import Gatherer
from galecast.farm.recording.readings import AVAILABLE, COLUMNS, CORRECTED, METERED, PERIOD, PUBLISHED, REVISION
from galecast.farm.rules import DAY_MS, Rules
from galecast_models.base import PADDING, Floats, Ints
from galecast_models.quantile.day_ahead.model import case_span

# Moving the window's start rewrites the bulk of a checkpoint, so it moves only once in this many periods.
STRIDE = 48
# A reading may come 30 days late, and the runs that it is learned from are up to four days older than it.
LATEST_READING_SECONDS = 34 * 86_400
_NO_ROWS = np.zeros((0, COLUMNS))


class Cause(Enum):
    """Why what is known of a farm has changed."""

    NEW_READINGS = auto()  # One or more periods after the newest.
    LATE_READING = auto()  # The first for a period that later ones have passed.
    REVISION = auto()  # An action, or another reading, for a period that had a reading.
    LATE_ANNOUNCEMENT = auto()  # A run or a notice that was available before the newest period had ended.
    # The rest change nothing that was learned.
    NEW_ANNOUNCEMENT = auto()  # Any other run or notice.
    REFINEMENT = auto()  # The fleet's, of the newest forecast.
    REISSUE = auto()  # The farm has been rebuilt.
    ORIGIN_REACHED = auto()  # The readings have come that a day-ahead forecast was waiting for.


class Change(NamedTuple):
    """What one late event, or several new readings in a row, did to the window."""

    cause: Cause
    period: int  # The earliest that it affects.
    rows: Floats  # The readings that are new or changed.
    arrivals: Ints  # One for each new reading, or the late event's.
    curtailed: int | None  # The period that was curtailed, if the readings after it still wait for their actions.
    outlooks: list[PowerSaid]  # What power outlooks had said of the rows' periods.
    announcement: Announcement | None = None  # If the event was a run or a notice.
    run: Run | None = None
    is_backlog: bool = False  # Whether it is of new readings that could call for no current forecast when they came.
    readings_follow: bool = False  # As the run or the notice said.

    @property
    def teaches(self) -> bool:
        return self.cause in (Cause.NEW_READINGS, Cause.LATE_READING, Cause.REVISION, Cause.LATE_ANNOUNCEMENT)


@dataclass
class RevisionWindow:
    """The inputs of a farm's recent periods. Recording an event here says what it changed."""

    farm_id: str
    rules: Rules
    start: int = NEVER  # The periods before this one are final.
    rows: Floats = field(default_factory=_NO_ROWS.copy)
    actions: Actions = field(default_factory=dict)
    outlooks: Outlooks = field(default_factory=Outlooks)
    outages: Outages = field(default_factory=Outages)
    gatherer: Gatherer = field(default_factory=Gatherer)
    lateness: Lateness = field(default_factory=Lateness)  # It depends on the order of arrival, so no model sees it.
    newest_arrival: int = 0  # When the newest period's reading first came.
    refinement: Refinement | None = None  # The newest that has come.
    awaited_origins: list[int] = field(default_factory=list)  # Of day-ahead forecasts that wait for readings, in order.

    def __post_init__(self) -> None:
        self.newest = int(self.rows[-1, PERIOD]) if len(self.rows) else NEVER
        self.on_trial = self.outlooks.take_out(self.rules.trial_sources)
        self.action_count = sum(map(len, self.actions.values()))
        self.actions_changed = self.outages_changed = True  # Since the last checkpoint.
        self._new: list[Reading] = []  # New readings that are not among the rows yet.

    @property
    def oldest_accepted(self) -> int:
        return max(self.newest - self.rules.window, self.start)

    @property
    def next_start(self) -> int:
        """The period that the start may move on to. Farms differ in phase, which spreads out their large writes."""
        oldest = self.newest - self.rules.window
        return oldest - (oldest + zlib.crc32(self.farm_id.encode())) % STRIDE

    def record(
        self, events: Iterable[Event], refused: list[tuple[Event, Refusal]], may_issue: Callable[[Event], bool]
    ) -> Iterator[Change]:
        """Take events in, and yield each change as it is made. The caller learns it before asking for the next.

        New readings in a row are yielded together, because they are far quicker to learn at once. `may_issue` says
        whether an event may call for a current or a day-ahead forecast, which must know every reading up to it.
        """
        for event in events:
            try:
                for each in self._in_whole_periods(event):
                    if isinstance(each, Reading) and each.period > max(self.newest, self.start - 1):
                        if self.awaited_origins:
                            yield from self._reach_origins(each.period - 1, each.arrival)
                        self.newest, self.newest_arrival = each.period, each.arrival
                        self._new.append(each)
                        curtailed, is_live = self.curtailed(), may_issue(each)
                        if curtailed is not None or is_live:
                            yield from self._add_new(curtailed, is_live)
                        if self.awaited_origins:
                            yield from self._reach_origins(each.period, each.arrival)
                        continue
                    if must_yield := self._must_follow_new_readings(each) or may_issue(each):
                        yield from self._add_new()
                    if (change := self._record_out_of_turn(each)) and must_yield:
                        yield change
            except Refusal as refusal:
                refused.append((event, refusal))
        yield from self._add_new()

    def append(
        self, rows: Floats, arrivals: Ints, curtailed: int | None = None, is_live: bool = False
    ) -> Iterator[Change]:
        """Add the corrected rows of new periods, and yield the changes. The last two arguments are of the newest row.

        The rows before the next start are a change of their own, so that the farm can keep what it has learned by then.
        """
        self.newest = int(rows[-1, PERIOD])
        final = len(readings.between(rows, NEVER, self.next_start))
        for part, has_newest in ((slice(0, final), False), (slice(final, None), True)):
            if len(added := rows[part]):
                self.rows = np.concatenate((self.rows, added))
                yield Change(
                    Cause.NEW_READINGS,
                    int(added[0, PERIOD]),
                    added,
                    arrivals[part],
                    curtailed if has_newest else None,
                    self._said_of(added),
                    is_backlog=not (has_newest and is_live),
                )

    def await_origin(self, origin: int) -> None:
        """Yield a change for this origin once the readings have reached it."""
        if origin not in self.awaited_origins:
            insort(self.awaited_origins, origin)

    def curtailed(self) -> int | None:
        """The period that was curtailed, if the readings after it still wait for their actions."""
        if not self.actions:
            return None
        return curtailed_before(self.actions, self.newest, self.lateness.periods(self.rules.period_seconds))

    def awaits_actions(self, curtailed: int) -> bool:
        """Whether the readings since a curtailed period may be held back, since none says what was available."""
        since = readings.between(self.rows, curtailed)
        return bool(len(since) and since[0, PERIOD] == curtailed and np.isnan(since[[0, -1], AVAILABLE]).all())

    def forget_before(self, period: int) -> None:
        """Move the start on to this period."""
        self.start, self.rows = period, readings.between(self.rows, period).copy()
        for final in [each for each in self.actions if each < period]:
            self.action_count -= len(self.actions.pop(final))
            self.actions_changed = True
        for outlooks in (self.outlooks, self.on_trial):
            outlooks.forget_before(period - max(PADDING, case_span(self.rules.periods_per_day)[0]))
        self.outages_changed |= self.outages.forget_before((period - PADDING) * self.rules.period_seconds)

    def _in_whole_periods(self, event: Event) -> Iterable[Event]:
        """The event itself; or, on a farm that sends finer readings, the periods' readings that it completes."""
        gatherer = self.gatherer
        if not (isinstance(event, Reading) and (event.interval or gatherer.periods)):
            return (event,)
        if event.interval:
            self._refuse_before(max(self.oldest_accepted, gatherer.closed - self.rules.window), event)
        completed = gatherer.take(event)
        gatherer.forget_before(gatherer.closed - self.rules.window)
        return completed

    def _must_follow_new_readings(self, event: Event) -> bool:
        """Whether the new readings must be learned first: if the event changes them, or needs their room."""
        if event.period <= self.newest or isinstance(event, OutageNotice):
            return True
        if isinstance(event, OutlookRun):
            return not self._holder_of(event).has_room(event.source, self.rules.max_outlooks)
        return self.action_count >= self.rules.max_actions

    def _add_new(self, curtailed: int | None = None, is_live: bool = False) -> Iterator[Change]:
        new, self._new = self._new, []
        if new:
            rows = self._corrected(readings.from_events(new))
            yield from self.append(rows, np.array([reading.arrival for reading in new]), curtailed, is_live)

    def _reach_origins(self, last: int, arrival: int) -> Iterator[Change]:
        while self.awaited_origins and self.awaited_origins[0] <= last:
            yield from self._add_new()
            yield Change(Cause.ORIGIN_REACHED, self.awaited_origins.pop(0), _NO_ROWS, np.array([arrival]), None, [])

    def _record_out_of_turn(self, event: Event) -> Change | None:
        """Record any event but a new period's reading. Returns None if it changes nothing for now."""
        if isinstance(event, Refinement):
            return self._record_refinement(event)
        if isinstance(event, Reissue):
            return self._late_change(Cause.REISSUE, event, _NO_ROWS)
        if isinstance(event, OutageNotice):  # However old it is, it may announce an outage that is still to come.
            return self._record_notice(event)
        self._refuse_before(self.oldest_accepted, event)
        if isinstance(event, Reading):
            return self._record_late_reading(event)
        if isinstance(event, Action):
            return self._record_action(event)
        return self._record_outlook(event)

    def _record_late_reading(self, reading: Reading) -> Change | None:
        new, old = self._corrected(readings.from_events([reading])), self._row_of(reading.period)
        if not len(old):
            self.rows = np.insert(self.rows, self.rows[:, PERIOD].searchsorted(reading.period), new, axis=0)
            return self._late_change(Cause.LATE_READING, reading, new)
        if reading.revision < old[0, REVISION]:
            return None
        new[0, PUBLISHED] = old[0, PUBLISHED]
        is_same = np.array_equal(new[0, METERED:], old[0, METERED:], equal_nan=True)
        old[:] = new
        return None if is_same else self._revision(reading, old)

    def _record_action(self, action: Action) -> Change | None:
        key = key_of(action.side, action.action_id, action.derived)
        held = self.actions.get(action.period, {}).get(key)
        if held is None and self.action_count >= self.rules.max_actions:
            raise Refusal(
                "too_many_actions",
                f"This farm already holds {self.action_count} actions. Send the readings that they wait for, "
                "or raise GALECAST_MAX_ACTIONS_PER_FARM; then run `galecast rebuild`.",
            )
        if action.period not in self.actions:
            self.lateness.note(action.period, self.newest)
        if held is None or action.revision >= held[0]:
            self.actions.setdefault(action.period, {})[key] = (action.revision, signed(action.side, action.volume))
            self.action_count += held is None
            self.actions_changed = True
        if action.period > self.newest or not len(row := self._row_of(action.period)):
            return None
        before = row[0, CORRECTED]
        return None if self._corrected(row)[0, CORRECTED] == before else self._revision(action, row)

    def _holder_of(self, run: OutlookRun) -> Outlooks:
        return self.on_trial if run.name in self.rules.trial_sources else self.outlooks

    def _record_outlook(self, event: OutlookRun) -> Change | None:
        outlooks = self._holder_of(event)
        held = outlooks.find(event.source, event.run.available_at)
        newest = outlooks.runs.get(event.source, [None])[-1]
        if held == event.run or (event.is_early and newest and newest[1:] == event.run[1:]):
            return None
        is_live = event.arrival < 1000 * event.run.available_at + DAY_MS
        if not (held or outlooks.has_room(event.source, self.rules.max_outlooks)) and is_live:
            # A meter that has stopped for good must not keep new runs out.
            outlooks.forget_available_before(event.run.available_at - LATEST_READING_SECONDS)
        if not (held or outlooks.has_room(event.source, self.rules.max_outlooks)):
            raise Refusal(
                "too_many_outlooks",
                f"This farm holds {len(outlooks)} runs from {len(outlooks.runs)} of at most {MAX_SOURCES} sources. "
                "Send the readings that they wait for, or raise GALECAST_MAX_OUTLOOKS_PER_FARM; then run "
                "`galecast rebuild`.",
            )
        outlooks.put(event.source, event.run)
        if outlooks is self.on_trial:
            return None
        run, seconds = event.run, self.rules.period_seconds
        news = Announcement(run.available_at, [(run.first * seconds, run.end * seconds)])
        return self._announcement(event, event.period <= self.newest, news)

    def _record_notice(self, event: OutageNotice) -> Change | None:
        outages, notice, seconds = self.outages, event.notice, self.rules.period_seconds
        newest = outages.notices.get(event.outage_id, [None])[-1]
        is_sent_again = event.is_early and newest and newest._replace(available_at=notice.available_at) == notice
        if is_sent_again or not (news := outages.news_in(event.outage_id, notice)):
            return None
        if len(outages) >= MAX_NOTICES:
            raise Refusal(
                "too_many_outages",
                f"This farm already holds {MAX_NOTICES} outage notices. Send the readings that they wait for, and then "
                "run `galecast dead-letters resubmit --reason too_many_outages`.",
            )
        outages.put(event.outage_id, notice)
        self.outages_changed, first = True, max(event.period, self.start)
        seen = (first - PADDING) * seconds, (self.newest + 1 + self.rules.steps) * seconds
        return self._announcement(event._replace(period=first), first <= self.newest and news.touches(*seen), news)

    def _record_refinement(self, event: Refinement) -> Change | None:
        held = self.refinement
        if event.period != self.newest or (held and (held.period, held.revision) >= (event.period, event.revision)):
            return None
        self.refinement = event._replace(record=None)
        return self._late_change(Cause.REFINEMENT, event, _NO_ROWS)

    def _announcement(self, event: OutlookRun | OutageNotice, is_late: bool, news: Announcement) -> Change:
        change = self._late_change(Cause.LATE_ANNOUNCEMENT if is_late else Cause.NEW_ANNOUNCEMENT, event, _NO_ROWS)
        run = event.run if isinstance(event, OutlookRun) else None
        return change._replace(announcement=news, run=run, readings_follow=event.readings_follow)

    def _revision(self, event: Event, row: Floats) -> Change:
        row[0, PUBLISHED] += 1
        return self._late_change(Cause.REVISION, event, row.copy())

    def _late_change(self, cause: Cause, event: Event, rows: Floats) -> Change:
        return Change(cause, event.period, rows, np.array([event.arrival]), self.curtailed(), self._said_of(rows))

    def _said_of(self, rows: Floats) -> list[PowerSaid]:
        if not (self.outlooks.runs or self.on_trial.runs):
            return []
        given = rows[:, PERIOD].astype(np.int64), self.rules.period_seconds, self.rules.steps
        return self.outlooks.power_said(*given) + self.on_trial.power_said(*given)

    def _row_of(self, period: int) -> Floats:
        """A view of the period's row, which is empty if the period has no reading."""
        return readings.between(self.rows, period, period + 1)

    def _corrected(self, rows: Floats) -> Floats:
        """These rows, corrected in place for the actions that are held."""
        periods = rows[:, PERIOD].astype(int).tolist()
        held = {period: volumes(self.actions[period]) for period in periods if period in self.actions}
        readings.correct(rows, held, self.rules.period_seconds)
        return rows

    def _refuse_before(self, oldest: int, event: Event) -> None:
        if event.period < oldest:
            raise Refusal(
                "too_late",
                f"The revision window for this farm starts at {self.rules.start_of(oldest).isoformat()}. The record is "
                "still on its topic: run `galecast rebuild` to learn from it.",
            )
