"""The interface that every model implements."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Parameters = dict[str, float | list[float]]

EPSILON = 0.005  # Power within this fraction of capacity of a bound counts as being at the bound.
MAX_LAGS = 6

F = TypeVar("F", bound=Callable[..., object])


def kernel(function: F) -> F:
    """Compile on first use. No fast-math: a result must not depend on how a series was cut into calls."""
    return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def inline(function: F) -> F:
    """A small piece of a kernel, compiled into its callers: a call that passes arrays costs more than its body."""
    return cast(F, numba.njit(error_model="numpy", forceinline=True)(function))


class Series(NamedTuple):
    """One farm's readings in time order. A gap is a jump in `period`; `power` and `capacity` are in MW."""

    period: Ints
    power: Floats
    capacity: Floats
    periods_per_day: float


class State(NamedTuple):
    """What a model has learned. `by_step` has a row a step, so that the horizon can change without loss."""

    shared: Floats
    by_step: Floats

    def copy(self) -> "State":
        return State(self.shared.copy(), self.by_step.copy())


Run = Callable[[Floats, Floats, Ints, Floats, Floats, float, int, Floats, Floats], None]


@dataclass(frozen=True)
class Model:
    """A forecasting method.

    `run(*state, *series, first, z, out)` learns rows `first:` of the series in order, changing the state in place;
    earlier rows are lags that it has seen before. For each of the last `len(out)` rows it writes
    `out[row, step]`: the quantiles at the normal scores `z` as fractions of capacity, then the masses at zero and
    at capacity.

    `start(steps)` is the state of a new farm. `fit(series, steps)`, if there is one, replaces that state when the
    training period ends. Raise `version` when the state's layout or meaning changes.
    """

    name: str
    start: Callable[[int], State]
    run: Run
    describe: Callable[[State], Parameters]
    fit: Callable[[Series, int], State] | None = None
    version: int = 1


@inline
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inline
def rescale(power: float, capacity: float) -> float:
    return clip(power / capacity, EPSILON, 1 - EPSILON)


@inline
def has_lags(period: Ints, row: int, lags: int) -> bool:
    return bool(row >= lags and period[row] - period[row - lags] == lags)
