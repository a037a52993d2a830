"""Checks on a record from a topic. A replay must judge it as the live worker did, so each looks only at the record.

The exception is a record whose sender set its timestamp: only a clock can tell that it is from the future.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import datetime
from functools import lru_cache
from typing import TypeVar, cast

import msgspec

from galecast.farm.capacity import LEARN
from galecast.farm.events import Action, Event, Events, Reading, Refusal
from galecast.settings import Settings
from galecast.wire.dialects import UNREADABLE, key_text, plain_fields
from galecast.wire.messages import CONTROL, MAX_RECORD_BYTES, Balancing, Forecast, Metering, Observation, Rerouted
from galecast.wire.records import Record, key_hash
from galecast.wire.topics import Topics

Output = TypeVar("Output", Forecast, Observation)
Input = TypeVar("Input", Metering, Balancing, Rerouted)


class Misplaced(Refusal):
    """A good record whose key is wrapped in JSON, so that its hash has put it on another farm's partition."""

    def __init__(self, message: Metering | Balancing, home: int) -> None:
        super().__init__(
            "wrong_partition",
            f"The key is wrapped in JSON, which puts this farm on another partition than its own, {home}. Send plain "
            "keys, or have `galecast init` set up the rerouted topic. Then run `galecast dead-letters resubmit`.",
        )
        self.message, self.home = message, home

    def rerouted(self) -> bytes:
        message = self.message
        wrapped = Rerouted(metering=message) if isinstance(message, Metering) else Rerouted(balancing=message)
        return msgspec.json.encode(wrapped)


class OffGrid(Refusal):
    """A reading within a period. Its farm's readings that do start a period may be just as short."""

    def __init__(self, message: Metering, period_seconds: int) -> None:
        super().__init__(
            "off_grid",
            f"{message.period_start.isoformat()} is not the start of a {period_seconds // 60}-minute period. If "
            "readings are finer than that, give each its interval_minutes. Else check GALECAST_PERIOD_MINUTES.",
        )
        self.farm_id, self.start = message.farm_id, message.period_start


def _value(record: Record) -> bytes:
    if record.value is None:
        raise Refusal("malformed", "The record has no value. Send a JSON object.")
    return record.value


def _unreadable(error: Exception) -> Refusal:
    if isinstance(error, msgspec.ValidationError):
        return Refusal("invalid", f"{error}. See docs/messages.md for each field's type.")
    return Refusal("malformed", f"{error}. Send UTF-8 JSON, in which NaN and Infinity do not exist.")


def parse_output(decoder: "msgspec.json.Decoder[Output]", record: Record, partitions: int) -> Output:
    try:
        message = decoder.decode(_value(record))
    except UNREADABLE as error:
        raise _unreadable(error) from None
    _home(message.farm_id, record.key, record.partition, partitions, may_be_wrapped=False)
    return message


def _parse_input(decoder: "msgspec.json.Decoder[Input]", value: bytes) -> Input:
    try:
        try:
            return decoder.decode(value)
        except UNREADABLE:
            return cast(Input, msgspec.convert(plain_fields(value), decoder.type))
    except UNREADABLE as error:
        raise _unreadable(error) from None


@lru_cache(maxsize=1 << 17)
def _home(farm_id: str, key: bytes | None, partition: int, partitions: int, may_be_wrapped: bool) -> int:
    """The farm's partition. Only a record with a wrapped key may be on another."""
    if CONTROL.search(farm_id):
        raise Refusal("invalid", "farm_id holds a control character. Remove it.")
    home = key_hash(farm_id.encode()) % partitions
    if key != farm_id.encode():
        if key and may_be_wrapped and key_text(key) == farm_id:
            return home
        found = "no key" if key is None else f"the key {key[:250]!r}"
        raise Refusal("key_mismatch", f"The record has {found}. Use its farm_id, {farm_id!r}, as the key.")
    if home != partition:
        raise Refusal(
            "wrong_partition",
            f"This farm belongs on partition {home}, not {partition}. Set partitioner=murmur2_random on the "
            "producer, then run `galecast dead-letters resubmit --reason wrong_partition`.",
        )
    return home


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


def in_future(start: datetime, tolerance: int) -> Refusal:
    return Refusal(
        "in_future",
        f"{start.isoformat()}, or the record's timestamp, is more than {tolerance // 60} minutes after the record "
        "arrived. Check the sender's clock and time zone.",
    )


class InputDecoder:
    def __init__(self, settings: Settings, was_in_future: Callable[[Record], bool] = lambda _: False) -> None:
        """`was_in_future` is for reading history: whether the live worker refused a record by its clock."""
        self._topics, self._was_in_future = Topics.of(settings), was_in_future
        self._seconds = settings.period_seconds
        self._reading_tolerance = settings.reading_future_minutes * 60
        self._action_tolerance = settings.action_future_days * 86_400
        self._metering = msgspec.json.Decoder(Metering)
        self._balancing = msgspec.json.Decoder(Balancing)
        self._rerouted = msgspec.json.Decoder(Rerouted)

    def __call__(self, record: Record, partitions: int) -> tuple[str, Event]:
        """The record's farm and event, or a Refusal."""
        if (size := len(record.value or b"") + len(record.key or b"")) > MAX_RECORD_BYTES:
            raise Refusal(
                "oversized", f"{size} bytes is over the limit of {MAX_RECORD_BYTES}. Send one reading a record."
            )
        message = self._message(record)
        home = _home(message.farm_id, record.key, record.partition, partitions, True)
        event = self._reading(message, record) if isinstance(message, Metering) else self._action(message, record)
        if home != record.partition:
            raise Misplaced(message, home)
        return message.farm_id, event

    def by_farm(self, records: Iterable[Record], partitions: int) -> tuple[Events, list[tuple[Record, Refusal]]]:
        events: Events = defaultdict(list)
        refused = []
        for record in records:
            try:
                farm_id, event = self(record, partitions)
            except Refusal as refusal:
                refused.append((record, refusal))
            else:
                events[farm_id].append(event)
        return events, refused

    def _message(self, record: Record) -> Metering | Balancing:
        if record.topic == self._topics.metering:
            return _parse_input(self._metering, _value(record))
        if record.topic == self._topics.balancing:
            return _parse_input(self._balancing, _value(record))
        wrapped = _parse_input(self._rerouted, _value(record))
        if message := wrapped.metering or wrapped.balancing:
            return message
        raise Refusal("invalid", f"{record.topic} is Galecast's own. Send this to the metering or balancing topic.")

    def _reading(self, message: Metering, record: Record) -> Reading:
        if message.period_start.timestamp() % self._seconds:
            self._check_clock(message.period_start, record, self._reading_tolerance)
            raise OffGrid(message, self._seconds)
        period = self._period(message.period_start, record, self._reading_tolerance)
        capacity = math.nan if message.capacity_mw is None else message.capacity_mw
        if message.learn_capacity:
            if message.capacity_mw is not None:
                raise Refusal("invalid", "learn_capacity and capacity_mw contradict each other. Send one of them.")
            capacity = LEARN
        available = math.nan if message.available_mw is None else message.available_mw
        return Reading(period, message.revision, record.timestamp, message.power_mw, capacity, record, available)

    def _action(self, message: Balancing, record: Record) -> Action:
        period = self._period(message.period_start, record, self._action_tolerance)
        what = message.side, message.action_id, message.volume_mwh
        return Action(period, message.revision, record.timestamp, *what, record, message.derived)

    def _period(self, start: datetime, record: Record, tolerance: int) -> int:
        period = period_of(start, self._seconds)
        self._check_clock(start, record, tolerance)
        return period

    def _check_clock(self, start: datetime, record: Record, tolerance: int) -> None:
        seconds, arrival = start.timestamp(), record.timestamp / 1000
        if seconds > arrival + tolerance:
            raise in_future(start, tolerance)
        if record.stamped_by_sender and (
            max(seconds, arrival) > time.time() + tolerance or self._was_in_future(record)
        ):
            raise in_future(start, tolerance)
