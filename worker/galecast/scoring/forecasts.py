"""What is scored: forecasts as they were issued, and outcomes. Also the bytes that forecasts wait in for theirs."""

from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from galecast.errors import GalecastError
from galecast_models.base import Floats, Ints, Singles

FORMAT = 1
BLOCK_BYTES = 7500  # Fits a PostgreSQL page, which is far cheaper to write and delete than a longer value.
BLOCK_STEPS = 16  # An outcome needs one step of each forecast, so a long one is not read whole.
HEADER_BYTES = 32  # One forecast's origin, revision, time and capacity.


class Outcome(NamedTuple):
    """A period's observation, which forecasts are scored against."""

    period: int
    revision: int
    mw: float  # Corrected.
    metered_mw: float | None = None  # These two are None in what release 415ffa7 stored.
    capacity_mw: float | None = None
    is_lower_bound: bool = False  # Nothing is scored against such an outcome.


class IssuedForecasts(NamedTuple):
    """One model's forecasts for one farm, with the same steps and levels."""

    model: str
    levels: Floats
    steps: Ints
    origin: Ints
    revision: Ints
    issued_at: Ints
    capacity: Floats
    values: Singles  # [origin, step]: the MW quantiles, p_zero and p_full.

    @property
    def targets(self) -> tuple[int, int]:
        """The first and last periods forecast."""
        return int(self.origin.min() + self.steps[0]), int(self.origin.max() + self.steps[-1])

    def reaching(self, period: int) -> "IssuedForecasts":
        """The forecasts that have a target at or after `period`."""
        keep = self.origin + self.steps[-1] >= period
        return self if keep.all() else self._rows(keep)

    def blocks(self) -> list["IssuedForecasts"]:
        """These forecasts in blocks for storage, so that a new outcome reads little that it does not need."""
        blocks = []
        for first in range(0, len(self.steps), BLOCK_STEPS):
            steps = slice(first, first + BLOCK_STEPS)
            part = self._replace(steps=self.steps[steps], values=self.values[:, steps])
            size = max(BLOCK_BYTES // (part.values[:1].nbytes + HEADER_BYTES), 1)
            blocks += [part._rows(slice(start, start + size)) for start in range(0, len(self.origin), size)]
        return blocks

    def _rows(self, rows: slice | NDArray[np.bool_]) -> "IssuedForecasts":
        columns = self.origin[rows], self.revision[rows], self.issued_at[rows], self.capacity[rows], self.values[rows]
        return IssuedForecasts(self.model, self.levels, self.steps, *columns)


@dataclass
class FarmBatch:
    """What a batch holds for one farm, in the order that it arrived."""

    forecasts: list[IssuedForecasts] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)
    # What power outlooks had said, by period and source: the MW of each run, by its time.
    outlooks: dict[tuple[int, str], dict[int, float]] = field(default_factory=dict)


_STORED_TYPES = ("<f8", "<i8", "<i8", "<i8", "<i8", "<f8", "<f4")  # Of the fields after `model`.


def dump_block(forecasts: IssuedForecasts) -> bytes:
    model, *arrays = forecasts
    stored = [np.asarray(array, kind).tobytes() for array, kind in zip(arrays, _STORED_TYPES, strict=True)]
    return msgspec.msgpack.encode((FORMAT, model, *stored))


def load_block(data: bytes) -> IssuedForecasts:
    version, model, *stored = msgspec.msgpack.decode(data)
    if version > FORMAT:
        raise GalecastError(
            f"stored forecasts have format {version}; this release reads up to {FORMAT}. Upgrade Galecast."
        )
    levels, steps, origin, revision, issued_at, capacity, values = (
        np.frombuffer(bytearray(array), kind) for array, kind in zip(stored, _STORED_TYPES, strict=True)
    )
    values = values.reshape(len(origin), len(steps), -1)
    return IssuedForecasts(model, levels, steps, origin, revision, issued_at, capacity, values)
