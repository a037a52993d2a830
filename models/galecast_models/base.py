"""The interface that every model implements."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast_models.compiler import inline

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Parameters = dict[str, float | list[float]]
# A numpy record, or an array of them: named fields laid over an array of floats, with no copy. Kernels write
# `record.name`, and Python `record["name"]`. A record does not keep its array alive inside a kernel, so take one only
# from an argument.
Record = Any

EPSILON = 0.005  # Power within this fraction of capacity of a bound counts as being at the bound.
MAX_LAGS = 6

# One step's forecast is a quantile for each level, however many there are, and then the masses at the two bounds.
MASSES = 2
P_ZERO, P_FULL = -2, -1


class Series(NamedTuple):
    """One farm's readings in time order. A gap is a jump in `period`; `power` and `capacity` are in MW."""

    period: Ints
    power: Floats
    capacity: Floats
    periods_per_day: float

    def rows(self, start: int, end: int) -> "Series":
        return Series(self.period[start:end], self.power[start:end], self.capacity[start:end], self.periods_per_day)


class State(NamedTuple):
    """What a model has learned, as it is stored. Each model names the places with record types of its own.

    `by_step` has a row a step, so that the horizon can change without loss.
    """

    shared: Floats
    by_step: Floats

    def copy(self) -> "State":
        return State(self.shared.copy(), self.by_step.copy())


# A period's finer readings, each less the period's mean, in MW: the last; the means of the last and first thirds; and
# the typical change from one to the next. All are NaN where there are none.
LAST_PART, LAST_THIRD, FIRST_THIRD, PART_CHANGE = range(4)
PART_FACTS = 4
# What a source says of a period: speed or power, the direction in radians, and the value in the run before.
VALUE, DIRECTION, EARLIER = range(3)
MARGIN = 3  # An outlook is seen from this many periods before the origin to this many after the last step.


class Outlook(NamedTuple):
    source: str
    is_power: bool
    points: Floats  # [origin, period]: as known at that origin, and NaN where the source has not said.


class Aids(NamedTuple):
    """What else is known at each of some readings."""

    parts: Floats  # [origin]: PART_FACTS.
    outlooks: list[Outlook]  # In order of source.

    def rows(self, rows: slice) -> "Aids":
        return Aids(self.parts[rows], [each._replace(points=each.points[rows]) for each in self.outlooks])


AidState = dict[str, Floats]  # What a model has learned from aids, in arrays that it names. Empty until there are any.


# A State and a Series end to end. Numba takes longer to type a named tuple than a model takes to learn a reading, so
# this is how they enter a kernel.
Arrays = tuple[Floats, Floats, Ints, Floats, Floats, float]


@inline
def named(arrays: Arrays) -> tuple[State, Series]:
    shared, by_step, period, power, capacity, periods_per_day = arrays
    return State(shared, by_step), Series(period, power, capacity, periods_per_day)


@dataclass(frozen=True)
class Model:
    """A forecasting method.

    `start(steps)` is the state of a new farm, and `kernel` does the work of `run`. `fit(series, steps)`, if there is
    one, replaces the state when the training period ends. Raise `version` when the state's layout or meaning changes.
    `run_aided`, if there is one, stands in for `run` on a farm that has aids, which line up with rows `first:`.
    """

    name: str
    start: Callable[[int], State]
    kernel: Callable[[Arrays, int, Floats, Floats], None]
    describe: Callable[[State], Parameters]
    fit: Callable[[Series, int], State] | None = None
    version: int = 1
    run_aided: Callable[[State, AidState, Series, Aids, int, Floats, Floats], None] | None = None

    def run(self, state: State, series: Series, first: int, z: Floats, out: Floats) -> None:
        """Learn rows `first:` of the series in order, changing the state in place. Earlier rows are lags.

        For each of the last `len(out)` rows, write `out[row, step]`: the quantiles at the normal scores `z` as
        fractions of capacity, then P_ZERO and P_FULL.
        """
        self.kernel(state + series, first, z, out)


def floats_in(record_type: np.dtype[Any]) -> int:
    return record_type.itemsize // 8


@inline
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inline
def rescale(power: float, capacity: float) -> float:
    return clip(power / capacity, EPSILON, 1 - EPSILON)


@inline
def has_lags(period: Ints, row: int, lags: int) -> bool:
    return bool(row >= lags and period[row] - period[row - lags] == lags)


@inline
def row_in(out: Floats, series: Series, row: int) -> int:
    """Where the forecast from this row of the series goes. Negative if it is not wanted."""
    return row - len(series.period) + len(out)
