"""Checks on a record from a topic. A replay must judge it as the live worker did, so each looks only at the record.

The exception is a record whose sender set its timestamp: only a clock can tell that it is from the future.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import datetime
from functools import lru_cache
from typing import TypeVar, cast

import msgspec

from galecast.farm.events import Event, Events, Refusal
from galecast.settings import Settings
from galecast.wire import input_events
from galecast.wire.dialects import UNREADABLE, key_text, plain_fields
from galecast.wire.messages import (
    CONTROL,
    MAX_OUTLOOK_BYTES,
    MAX_RECORD_BYTES,
    Balancing,
    Forecast,
    Input,
    Metering,
    Observation,
    Outlook,
    Rerouted,
)
from galecast.wire.records import Record, key_hash
from galecast.wire.topics import Topics

Output = TypeVar("Output", Forecast, Observation)
Parsed = TypeVar("Parsed", Metering, Balancing, Outlook, Rerouted)


class Misplaced(Refusal):
    """A good record whose key is wrapped in JSON, so that its hash has put it on another farm's partition."""

    def __init__(self, message: Input, home: int) -> None:
        super().__init__(
            "wrong_partition",
            f"The key is wrapped in JSON, which puts this farm on another partition than its own, {home}. Send plain "
            "keys, or have `galecast init` set up the rerouted topic. Then run `galecast dead-letters resubmit`.",
        )
        self.message, self.home = message, home

    def rerouted(self) -> bytes:
        return msgspec.json.encode({type(self.message).__name__.lower(): self.message})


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
    check_place(message.farm_id, record, partitions)
    return message


def check_place(farm_id: str, record: Record, partitions: int) -> None:
    """Refuse an output that has the wrong key or partition."""
    _home(farm_id, record.key, record.partition, partitions, False)


def _parse_input(decoder: "msgspec.json.Decoder[Parsed]", value: bytes) -> Parsed:
    try:
        try:
            return decoder.decode(value)
        except UNREADABLE:
            return cast(Parsed, msgspec.convert(plain_fields(value), decoder.type))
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
        self._seconds, self._steps = settings.period_seconds, settings.steps
        self._reading_tolerance = settings.reading_future_minutes * 60
        self._action_tolerance = settings.action_future_days * 86_400
        self._metering = msgspec.json.Decoder(Metering)
        self._balancing = msgspec.json.Decoder(Balancing)
        self._outlook = msgspec.json.Decoder(Outlook)
        self._rerouted = msgspec.json.Decoder(Rerouted)

    def __call__(self, record: Record, partitions: int) -> tuple[str, Event]:
        """The record's farm and event, or a Refusal."""
        limit = MAX_RECORD_BYTES if record.topic in self._topics.inputs else MAX_OUTLOOK_BYTES
        if (size := len(record.value or b"") + len(record.key or b"")) > limit:
            raise Refusal("oversized", f"{size} bytes is over the limit of {limit}. Send one reading or run a record.")
        message = self._message(record)
        home = _home(message.farm_id, record.key, record.partition, partitions, True)
        event = self._event(message, record)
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

    def _message(self, record: Record) -> Input:
        if record.topic == self._topics.metering:
            return _parse_input(self._metering, _value(record))
        if record.topic == self._topics.balancing:
            return _parse_input(self._balancing, _value(record))
        if record.topic == self._topics.outlooks:
            return _parse_input(self._outlook, _value(record))
        wrapped = _parse_input(self._rerouted, _value(record))
        if message := wrapped.metering or wrapped.balancing or wrapped.outlook:
            return message
        raise Refusal("invalid", f"{record.topic} is Galecast's own. Send this to an input topic.")

    def _event(self, message: Input, record: Record) -> Event:
        if isinstance(message, Metering):
            self._check_clock(message.period_start, record, self._reading_tolerance)
            return input_events.reading(message, record, self._seconds)
        if isinstance(message, Balancing):
            self._check_clock(message.period_start, record, self._action_tolerance)
            return input_events.action(message, record, self._seconds)
        self._check_clock(message.available_at, record, self._action_tolerance)
        return input_events.outlook_run(message, record, self._seconds, self._steps)

    def _check_clock(self, start: datetime, record: Record, tolerance: int) -> None:
        seconds, arrival = start.timestamp(), record.timestamp / 1000
        if seconds > arrival + tolerance:
            raise in_future(start, tolerance)
        if record.stamped_by_sender and (
            max(seconds, arrival) > time.time() + tolerance or self._was_in_future(record)
        ):
            raise in_future(start, tolerance)
