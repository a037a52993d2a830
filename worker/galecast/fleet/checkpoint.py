"""A fleet as stored bytes, sealed as a farm's checkpoint is. It is in pieces, since a large one is 0.25 GB or more."""

from collections.abc import Iterator

import msgspec
import numpy as np
from numpy.typing import NDArray

from galecast.farm.checkpoint import (
    CorruptCheckpoint,
    StoredLearner,
    refuse_newer,
    restore_learner,
    seal,
    stored_learner,
    unseal,
)
from galecast.farm.rules import Rules
from galecast.fleet.fleet import Fleet
from galecast.fleet.neighbours import HISTORY_PERIODS
from galecast.fleet.portfolio import Member, Portfolio, Sums
from galecast_models.quantile.fleet import state

FARMS_IN_A_PIECE = 25  # This is part of the format.


class _Array(msgspec.Struct, array_like=True):
    kind: str
    shape: list[int]
    data: memoryview

    @classmethod
    def of(cls, array: NDArray[np.generic]) -> "_Array":
        return cls(array.dtype.str, list(array.shape), np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)

    def copy_into(self, array: NDArray[np.generic]) -> None:
        """As much as fits, so that a change of GALECAST_STEPS keeps what the steps have learned."""
        both = tuple(slice(min(sizes)) for sizes in zip(self.shape, array.shape, strict=True))
        array[both] = np.frombuffer(self.data, self.kind).reshape(self.shape)[both]


class _Portfolio(msgspec.Struct):
    members: tuple[str, ...]
    learner: StoredLearner
    periods: dict[int, Sums]
    capacity: float


class _Fleet(msgspec.Struct):
    ids: list[str]
    steps: int
    portfolios: dict[str, _Portfolio]
    members: dict[str, tuple[int, float, float, list[float]]]
    observed: dict[str, float]
    newest: int
    rounds: int
    version: int = 1  # Of the arrays.


def dump(fleet: Fleet) -> Iterator[bytes]:
    portfolios = {
        name: _Portfolio(each.members, stored_learner(each.learner, fleet.rules, 0), each.periods, each.capacity)
        for name, each in fleet.portfolios.items()
    }
    members = {name: (m.period, m.power, m.capacity, m.medians.tolist()) for name, m in fleet.members.items()}
    clock = fleet.newest, fleet.rounds
    yield seal(_Fleet(fleet.ids, fleet.rules.steps, portfolios, members, fleet.observed, *clock, state.VERSION))
    for at in range(0, len(fleet.ids), FARMS_IN_A_PIECE):
        yield seal([_Array.of(array[at : at + FARMS_IN_A_PIECE]) for array in (*fleet.arrays, fleet.levels)])


def load(fleet_id: str, rules: Rules, pieces: Iterator[bytes]) -> Fleet:
    if (first := next(pieces, None)) is None:
        return Fleet.new(rules)
    stored = unseal(fleet_id, first, _Fleet)
    refuse_newer(f"model state of the fleet {fleet_id!r}", stored.version, state.VERSION)
    if stored.version < state.VERSION:
        raise CorruptCheckpoint(f"its model has version {stored.version}, and this release's has {state.VERSION}")
    arrays, levels = state.start(stored.ids, rules.steps), np.empty((len(stored.ids), HISTORY_PERIODS))
    for at in range(0, len(stored.ids), FARMS_IN_A_PIECE):
        for kept, array in zip(unseal(fleet_id, next(pieces, None), list[_Array]), (*arrays, levels), strict=True):
            kept.copy_into(array[at:])
    if stored.steps != rules.steps:
        arrays.origins[:] = 0.0  # Their places in the ring have changed.
    portfolios = {
        name: Portfolio(name, each.members, restore_learner(name, rules, each.learner), each.periods, each.capacity)
        for name, each in stored.portfolios.items()
    }
    members = {
        name: Member(period, power, capacity, np.pad(medians, (0, rules.steps), "edge")[: rules.steps])
        for name, (period, power, capacity, medians) in stored.members.items()
    }
    return Fleet(rules, arrays, stored.ids, levels, portfolios, members, stored.observed, stored.newest, stored.rounds)
