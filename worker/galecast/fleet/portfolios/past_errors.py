"""A sample of each farm's recent forecasts beside their outcomes.

It is kept for every farm of a fleet, so that a portfolio that is new, or has changed, knows how its members' errors go
together from its first forecast.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.farm.rules import Rules
from galecast_models.base import Floats, Ints
from galecast_models.names import DAY_AHEAD, FLEET
from galecast_models.quantile import portfolio
from galecast_models.quantile.day_ahead import climatology
from galecast_models.quantile.portfolio import SUMMARY_NUMBERS, Dependence

# The ring has room for the days that are learned from, and for the targets that are still to come.
SAMPLES_PER_DAY, LEARNED_DAYS, COMING_DAYS = 12, 90, 4
SLOTS = SAMPLES_PER_DAY * (LEARNED_DAYS + COMING_DAYS)
# Steps are kept in bands, each of which holds the newest forecast of a period. These are the bands' first steps, and
# the correlation that is assumed there while a farm is new.
FIRST_STEPS = {FLEET: (1, 2, 5, 12), DAY_AHEAD: (1, 7, 19, 37)}
USUAL_CORRELATIONS = {FLEET: (0.1, 0.15, 0.25, 0.4), DAY_AHEAD: (0.15, 0.15, 0.2, 0.25)}
BANDS = 4
NOT_YET = np.iinfo(np.int64).max

# Power is a share of capacity. This type is stored.
Sample = np.dtype(
    [("period", "<i8"), ("known_at", "<i8"), ("outcome", "<f2"), ("summaries", "<f2", (BANDS, SUMMARY_NUMBERS))]
)
_EMPTY = np.array((-1, NOT_YET, 0.0, np.full((BANDS, SUMMARY_NUMBERS), np.nan)), Sample)


class Fit(NamedTuple):
    """What one model's past errors say of one portfolio."""

    steps: list[int]
    correlation: list[float]  # At each of those steps, as is the scale.
    scale: list[float]
    usual: list[float]  # The portfolio's climatology: quantiles at the knots, as shares of capacity.
    power_correlation: float

    def dependence(self, steps: int, without_outlook: Floats | float = 0.0) -> Dependence:
        """The numbers for each step. `without_outlook` is the share of the capacity that no outlook reaches."""
        wanted = np.arange(1, steps + 1)
        correlation, scale = (np.interp(wanted, self.steps, each) for each in (self.correlation, self.scale))
        # Two members that both lack an outlook miss the same weather, so the share of such pairs counts.
        return Dependence(correlation + without_outlook**2 * (self.power_correlation - correlation), scale)


@dataclass
class PastErrors:
    """One model's samples, with a ring of them for each farm."""

    model: str
    rules: Rules
    ids: list[str] = field(default_factory=list)
    samples: NDArray[np.void] = field(default_factory=lambda: np.zeros((0, SLOTS), Sample))

    def __post_init__(self) -> None:
        self._rows = {farm_id: row for row, farm_id in enumerate(self.ids)}
        self._stride = max(self.rules.periods_per_day // SAMPLES_PER_DAY, 1)

    def add_farms(self, farm_ids: Sequence[str]) -> None:
        if new := [farm_id for farm_id in dict.fromkeys(farm_ids) if farm_id not in self._rows]:
            self._rows |= {farm_id: row for row, farm_id in enumerate(new, len(self.ids))}
            self.ids += new
            self.samples = np.concatenate((self.samples, np.full((len(new), SLOTS), _EMPTY)))

    def add_forecasts(self, farm_ids: Sequence[str], origin: int, quantiles: Floats) -> None:
        """Take forecasts from one origin, as shares of capacity by farm, step and knot."""
        self.add_farms(farm_ids)
        last = min(quantiles.shape[1], (COMING_DAYS - 1) * self.rules.periods_per_day)
        steps = np.arange(self._stride - origin % self._stride, last + 1, self._stride)
        rows, slots = np.array([self._rows[farm_id] for farm_id in farm_ids])[:, None], self._slots(origin + steps)
        samples = self.samples[rows, slots]
        samples[samples["period"] != origin + steps] = _EMPTY
        samples["period"] = origin + steps
        bands = np.searchsorted(FIRST_STEPS[self.model], steps, side="right") - 1
        samples["summaries"][:, np.arange(len(steps)), bands] = portfolio.summarise(quantiles[:, steps - 1])
        self.samples[rows, slots] = samples

    def add_outcomes(self, farm_ids: Sequence[str], period: int, shares: Floats, known_at: Sequence[int]) -> None:
        """Take one period's readings, each with its arrival. A revision is not learned."""
        if period % self._stride or not self.ids:
            return
        rows, samples = self._rows_of(farm_ids), self.samples[:, self._slots(period)]
        is_awaited = (rows >= 0) & (samples["period"][rows] == period) & (samples["known_at"][rows] == NOT_YET)
        samples["outcome"][rows[is_awaited]] = shares[is_awaited]
        samples["known_at"][rows[is_awaited]] = np.array(known_at)[is_awaited]

    def fit(self, farm_ids: Sequence[str], megawatts: Floats, known_by: Ints, day: int) -> Fit:
        """What the days before this one say of a portfolio that has so many MW of each of these farms.

        A farm's outcome counts only if it was known by that farm's time, so a backlog learns what the live run did.
        """
        rows, per_day = self._rows_of(farm_ids), self.rules.periods_per_day
        samples, megawatts, known_by = self.samples[rows[rows >= 0]], megawatts[rows >= 0], known_by[rows >= 0]
        age = day * per_day - samples["period"]
        is_known = (age > 0) & (age <= LEARNED_DAYS * per_day) & (samples["known_at"] <= known_by[:, None])
        outcomes, found = samples["outcome"] * megawatts[:, None], []
        for band, (step, usual) in enumerate(zip(FIRST_STEPS[self.model], USUAL_CORRELATIONS[self.model], strict=True)):
            summaries = samples["summaries"][:, :, band] * megawatts[:, None, None]
            has_error = is_known & ~np.isnan(summaries[..., 0])
            if has_error.any() or not is_known.any():
                given = np.where(has_error, outcomes, 0.0), np.where(has_error[..., None], summaries, 0.0)
                found.append((step, *portfolio.estimate(*given, usual)))
        steps, correlation, scale = map(list, zip(*found, strict=True))
        usual_power = _climatology(outcomes, is_known, megawatts).tolist()
        return Fit(steps, correlation, scale, usual_power, portfolio.correlation_of_power(outcomes, is_known))

    def _rows_of(self, farm_ids: Sequence[str]) -> Ints:
        """Each farm's row, or -1."""
        return np.array([self._rows.get(farm_id, -1) for farm_id in farm_ids], np.int64)

    def _slots(self, periods: Ints | int) -> Ints | int:
        return periods // self._stride % SLOTS


def _climatology(outcomes: Floats, is_known: NDArray[np.bool_], megawatts: Floats) -> Floats:
    """The quantiles of a sum's share of capacity, over the samples that have most of that capacity."""
    capacity = megawatts @ is_known
    is_kept = capacity > megawatts.sum() / 2
    shares = np.where(is_known, outcomes, 0.0).sum(axis=0)[is_kept] / capacity[is_kept]
    counts = np.histogram(shares, climatology.EDGES)[0] + climatology.PRIOR_DAYS * SAMPLES_PER_DAY * climatology.PRIOR
    return climatology.knot_quantiles(counts / counts.sum())
