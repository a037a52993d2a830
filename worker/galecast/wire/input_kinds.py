"""The table of the kinds of input. Topics, decoding, schemas, sending and the checks at start all follow it."""

from collections.abc import Callable
from typing import NamedTuple

import msgspec

from galecast.settings import Settings
from galecast.wire.messages import (
    MAX_OUTLOOK_BYTES,
    MAX_RECORD_BYTES,
    Balancing,
    Input,
    Metering,
    Outage,
    Outlook,
    Rebuilt,
    Refined,
    ToWorker,
)


class InputKind(NamedTuple):
    """One kind of input. `input_events.TO_EVENT` has the function that makes a farm's event of its message."""

    name: str  # It ends the topic's name, and names the setting GALECAST_<NAME>_TOPIC and a data folder's file.
    message: type[Input]
    is_required: bool  # A deployment runs without the topics of the other kinds.
    max_bytes: int
    time_field: str  # The message's field that is checked against the clock.
    seconds_ahead: Callable[[Settings], int]  # How far that time may lie after the record's arrival.


def _reading_limit(settings: Settings) -> int:
    return settings.reading_future_minutes * 60


def _action_limit(settings: Settings) -> int:
    return settings.action_future_days * 86_400


# Records that have the same timestamp are taken in this order, so that a reading comes after what bears on it.
INPUT_KINDS = (
    InputKind("balancing", Balancing, True, MAX_RECORD_BYTES, "period_start", _action_limit),
    InputKind("outages", Outage, False, MAX_RECORD_BYTES, "available_at", _action_limit),
    InputKind("outlooks", Outlook, False, MAX_OUTLOOK_BYTES, "available_at", _action_limit),
    InputKind("metering", Metering, True, MAX_RECORD_BYTES, "period_start", _reading_limit),
)
KIND_OF_MESSAGE = {kind.message: kind for kind in INPUT_KINDS}

# An input on its way from one worker to another has one field, which is named after the message's type.
# A fleet's refinements, and word of a rebuild, reach the worker in the same way.
_REROUTED = *(kind.message for kind in INPUT_KINDS), Refined, Rebuilt
Rerouted = msgspec.defstruct("Rerouted", [(each.__name__.lower(), each | None, None) for each in _REROUTED], gc=False)


def rerouted(message: ToWorker) -> bytes:
    return msgspec.json.encode({type(message).__name__.lower(): message})
