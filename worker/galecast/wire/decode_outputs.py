"""Forecasts and observations from their topics, as the scorer needs them. Anyone may have written there."""

import time
from collections import defaultdict
from itertools import compress
from typing import Any, NamedTuple, cast

import msgspec
import numpy as np

from galecast.farm.events import Refusal
from galecast.scoring.forecasts import FarmBatch, IssuedForecasts, Outcome, Singles
from galecast.settings import Settings
from galecast.wire.decode import check_place, in_future, parse_output
from galecast.wire.dialects import UNREADABLE
from galecast.wire.input_events import period_of
from galecast.wire.json_scanner import scan_steps
from galecast.wire.messages import CONTROL, Forecast, Observation
from galecast.wire.records import Record
from galecast.wire.topics import Topics

MAX_QUANTILE_MW = 1e30  # Scores are kept in single precision.
CLOCK_SKEW_SECONDS = 86_400
_STEPS_OPEN = b',"steps":['
_FORECAST, _OBSERVATION = msgspec.json.Decoder(Forecast), msgspec.json.Decoder(Observation)
# A forecast without its steps.
_Head = msgspec.defstruct(
    "Head",
    [
        (field.name, field.type, msgspec.field(default_factory=field.default_factory))
        for field in msgspec.structs.fields(Forecast)
        if field.name != "steps"
    ],
    gc=False,
)
_HEAD = cast("msgspec.json.Decoder[Forecast]", msgspec.json.Decoder(_Head))


class _Shape(NamedTuple):
    """What forecasts must share to be scored as one array."""

    farm_id: str
    model: str
    levels: tuple[float, ...]
    steps: tuple[int, ...]


class _Unscanned(NamedTuple):
    record: Record
    facts: tuple[int, int, int, float]  # Its origin, revision, time of issue and capacity.
    steps: memoryview


class OutputDecoder:
    """Takes one batch's records in turn. Forecasts that are laid out as we write them are scanned together."""

    def __init__(self, settings: Settings, partitions: int) -> None:
        self._observations_topic, self._partitions = Topics.of(settings).observations, partitions
        self._seconds, self._usual_steps = settings.period_seconds, tuple(range(1, settings.steps + 1))
        self._tolerance = settings.reading_future_minutes * 60 + CLOCK_SKEW_SECONDS
        self._farms: dict[str, FarmBatch] = defaultdict(FarmBatch)
        self._unscanned: dict[tuple[str, str, tuple[float, ...]], list[_Unscanned]] = defaultdict(list)
        self._others: dict[_Shape, list[tuple[int, int, int, float, Singles]]] = defaultdict(list)
        self._refused: list[tuple[Record, Refusal]] = []

    def add(self, record: Record) -> None:
        try:
            if record.topic == self._observations_topic:
                self._add_outcome(parse_output(_OBSERVATION, record, self._partitions))
            elif found := _split(record, self._partitions):
                head, steps = found
                self._unscanned[head.farm_id, head.model, head.levels].append(
                    _Unscanned(record, self._facts(head), steps)
                )
            else:
                self._add_any(record)
        except Refusal as refusal:
            self._refused.append((record, refusal))

    def finish(self) -> tuple[dict[str, FarmBatch], list[tuple[Record, Refusal]]]:
        for names, alike in self._unscanned.items():
            self._scan(_Shape(*names, self._usual_steps), alike)
        for shape, rows in self._others.items():
            self._keep(shape, *map(np.array, zip(*rows, strict=True)))
        return self._farms, self._refused

    def _add_outcome(self, observed: Observation) -> None:
        # One outcome from the future would close the revision window on all of a farm's real ones.
        if observed.period_start.timestamp() > time.time() + self._tolerance:
            raise in_future(observed.period_start, self._tolerance)
        period, megawatts = period_of(observed.period_start, self._seconds), observed.corrected_mw
        outcome = Outcome(period, observed.revision, megawatts, observed.metered_mw, observed.capacity_mw)
        self._farms[observed.farm_id].outcomes.append(outcome)

    def _facts(self, forecast: Forecast) -> tuple[int, int, int, float]:
        issued_at = round(forecast.issued_at.timestamp() * 1000)
        return period_of(forecast.origin, self._seconds), forecast.revision, issued_at, forecast.capacity_mw

    def _add_any(self, record: Record) -> None:
        try:
            forecast, steps, values = _read_any(record, self._partitions)
            if not _is_sound(shape := _Shape(forecast.farm_id, forecast.model, forecast.levels, steps)):
                raise Refusal(
                    "invalid", "A forecast needs a plain model name, rising steps, and rising levels within 0 to 1."
                )
            facts = self._facts(forecast)
        except Refusal as refusal:
            self._refused.append((record, refusal))
        else:
            self._others[shape].append((*facts, values))

    def _scan(self, shape: _Shape, alike: list[_Unscanned]) -> None:
        records, facts, texts = zip(*alike, strict=True)
        values, was_read = scan_steps(list(texts), len(shape.steps), len(shape.levels))
        was_read &= _is_sound(shape)
        columns = [*map(np.array, zip(*facts, strict=True)), values]
        if not was_read.all():
            columns = [column[was_read] for column in columns]
            for record in compress(records, ~was_read):
                self._add_any(record)
        if was_read.any():
            self._keep(shape, *columns)

    def _keep(self, shape: _Shape, *columns: Any) -> None:
        forecasts = IssuedForecasts(shape.model, np.array(shape.levels), np.array(shape.steps), *columns)
        self._farms[shape.farm_id].forecasts.append(forecasts)


def _is_sound(shape: _Shape) -> bool:
    _, model, levels, steps = shape
    rising = list(levels) == sorted(set(levels)) and list(steps) == sorted(set(steps))
    return rising and 0 < levels[0] <= levels[-1] < 1 and not CONTROL.search(model)


def read_forecast(record: Record, partitions: int, usual_steps: int) -> tuple[Forecast, tuple[int, ...], Singles]:
    """The forecast, its step numbers, and each step's quantiles and masses. Use these, not the forecast's `steps`."""
    if found := _split(record, partitions):
        head, text = found
        [values], [was_read] = scan_steps([text], usual_steps, len(head.levels))
        if was_read:
            return head, tuple(range(1, usual_steps + 1)), values
    return _read_any(record, partitions)


def _split(record: Record, partitions: int) -> tuple[Forecast, memoryview] | None:
    """The forecast without its steps, and their text. None if it is not laid out as ours are, or is at fault."""
    text = record.value or b""
    if (at := text.find(_STEPS_OPEN)) < 0:
        return None
    try:
        head = _HEAD.decode(text[:at] + b"}")
        check_place(head.farm_id, record, partitions)
    except (*UNREADABLE, Refusal):
        return None  # The general way words it in terms of the real record.
    return head, memoryview(text)[at + len(_STEPS_OPEN) :]


def _read_any(record: Record, partitions: int) -> tuple[Forecast, tuple[int, ...], Singles]:
    forecast = parse_output(_FORECAST, record, partitions)
    for step in forecast.steps:
        if len(step.quantiles_mw) != len(forecast.levels) or max(map(abs, step.quantiles_mw)) > MAX_QUANTILE_MW:
            raise Refusal("invalid", "Each step of a forecast needs one quantile, in MW, for each level.")
    values = np.array([[*step.quantiles_mw, step.p_zero, step.p_full] for step in forecast.steps], np.float32)
    return forecast, tuple(step.step for step in forecast.steps), values
