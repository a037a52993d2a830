"""Forecasts and observations from their topics, as the scorer needs them. Anyone may have written there."""

import time
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import msgspec
import numpy as np

from galecast.farm.events import Refusal
from galecast.scoring.forecasts import FarmBatch, IssuedForecasts, Outcome, Singles
from galecast.settings import Settings
from galecast.wire.decode import in_future, parse_output
from galecast.wire.input_events import period_of
from galecast.wire.json_scanner import scan_steps
from galecast.wire.messages import CONTROL, Forecast, Observation
from galecast.wire.records import Record
from galecast.wire.topics import Topics

MAX_QUANTILE_MW = 1e30  # Scores are kept in single precision.
CLOCK_SKEW_SECONDS = 86_400
_STEPS_OPEN = b',"steps":['
_ONE_EMPTY_STEP = b'{"step":1,"period_start":"2000-01-01T00:00:00Z","quantiles_mw":[],"p_zero":0,"p_full":0}]}'
_FORECAST, _OBSERVATION = msgspec.json.Decoder(Forecast), msgspec.json.Decoder(Observation)


class _Shape(NamedTuple):
    """What forecasts must share to be scored as one array."""

    farm_id: str
    model: str
    levels: tuple[float, ...]
    steps: tuple[int, ...]


_Row = tuple[int, int, int, float, Singles]  # The rest of IssuedForecasts' fields, for one forecast.


def decode_outputs(
    settings: Settings, records: Iterable[Record], partitions: int
) -> tuple[dict[str, FarmBatch], list[tuple[Record, Refusal]]]:
    observations_topic, seconds = Topics.of(settings).observations, settings.period_seconds
    # One outcome from the future would close the revision window on all of a farm's real ones.
    tolerance = settings.reading_future_minutes * 60 + CLOCK_SKEW_SECONDS
    latest = time.time() + tolerance
    farms: dict[str, FarmBatch] = defaultdict(FarmBatch)
    rows: dict[_Shape, list[_Row]] = defaultdict(list)
    refused = []
    for record in records:
        try:
            if record.topic == observations_topic:
                observed = parse_output(_OBSERVATION, record, partitions)
                if observed.period_start.timestamp() > latest:
                    raise in_future(observed.period_start, tolerance)
                outcome = Outcome(period_of(observed.period_start, seconds), observed.revision, observed.corrected_mw)
                farms[observed.farm_id].outcomes.append(outcome)
            else:
                forecast, steps, values = read_forecast(record, partitions, settings.steps)
                _check_shape(forecast.model, forecast.levels, steps)
                origin, issued_at = period_of(forecast.origin, seconds), round(forecast.issued_at.timestamp() * 1000)
                shape = _Shape(forecast.farm_id, forecast.model, forecast.levels, steps)
                rows[shape].append((origin, forecast.revision, issued_at, forecast.capacity_mw, values))
        except Refusal as refusal:
            refused.append((record, refusal))
    for shape, alike in rows.items():
        columns = map(np.array, zip(*alike, strict=True))
        forecasts = IssuedForecasts(shape.model, np.array(shape.levels), np.array(shape.steps), *columns)
        farms[shape.farm_id].forecasts.append(forecasts)
    return farms, refused


@lru_cache(maxsize=256)
def _check_shape(model: str, levels: tuple[float, ...], steps: tuple[int, ...]) -> None:
    rising = list(levels) == sorted(set(levels)) and list(steps) == sorted(set(steps))
    if not rising or not 0 < levels[0] <= levels[-1] < 1 or CONTROL.search(model):
        raise Refusal("invalid", "A forecast needs a plain model name, rising steps, and rising levels within 0 to 1.")


def read_forecast(record: Record, partitions: int, usual_steps: int) -> tuple[Forecast, tuple[int, ...], Singles]:
    """The forecast, its step numbers, and each step's quantiles and masses. Use these, not the forecast's `steps`."""
    return _read_our_own(record, partitions, usual_steps) or _read_any(record, partitions)


def _read_our_own(record: Record, partitions: int, steps: int) -> tuple[Forecast, tuple[int, ...], Singles] | None:
    text = record.value or b""
    if (found := text.find(_STEPS_OPEN)) < 0:
        return None
    at = found + len(_STEPS_OPEN)
    try:
        forecast = parse_output(_FORECAST, record.with_value(text[:at] + _ONE_EMPTY_STEP), partitions)
    except Refusal:
        return None  # The general way words it in terms of the real record.
    values = scan_steps(text, at, steps, len(forecast.levels))
    return None if values is None else (forecast, tuple(range(1, steps + 1)), values)


def _read_any(record: Record, partitions: int) -> tuple[Forecast, tuple[int, ...], Singles]:
    forecast = parse_output(_FORECAST, record, partitions)
    for step in forecast.steps:
        if len(step.quantiles_mw) != len(forecast.levels) or max(map(abs, step.quantiles_mw)) > MAX_QUANTILE_MW:
            raise Refusal("invalid", "Each step of a forecast needs one quantile, in MW, for each level.")
    values = np.array([[*step.quantiles_mw, step.p_zero, step.p_full] for step in forecast.steps], np.float32)
    return forecast, tuple(step.step for step in forecast.steps), values
