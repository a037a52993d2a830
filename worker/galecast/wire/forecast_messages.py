"""Forecast messages in a fraction of their size, for the copy that a checkpoint stores until they are published.

Writing the JSON itself to PostgreSQL would take longer than everything else that the worker does.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import msgspec
import numpy as np

from galecast.farm.events import Forecasts
from galecast.wire.render import Bytes, forecast_messages
from galecast_models.base import Floats
from galecast_models.compiler import kernel


class _Packed(msgspec.Struct, array_like=True):
    farm_id: str
    model: str
    levels: tuple[float, ...]
    period_seconds: int
    steps: int
    origin: list[int]
    revision: list[int]
    issued_at: list[int]
    capacity: list[float]
    warming_up: list[bool]
    values: bytes


@kernel
def _shrink(values: Floats, out: Bytes) -> int:
    """Each quantile as its rise in kW, which is never negative, and each mass in ten-thousandths; as varints."""
    at, levels = 0, values.shape[1] - 2
    for row in range(len(values)):
        previous = 0
        for k in range(levels + 2):
            whole = int(values[row, k] * (1000 if k < levels else 10_000) + 0.5)
            rest, previous = whole - previous, whole if k < levels - 1 else 0
            while rest > 127:
                out[at], rest, at = rest & 127 | 128, rest >> 7, at + 1
            out[at], at = rest, at + 1
    return at


@dataclass
class ForecastMessages:
    """Rendered only as they are sent, so that the broker works on one farm's while we write the next's."""

    farm_id: str
    forecasts: Forecasts
    levels: tuple[float, ...]
    period_seconds: int

    def __len__(self) -> int:
        return len(self.forecasts.origin)

    def __iter__(self) -> Iterator[bytes]:
        return iter(forecast_messages(self.farm_id, self.forecasts, self.levels, self.period_seconds))


def pack(farm_id: str, forecasts: Forecasts, levels: tuple[float, ...], period_seconds: int) -> bytes:
    model, *columns, values = forecasts
    out = np.empty(6 * values.size, np.uint8)
    size = _shrink(values.reshape(-1, values.shape[2]), out)
    header = farm_id, model, levels, period_seconds, values.shape[1]
    return msgspec.msgpack.encode((*header, *(column.tolist() for column in columns), out[:size].data))


def unpack(data: bytes) -> list[bytes]:
    """The very messages that were packed, whatever the settings are now."""
    p = msgspec.msgpack.decode(data, type=_Packed)
    octets = np.frombuffer(p.values, np.uint8).astype(np.int64)
    starts = np.flatnonzero(np.concatenate([[True], octets[:-1] < 128]))
    place = np.arange(len(octets)) - np.repeat(starts, np.diff(starts, append=len(octets)))
    whole = np.add.reduceat((octets & 127) << 7 * place, starts).reshape(len(p.origin), p.steps, -1)
    values = np.concatenate([whole[..., :-2].cumsum(axis=-1) / 1000, whole[..., -2:] / 10_000], axis=-1)
    origin, revision, issued_at = (np.array(column) for column in (p.origin, p.revision, p.issued_at))
    forecasts = Forecasts(p.model, origin, revision, issued_at, np.array(p.capacity), np.array(p.warming_up), values)
    return forecast_messages(p.farm_id, forecasts, p.levels, p.period_seconds)
