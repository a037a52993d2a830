"""Forecasts and observations from their topics, as the scorer needs them. Anyone may have written there."""

import time
from collections import defaultdict
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple, cast

import msgspec
import numpy as np
from numpy.typing import NDArray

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
SCANNED_TOGETHER = 32  # Enough to spread the cost of a call, while their text is still in the cache.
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
        self._pieces: dict[_Shape, list[list[NDArray[Any]]]] = defaultdict(list)  # Each is columns, from `origin` on.
        self._refused: list[tuple[Record, Refusal]] = []

    def add(self, record: Record) -> None:
        try:
            if record.topic == self._observations_topic:
                self._add_outcome(parse_output(_OBSERVATION, record, self._partitions))
            elif found := _split(record, self._partitions):
                self._add_ours(record, *found)
            else:
                self._add_any(record)
        except Refusal as refusal:
            self._refused.append((record, refusal))

    def finish(self) -> tuple[dict[str, FarmBatch], list[tuple[Record, Refusal]]]:
        for names in list(self._unscanned):
            self._scan(names)
        for (farm_id, model, levels, steps), pieces in self._pieces.items():
            columns = map(np.concatenate, zip(*pieces, strict=True))
            self._farms[farm_id].forecasts.append(IssuedForecasts(model, np.array(levels), np.array(steps), *columns))
        return self._farms, self._refused

    def _add_ours(self, record: Record, head: Forecast, steps: memoryview) -> None:
        names, unscanned = (head.farm_id, head.model, head.levels), _Unscanned(record, self._facts(head), steps)
        alike = self._unscanned[names]
        alike.append(unscanned)
        if len(alike) == SCANNED_TOGETHER:
            self._scan(names)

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
            if not _is_sound(forecast.model, forecast.levels, steps):
                raise Refusal(
                    "invalid", "A forecast needs a plain model name, rising steps, and rising levels within 0 to 1."
                )
            facts = self._facts(forecast)
        except Refusal as refusal:
            self._refused.append((record, refusal))
        else:
            shape = _Shape(forecast.farm_id, forecast.model, forecast.levels, steps)
            self._pieces[shape].append([np.array([each]) for each in (*facts, values)])

    def _scan(self, names: tuple[str, str, tuple[float, ...]]) -> None:
        shape = _Shape(*names, self._usual_steps)
        records, facts, texts = zip(*self._unscanned.pop(names), strict=True)
        values, was_read = scan_steps(list(texts), len(shape.steps), len(shape.levels))
        was_read &= _is_sound(shape.model, shape.levels, shape.steps)
        columns = [*map(np.array, zip(*facts, strict=True)), values]
        if not was_read.all():
            columns = [column[was_read] for column in columns]
            for record in compress(records, ~was_read):
                self._add_any(record)
        if was_read.any():
            self._pieces[shape].append(columns)


@lru_cache(maxsize=256)
def _is_sound(model: str, levels: tuple[float, ...], steps: tuple[int, ...]) -> bool:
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
