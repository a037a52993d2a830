"""Forecasts and observations as JSON.

A forecast is some 300 numbers, and a general encoder spends more time on them than the models do, so a kernel
writes the steps. A test holds the result to `worker.messages`.
"""

from functools import lru_cache

import msgspec
import numpy as np
from numpy.typing import NDArray

from models.base import Floats, Ints, inline, kernel
from worker.farm.events import Forecasts, Observations
from worker.farm.rules import Rules

Bytes = NDArray[np.uint8]
_PIECES = (b'{"step":', b',"period_start":"', b'Z","quantiles_mw":[', b'],"p_zero":', b',"p_full":', b"},")
_STEP, _START, _QUANTILES, _ZERO, _FULL, _END = (np.frombuffer(piece, np.uint8).copy() for piece in _PIECES)
_COMMA, _POINT, _DIGIT = b",.0"


@inline
def _text(buffer: Bytes, at: int, text: Bytes) -> int:
    for i in range(len(text)):
        buffer[at + i] = text[i]
    return at + len(text)


@inline
def _number(buffer: Bytes, at: int, value: float, places: int) -> int:
    """Write a number that is not negative, with a fixed count of decimal places."""
    ten = np.uint64(10)
    rest, digits, limit = np.uint64(value * 10**places + 0.5), places + 1, 10 ** (places + 1)
    while rest >= np.uint64(limit):
        digits, limit = digits + 1, limit * 10
    end = i = at + digits + (places > 0)
    for _ in range(places):
        i -= 1
        buffer[np.uint64(i)], rest = np.uint64(_DIGIT) + rest % ten, rest // ten
    if places:
        i -= 1
        buffer[i] = _POINT
    while i > at:
        i -= 1
        buffer[np.uint64(i)], rest = np.uint64(_DIGIT) + rest % ten, rest // ten
    return end


@kernel
def _steps(values: Floats, stamps: Bytes, stamp_of: Ints, buffer: Bytes, ends: Ints) -> None:
    at = 0
    for row in range(len(values)):
        for h in range(values.shape[1]):
            at = _number(buffer, _text(buffer, at, _STEP), h + 1, 0)
            at = _text(buffer, _text(buffer, at, _START), stamps[stamp_of[row] + h + 1])
            at = _text(buffer, at, _QUANTILES)
            for level in range(values.shape[2] - 2):
                at = _number(buffer, at, values[row, h, level], 3) + 1
                buffer[at - 1] = _COMMA
            at = _number(buffer, _text(buffer, at - 1, _ZERO), values[row, h, -2], 4)
            at = _number(buffer, _text(buffer, at, _FULL), values[row, h, -1], 4)
            at = _text(buffer, at, _END)
        ends[row] = at


@lru_cache(maxsize=8192)
def _stamp(seconds: int) -> bytes:
    return str(np.datetime64(seconds, "s")).encode()


@lru_cache(maxsize=8192)
def _instant(milliseconds: int) -> bytes:
    return str(np.datetime64(milliseconds, "ms")).encode()


@lru_cache(maxsize=64)
def _levels(levels: tuple[float, ...]) -> bytes:
    return msgspec.json.encode(levels)


@lru_cache(maxsize=256)
def _calendar(origins: tuple[int, ...], steps: int, period_seconds: int) -> tuple[Bytes, Ints]:
    """The times of the origins and their targets as text, and each origin's row. Farms and models share them."""
    periods = np.unique(np.add.outer(origins, np.arange(steps + 1)))
    text = (periods * period_seconds).astype("datetime64[s]").astype("S19")
    return text.view(np.uint8).reshape(-1, 19), periods.searchsorted(origins)


def forecast_messages(farm_id: str, forecasts: Forecasts, rules: Rules) -> list[bytes]:
    model, origin, revision, issued_at, capacity, warming_up, values = forecasts
    origins = tuple(origin.tolist())
    buffer = np.empty(values.size * 20 + len(values) * rules.steps * 100, np.uint8)
    ends = np.empty(len(values), np.int64)
    _steps(values, *_calendar(origins, rules.steps, rules.period_seconds), buffer, ends)
    names, levels, text = (
        msgspec.json.encode({"farm_id": farm_id, "model": model})[:-1],
        _levels(rules.levels),
        buffer.data,
    )
    template = (
        b'%s,"origin":"%sZ","revision":%d,"issued_at":"%sZ","capacity_mw":%.3f,"warming_up":%s,"levels":%s,"steps":['
    )
    messages, start = [], 0
    columns = revision.tolist(), issued_at.tolist(), capacity.tolist(), warming_up.tolist(), ends.tolist()
    for period, count, arrival, size, warming, end in zip(origins, *columns, strict=True):
        when, flag = _stamp(period * rules.period_seconds), b"true" if warming else b"false"
        head = template % (names, when, count, _instant(arrival), size, flag, levels)
        messages.append(b"".join((head, text[start : end - 1], b"]}")))
        start = end
    return messages


def observation_messages(farm_id: str, observations: Observations, rules: Rules) -> list[bytes]:
    name = msgspec.json.encode(farm_id)
    template = b'{"farm_id":%s,"period_start":"%sZ","revision":%d,"metered_mw":%r,"corrected_mw":%r,"capacity_mw":%r}'
    rows = zip(*(column.tolist() for column in observations), strict=True)
    return [template % (name, _stamp(period * rules.period_seconds), *rest) for period, *rest in rows]
