"""What goes into a fleet and what comes out."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from galecast.farm import adjustments
from galecast.farm.events import CurrentForecast, Forecasts, Observations, Output
from galecast.farm.flags import AWAITING_ACTIONS, OUTAGE, UNBELIEVED
from galecast_models.base import MASSES, Floats, Ints, Singles
from galecast_models.levels import LEVELS
from galecast_models.names import CURRENT, DAY_AHEAD, FLEET
from galecast_models.quantile.knots import KNOT_LEVELS, KNOT_Z, KNOTS

BASE_MODEL = "online-quantile"  # A fleet refines this model's forecasts.
MISLEADING = AWAITING_ACTIONS | UNBELIEVED  # A reading with one of these flags does not show the wind.
STEP_BYTES = 4 * KNOTS
WHOLE_CAPACITY = 2**16 - 1  # In a member's forecast.
LATEST_MEMBER_DAYS = 32  # A reading may come 30 days late, and is then still revised for a while.
TURN_MS = 60_000


class Observed(msgspec.Struct, array_like=True, tag="o", gc=False):
    """A farm's observation, as its fleet takes it."""

    farm_id: str
    period: int
    metered: float
    corrected: float
    capacity: float = math.nan  # Release 0.2.0 passed on none.
    is_lower_bound: bool = False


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


class MemberForecast(msgspec.Struct, array_like=True, tag="m", gc=False):
    """A farm's `fleet`, day-ahead or current forecast, as its portfolios take it."""

    farm_id: str
    model: str
    period: int  # Its origin.
    revision: int
    issued_at: int
    capacity: float
    warming_up: bool
    flags: int
    quantiles: bytes  # By step and knot, as little-endian pairs of bytes that count up to WHOLE_CAPACITY.
    reading: float = 0.0  # The share of capacity at the origin of a `fleet` forecast.
    # The rest are of a current forecast.
    step_flags: bytes = b""  # A little-endian pair of bytes for each step.
    intraday_model: str = ""
    intraday_steps: int = 0  # Those in which that model has most weight.
    outlook_due_at: int = 0

    @classmethod
    def each_of(cls, farm_id: str, forecasts: Forecasts, levels: tuple[float, ...]) -> list["MemberForecast"]:
        model, origin, revision, issued_at, capacity, warming_up, flags, values = forecasts
        capacity = capacity.round(3)  # As it is published.
        quantiles = map(_packed, as_shares(at_knots(values, levels).astype(float), capacity.tolist()))
        columns = (column.tolist() for column in (origin, revision, issued_at, capacity, warming_up, flags))
        return list(map(cls, [farm_id] * len(origin), [model] * len(origin), *columns, quantiles))

    @classmethod
    def current(cls, farm_id: str, made: CurrentForecast, levels: tuple[float, ...]) -> "MemberForecast":
        [forecast], details = cls.each_of(farm_id, made.forecast, levels), made.details
        intraday = [model for model in details.models if model != DAY_AHEAD]
        forecast.step_flags, forecast.outlook_due_at = np.array(details.flags, "<u2").tobytes(), details.outlook_due_at
        forecast.intraday_model, forecast.intraday_steps = next(iter(intraday), ""), len(intraday)
        return forecast

    @classmethod
    def refined(cls, own: BaseForecast, reading: float, shares: Floats) -> "MemberForecast":
        numbers = own.period, own.revision, own.issued_at, own.capacity, own.warming_up, own.flags
        return cls(own.farm_id, FLEET, *numbers, _packed(shares), reading)

    @property
    def steps(self) -> int:
        return len(self.quantiles) // (2 * KNOTS)

    @property
    def turn(self) -> tuple[int, int, int]:
        """Members' forecasts by one model that have the same turn make one forecast of their portfolio.

        It depends on the forecast alone, and not on when that reached the fleet. A day-ahead forecast's leaves out the
        time of issue, which for history is only when it was loaded.
        """
        return self.period, self.issued_at // TURN_MS if self.model == CURRENT else 0, self.revision

    def reaches(self, period: int) -> bool:
        return period <= self.period + self.steps

    def shares(self) -> Floats:
        """The quantiles by step and knot, as shares of capacity."""
        return np.asarray(np.frombuffer(self.quantiles, "<u2").reshape(-1, KNOTS) / WHOLE_CAPACITY)

    def flags_by_step(self) -> Ints:
        return np.frombuffer(self.step_flags, "<u2").astype(np.int64)


class DayAheadMeans(msgspec.Struct, array_like=True, tag="d", gc=False):
    """A farm's day-ahead forecast, as release 0.2.0 passed it on and stored it."""

    farm_id: str
    period: int
    revision: int
    issued_at: int
    capacity: float
    warming_up: bool
    flags: int
    means: bytes  # Little-endian singles: MW, by step.

    def with_quantiles(self) -> MemberForecast:
        means = np.frombuffer(self.means, "<f4").astype(float)
        numbers = self.period, self.revision, self.issued_at, self.capacity, self.warming_up, self.flags
        return MemberForecast(self.farm_id, DAY_AHEAD, *numbers, usual_quantiles(means, self.capacity))


FarmReport = Observed | BaseForecast | MemberForecast
StoredReport = FarmReport | DayAheadMeans


def upgraded(reports: Iterable[StoredReport]) -> list[FarmReport]:
    return [each.with_quantiles() if isinstance(each, DayAheadMeans) else each for each in reports]


def round_of(report: FarmReport) -> int:
    """The period that a report goes out with, at the latest.

    A day-ahead or current forecast is issued after its origin has ended, so it goes with the next period.
    """
    return report.period + isinstance(report, MemberForecast)


def as_shares(megawatts: Floats, capacity: Sequence[float]) -> Floats:
    """An array that has a row for each capacity, as shares of those."""
    return np.asarray((megawatts.T / np.maximum(capacity, 1e-9)).T.clip(0, 1), order="C")


def usual_quantiles(megawatts: Floats, capacity: float) -> bytes:
    """A member's quantiles, for a forecast of which an earlier release kept only one number for each step."""
    [shares] = as_shares(np.nan_to_num(megawatts)[None], [capacity])
    return _packed(adjustments.without_readings(shares, KNOT_Z, KNOT_LEVELS))


def _packed(shares: Floats) -> bytes:
    return np.rint(shares * WHOLE_CAPACITY).astype("<u2").tobytes()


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


def reports_of(farm_id: str, output: Output, levels: tuple[float, ...]) -> list[FarmReport]:
    """A farm's output, as its fleet would have read it from the topics."""
    reports: list[FarmReport] = []
    for each in output.observations:
        observed = each.period, each.metered, each.corrected, each.capacity, each.is_lower_bound
        reports += map(Observed, [farm_id] * len(each.period), *(column.tolist() for column in observed))
    for forecasts in output.forecasts:
        model, *columns, values = forecasts
        if model == BASE_MODEL:
            quantiles = map(np.ndarray.tobytes, at_knots(values, levels))
            reports += map(BaseForecast, [farm_id] * len(values), *(column.tolist() for column in columns), quantiles)
        elif model == DAY_AHEAD:
            reports += MemberForecast.each_of(farm_id, forecasts, levels)
    return reports + [MemberForecast.current(farm_id, each, levels) for each in output.current]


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

    @classmethod
    def of(cls, name: str, forecast: Forecasts) -> "Issue":
        return cls(forecast.model, int(forecast.origin[0]), [name], *forecast[2:])


class PortfolioObservation(NamedTuple):
    """One period's observation of a portfolio."""

    portfolio_id: str
    period: int
    revision: int
    metered: float
    corrected: float
    capacity: float
    is_lower_bound: bool


class FleetOutput(NamedTuple):
    """The forecasts and portfolio observations that a fleet publishes for some reports."""

    issues: list[Issue]
    outcomes: list[PortfolioObservation]
    current: list[tuple[str, CurrentForecast]]  # Each with its portfolio's id.

    @classmethod
    def empty(cls) -> "FleetOutput":
        return cls([], [], [])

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
            _, *columns = zip(*(self.outcomes[row] for row in rows), strict=True)
            period, revision, metered, corrected, capacity, is_lower_bound = map(np.array, columns)
            yield name, Observations(period, revision, metered, corrected, capacity, is_lower_bound)


def _rows_by_name(names: Iterable[str]) -> Iterable[tuple[str, list[int]]]:
    found: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        found.setdefault(name, []).append(row)
    return found.items()
