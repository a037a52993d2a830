"""What goes into a fleet and what comes out."""

from collections.abc import Iterable
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from galecast.farm.events import CurrentForecast, Forecasts, Observations
from galecast.farm.flags import AWAITING_ACTIONS, FROZEN, IMPLAUSIBLE, OUTAGE
from galecast_models.base import MASSES, Floats, Ints
from galecast_models.levels import LEVELS
from galecast_models.names import DAY_AHEAD, FLEET
from galecast_models.quantile.knots import KNOT_WIDTH, KNOT_Z, KNOTS

MODEL, BASE_MODEL = FLEET, "online-quantile"
MISLEADING = AWAITING_ACTIONS | FROZEN | IMPLAUSIBLE  # A reading with one of these flags does not show the wind.
STEP_BYTES = 4 * KNOTS
Singles = NDArray[np.float32]


class Observed(msgspec.Struct, array_like=True, tag="o", gc=False):
    """A farm's observation, as its fleet takes it."""

    farm_id: str
    period: int
    metered: float
    corrected: float


class BaseForecast(msgspec.Struct, array_like=True, tag="f", gc=False):
    """A farm's own forecast, which its fleet refines."""

    farm_id: str
    period: int  # Its origin.
    revision: int
    issued_at: int
    capacity: float
    warming_up: bool
    flags: int
    quantiles: bytes  # Little-endian singles: MW, by step and knot.

    def quantiles_for(self, steps: int) -> bytes:
        """The quantiles for this many steps. If GALECAST_STEPS has been raised, the last step is repeated."""
        lacking = steps - len(self.quantiles) // STEP_BYTES
        return self.quantiles[: steps * STEP_BYTES] + self.quantiles[-STEP_BYTES:] * lacking


class DayAheadReport(msgspec.Struct, array_like=True, tag="d", gc=False):
    """A farm's day-ahead forecast, as its portfolios take it."""

    farm_id: str
    period: int  # Its origin.
    revision: int
    issued_at: int
    capacity: float
    warming_up: bool
    flags: int
    means: bytes  # Little-endian singles: MW, by step. Means add up, as quantiles do not.


FarmReport = Observed | BaseForecast | DayAheadReport


def means_of(quantiles: Singles) -> Singles:
    """The mean of each step, from its quantiles at the knots."""
    return np.asarray((quantiles * KNOT_WIDTH).sum(axis=-1), "<f4")


def at_knots(values: Floats | Singles, levels: tuple[float, ...]) -> Singles:
    """The quantiles at the knots, interpolated from published ones on straight lines in the normal score."""
    quantiles = values[..., :-MASSES].astype("<f4")
    if levels == LEVELS:
        return quantiles
    if len(levels) == 1:
        return np.repeat(quantiles, KNOTS, axis=-1)
    z = ndtri(levels)
    below = (z.searchsorted(KNOT_Z) - 1).clip(0, len(z) - 2)
    beyond = (KNOT_Z - z[below]) / (z[below + 1] - z[below])
    return np.asarray(quantiles[..., below] * (1 - beyond) + quantiles[..., below + 1] * beyond, "<f4")


def reports_of(
    farm_id: str, observations: Iterable[Observations], forecasts: Iterable[Forecasts], levels: tuple[float, ...]
) -> list[FarmReport]:
    """A farm's output, as its fleet would have read it from the topics."""
    reports: list[FarmReport] = []
    for each in observations:
        rows = zip(each.period.tolist(), each.metered.tolist(), each.corrected.tolist(), strict=True)
        reports += [Observed(farm_id, *row) for row in rows]
    for model, *columns, values in forecasts:
        if model == BASE_MODEL:
            quantiles = map(np.ndarray.tobytes, at_knots(values, levels))
            reports += map(BaseForecast, [farm_id] * len(values), *(column.tolist() for column in columns), quantiles)
        elif model == DAY_AHEAD:
            means = map(np.ndarray.tobytes, means_of(at_knots(values, levels)))
            reports += map(DayAheadReport, [farm_id] * len(values), *(column.tolist() for column in columns), means)
    return reports


def refined(forecasts: Forecasts) -> Forecasts:
    """Those of a fleet's forecasts for a farm that it refined. It gives the others back as they came."""
    return forecasts.rows(forecasts.flags & (MISLEADING | OUTAGE) == 0)


class Issue(NamedTuple):
    """Forecasts from one origin, with a row for each farm or portfolio."""

    model: str
    origin: int
    ids: list[str]
    revision: Ints
    issued_at: Ints
    capacity: Floats
    warming_up: NDArray[np.bool_]
    flags: Ints
    values: Floats

    def of_row(self, row: int) -> Forecasts:
        return Forecasts._make([self.model, np.array([self.origin]), *(column[row : row + 1] for column in self[3:])])


class Outcome(NamedTuple):
    """One period's observation of a portfolio."""

    portfolio_id: str
    period: int
    revision: int
    metered: float
    corrected: float
    capacity: float


class FleetOutput(NamedTuple):
    """The forecasts and portfolio observations that a fleet publishes for some reports."""

    issues: list[Issue]
    outcomes: list[Outcome]
    current: list[tuple[str, CurrentForecast]]  # Each with its portfolio's id.

    def forecasts(self) -> Iterable[tuple[str, Forecasts]]:
        """The forecasts, grouped by id and model, each group in order."""
        for model in dict.fromkeys(issue.model for issue in self.issues):
            issues = [issue for issue in self.issues if issue.model == model]
            origin = np.repeat([issue.origin for issue in issues], [len(issue.ids) for issue in issues])
            columns = [origin, *map(np.concatenate, zip(*(issue[3:] for issue in issues), strict=True))]
            for name, rows in _rows_by_name(name for issue in issues for name in issue.ids):
                yield name, Forecasts(model, *(column[rows] for column in columns))

    def observations(self) -> Iterable[tuple[str, Observations]]:
        for name, rows in _rows_by_name(outcome.portfolio_id for outcome in self.outcomes):
            _, period, revision, metered, corrected, capacity = zip(*(self.outcomes[row] for row in rows), strict=True)
            columns = np.array([metered, corrected, capacity])
            yield name, Observations(np.array(period), np.array(revision), columns[0], columns[1], columns[2])


def _rows_by_name(names: Iterable[str]) -> Iterable[tuple[str, list[int]]]:
    found: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        found.setdefault(name, []).append(row)
    return found.items()
