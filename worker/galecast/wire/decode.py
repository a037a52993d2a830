"""Checks on a record from a topic. Each looks only at the record, so a replay judges it as the live worker did."""

import math
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from functools import lru_cache
from typing import TypeVar

import msgspec

from galecast.farm.events import Action, Event, Events, Reading, Refusal
from galecast.settings import Settings
from galecast.wire.messages import CONTROL, MAX_RECORD_BYTES, Balancing, Forecast, Metering, Observation
from galecast.wire.records import Record, key_hash
from galecast.wire.topics import Topics

M = TypeVar("M", Metering, Balancing, Forecast, Observation)


def parse(decoder: "msgspec.json.Decoder[M]", record: Record, partitions: int) -> M:
    if record.value is None:
        raise Refusal("malformed", "The record has no value. Send a JSON object.")
    try:
        message = decoder.decode(record.value)
    except msgspec.ValidationError as error:
        raise Refusal("invalid", f"{error}. See docs/messages.md for each field's type.") from None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Refusal("malformed", f"{error}. Send UTF-8 JSON, in which NaN and Infinity do not exist.") from None
    _check_key(message.farm_id, record.key, record.partition, partitions)
    return message


@lru_cache(maxsize=1 << 17)
def _check_key(farm_id: str, key: bytes | None, partition: int, partitions: int) -> None:
    if CONTROL.search(farm_id):
        raise Refusal("invalid", "farm_id holds a control character. Remove it.")
    if key != farm_id.encode():
        found = "no key" if key is None else f"the key {key[:250]!r}"
        raise Refusal("key_mismatch", f"The record has {found}. Use its farm_id, {farm_id!r}, as the key.")
    if (expected := key_hash(key) % partitions) != partition:
        raise Refusal(
            "wrong_partition",
            f"This farm belongs on partition {expected}, not {partition}. Set partitioner=murmur2_random on the "
            "producer, then run `galecast dead-letters resubmit --reason wrong_partition`.",
        )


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


class InputDecoder:
    def __init__(self, settings: Settings) -> None:
        self._metering_topic = Topics.of(settings).metering
        self._seconds = settings.period_seconds
        self._reading_tolerance = settings.reading_future_minutes * 60
        self._action_tolerance = settings.action_future_days * 86_400
        self._metering, self._balancing = msgspec.json.Decoder(Metering), msgspec.json.Decoder(Balancing)

    def __call__(self, record: Record, partitions: int) -> tuple[str, Event]:
        """The record's farm and event, or a Refusal."""
        if (size := len(record.value or b"") + len(record.key or b"")) > MAX_RECORD_BYTES:
            raise Refusal(
                "oversized", f"{size} bytes is over the limit of {MAX_RECORD_BYTES}. Send one reading a record."
            )
        if record.topic == self._metering_topic:
            m = parse(self._metering, record, partitions)
            period = self._period(m.period_start, record, self._reading_tolerance)
            capacity = math.nan if m.capacity_mw is None else m.capacity_mw
            return m.farm_id, Reading(period, m.revision, record.timestamp, m.power_mw, capacity, record)
        b = parse(self._balancing, record, partitions)
        period = self._period(b.period_start, record, self._action_tolerance)
        return b.farm_id, Action(period, b.revision, record.timestamp, b.side, b.action_id, b.volume_mwh, record)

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

    def _period(self, start: datetime, record: Record, tolerance: int) -> int:
        period = period_of(start, self._seconds)
        if period * self._seconds > record.timestamp / 1000 + tolerance:
            raise Refusal(
                "in_future",
                f"{start.isoformat()} is more than {tolerance // 60} minutes after the record arrived. "
                "Check the sender's clock and time zone.",
            )
        return period
