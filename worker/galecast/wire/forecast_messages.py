"""Forecasts on their way out: as JSON for Kafka, and packed for the copy that is stored until they are published.

Writing the JSON itself to PostgreSQL would take longer than everything else that the worker does.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import msgspec
import numpy as np

from galecast.farm.events import Forecasts
from galecast.wire.render import render_forecasts
from galecast_models.base import MASSES, Floats, Ints

SCALE = 10_000  # Every published number is a whole count of ten-thousandths.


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
    values: memoryview
    value_type: str = ""  # A numpy type. Batches that were stored at revision 0002 have none, and hold varints.
    flags: list[int] = []

    def numbers(self) -> Floats:
        shape = len(self.origin), self.steps, -1
        if self.value_type:
            return np.frombuffer(self.values, self.value_type).reshape(shape).astype(np.float64) / SCALE
        # Each quantile is its rise in kW, and each mass is in ten-thousandths.
        whole = _read_varints(self.values).reshape(shape)
        return np.concatenate([whole[..., :-MASSES].cumsum(axis=-1) / 1000, whole[..., -MASSES:] / SCALE], axis=-1)


def _read_varints(data: memoryview) -> Ints:
    """Seven bits a byte, lowest first. The top bit says that more follow."""
    octets = np.frombuffer(data, np.uint8).astype(np.int64)
    starts = np.flatnonzero(np.concatenate([[True], octets[:-1] < 0x80]))
    place = np.arange(len(octets)) - np.repeat(starts, np.diff(starts, append=len(octets)))
    return np.add.reduceat((octets & 0x7F) << 7 * place, starts)


@dataclass
class ForecastMessages:
    """Rendered only as they are sent, so that the broker works on one farm's while we write the next's."""

    farm_id: str
    forecasts: Forecasts
    levels: tuple[float, ...]
    period_seconds: int
    _newest: bytes | None = field(default=None, init=False)

    def __len__(self) -> int:
        return len(self.forecasts.origin)

    def __iter__(self) -> Iterator[bytes]:
        if self._newest is None:
            return iter(self._render(self.forecasts))
        older = self._render(self.forecasts.rows(slice(-1))) if len(self) > 1 else []
        return iter([*older, self._newest])

    def newest(self) -> bytes:
        """The last message. It is kept, so that sending does not render it again."""
        if self._newest is None:
            [self._newest] = self._render(self.forecasts.rows(slice(-1, None)))
        return self._newest

    def _render(self, forecasts: Forecasts) -> list[bytes]:
        return render_forecasts(self.farm_id, forecasts, self.levels, self.period_seconds)

    def pack(self) -> bytes:
        forecasts = self.forecasts
        whole = np.rint(forecasts.values * SCALE)
        value_type = "<u4" if whole.max() < 2**32 else "<u8"
        packed = _Packed(
            self.farm_id,
            forecasts.model,
            self.levels,
            self.period_seconds,
            forecasts.values.shape[1],
            forecasts.origin.tolist(),
            forecasts.revision.tolist(),
            forecasts.issued_at.tolist(),
            forecasts.capacity.tolist(),
            forecasts.warming_up.tolist(),
            whole.astype(value_type).data,
            value_type,
            forecasts.flags.tolist(),
        )
        return msgspec.msgpack.encode(packed)

    @classmethod
    def unpack(cls, data: bytes) -> "ForecastMessages":
        """The very messages that were packed, whatever the settings are now."""
        packed = msgspec.msgpack.decode(data, type=_Packed)
        forecasts = Forecasts(
            packed.model,
            np.array(packed.origin),
            np.array(packed.revision),
            np.array(packed.issued_at),
            np.array(packed.capacity),
            np.array(packed.warming_up),
            np.array(packed.flags or [0] * len(packed.origin)),
            packed.numbers(),
        )
        return cls(packed.farm_id, forecasts, packed.levels, packed.period_seconds)
