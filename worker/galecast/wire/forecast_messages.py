"""Forecasts on their way out: as JSON for Kafka, and packed for the copy that is stored until they are published.

Writing the JSON itself to PostgreSQL would take longer than everything else that the worker does.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field

import msgspec
import numpy as np
from numpy.typing import NDArray

from galecast.farm.events import CurrentDetails, CurrentForecast, Forecasts, Refusal
from galecast.farm.rules import Rules
from galecast.wire.messages import MAX_MW, MAX_REVISION, YEAR_2200
from galecast.wire.render import render_forecasts
from galecast_models.base import MASSES, Floats, Ints
from galecast_models.compiler import kernel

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
    # The few rises that `values` has no room for: their places, and then their sizes. None if `values` holds
    # the numbers themselves, as it did up to revision 0007.
    large: memoryview | None = None
    details: CurrentDetails | None = None

    def numbers(self) -> Floats:
        shape = len(self.origin), self.steps, -1
        if not self.value_type:
            return _from_rises(_read_varints(self.values).reshape(shape))
        whole = np.frombuffer(self.values, self.value_type).astype(np.int64)
        if self.large is None:
            return whole.reshape(shape) / SCALE
        places, sizes = np.frombuffer(self.large, "<i8").reshape(2, -1)
        whole[places] = sizes
        return _from_rises(whole.reshape(shape))


@kernel
def _to_rises(values: Floats) -> tuple[NDArray[np.uint16], Ints]:
    """Each quantile as its rise in kW, and each mass in ten-thousandths. Nearly all of those fit in two bytes."""
    rows, levels = values.reshape(-1, values.shape[2]), values.shape[2] - MASSES
    small, large, count = np.zeros(values.size, np.uint16), np.empty((2, values.size), np.int64), 0
    for row in range(len(rows)):
        before = 0
        for k in range(levels + MASSES):
            whole = int(np.rint(rows[row, k] * (1000 if k < levels else SCALE)))
            rise, before, place = whole - before * (k < levels), whole, row * (levels + MASSES) + k
            if 0 <= rise < 2**16:
                small[place] = rise
            else:
                large[0, count], large[1, count], count = place, rise, count + 1
    return small, large[:, :count].copy()


def _from_rises(whole: Ints) -> Floats:
    return np.concatenate([whole[..., :-MASSES].cumsum(axis=-1) / 1000, whole[..., -MASSES:] / SCALE], axis=-1)


def _read_varints(data: memoryview) -> Ints:
    """Decode variable-length integers: seven bits a byte, lowest first, with the top bit set if more follow."""
    octets = np.frombuffer(data, np.uint8).astype(np.int64)
    starts = np.flatnonzero(np.concatenate([[True], octets[:-1] < 0x80]))
    place = np.arange(len(octets)) - np.repeat(starts, np.diff(starts, append=len(octets)))
    return np.add.reduceat((octets & 0x7F) << 7 * place, starts)


@dataclass
class ForecastMessages:
    """One model's forecasts as messages.

    They are rendered only as they are sent, so that the broker works on one farm's while we write the next's.
    """

    farm_id: str
    forecasts: Forecasts
    levels: tuple[float, ...]
    period_seconds: int
    details: CurrentDetails | None = None  # Those of a current forecast, which comes alone.
    _newest: bytes | None = field(default=None, init=False)

    @classmethod
    def of(cls, farm_id: str, issued: Forecasts | CurrentForecast, rules: Rules) -> "ForecastMessages":
        if isinstance(issued, CurrentForecast):
            return cls(farm_id, issued.forecast, rules.levels, rules.period_seconds, issued.details)
        return cls(farm_id, issued, rules.levels, rules.period_seconds)

    @property
    def current(self) -> CurrentForecast:
        assert self.details, "only a current forecast has details"
        return CurrentForecast(self.forecasts, self.details)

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
        return render_forecasts(self.farm_id, forecasts, self.levels, self.period_seconds, self.details)

    def pack(self) -> bytes:
        forecasts = self.forecasts
        small, large = _to_rises(np.ascontiguousarray(forecasts.values))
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
            small.astype("<u2", copy=False).data,
            "<u2",
            forecasts.flags.tolist(),
            large.astype("<i8", copy=False).reshape(-1).data,
            self.details,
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
        return cls(packed.farm_id, forecasts, packed.levels, packed.period_seconds, packed.details)


def read_packed(data: bytes, farm_id: str, period_seconds: int) -> ForecastMessages:
    """One packed forecast of this farm, from one of Galecast's own topics. Anyone may have written there."""
    with contextlib.suppress(msgspec.DecodeError, ValueError, TypeError, IndexError, OverflowError):
        messages = ForecastMessages.unpack(data)
        forecast, times = messages.forecasts, range(YEAR_2200)
        [origin], [revision], [issued_at], [capacity] = (column.tolist() for column in forecast[1:5])
        quantiles, details = forecast.values[0, :, :-MASSES], messages.details
        if (
            (messages.farm_id, messages.period_seconds) == (farm_id, period_seconds)
            and forecast.has_levels(len(messages.levels))
            and origin * period_seconds in times
            and issued_at // 1000 in times
            and 0 <= revision <= MAX_REVISION
            and 0 <= quantiles.min() <= quantiles.max() <= capacity + 1 < MAX_MW**2
            and (np.diff(quantiles) >= 0).all()
            and (not details or len(np.array(details.flags, np.uint16)) == len(details.models) == len(quantiles))
        ):
            return messages
    raise Refusal(
        "malformed", "This topic is Galecast's own, and the record is no forecast of its. Send nothing to it."
    )
