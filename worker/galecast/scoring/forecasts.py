"""Forecasts as the scorer holds them: one model's, for one farm, with the same steps and levels."""

from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from galecast.errors import GalecastError
from galecast.farm.events import Forecasts
from galecast_models.base import Floats, Ints

FORMAT = 1
PIECE_BYTES = 7500  # Fits a PostgreSQL page, which is far cheaper to write and delete than a longer value.
Singles = NDArray[np.float32]


class Block(NamedTuple):
    model: str
    levels: Floats
    steps: Ints
    origin: Ints
    revision: Ints
    issued_at: Ints
    capacity: Floats
    values: Singles  # [origin, step]: the MW quantiles, p_zero and p_full.

    @classmethod
    def of(cls, forecasts: Forecasts, levels: Floats) -> "Block":
        model, origin, revision, issued_at, capacity, _, values = forecasts
        steps = np.arange(1, values.shape[1] + 1)
        return cls(model, levels, steps, origin, revision, issued_at, capacity, values.astype(np.float32))

    @property
    def targets(self) -> tuple[int, int]:
        """The first and last periods forecast."""
        return int(self.origin.min() + self.steps[0]), int(self.origin.max() + self.steps[-1])

    def reaching(self, period: int) -> "Block":
        """The forecasts that have a target at or after `period`."""
        keep = self.origin + self.steps[-1] >= period
        return self if keep.all() else self._rows(keep)

    def pieces(self) -> list["Block"]:
        """Cut up for storage, so that a new outcome need not read forecasts that are only kept for revisions."""
        size = max(PIECE_BYTES // (self.values[:1].nbytes + 32), 1)
        return [self._rows(slice(start, start + size)) for start in range(0, len(self.origin), size)]

    def _rows(self, rows: slice | NDArray[np.bool_]) -> "Block":
        columns = self.origin[rows], self.revision[rows], self.issued_at[rows], self.capacity[rows], self.values[rows]
        return Block(self.model, self.levels, self.steps, *columns)


_TYPES = ("<f8", "<i8", "<i8", "<i8", "<i8", "<f8", "<f4")


def dump(block: Block) -> bytes:
    arrays = [np.asarray(array, kind).tobytes() for array, kind in zip(block[1:], _TYPES, strict=True)]
    return msgspec.msgpack.encode((FORMAT, block.model, *arrays))


def load(data: bytes) -> Block:
    version, model, *arrays = msgspec.msgpack.decode(data)
    if version > FORMAT:
        raise GalecastError(
            f"stored forecasts have format {version}; this release reads up to {FORMAT}. Upgrade Galecast."
        )
    levels, steps, origin, revision, issued_at, capacity, values = (
        np.frombuffer(bytearray(array), kind) for array, kind in zip(arrays, _TYPES, strict=True)
    )
    return Block(
        model, levels, steps, origin, revision, issued_at, capacity, values.reshape(len(origin), len(steps), -1)
    )
