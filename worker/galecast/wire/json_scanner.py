"""Reads the steps of a forecast message into an array, if they are laid out exactly as `json_writer` writes them.

A general decoder makes a Python object of each number. With msgspec alone, the scorer loses much of its rate
(`make bench PARTS=codecs`).
"""

import numpy as np
from numpy.typing import NDArray

from galecast.scoring.forecasts import Singles
from galecast.wire.json_writer import (
    BEFORE_P_FULL,
    BEFORE_P_ZERO,
    BEFORE_QUANTILES,
    BEFORE_STEP,
    BEFORE_TIME,
    COMMA,
    POINT,
    TIME_BYTES,
    ZERO,
    Bytes,
)
from galecast_models.base import MASSES, P_FULL, P_ZERO, Ints
from galecast_models.compiler import inline, kernel

BRACE, BRACKET = b"}]"
MAX_NUMBER_BYTES = 16  # A longer number may not survive as an integer over a power of ten.


def scan_steps(texts: list[memoryview], steps: int, levels: int) -> tuple[Singles, NDArray[np.bool_]]:
    """Each text's quantiles and masses by step, and whether it could be read.

    A text runs from the first step's opening brace to the end of the message.
    """
    values, ends = np.empty((len(texts), steps, levels + MASSES), np.float32), np.cumsum(list(map(len, texts)))
    return values, _scan_each(np.frombuffer(b"".join(texts), np.uint8), ends, values)


@inline
def _byte(text: Bytes, at: int) -> int:
    return int(text[np.uint64(at)]) if at < len(text) else 0


@inline
def _expect(text: Bytes, at: int, piece: Bytes) -> int:
    """The place after `piece`. Here and below, a mismatch moves past the end of the text, and stays there."""
    same = at + len(piece) <= len(text)
    for i in range(len(piece) if same else 0):
        same &= text[np.uint64(at + i)] == piece[i]
    return at + len(piece) if same else len(text) + 1


@inline
def _expect_byte(text: Bytes, at: int, byte: int) -> int:
    return at + 1 if _byte(text, at) == byte else len(text) + 1


@inline
def _number(text: Bytes, at: int) -> tuple[float, int]:
    start, digits, scale = at, 0, 1
    while 0 <= _byte(text, at) - ZERO <= 9:
        digits = digits * 10 + _byte(text, at) - ZERO
        at += 1
    if at > start and _byte(text, at) == POINT:
        at += 1
        while 0 <= _byte(text, at) - ZERO <= 9:
            digits = digits * 10 + _byte(text, at) - ZERO
            scale *= 10
            at += 1
    return digits / scale, at if 0 < at - start <= MAX_NUMBER_BYTES else len(text) + 1


@inline
def _scan(text: Bytes, out: Singles) -> bool:
    at, levels = 0, out.shape[1] - MASSES
    for h in range(len(out)):
        step, at = _number(text, _expect(text, at, BEFORE_STEP))
        at = _expect(text, at, BEFORE_TIME) + TIME_BYTES
        at = _expect(text, at, BEFORE_QUANTILES)
        for k in range(levels):
            out[h, k], at = _number(text, at)
            if k < levels - 1:
                at = _expect_byte(text, at, COMMA)
        out[h, P_ZERO], at = _number(text, _expect(text, at, BEFORE_P_ZERO))
        out[h, P_FULL], at = _number(text, _expect(text, at, BEFORE_P_FULL))
        at = _expect_byte(text, at, BRACE)
        at = _expect_byte(text, at, COMMA if h < len(out) - 1 else BRACKET)
        if step != h + 1 or max(out[h, P_ZERO], out[h, P_FULL]) > 1:
            return False
    return _expect_byte(text, at, BRACE) == len(text)


@kernel
def _scan_each(texts: Bytes, ends: Ints, out: Singles) -> NDArray[np.bool_]:
    was_read = np.empty(len(ends), np.bool_)
    for i in range(len(ends)):
        was_read[i] = _scan(texts[ends[i - 1] if i else 0 : ends[i]], out[i])
    return was_read
