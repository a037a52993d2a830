"""Checks on a record from a topic. A replay must judge it as the live worker did, so each looks only at the record.

The exception is a record whose sender set its timestamp: only a clock can tell that it is from the future.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, TypeVar

import msgspec

from galecast.errors import GalecastError, cause_of
from galecast.farm.events import Event, Events, Refinement, Refusal, Reissue, Skipped
from galecast.farm.rules import Rules
from galecast.settings import Settings
from galecast.wire import framing, input_events
from galecast.wire.dialects import UNREADABLE, Dialects, Schemas
from galecast.wire.forecast_messages import read_packed
from galecast.wire.input_kinds import INPUT_KINDS, KIND_OF_MESSAGE, Rerouted
from galecast.wire.messages import CONTROL, YEAR_2200, Forecast, Observation, Rebuilt, Refined, ToWorker
from galecast.wire.records import Record, partition_of
from galecast.wire.topics import Topics

Output = TypeVar("Output", Forecast, Observation)

log = logging.getLogger(__name__)


class Misplaced(Refusal):
    """A good record whose key is wrapped in JSON or Avro, so that its hash has put it on another farm's partition."""

    def __init__(self, message: ToWorker, home: int) -> None:
        super().__init__(
            "wrong_partition",
            f"The key is in JSON or Avro, which puts this farm on another partition than its own, {home}. Send plain "
            "keys, or have `galecast init` set up the rerouted topic. Then run `galecast dead-letters resubmit`.",
        )
        self.message, self.home = message, home


def _value(record: Record) -> bytes:
    if record.value is None:
        raise Refusal("malformed", "The record has no value. Send a JSON object.")
    return record.value


def _unreadable(error: Exception) -> Refusal:
    if isinstance(error, msgspec.ValidationError):
        return Refusal("invalid", f"{error}. See docs/messages.md for each field's type.")
    return Refusal("malformed", f"{error}. Send UTF-8 JSON, in which NaN and Infinity do not exist.")


def _as_refusal(error: Exception) -> Exception:
    """The error to raise in place of this one. A record that fails in a way that no check foresaw is refused too."""
    if isinstance(error, Refusal | GalecastError):
        return error
    log.error("A record could not be read, and becomes a dead letter.", exc_info=error)
    return Refusal("invalid", f"Galecast could not read the record ({cause_of(error)}). Check its values.")


def parse_output(decoder: "msgspec.json.Decoder[Output]", record: Record, partitions: int) -> Output:
    try:
        message = decoder.decode(_value(record))
    except UNREADABLE as error:
        raise _unreadable(error) from None
    check_place(message.farm_id, record, partitions)
    return message


def check_place(farm_id: str, record: Record, partitions: int) -> None:
    """Refuse an output that has the wrong key or partition."""
    _home(farm_id, record.key, record.topic, record.partition, partitions, None)


@lru_cache(maxsize=1 << 17)
def _home(
    farm_id: str, key: bytes | None, topic: str, partition: int, partitions: int, dialects: Dialects | None
) -> int:
    """The farm's partition. Only a record with a wrapped key may be on another, if `dialects` can read that."""
    if CONTROL.search(farm_id):
        raise Refusal("invalid", "farm_id holds a control character. Remove it.")
    home = partition_of(farm_id, partitions)
    if key != farm_id.encode():
        if (unwrapped := key and dialects and dialects.key(topic, key)) == farm_id:
            return home
        if isinstance(unwrapped, dict) or (key or b"").startswith(b"Struct{"):
            raise Refusal(
                "key_mismatch",
                "The key has several fields, and must be the farm alone. In Kafka Connect, add the transform "
                "ExtractField$Key on the farm's column, and set key.converter to StringConverter.",
            )
        found = "no key" if key is None else f"the key {key[:60]!r}"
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
    """Turns the input topics' records into farms' events.

    `was_in_future` is for reading history. It says whether the live worker refused a record by its clock.
    """

    def __init__(
        self,
        settings: Settings,
        registry: Schemas | None = None,
        was_in_future: Callable[[Record], bool] = lambda _: False,
    ) -> None:
        topics = Topics.of(settings)
        self._rules, self._was_in_future = Rules.of(settings), was_in_future
        self._seconds_ahead = {kind.name: kind.seconds_ahead(settings) for kind in INPUT_KINDS}
        self._dialects = Dialects(settings, registry)
        self._decoders: dict[str, tuple[str, msgspec.json.Decoder[Any], int]] = {
            topics.by_kind[kind.name]: (kind.name, msgspec.json.Decoder(kind.message), kind.max_bytes)
            for kind in INPUT_KINDS
        }
        largest = max(kind.max_bytes for kind in INPUT_KINDS)
        self._decoders[topics.rerouted] = "rerouted", msgspec.json.Decoder(Rerouted), largest

    def __call__(self, record: Record, partitions: int) -> tuple[str, Event]:
        """The record's farm and event. Raises a Refusal if the record is to be a dead letter."""
        try:
            message = self.message(record)
            home = _home(message.farm_id, record.key, record.topic, record.partition, partitions, self._dialects)
        except Exception as error:
            raise _as_refusal(error) from None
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
            except Skipped:
                continue
            except Refusal as refusal:
                refused.append((record, refusal))
            else:
                events[farm_id].append(event)
        return events, refused

    def message(self, record: Record) -> ToWorker:
        """The message in a record's value."""
        kind, decoder, limit = self._decoders[record.topic]
        if (size := len(record.value or b"") + len(record.key or b"")) > limit:
            raise Refusal("oversized", f"{size} bytes is over the limit of {limit}. Send one reading or run a record.")
        if record.schema_id_header and record.value:
            framing.refuse_id_in_header(record.schema_id_header, record.value)
        message: ToWorker | None = self._parse(kind, decoder, record)
        if decoder.type is Rerouted and message:
            message = next(filter(None, msgspec.structs.astuple(message)), None)
        if not message:
            raise Refusal("invalid", f"{record.topic} is Galecast's own. Send this to an input topic.")
        return message

    def _parse(self, kind: str, decoder: "msgspec.json.Decoder[Any]", record: Record) -> Any:
        if (value := record.value) and self._dialects.may_be_plain(kind, value):
            try:
                return decoder.decode(value)
            except UNREADABLE:
                pass
        try:
            return msgspec.convert(self._dialects.plain_fields(kind, record.topic, value), decoder.type)
        except UNREADABLE as error:
            raise _unreadable(error) from None

    def _event(self, message: ToWorker, record: Record) -> Event:
        if isinstance(message, Refined):
            return self._refinement(message, record)
        if isinstance(message, Rebuilt):
            return Reissue(self._rules.origin_at(record.timestamp), record.timestamp, record)
        kind = KIND_OF_MESSAGE[type(message)]
        self._check_clock(getattr(message, kind.time_field), record, self._seconds_ahead[kind.name])
        # A run's or a notice's timestamp dates a forecast, as a reading's does, so it may be no further ahead.
        if kind.time_field == "available_at" and record.stamped_by_sender:
            self._check_clock(
                datetime.fromtimestamp(record.timestamp / 1000, UTC), record, self._seconds_ahead["metering"]
            )
        try:
            return input_events.TO_EVENT[kind.message](message, record, self._rules)
        except Exception as error:
            raise _as_refusal(error) from None

    def _refinement(self, message: Refined, record: Record) -> Refinement:
        messages = read_packed(message.packed, message.farm_id, self._rules.period_seconds)
        if messages.levels != self._rules.levels or messages.forecasts.values.shape[1] != self._rules.steps:
            raise Skipped("other_settings", "The fleet refined a forecast that has other steps or levels.")
        return Refinement.each_of(messages.forecasts)[0]._replace(record=record)

    def _check_clock(self, start: datetime, record: Record, tolerance: int) -> None:
        seconds, arrival = start.timestamp(), record.timestamp / 1000
        if seconds > arrival + tolerance or seconds >= YEAR_2200:
            raise in_future(start, tolerance)
        if record.stamped_by_sender and (
            max(seconds, arrival) > time.time() + tolerance or self._was_in_future(record)
        ):
            raise in_future(start, tolerance)
