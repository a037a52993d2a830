"""Reads a forecast message's steps into an array.

A general decoder makes a Python object of each number, which would be most of the scorer's work. So a kernel reads
steps that are laid out exactly as `galecast.wire.render` writes them, and any other valid JSON takes the general way.
"""

import msgspec
import numpy as np

from galecast.farm.events import Refusal
from galecast.scoring.forecasts import Singles
from galecast.wire.decode import parse
from galecast.wire.messages import Forecast
from galecast.wire.records import Record
from galecast.wire.render import PIECES, Bytes
from galecast_models.compiler import inline, kernel

_STEP, _START, _QUANTILES, _ZERO, _FULL, _ = PIECES
_COMMA, _POINT, _DIGIT, _BRACE, _BRACKET = b",.0}]"
_TIME_BYTES = 19
_OPENING = b',"steps":['
_PLACEHOLDER = b'{"step":1,"period_start":"2000-01-01T00:00:00Z","quantiles_mw":[],"p_zero":0,"p_full":0}]}'
_DECODER = msgspec.json.Decoder(Forecast)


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
def _number(text: Bytes, at: int) -> tuple[float, int]:
    start, digits, scale = at, 0, 1
    while 0 <= _byte(text, at) - _DIGIT <= 9:
        digits, at = digits * 10 + _byte(text, at) - _DIGIT, at + 1
    if at > start and _byte(text, at) == _POINT:
        at += 1
        while 0 <= _byte(text, at) - _DIGIT <= 9:
            digits, scale, at = digits * 10 + _byte(text, at) - _DIGIT, scale * 10, at + 1
    return digits / scale, at if 0 < at - start < 17 else len(text) + 1


@kernel
def _scan(text: Bytes, at: int, out: Singles) -> bool:
    levels = out.shape[1] - 2
    for h in range(len(out)):
        step, at = _number(text, _expect(text, at, _STEP))
        at = _expect(text, _expect(text, at, _START) + _TIME_BYTES, _QUANTILES)
        for k in range(levels):
            out[h, k], at = _number(text, at)
            if k < levels - 1:
                at = at + 1 if _byte(text, at) == _COMMA else len(text) + 1
        out[h, levels], at = _number(text, _expect(text, at, _ZERO))
        out[h, levels + 1], at = _number(text, _expect(text, at, _FULL))
        ending = _COMMA if h < len(out) - 1 else _BRACKET
        if (
            step != h + 1
            or _byte(text, at) != _BRACE
            or _byte(text, at + 1) != ending
            or max(out[h, -2], out[h, -1]) > 1
        ):
            return False
        at += 2
    return at == len(text) - 1 and _byte(text, at) == _BRACE


def read_forecast(record: Record, partitions: int, usual_steps: int) -> tuple[Forecast, tuple[int, ...], Singles]:
    """The forecast, its step numbers, and each step's quantiles and masses. Use these, not the forecast's `steps`."""
    text = record.value or b""
    if (at := text.find(_OPENING) + len(_OPENING)) > len(_OPENING):
        try:
            forecast = parse(_DECODER, Record(*record[:-1], text[:at] + _PLACEHOLDER), partitions)
        except Refusal:
            pass  # The general way words it in terms of the real record.
        else:
            values = np.empty((usual_steps, len(forecast.levels) + 2), np.float32)
            if _scan(np.frombuffer(text, np.uint8), at, values):
                return forecast, tuple(range(1, usual_steps + 1)), values
    forecast = parse(_DECODER, record, partitions)
    if any(len(s.quantiles_mw) != len(forecast.levels) or max(map(abs, s.quantiles_mw)) > 1e30 for s in forecast.steps):
        raise Refusal("invalid", "Each step of a forecast needs one quantile, in MW, for each level.")
    values = np.array([[*step.quantiles_mw, step.p_zero, step.p_full] for step in forecast.steps], np.float32)
    return forecast, tuple(step.step for step in forecast.steps), values
