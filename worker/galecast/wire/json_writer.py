"""Writes the steps of forecast messages as JSON.

A forecast is some 300 numbers, and a general encoder needs a Python object for each. With msgspec in its place, the
worker loses much of its rate (`make bench PARTS=codecs`).
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from galecast_models.base import MASSES, P_FULL, P_ZERO, Floats, Ints
from galecast_models.compiler import inline, kernel

Bytes = NDArray[np.uint8]
TIME_BYTES = len("2026-07-15T12:00:00")
MAX_NUMBER_BYTES, MAX_STEP_FRAME_BYTES = 20, 100


def _bytes(text: bytes) -> Bytes:
    return np.frombuffer(text, np.uint8).copy()


# What stands before each value of a step.
BEFORE_STEP = _bytes(b'{"step":')
BEFORE_TIME = _bytes(b',"period_start":"')
BEFORE_QUANTILES = _bytes(b'Z","quantiles_mw":[')
BEFORE_P_ZERO = _bytes(b'],"p_zero":')
BEFORE_P_FULL = _bytes(b',"p_full":')
_AFTER_STEP = _bytes(b"},")
_THREE_DIGITS = _bytes(b"".join(b"%03d" % n for n in range(1001)))
COMMA, POINT, ZERO = b",.0"


def write_steps(origins: tuple[int, ...], values: Floats, period_seconds: int) -> list[memoryview]:
    """For each origin, the text between the brackets of its `steps`."""
    count, steps, _ = values.shape
    buffer = np.empty(values.size * MAX_NUMBER_BYTES + count * steps * MAX_STEP_FRAME_BYTES, np.uint8)
    times, time_of_origin = _calendar(origins, steps, period_seconds)
    ends = _write(values, times, time_of_origin, buffer).tolist()
    text = buffer.data
    return [text[start : end - len(",")] for start, end in zip([0, *ends], ends, strict=False)]


def step_times(origins: tuple[int, ...], steps: int, period_seconds: int) -> Bytes:
    """The text of each step's period_start, without its zone, by origin and step."""
    times, time_of_origin = _calendar(origins, steps, period_seconds)
    return times.take(time_of_origin[:, None] + np.arange(1, steps + 1), axis=0)


@lru_cache(maxsize=256)
def _calendar(origins: tuple[int, ...], steps: int, period_seconds: int) -> tuple[Bytes, Ints]:
    """The times of the origins and their targets as text, and each origin's row. Farms and models share them."""
    periods = np.unique(np.add.outer(origins, np.arange(steps + 1)))
    text = (periods * period_seconds).astype("datetime64[s]").astype(f"S{TIME_BYTES}")
    return text.view(np.uint8).reshape(-1, TIME_BYTES), periods.searchsorted(origins)


# Each of these writes at `at`, and returns the place after what it wrote.


@inline
def _text(buffer: Bytes, at: int, text: Bytes) -> int:
    for i in range(len(text)):
        buffer[np.uint64(at + i)] = text[i]  # An unsigned index spares the check for a negative one.
    return at + len(text)


@inline
def _whole(buffer: Bytes, at: int, value: int) -> int:
    end, rest = at + 1, value
    while rest > 9:
        end += 1
        rest //= 10
    for i in range(end - 1, at - 1, -1):
        buffer[i] = ZERO + value % 10
        value //= 10
    return end


@inline
def _megawatts(buffer: Bytes, at: int, value: float) -> int:
    """Write a number to three places. Most values need no division beyond the first, thanks to the table."""
    kilowatts = np.uint64(value * 1000 + 0.5)
    whole, part = kilowatts // np.uint64(1000), kilowatts % np.uint64(1000)
    if whole < 1000:
        leading_zeros = np.uint64(int(whole < 100) + int(whole < 10))
        for i in range(3):
            buffer[np.uint64(at + i)] = _THREE_DIGITS[np.uint64(3) * whole + leading_zeros + np.uint64(i)]
        at += 3 - int(leading_zeros)
    else:
        at = _whole(buffer, at, int(whole))
    buffer[np.uint64(at)] = POINT
    for i in range(3):
        buffer[np.uint64(at + 1 + i)] = _THREE_DIGITS[np.uint64(3) * part + np.uint64(i)]
    return at + 4


@inline
def _chance(buffer: Bytes, at: int, value: float) -> int:
    """Write a probability to four places."""
    digits = int(value * 10_000 + 0.5)
    at = _megawatts(buffer, at, digits // 10 / 1000)
    buffer[at] = ZERO + digits % 10
    return at + 1


@kernel
def _write(values: Floats, times: Bytes, time_of_origin: Ints, buffer: Bytes) -> Ints:
    at, ends = 0, np.empty(len(values), np.int64)
    for row in range(len(values)):
        for h in range(values.shape[1]):
            at = _text(buffer, at, BEFORE_STEP)
            at = _whole(buffer, at, h + 1)
            at = _text(buffer, at, BEFORE_TIME)
            at = _text(buffer, at, times[time_of_origin[row] + h + 1])
            at = _text(buffer, at, BEFORE_QUANTILES)
            for level in range(values.shape[2] - MASSES):
                at = _megawatts(buffer, at, values[row, h, level])
                buffer[np.uint64(at)] = COMMA
                at += 1
            at = _text(buffer, at - 1, BEFORE_P_ZERO)  # Over the last comma.
            at = _chance(buffer, at, values[row, h, P_ZERO])
            at = _text(buffer, at, BEFORE_P_FULL)
            at = _chance(buffer, at, values[row, h, P_FULL])
            at = _text(buffer, at, _AFTER_STEP)
        ends[row] = at
    return ends
