"""Reads the steps of a forecast message into an array, if they are laid out exactly as `json_writer` writes them.

A general decoder makes a Python object of each number. With msgspec alone, the scorer loses much of its rate
(`make bench PARTS=codecs`).
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galecast.wire.json_writer import (
    BEFORE_P_FULL,
    BEFORE_P_ZERO,
    BEFORE_QUANTILES,
    BEFORE_STEP,
    BEFORE_TIME,
    COMMA,
    POINT,
    ZERO,
    Bytes,
)
from galecast_models.base import MASSES, P_FULL, P_ZERO, Ints, Singles
from galecast_models.compiler import inline, kernel

BRACE, BRACKET = b"}]"
MAX_NUMBER_BYTES = 16  # A longer number may not survive as an integer over a power of ten.


def scan_steps(
    texts: Sequence[bytes], starts: Sequence[int], times: Bytes, levels: int
) -> tuple[Singles, NDArray[np.bool_]]:
    """Each message's quantiles and masses by step, and whether it could be read.

    Its first step opens at `starts`. `times[message, step]` is the text that each step's period_start must have.
    """
    values = np.empty((len(texts), times.shape[1], levels + MASSES), np.float32)
    sizes = np.array([starts, list(map(len, texts))])
    return values, _scan_each(np.frombuffer(b"".join(texts), np.uint8), sizes, times, values)


@inline
def _byte(text: Bytes, at: int) -> int:
    return int(text[np.uint64(at)]) if at < len(text) else 0


@inline
def _expect(text: Bytes, at: int, literal: Bytes) -> int:
    """The place after `literal`. Here and below, a mismatch moves past the end of the text, and stays there."""
    same = at + len(literal) <= len(text)
    for i in range(len(literal) if same else 0):
        same &= text[np.uint64(at + i)] == literal[i]
    return at + len(literal) if same else len(text) + 1


@inline
def _expect_byte(text: Bytes, at: int, byte: int) -> int:
    return at + 1 if _byte(text, at) == byte else len(text) + 1


@inline
def _digits(text: Bytes, at: int, before: int) -> tuple[int, int]:
    """The whole number `before` with one or more digits appended, and the place after them."""
    start, number = at, before
    while 0 <= _byte(text, at) - ZERO <= 9 and at - start <= MAX_NUMBER_BYTES:
        number = number * 10 + _byte(text, at) - ZERO
        at += 1
    return number, at if at > start else len(text) + 1


@inline
def _whole_number(text: Bytes, at: int) -> tuple[int, int]:
    number, end = _digits(text, at, 0)
    has_leading_zero = _byte(text, at) == ZERO and end > at + 1  # JSON allows none.
    return number, len(text) + 1 if has_leading_zero else end


@inline
def _number(text: Bytes, at: int) -> tuple[float, int]:
    digits, point = _whole_number(text, at)
    end, places = point, 0
    if _byte(text, point) == POINT:
        digits, end = _digits(text, point + 1, digits)
        places = end - point - 1
    if end - at > MAX_NUMBER_BYTES or end > len(text):
        return 0.0, len(text) + 1
    return digits / 10**places, end


@inline
def _digit(text: Bytes, at: int) -> int:
    """The value of the digit at this place, or over 9 if it is no digit. The caller has checked the text's length."""
    return (int(text[np.uint64(at)]) - ZERO) & 0xFF


@inline
def _megawatts(text: Bytes, at: int) -> tuple[float, int]:
    """Read a number as `_number` does, but more quickly if it is the usual kind: under 1,000, and to three places."""
    if at + 8 > len(text):
        return _number(text, at)
    whole, point = _digit(text, at), at + 1
    is_usual = 0 < whole <= 9 or (whole == 0 and _digit(text, point) > 9)
    for _ in range(2):
        if _digit(text, point) <= 9:
            whole, point = 10 * whole + _digit(text, point), point + 1
    a, b, c = _digit(text, point + 1), _digit(text, point + 2), _digit(text, point + 3)
    if is_usual and text[np.uint64(point)] == POINT and max(a, b, c) <= 9 < _digit(text, point + 4):
        return (1000 * whole + 100 * a + 10 * b + c) / 1000, point + 4
    return _number(text, at)


@inline
def _scan(text: Bytes, times: Bytes, out: Singles) -> bool:
    at, levels = 0, out.shape[1] - MASSES
    for h in range(len(out)):
        step, at = _whole_number(text, _expect(text, at, BEFORE_STEP))
        at = _expect(text, _expect(text, at, BEFORE_TIME), times[h])
        at = _expect(text, at, BEFORE_QUANTILES)
        for k in range(levels):
            out[h, k], at = _megawatts(text, at)
            if k < levels - 1:
                at = _expect_byte(text, at, COMMA)
        p_zero, at = _number(text, _expect(text, at, BEFORE_P_ZERO))
        p_full, at = _number(text, _expect(text, at, BEFORE_P_FULL))
        out[h, P_ZERO], out[h, P_FULL] = p_zero, p_full
        at = _expect_byte(text, at, BRACE)
        at = _expect_byte(text, at, COMMA if h < len(out) - 1 else BRACKET)
        if step != h + 1 or max(p_zero, p_full) > 1:
            return False
    return _expect_byte(text, at, BRACE) == len(text)


@kernel
def _scan_each(texts: Bytes, sizes: Ints, times: Bytes, out: Singles) -> NDArray[np.bool_]:
    was_read, at = np.empty(len(out), np.bool_), 0
    for i in range(len(out)):
        head, whole = sizes[0, i], sizes[1, i]
        was_read[i] = _scan(texts[at + head : at + whole], times[i], out[i])
        at += whole
    return was_read
