"""Forecasts and observations from their topics, as the scorer needs them. Anyone may have written there."""

import time
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple, cast

import msgspec
import numpy as np
from numpy.typing import NDArray

from galecast.farm.events import Refusal
from galecast.scoring.forecasts import FarmBatch, IssuedForecasts, Outcome
from galecast.settings import Settings
from galecast.wire.decode import check_place, in_future, parse_output
from galecast.wire.dialects import UNREADABLE
from galecast.wire.forecast_messages import read_packed
from galecast.wire.input_events import period_of
from galecast.wire.json_scanner import scan_steps
from galecast.wire.json_writer import step_times
from galecast.wire.messages import CONTROL, Forecast, Observation
from galecast.wire.records import Record
from galecast.wire.topics import Topics
from galecast_models.base import Floats, Ints, Singles

MAX_QUANTILE_MW = 1e30  # Scores are kept in single precision.
CLOCK_SKEW_SECONDS = 86_400
YEAR_10000 = 253_402_300_800  # In seconds since 1970. RFC 3339 has no time from then on.
SCANNED_TOGETHER = 100  # Enough to spread the cost of a call. Their text is copied into one buffer.
_STEPS_OPEN = b',"steps":['
_FORECAST, _OBSERVATION = msgspec.json.Decoder(Forecast), msgspec.json.Decoder(Observation)
_FIELDS = {field.name: field for field in msgspec.structs.fields(Forecast)}
_LEVELS = msgspec.json.Decoder(_FIELDS["levels"].type)
# A forecast without its steps. Its levels stay text, since they are the same in message after message.
_Head = msgspec.defstruct(
    "Head",
    [
        (name, msgspec.Raw if name == "levels" else field.type, msgspec.field(default_factory=field.default_factory))
        for name, field in _FIELDS.items()
        if name != "steps"
    ],
    gc=False,
    forbid_unknown_fields=True,  # A message with any other field, or a second `steps`, is left to the general decoder.
)
_HEAD = msgspec.json.Decoder(_Head)


class _Shape(NamedTuple):
    """What forecasts must share to be scored as one array."""

    farm_id: str
    model: str
    levels: tuple[float, ...]
    steps: tuple[int, ...]


_Alike = tuple[str, str, bytes, bytes | None, int]  # The farm, model and levels, and the record's key and partition.
_Unscanned = tuple[Record, Any, int]  # With its `_Head`, and where its steps start.


class OutputDecoder:
    """Decodes one batch of published records. Forecasts that are laid out as we write them are scanned together."""

    def __init__(self, settings: Settings, partitions: int) -> None:
        self._topics, self._partitions = Topics.of(settings), partitions
        self._seconds, self._usual_steps = settings.period_seconds, tuple(range(1, settings.steps + 1))
        self._tolerance = settings.reading_future_minutes * 60 + CLOCK_SKEW_SECONDS
        self._farms: dict[str, FarmBatch] = defaultdict(FarmBatch)
        self._unscanned: dict[_Alike, list[_Unscanned]] = defaultdict(list)
        self._chunks: dict[_Shape, list[list[NDArray[Any]]]] = defaultdict(list)  # Each is columns, from `origin` on.
        self._refused: list[tuple[Record, Refusal]] = []

    def add(self, record: Record) -> None:
        if record.topic == self._topics.observations:
            self._add_outcome(record)
        elif record.topic == self._topics.scorer_input:
            self._add_packed(record)
        elif found := _split(record):
            head = found[1]
            names = head.farm_id, head.model, bytes(head.levels), record.key, record.partition
            alike = self._unscanned[names]
            alike.append(found)
            if len(alike) == SCANNED_TOGETHER:
                self._scan(names)
        else:
            self._add_any(record)

    def finish(self) -> tuple[dict[str, FarmBatch], list[tuple[Record, Refusal]]]:
        for names in list(self._unscanned):
            self._scan(names)
        for (farm_id, model, levels, steps), chunks in self._chunks.items():
            columns = map(np.concatenate, zip(*chunks, strict=True))
            self._farms[farm_id].forecasts.append(IssuedForecasts(model, np.array(levels), np.array(steps), *columns))
        return self._farms, self._refused

    def _add_outcome(self, record: Record) -> None:
        try:
            observed = parse_output(_OBSERVATION, record, self._partitions)
            # One outcome from the future would close the revision window on all of a farm's real ones.
            if observed.period_start.timestamp() > time.time() + self._tolerance:
                raise in_future(observed.period_start, self._tolerance)
            period = period_of(observed.period_start, self._seconds)
            if any(map(CONTROL.search, observed.outlooks_mw)):
                raise Refusal("invalid", "A source in outlooks_mw holds a control character. Remove it.")
        except Refusal as refusal:
            self._refused.append((record, refusal))
        else:
            megawatts = observed.corrected_mw, observed.metered_mw, observed.capacity_mw
            self._farms[observed.farm_id].outcomes.append(
                Outcome(period, observed.revision, *megawatts, observed.curtailed)
            )
            for source, runs in observed.outlooks_mw.items():
                said = {int(available_at.timestamp()): mw for available_at, mw in runs.items()}
                self._farms[observed.farm_id].outlooks[period, source] = said

    def _add_packed(self, record: Record) -> None:
        try:
            messages = read_packed(record.value or b"", (record.key or b"").decode(errors="replace"), self._seconds)
            check_place(messages.farm_id, record, self._partitions)
            forecast, steps = messages.forecasts, tuple(range(1, messages.forecasts.values.shape[1] + 1))
            _check_sound(forecast.model, messages.levels, steps)
        except Refusal as refusal:
            self._refused.append((record, refusal))
        else:
            columns = forecast.origin, forecast.revision, forecast.issued_at, forecast.capacity
            shape = _Shape(messages.farm_id, forecast.model, messages.levels, steps)
            self._chunks[shape].append([*columns, forecast.values.astype(np.float32)])

    def _add_any(self, record: Record) -> None:
        try:
            forecast, steps, values = _read_any(record, self._partitions)
            _check_sound(forecast.model, forecast.levels, steps)
            origin = period_of(forecast.origin, self._seconds)
        except Refusal as refusal:
            self._refused.append((record, refusal))
        else:
            shape = _Shape(forecast.farm_id, forecast.model, forecast.levels, steps)
            self._chunks[shape].append([np.array([origin]), *_head_columns([forecast]), values[None]])

    def _scan(self, names: _Alike) -> None:
        """Scan the forecasts that have been gathered.

        One that the scanner refuses is decoded by msgspec, which says why.
        """
        unscanned = self._unscanned.pop(names)
        records, heads, _ = zip(*unscanned, strict=True)
        was_read = np.zeros(len(records), bool)
        levels = _levels_of(records[0], heads[0], self._partitions)
        if levels and _is_sound(heads[0].model, levels, self._usual_steps):
            origin, values, was_read = _scan_alike(unscanned, len(levels), len(self._usual_steps), self._seconds)
            if was_read.any():
                columns = origin, *_head_columns(heads), values
                shape = _Shape(heads[0].farm_id, heads[0].model, levels, self._usual_steps)
                self._chunks[shape].append([column[was_read] for column in columns])
        for record in compress(records, (~was_read).tolist()):
            self._add_any(record)


def _scan_alike(
    unscanned: list[_Unscanned], levels: int, steps: int, period_seconds: int
) -> tuple[Ints, Singles, NDArray[np.bool_]]:
    """Each forecast's origin, its values, and whether it could be read."""
    records, heads, starts = zip(*unscanned, strict=True)
    seconds = np.array([head.origin.timestamp() for head in heads])
    origin = (seconds // period_seconds).astype(np.int64)
    times = step_times(tuple(origin.tolist()), steps, period_seconds)
    values, was_read = scan_steps([record.value for record in records], starts, times, levels)
    is_on_grid = (seconds >= 0) & (seconds % period_seconds == 0) & (seconds + steps * period_seconds < YEAR_10000)
    return origin, values, was_read & is_on_grid


def _head_columns(forecasts: Sequence[Forecast]) -> tuple[Ints, Ints, Floats]:
    """The revisions, times of issue and capacities of some forecasts."""
    issued_at = np.array([round(each.issued_at.timestamp() * 1000) for each in forecasts])
    return (
        np.array([each.revision for each in forecasts]),
        issued_at,
        np.array([each.capacity_mw for each in forecasts]),
    )


@lru_cache(maxsize=256)
def _is_sound(model: str, levels: tuple[float, ...], steps: tuple[int, ...]) -> bool:
    rising = list(levels) == sorted(set(levels)) and list(steps) == sorted(set(steps))
    return rising and 0 < levels[0] <= levels[-1] < 1 and not CONTROL.search(model)


def _check_sound(model: str, levels: tuple[float, ...], steps: tuple[int, ...]) -> None:
    if not _is_sound(model, levels, steps):
        raise Refusal("invalid", "A forecast needs a plain model name, rising steps, and rising levels within 0 to 1.")


def read_forecast(
    record: Record, partitions: int, usual_steps: int, period_seconds: int
) -> tuple[Forecast, tuple[int, ...], Singles]:
    """The forecast, its step numbers, and each step's quantiles and masses. Use these, not the forecast's `steps`."""
    if (found := _split(record)) and (levels := _levels_of(record, found[1], partitions)):
        head = found[1]
        _, [values], [was_read] = _scan_alike([found], len(levels), usual_steps, period_seconds)
        if was_read:
            head.levels = levels
            return head, tuple(range(1, usual_steps + 1)), values
    return _read_any(record, partitions)


def _split(record: Record) -> _Unscanned | None:
    """A forecast's text, cut into its head and its steps. None if it is not laid out as ours are."""
    text = record.value or b""
    if (at := text.find(_STEPS_OPEN)) < 0:
        return None
    try:
        return record, _HEAD.decode(text[:at] + b"}"), at + len(_STEPS_OPEN)
    except UNREADABLE:
        return None


def _levels_of(record: Record, head: Any, partitions: int) -> tuple[float, ...] | None:
    """A forecast's levels. None if they are at fault, or if the record's key or partition is."""
    try:
        check_place(head.farm_id, record, partitions)
        return cast(tuple[float, ...], _LEVELS.decode(head.levels))
    except (*UNREADABLE, Refusal):
        return None


def _read_any(record: Record, partitions: int) -> tuple[Forecast, tuple[int, ...], Singles]:
    forecast = parse_output(_FORECAST, record, partitions)
    for step in forecast.steps:
        if len(step.quantiles_mw) != len(forecast.levels) or max(map(abs, step.quantiles_mw)) > MAX_QUANTILE_MW:
            raise Refusal("invalid", "Each step of a forecast needs one quantile, in MW, for each level.")
    values = np.array([[*step.quantiles_mw, step.p_zero, step.p_full] for step in forecast.steps], np.float32)
    return forecast, tuple(step.step for step in forecast.steps), values
