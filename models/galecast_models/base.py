"""The arrays that models take and give, and the few helpers that every model uses."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast_models.compiler import inline

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Singles = NDArray[np.float32]
Parameters = dict[str, float | list[float]]
# A numpy record, or an array of them: named fields laid over an array of floats, with no copy. Kernels write
# `record.name`, and Python `record["name"]`. A record does not keep its array alive inside a kernel, so take one only
# from an argument.
Fields = Any

EPSILON = 0.005  # Power within this fraction of capacity of a bound counts as being at the bound.
MAX_LAGS = 6
GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples spread evenly between 0 and 1.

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


@dataclass
class State:
    """What a model has learned, as it is stored. Each model lays record types of its own over these arrays."""

    shared: Floats  # What all steps have in common.
    by_step: Floats  # One row for each step, so that the horizon can change without loss.
    by_name: dict[str, Floats] = field(default_factory=dict)  # Arrays that are added as covariates appear.

    @property
    def steps(self) -> int:
        return len(self.by_step)

    def copy(self) -> "State":
        by_name = {name: array.copy() for name, array in self.by_name.items()}
        return State(self.shared.copy(), self.by_step.copy(), by_name)

    def first_steps(self, steps: int) -> "State":
        """A view of this state for a horizon that may be shorter. What the view learns, this state learns."""
        return State(self.shared, self.by_step[:steps], self.by_name)


# A period's finer readings are its parts. Models see four features of them, in MW: the last part and the means of the
# last and first thirds, each less the period's mean; and the typical change from one part to the next.
LAST_PART, LAST_THIRD, FIRST_THIRD, PART_CHANGE = range(4)
PART_FEATURES = 4
# What a source says of a period: speed or power, the direction in radians, and the value in the run before.
VALUE, DIRECTION, EARLIER = range(3)
PADDING = 3  # An outlook is seen from this many periods before the origin to this many after the last step.


Source = tuple[str, bool]  # The name of a source of outlooks, and whether it gives power.


class Runs(NamedTuple):
    """Some runs of one source, oldest first, on the period grid."""

    available_at: Ints  # In seconds.
    first: Ints  # The period of each one's first value.
    bounds: Ints  # Where each run's values begin, and then where the last one's end.
    values: Singles  # Pairs of speed or power, and direction in radians. NaN where there is none.


class Outlook(NamedTuple):
    """One source's forecast of wind or power, as it was known at each of some origins."""

    source: str
    is_power: bool
    points: Floats  # Indexed by origin and period, and NaN where the source has not said.
    runs: Runs  # Those that the points were taken from.

    def rows(self, start: int, end: int) -> "Outlook":
        return self._replace(points=self.points[start:end])


class Covariates(NamedTuple):
    """The finer readings and outlooks that were known at each of some readings."""

    parts: Floats  # One row of PART_FEATURES for each reading, which is NaN if it has no finer readings.
    expected: Floats  # The share of capacity that the outlooks expect, by reading and by the periods around it.
    reach: Ints  # The last step that they have a value for. Beyond that, `expected` is carried on.

    @classmethod
    def of_parts(cls, parts: Floats, steps: int) -> "Covariates":
        """The covariates of a farm that has no outlooks."""
        return cls(parts, np.full((len(parts), steps + 1 + 2 * PADDING), np.nan), np.zeros(len(parts), np.int64))

    def rows(self, start: int, end: int) -> "Covariates":
        return Covariates(self.parts[start:end], self.expected[start:end], self.reach[start:end])


class NewReadings(NamedTuple):
    """Readings for a model to learn: the rows of `series` from `first` on. The rows before those serve as lags."""

    series: Series
    first: int = 0
    covariates: Covariates | None = None  # One row for each new reading.

    @property
    def size(self) -> int:
        return len(self.series.period) - self.first

    def between(self, start: int, end: int) -> "NewReadings":
        """The readings in rows `start` to `end` of the series, with their lags and covariates."""
        covariates = self.covariates and self.covariates.rows(start - self.first, end - self.first)
        return NewReadings(self.series.rows(0, end), start, covariates)


def level_widths(levels: Floats) -> Floats:
    """The probability that each level stands for, when quantiles are joined by straight lines and have flat tails."""
    return np.diff([0, *(levels[1:] + levels[:-1]) / 2, 1])


def floats_in(record_type: np.dtype[Any]) -> int:
    """How many floats one record of this type takes."""
    return record_type.itemsize // 8


@inline
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inline
def rescale(power: float, capacity: float) -> float:
    """Power as a fraction of capacity, kept just inside the bounds."""
    return clip(power / capacity, EPSILON, 1 - EPSILON)


@inline
def has_lags(period: Ints, row: int, lags: int) -> bool:
    """Whether the `lags` periods before this row all have a reading."""
    return bool(row >= lags and period[row] - period[row - lags] == lags)
