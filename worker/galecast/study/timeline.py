"""A farm's history as events, given to a live farm at the times when they would have come."""

import heapq
import math
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from operator import attrgetter

import numpy as np

from galecast.farm.events import Action, Event, Forecasts, OutageNotice, OutlookRun, Output, Reading, as_it_would_come
from galecast.farm.farm import Farm
from galecast.farm.recording.outlooks import first_origin
from galecast.farm.recording.readings import AVAILABLE, CORRECTED, DECLARED, IS_CURTAILED, METERED, PARTS, PERIOD
from galecast.farm.rules import Rules
from galecast.fleet.portfolios.past_errors import COMING_DAYS, LEARNED_DAYS
from galecast.study.series import FarmSeries

EVENTS_AT_ONCE = 1000  # Each may issue a forecast of 20 kB, and takes some kB for each source while it is learned.
_ARRIVAL = attrgetter("arrival")


def by_origin(series: FarmSeries, rules: Rules, delay_seconds: int) -> Iterator[tuple[int, list[Event]]]:
    """A farm's events in order of time, grouped by the last period that had ended when they came.

    A reading comes `delay_seconds` after its period has ended.
    """
    seconds = rules.period_seconds
    readings = (as_it_would_come(each, seconds, delay_seconds) for each in _readings(series, seconds))
    announcements = sorted((as_it_would_come(each, seconds) for each in _announcements(series, seconds)), key=_ARRIVAL)
    # Of a run and a reading at one moment, the run goes first, as on the topics. But the reading would not revise the
    # run's day-ahead forecast, so for that model it goes second.
    both = (announcements, readings) if rules.issues_current else (readings, announcements)
    events = heapq.merge(*both, key=_ARRIVAL)
    return ((origin, list(group)) for origin, group in groupby(events, lambda event: rules.origin_at(event.arrival)))


def _readings(series: FarmSeries, seconds: int) -> Iterator[Event]:
    """Each reading, after one action for all that it was corrected by."""
    for row in map(np.ndarray.tolist, series.rows):
        period, volume = int(row[PERIOD]), (row[METERED] - row[CORRECTED]) * seconds / 3600
        if volume and math.isnan(row[AVAILABLE]):
            yield Action(period, 0, 0, "bid" if volume < 0 else "offer", "", volume)
        optional = row[AVAILABLE], tuple(row[PARTS]), None, row[IS_CURTAILED] == 1
        yield Reading(period, 0, 0, row[METERED], row[DECLARED], None, *optional)


def _announcements(series: FarmSeries, seconds: int) -> Iterator[Event]:
    for outage_id, notices in series.outages.notices.items():
        yield from (OutageNotice(first_origin(each.available_at, seconds), 0, outage_id, each) for each in notices)
    for source, runs in series.outlooks.runs.items():
        yield from (OutlookRun(first_origin(run.available_at, seconds), 0, *source, run) for run in runs)


class Timeline:
    """A live farm, and the events that it has still to get."""

    def __init__(
        self, series: FarmSeries, rules: Rules, delay_seconds: int, keep: Callable[[Output], None] | None = None
    ) -> None:
        """`keep` is for a portfolio's member. It is given every output, from as far back as a portfolio learns."""
        self._farm, self._groups = Farm(series.farm_id, rules), by_origin(series, rules, delay_seconds)
        self._next = next(self._groups, None)
        self._first_origin = rules.test_from - max(rules.day_ahead_steps, rules.steps)
        self._first_origin -= (LEARNED_DAYS + COMING_DAYS) * rules.periods_per_day if keep else 0
        self._keep = keep

    def until(self, last: float = math.inf, refinements: Iterable[Event] = ()) -> Iterator[Output]:
        """What the farm issues that can reach the test period, up to an origin. No origin is split between outputs."""
        for events in self._chunks(min(last, self._first_origin - 1), {}):
            self._farm.apply(events, publish=False)
        by_their_origin = {self._farm.rules.origin_at(each.arrival): each for each in refinements}
        for output in map(self._farm.apply, self._chunks(last, by_their_origin)):
            if self._keep:
                self._keep(output)
            yield output

    def _chunks(self, last: float, refinements: dict[int, Event]) -> Iterator[list[Event]]:
        chunk: list[Event] = []
        while self._next and self._next[0] <= last:
            origin, events = self._next
            chunk += sorted([*events, refinements[origin]], key=_ARRIVAL) if origin in refinements else events
            self._next = next(self._groups, None)
            if len(chunk) >= EVENTS_AT_ONCE:
                yield chunk
                chunk = []
        if chunk:
            yield chunk


def last_revisions(forecasts: Forecasts) -> Forecasts:
    """Of one model's forecasts, which are in order of origin, the last from each origin."""
    return forecasts.rows(np.append(np.diff(forecasts.origin) != 0, True))
