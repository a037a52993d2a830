"""Portfolios as they were stored up to release 0.2.0, which learned each sum as if it were a farm.

Those models are dropped. What is kept says which messages have gone out, and completes the periods that were open.
"""

import msgspec
import numpy as np

from galecast.farm import checkpoint
from galecast.farm.checkpoint import StoredLearner
from galecast.farm.rules import Rules
from galecast.fleet.events import DayAheadMeans, MemberForecast, Observed, usual_quantiles
from galecast.fleet.portfolios.portfolio import IntradayOrigin, Portfolio
from galecast.fleet.portfolios.portfolios import Portfolios
from galecast.fleet.refiner import Refiner
from galecast_models.names import BASELINE, FLEET
from galecast_models.quantile.fleet.state import Arrays


class _Sums(msgspec.Struct, array_like=True):
    members: dict[str, tuple[float, float]] = {}  # Metered and corrected.
    revision: int = -1


class _DayAhead(msgspec.Struct):
    sections: tuple[bytes, bytes | None, bytes | None, bytes | None, bytes | None]  # Those of a farm's checkpoint.
    newest: dict[str, DayAheadMeans]


class _Portfolio(msgspec.Struct):
    members: tuple[str, ...]
    learner: StoredLearner
    periods: dict[int, _Sums]
    capacity: float
    origin: IntradayOrigin | None = None  # Release d140d51 stored neither this nor the next.
    day_ahead: _DayAhead | None = None

    def upgraded(self, name: str, rules: Rules, newest: int) -> Portfolio:
        portfolio = Portfolio.new(name, dict.fromkeys(self.members, 1.0), rules)
        portfolio.intraday = self.origin or IntradayOrigin(newest, last_on_time=newest)
        portfolio.capacity = self.capacity
        # The revisions of older periods were forgotten, so those periods cannot be published again.
        portfolio.observations.start = portfolio.intraday.period - rules.window
        for period, sums in self.periods.items():
            for farm_id, powers in sums.members.items():
                portfolio.observations.take(Observed(farm_id, period, *powers), self.capacity)
            portfolio.observations.revisions[period] = sums.revision
        if baseline := checkpoint.restore_learner(name, rules, self.learner).models.get(BASELINE):
            portfolio.persistence.state.by_step[: baseline.state.steps] = baseline.state.by_step[: rules.steps]
        if self.day_ahead:
            _, portfolio.revisions = checkpoint.load_recent(
                name, rules, checkpoint.Checkpoint(*self.day_ahead.sections)
            )
        return portfolio


class EarlierPortfolios(msgspec.Struct):
    """The fields that they had in the first section of their fleet's checkpoint."""

    portfolios: dict[str, _Portfolio]
    members: dict[str, tuple[int, float, float, list[float]]]  # Each one's newest period, power, capacity and medians.
    newest: int
    former_portfolios: list[str] = []

    @property
    def ids_in_use(self) -> set[str]:
        return {*self.portfolios, *self.former_portfolios}

    def upgraded(self, rules: Rules) -> Portfolios:
        history = Portfolios.new(rules).history
        for farm_id, (period, power, capacity, medians) in self.members.items():
            quantiles, reading = usual_quantiles(np.array(medians), capacity), power / capacity if capacity else 0.0
            history.held.put(MemberForecast(farm_id, FLEET, period, 0, 0, capacity, False, 0, quantiles, reading))
        for day_ahead in filter(None, (each.day_ahead for each in self.portfolios.values())):
            for means in day_ahead.newest.values():
                history.held.put(means.with_quantiles())
        by_id = {name: each.upgraded(name, rules, self.newest) for name, each in self.portfolios.items()}
        return Portfolios(rules, history, by_id)


def drop_rows(refiner: Refiner, portfolio_ids: set[str]) -> Refiner:
    """The model `fleet` without the rows that it had for portfolios. None of those was ever a neighbour."""
    is_farm = np.array([name not in portfolio_ids for name in refiner.ids], bool)
    arrays = Arrays._make(array[is_farm] for array in refiner.arrays)
    arrays.neighbours[:] = np.append(is_farm.cumsum() - 1, -1)[arrays.neighbours]
    ids = [name for name in refiner.ids if name not in portfolio_ids]
    return Refiner(refiner.rules, arrays, ids, refiner.levels[is_farm], refiner.newest, refiner.rounds)
