"""What a farm publishes for each change to its window. Nothing else decides when a forecast goes out."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from galecast.farm.events import CurrentForecast, Event, Forecasts, OutlookRun, Output
from galecast.farm.flags import IMPLAUSIBLE
from galecast.farm.forecasting import current, day_ahead, intraday
from galecast.farm.learning import shadow
from galecast.farm.learning.learner import Learned
from galecast.farm.recording import readings
from galecast.farm.recording.outlooks import Run, day_ahead_origin, latest_issue_time
from galecast.farm.recording.readings import PERIOD
from galecast.farm.recording.window import Cause, Change
from galecast.farm.rules import DAY_MS, Rules
from galecast_models.base import Ints

if TYPE_CHECKING:
    from galecast.farm.farm import Farm

COUNTED_ORIGINS = 100  # A day-ahead forecast from an origin before the newest so many starts again at revision 0.


@dataclass
class Revisions:
    """The revisions that a farm's newest forecasts went out with."""

    intraday: int = 0
    day_ahead: dict[int, int] = field(default_factory=dict)  # By origin.
    current: int = 0
    current_issued_at: int = 0

    def as_of(self, arrival: int) -> int:
        """The time of the current forecast that an event calls for. An older forecast never follows a newer one."""
        return max(arrival, self.current_issued_at)

    def number_current(self, made: CurrentForecast, rules: Rules, as_of: int) -> CurrentForecast:
        """A current forecast as its origin's next revision."""
        is_same_origin = rules.origin_at(as_of) == rules.origin_at(self.current_issued_at)
        self.current, self.current_issued_at = self.current + 1 if is_same_origin else 0, as_of
        forecast = made.forecast._replace(revision=np.array([self.current]), issued_at=np.array([as_of]))
        return made._replace(forecast=forecast)

    def number_day_ahead(self, forecasts: list[Forecasts], issued_at: Ints) -> list[Forecasts]:
        """A day-ahead forecast as its origin's next revision. Only the first has its baseline, which no run changes."""
        origin = int(forecasts[0].origin[0])
        revision = self.day_ahead[origin] = self.day_ahead.get(origin, -1) + 1
        if len(self.day_ahead) > COUNTED_ORIGINS:
            del self.day_ahead[min(self.day_ahead)]
        kept = forecasts[:1] if revision else forecasts
        return [each._replace(revision=np.array([revision]), issued_at=issued_at) for each in kept]


def may_issue(farm: "Farm", event: Event) -> bool:
    """Whether an event may call for a current or a day-ahead forecast. Any other is learned along with the next."""
    rules, run = farm.rules, event.run if isinstance(event, OutlookRun) else None
    if run and _is_for_day_ahead(rules, run):
        return True
    return rules.issues_current and _has_coming_period(farm, farm.revisions.as_of(event.arrival), run)


def issue(farm: "Farm", change: Change, learned: Learned | None) -> Output:
    """What a change makes due, once the farm has learned from it."""
    output, rules = Output([], [], [], []), farm.rules
    if (origin := _day_ahead_origin(farm, change)) is not None:
        if change.readings_follow and origin > farm.newest:
            farm.window.await_origin(origin)
        elif made := day_ahead.with_baseline(farm, origin):
            output.forecasts.extend(farm.revisions.number_day_ahead(made, change.arrivals))
    if learned and rules.models:
        if len(change.rows):
            capacity = learned.capacity[learned.period.searchsorted(change.rows[:, PERIOD])]
            output.observations.append(readings.observations(change.rows, capacity, change.outlooks))
        output.forecasts.extend(_intraday(farm, change, learned))
    as_of = farm.revisions.as_of(int(change.arrivals[-1]))
    if rules.issues_current and _changes_coming_period(farm, change, as_of) and (now := current.forecast(farm, as_of)):
        output.current.append(farm.revisions.number_current(now, rules, as_of))
    return output


def _changes_coming_period(farm: "Farm", change: Change, as_of: int) -> bool:
    """The rule for the current forecast: it is issued whenever a period that has not ended is changed."""
    rules = farm.rules
    if change.is_backlog or change.cause is Cause.ORIGIN_REACHED or not _has_coming_period(farm, as_of):
        return False
    if change.cause is Cause.NEW_ANNOUNCEMENT:
        return _touches_steps(rules, change, rules.origin_at(as_of), rules.current_steps)
    return change.cause is not Cause.REFINEMENT or current.is_refined(farm)


def _has_coming_period(farm: "Farm", as_of: int, new_run: Run | None = None) -> bool:
    """Whether a farm's newest reading, or any of its runs, reaches a period that has not ended."""
    rules = farm.rules
    present = rules.origin_at(as_of) + 1
    if present + rules.current_steps <= rules.test_from:  # A backtest has no use for it.
        return False
    if farm.window.newest + rules.steps >= present:
        return True
    if not (rules.day_ahead_steps and (new_run or farm.window.outlooks.runs)):
        return False
    reach = farm.window.outlooks.reach(as_of // 1000, rules.period_seconds, rules.steps)
    return max(reach, new_run.end if new_run else 0) > present


def _touches_steps(rules: Rules, change: Change, origin: int, steps: int) -> bool:
    start, end = (origin + 1) * rules.period_seconds, (origin + 1 + steps) * rules.period_seconds
    return bool(change.announcement and change.announcement.touches(start, end))


def _is_for_day_ahead(rules: Rules, run: Run) -> bool:
    return bool(rules.is_for_day_ahead(run.end - 1 - day_ahead_origin(run.available_at, rules.period_seconds)))


def _day_ahead_origin(farm: "Farm", change: Change) -> int | None:
    """The origin of the day-ahead forecast that a run or a notice calls for, if the runs reach far enough for one."""
    if not change.announcement:
        return change.period if change.cause is Cause.ORIGIN_REACHED else None
    rules, seconds = farm.rules, farm.rules.period_seconds
    origin = day_ahead_origin(change.announcement.available_at, seconds)
    if change.run:
        return origin if _is_for_day_ahead(rules, change.run) else None
    origin = max([origin, *farm.revisions.day_ahead])  # A notice revises the newest forecast, whatever its date.
    reach = farm.window.outlooks.reach(latest_issue_time(origin, seconds), seconds, rules.steps)
    is_due = rules.is_for_day_ahead(reach - 1 - origin) and _touches_steps(rules, change, origin, rules.day_ahead_steps)
    return origin if is_due else None


def _intraday(farm: "Farm", change: Change, learned: Learned) -> list[Forecasts]:
    """Each new reading gets a forecast. Any other change gets the newest forecast again, as its next revision."""
    rules = farm.rules
    if change.cause is Cause.NEW_READINGS:
        due = intraday.with_outages(learned.forecasts, rules, learned.outages)
    else:
        due = intraday.from_newest(farm.head, rules)
    if change.curtailed is not None and farm.window.awaits_actions(change.curtailed):
        due = intraday.with_late_actions(farm, due, change.curtailed)
    issued = _stamped(due, rules, farm.revisions.intraday, change.arrivals)
    # A reading from the future must not cost the present period its forecast.
    if change.cause is Cause.LATE_READING and _is_present(farm, change.period, int(change.arrivals[0])):
        issued += _stamped(
            intraday.from_newest(farm.learner_before(change.period + 1), rules), rules, 0, change.arrivals
        )
    return issued


def _is_present(farm: "Farm", period: int, arrival: int) -> bool:
    """Whether a period is the newest that can be real, since the next reading's had not ended on its arrival."""
    period_ms = farm.rules.period_seconds * 1000
    following = readings.between(farm.window.rows, period + 1)[0, PERIOD]
    return bool(period * period_ms <= arrival < (following + 1) * period_ms)


def _stamped(forecasts: list[Forecasts], rules: Rules, revision: int, issued_at: Ints) -> list[Forecasts]:
    """Forecasts from the same origins, with their revision and times of issue."""
    # A reading from before its period began has a wrong time, as when summer time is labelled UTC.
    ahead = forecasts[0].origin * (rules.period_seconds * 1000) - issued_at
    early, revisions = IMPLAUSIBLE * ((ahead > 0) & (ahead < DAY_MS)), np.full(len(ahead), revision)
    stamped = [each._replace(revision=revisions, issued_at=issued_at, flags=each.flags | early) for each in forecasts]
    return shadow.without_withheld(stamped)
