"""Forecasts' numbers as varints: each quantile as its rise in kW, and each mass in ten-thousandths.

COST_VARINTS
"""

import numpy as np

from galecast.wire.json_writer import Bytes
from galecast_models.base import MASSES, Floats
from galecast_models.compiler import kernel

PER_MW, PER_CHANCE = 1000, 10_000
MAX_VARINT_BYTES = 6
DIGIT_BITS, DIGIT, MORE = 7, 0x7F, 0x80


def encode(values: Floats) -> memoryview:
    out = np.empty(MAX_VARINT_BYTES * values.size, np.uint8)
    return out.data[: _encode(values.reshape(-1, values.shape[2]), out)]


@kernel
def _encode(values: Floats, out: Bytes) -> int:
    at, levels = 0, values.shape[1] - MASSES
    for row in range(len(values)):
        previous = 0
        for k in range(levels + MASSES):
            whole = int(values[row, k] * (PER_MW if k < levels else PER_CHANCE) + 0.5)
            rest = whole - previous
            previous = whole if k < levels - 1 else 0
            while rest > DIGIT:
                out[at] = rest & DIGIT | MORE
                rest >>= DIGIT_BITS
                at += 1
            out[at] = rest
            at += 1
    return at


def decode(data: bytes, origins: int, steps: int) -> Floats:
    octets = np.frombuffer(data, np.uint8).astype(np.int64)
    starts = np.flatnonzero(np.concatenate([[True], octets[:-1] < MORE]))
    place = np.arange(len(octets)) - np.repeat(starts, np.diff(starts, append=len(octets)))
    whole = np.add.reduceat((octets & DIGIT) << DIGIT_BITS * place, starts).reshape(origins, steps, -1)
    quantiles = whole[..., :-MASSES].cumsum(axis=-1) / PER_MW
    return np.concatenate([quantiles, whole[..., -MASSES:] / PER_CHANCE], axis=-1)
