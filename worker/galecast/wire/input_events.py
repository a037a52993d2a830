"""Input messages to a farm's events. Their types are right, so what is checked is how their fields fit together."""

import math
from collections.abc import Callable
from datetime import datetime
from typing import Any

import numpy as np

from galecast.farm.events import Action, Event, Interval, OutageNotice, OutlookRun, Reading, Refusal
from galecast.farm.learning.capacity import LEARN
from galecast.farm.recording.grid import Points, RunsOfPoints, on_grid
from galecast.farm.recording.outages import Notice, Span
from galecast.farm.recording.outlooks import first_origin
from galecast.farm.recording.parts import features_of
from galecast.farm.rules import Rules
from galecast.wire.messages import CONTROL, YEAR_2200, Balancing, Input, Metering, Outage, OutageSpan, Outlook
from galecast.wire.records import READINGS_FOLLOW, Record
from galecast_models.base import Ints

NEAREST_POINT_DAYS = 60  # A run with no point this near its available_at has a wrong date.


class OffGrid(Refusal):
    """A reading within a period. Its farm's readings that do start a period may be just as short."""

    def __init__(self, message: Metering, period_seconds: int) -> None:
        super().__init__(
            "off_grid",
            f"{message.period_start.isoformat()} is not the start of a {period_seconds // 60}-minute period. If "
            "readings are finer than that, give each its interval_minutes. Else check GALECAST_PERIOD_MINUTES.",
        )
        self.farm_id, self.start = message.farm_id, message.period_start


def period_of(start: datetime, period_seconds: int) -> int:
    period, rest = divmod(start.timestamp(), period_seconds)
    if period < 0:
        raise Refusal("invalid", f"{start.isoformat()} is before 1970. Send the period's real start.")
    if rest:
        raise Refusal(
            "off_grid",
            f"{start.isoformat()} is not the start of a {period_seconds // 60}-minute period. "
            "Send the period's start, or check GALECAST_PERIOD_MINUTES.",
        )
    return int(period)


def reading(message: Metering, record: Record, rules: Rules) -> Reading:
    period_seconds = rules.period_seconds
    seconds = 60 * message.interval_minutes if message.interval_minutes else period_seconds
    if period_seconds % seconds:
        raise Refusal(
            "invalid", f"interval_minutes must divide the period of {period_seconds // 60}. Check the two settings."
        )
    if not message.interval_minutes and message.period_start.timestamp() % seconds:
        raise OffGrid(message, seconds)
    if message.learn_capacity and message.capacity_mw is not None:
        raise Refusal("invalid", "learn_capacity and capacity_mw contradict each other. Send one of them.")
    count = period_seconds // seconds
    if count > 1 and message.parts_mw:
        raise Refusal("invalid", "parts_mw is for a whole period's reading. Send it without interval_minutes.")
    period, place = divmod(period_of(message.period_start, seconds), count)
    capacity = LEARN if message.learn_capacity else math.nan if message.capacity_mw is None else message.capacity_mw
    available = math.nan if message.available_mw is None else message.available_mw
    parts, interval = features_of(message.parts_mw or ()), Interval(place, count) if count > 1 else None
    return Reading(
        period=period,
        revision=message.revision,
        arrival=record.timestamp,
        power=message.power_mw,
        capacity=capacity,
        record=record,
        available=available,
        parts=parts,
        interval=interval,
        is_curtailed=message.curtailed,
    )


def action(message: Balancing, record: Record, rules: Rules) -> Action:
    return Action(
        period=period_of(message.period_start, rules.period_seconds),
        revision=message.revision,
        arrival=record.timestamp,
        side=message.side,
        action_id=message.action_id,
        volume=message.volume_mwh,
        record=record,
        derived=message.derived,
    )


def outlook_run(message: Outlook, record: Record, rules: Rules) -> OutlookRun:
    points, period_seconds = message.points, rules.period_seconds
    are_starts, is_power = points[0].time is None, points[0].wind_speed_ms is None
    times = [point.period_start if are_starts else point.time for point in points]
    values = [point.power_mw if is_power else point.wind_speed_ms for point in points]
    if None in times or None in values:
        raise Refusal(
            "invalid",
            "Give every point a time, or every point a period_start; and every point a wind_speed_ms, or every point "
            "a power_mw. Leave out those that have no value.",
        )
    if CONTROL.search(message.source):
        raise Refusal("invalid", "source holds a control character. Remove it.")
    available_at = _available_at(message, record)
    # Of points that have the same time, the last counts.
    by_time = {round(time.timestamp()): at for at, time in enumerate(times) if time}
    seconds, chosen = np.array(sorted(by_time.items())).T.copy()
    _check_point_times(seconds, available_at)
    directions = np.array([point.wind_direction_deg for point in points], float)
    one_run = RunsOfPoints(np.array([available_at]), np.array([len(seconds)]), np.array([are_starts]))
    its_points = Points(seconds, np.array(values, float)[chosen], directions[chosen])
    [run] = on_grid(one_run, its_points, period_seconds, rules.steps)
    period, is_early = first_origin(available_at, period_seconds), _is_early(message, available_at)
    readings_follow = record.history == READINGS_FOLLOW
    return OutlookRun(period, record.timestamp, message.source, is_power, run, record, is_early, readings_follow)


def _check_point_times(seconds: Ints, available_at: int) -> None:
    if seconds.min() < 0 or seconds.max() >= YEAR_2200:
        raise Refusal("invalid", "A point's time is before 1970 or after 2199. Mend it, or leave that point out.")
    if abs(seconds - available_at).min() > NEAREST_POINT_DAYS * 86_400:
        raise Refusal("invalid", f"No point is within {NEAREST_POINT_DAYS} days of available_at. Check their dates.")


def outage_notice(message: Outage, record: Record, rules: Rules) -> OutageNotice:
    if CONTROL.search(message.outage_id + (message.unit or "")):
        raise Refusal("invalid", "outage_id or unit holds a control character. Remove it.")
    spans, available_at = list(map(_span, _spans_of(message))), _available_at(message, record)
    notice = Notice.of(message.revision, available_at, message.unit, spans)
    period, is_early = first_origin(available_at, rules.period_seconds), _is_early(message, available_at)
    readings_follow = record.history == READINGS_FOLLOW
    return OutageNotice(period, record.timestamp, message.outage_id, notice, record, is_early, readings_follow)


def _spans_of(message: Outage) -> list[OutageSpan]:
    """A notice's spans, with the one that it may have outside `spans`."""
    if message.start and message.end and message.unavailable_mw is not None:
        return [*message.spans, OutageSpan(message.start, message.end, message.unavailable_mw)]
    if not message.spans and message.unavailable_mw != 0 and (message.start or message.end or message.unavailable_mw):
        raise Refusal(
            "invalid", "A span needs start, end and unavailable_mw. To withdraw an outage, send none of them."
        )
    return message.spans


def _span(span: OutageSpan) -> Span:
    """A span, cut to the range of times. Publishers write a year such as 9999 for an outage that has no end."""
    if span.end < span.start:
        raise Refusal(
            "invalid", f"A span ends at {span.end.isoformat()}, before it starts. Check its start, end and zones."
        )
    start, end = round(span.start.timestamp()), round(span.end.timestamp())
    if end < 0 or start >= YEAR_2200:
        raise Refusal("invalid", "A span ends before 1970, or starts after 2199. Check its dates.")
    return Span(max(start, 0), min(end, YEAR_2200), span.unavailable_mw)


def _is_early(message: Outlook | Outage, available_at: int) -> bool:
    return available_at < message.available_at.timestamp()


def _available_at(message: Outlook | Outage, record: Record) -> int:
    """The second from which a run or a notice is known: the one that it gives, or its arrival if that is sooner."""
    if (seconds := math.ceil(message.available_at.timestamp())) <= 0:
        raise Refusal("invalid", "available_at is before 1970. Send the time at which you could first have had it.")
    return min(seconds, record.timestamp // 1000)


# This is apart from the table of input kinds, because the commands that need only the table should not import Numba.
TO_EVENT: dict[type[Input], Callable[[Any, Record, Rules], Event]] = {
    Metering: reading,
    Balancing: action,
    Outlook: outlook_run,
    Outage: outage_notice,
}
