"""Forecasts and observations as JSON.

A forecast is some 300 numbers, and a general encoder spends more time on them than the models do, so a kernel
writes the steps. A test holds the result to `galecast.wire.messages`.
"""

from functools import lru_cache

import msgspec
import numpy as np
from numpy.typing import NDArray

from galecast.farm.events import Forecasts, Observations
from galecast_models.base import Floats, Ints
from galecast_models.compiler import inline, kernel

Bytes = NDArray[np.uint8]
PIECES = [
    np.frombuffer(piece, np.uint8).copy()
    for piece in (b'{"step":', b',"period_start":"', b'Z","quantiles_mw":[', b'],"p_zero":', b',"p_full":', b"},")
]
_STEP, _START, _QUANTILES, _ZERO, _FULL, _END = PIECES
_THREE_DIGITS = np.frombuffer(b"".join(b"%03d" % n for n in range(1001)), np.uint8).copy()
_COMMA, _POINT, _DIGIT = b",.0"


@inline
def _text(buffer: Bytes, at: int, text: Bytes) -> int:
    for i in range(len(text)):
        buffer[np.uint64(at + i)] = text[i]  # An unsigned index spares the check for a negative one.
    return at + len(text)


@inline
def _whole(buffer: Bytes, at: int, value: int) -> int:
    end, rest = at + 1, value
    while rest > 9:
        end, rest = end + 1, rest // 10
    for i in range(end - 1, at - 1, -1):
        buffer[i], value = _DIGIT + value % 10, value // 10
    return end


@inline
def _megawatts(buffer: Bytes, at: int, value: float) -> int:
    """To three places. Most values need no division beyond the first, thanks to the table."""
    kilowatts = np.uint64(value * 1000 + 0.5)
    whole, part = kilowatts // np.uint64(1000), kilowatts % np.uint64(1000)
    if whole < 1000:
        zeros = np.uint64(int(whole < 100) + int(whole < 10))
        for i in range(3):
            buffer[np.uint64(at + i)] = _THREE_DIGITS[np.uint64(3) * whole + zeros + np.uint64(i)]
        at += 3 - int(zeros)
    else:
        at = _whole(buffer, at, int(whole))
    buffer[np.uint64(at)] = _POINT
    for i in range(3):
        buffer[np.uint64(at + 1 + i)] = _THREE_DIGITS[np.uint64(3) * part + np.uint64(i)]
    return at + 4


@inline
def _chance(buffer: Bytes, at: int, value: float) -> int:
    """To four places."""
    rest = int(value * 10_000 + 0.5)
    at = _megawatts(buffer, at, rest // 10 / 1000)
    buffer[at] = _DIGIT + rest % 10
    return at + 1


@kernel
def _steps(values: Floats, stamps: Bytes, stamp_of: Ints, buffer: Bytes, ends: Ints) -> None:
    at = 0
    for row in range(len(values)):
        for h in range(values.shape[1]):
            at = _whole(buffer, _text(buffer, at, _STEP), h + 1)
            at = _text(buffer, _text(buffer, at, _START), stamps[stamp_of[row] + h + 1])
            at = _text(buffer, at, _QUANTILES)
            for level in range(values.shape[2] - 2):
                at = _megawatts(buffer, at, values[row, h, level]) + 1
                buffer[np.uint64(at - 1)] = _COMMA
            at = _chance(buffer, _text(buffer, at - 1, _ZERO), values[row, h, -2])
            at = _chance(buffer, _text(buffer, at, _FULL), values[row, h, -1])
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


def forecast_messages(
    farm_id: str, forecasts: Forecasts, levels: tuple[float, ...], period_seconds: int
) -> list[bytes]:
    model, origin, revision, issued_at, capacity, warming_up, values = forecasts
    origins = tuple(origin.tolist())
    buffer = np.empty(values.size * 20 + len(values) * values.shape[1] * 100, np.uint8)
    ends = np.empty(len(values), np.int64)
    _steps(values, *_calendar(origins, values.shape[1], period_seconds), buffer, ends)
    names, listed, text = (
        msgspec.json.encode({"farm_id": farm_id, "model": model})[:-1],
        _levels(levels),
        buffer.data,
    )
    template = (
        b'%s,"origin":"%sZ","revision":%d,"issued_at":"%sZ","capacity_mw":%.3f,"warming_up":%s,"levels":%s,"steps":['
    )
    messages, start = [], 0
    columns = revision.tolist(), issued_at.tolist(), capacity.tolist(), warming_up.tolist(), ends.tolist()
    for period, count, arrival, size, warming, end in zip(origins, *columns, strict=True):
        when, flag = _stamp(period * period_seconds), b"true" if warming else b"false"
        head = template % (names, when, count, _instant(arrival), size, flag, listed)
        messages.append(b"".join((head, text[start : end - 1], b"]}")))
        start = end
    return messages


def observation_messages(farm_id: str, observations: Observations, period_seconds: int) -> list[bytes]:
    name = msgspec.json.encode(farm_id)
    template = b'{"farm_id":%s,"period_start":"%sZ","revision":%d,"metered_mw":%r,"corrected_mw":%r,"capacity_mw":%r}'
    rows = zip(*(column.tolist() for column in observations), strict=True)
    return [template % (name, _stamp(period * period_seconds), *rest) for period, *rest in rows]
