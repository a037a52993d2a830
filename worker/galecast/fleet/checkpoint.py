"""A fleet as stored bytes. It has sections, as a farm's checkpoint does, since a large one is 0.25 GB or more."""

import math
from collections.abc import Iterator

import msgspec
import numpy as np
from numpy.typing import NDArray

from galecast.farm import checkpoint as farm_checkpoint
from galecast.farm.checkpoint import (
    CorruptCheckpoint,
    StoredLearner,
    refuse_newer,
    restore_learner,
    seal,
    stored_learner,
    unseal,
)
from galecast.farm.events import Forecasts, Reading
from galecast.farm.farm import Farm
from galecast.farm.forecasting.issuing import Revisions
from galecast.farm.recording.readings import METERED, PERIOD
from galecast.farm.rules import Rules
from galecast.fleet.current import PortfolioCurrent
from galecast.fleet.day_ahead import PortfolioDayAhead, day_ahead_rules
from galecast.fleet.events import DayAheadReport
from galecast.fleet.fleet import Fleet
from galecast.fleet.members import Member
from galecast.fleet.neighbours import HISTORY_PERIODS
from galecast.fleet.portfolio import Origin, Portfolio, Sums, portfolio_rules
from galecast.fleet.refiner import Refiner
from galecast_models.quantile.fleet import state

FARMS_IN_A_SECTION = 25  # This is part of the format.


class _Array(msgspec.Struct, array_like=True):
    kind: str
    shape: list[int]
    data: memoryview

    @classmethod
    def of(cls, array: NDArray[np.generic]) -> "_Array":
        return cls(array.dtype.str, list(array.shape), np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)

    def whole(self) -> NDArray[np.generic]:
        return np.frombuffer(self.data, self.kind).reshape(self.shape).copy()

    def copy_into(self, array: NDArray[np.generic]) -> None:
        """Copy as much of a stored array as fits, so that a change of GALECAST_STEPS keeps what was learned."""
        both = tuple(slice(min(sizes)) for sizes in zip(self.shape, array.shape, strict=True))
        array[both] = np.frombuffer(self.data, self.kind).reshape(self.shape)[both]


class _DayAhead(msgspec.Struct):
    sections: list[bytes | None]  # Those of a farm's checkpoint, and then its runs.
    runs: list[tuple[tuple[str, int], bytes | None]]
    newest: dict[str, DayAheadReport]
    capacity: float


class _Portfolio(msgspec.Struct):
    members: tuple[str, ...]
    learner: StoredLearner
    periods: dict[int, Sums]
    capacity: float
    # Release d140d51 stored neither of these. Its learner had learned every period, up to the fleet's newest.
    totals: list[tuple[int, float]] = []  # The periods since `learner`, each with its power.
    origin: Origin | None = None
    day_ahead: _DayAhead | None = None
    newest: dict[str, list[_Array]] = {}  # The columns of its newest forecast by each model.
    revisions: Revisions = msgspec.field(default_factory=Revisions)


class _Fleet(msgspec.Struct):
    ids: list[str]
    steps: int
    portfolios: dict[str, _Portfolio]
    members: dict[str, tuple[int, float, float, list[float]]]
    observed: dict[str, float]
    newest: int
    rounds: int
    version: int = 1  # Of the arrays.
    observed_in: dict[str, int] = {}  # The period of each of `observed`, if that is not `newest`.
    former_portfolios: list[str] = []


def dump(fleet: Fleet) -> Iterator[bytes]:
    refiner = fleet.refiner
    yield seal(
        _Fleet(
            ids=refiner.ids,
            steps=fleet.rules.steps,
            portfolios={name: _stored_portfolio(each) for name, each in fleet.portfolios.items()},
            members={name: (m.period, m.power, m.capacity, m.medians.tolist()) for name, m in fleet.members.items()},
            observed={name: power for name, (_, power) in fleet.observed.items()},
            newest=refiner.newest,
            rounds=refiner.rounds,
            version=state.VERSION,
            observed_in={name: period for name, (period, _) in fleet.observed.items() if period != refiner.newest},
            former_portfolios=sorted(refiner.portfolio_ids - fleet.portfolios.keys()),
        )
    )
    for at in range(0, len(refiner.ids), FARMS_IN_A_SECTION):
        yield seal([_Array.of(array[at : at + FARMS_IN_A_SECTION]) for array in (*refiner.arrays, refiner.levels)])


def _stored_portfolio(portfolio: Portfolio) -> _Portfolio:
    farm = portfolio.farm
    learner = stored_learner(farm.base, farm.rules)
    totals = [(int(period), power) for period, power in farm.window.rows[:, [PERIOD, METERED]].tolist()]
    stored = _Portfolio(portfolio.members, learner, portfolio.periods, portfolio.capacity, totals, portfolio.origin)
    stored.newest = {model: list(map(_Array.of, each[1:])) for model, each in portfolio.current.newest.items()}
    stored.revisions = portfolio.current.revisions
    if day_ahead := portfolio.day_ahead:
        whole = farm_checkpoint.dump_whole(day_ahead.farm)
        stored.day_ahead = _DayAhead(list(whole[:-1]), list(whole.runs.items()), day_ahead.newest, day_ahead.capacity)
    return stored


def load(fleet_id: str, rules: Rules, sections: Iterator[bytes]) -> Fleet:
    if (first := next(sections, None)) is None:
        return Fleet.new(rules)
    stored = unseal(fleet_id, first, _Fleet)
    refuse_newer(f"model state of the fleet {fleet_id!r}", stored.version, state.VERSION)
    if stored.version < state.VERSION:
        raise CorruptCheckpoint(f"its model has version {stored.version}, and this release's has {state.VERSION}")
    arrays, levels = state.start(stored.ids, rules.steps), np.empty((len(stored.ids), HISTORY_PERIODS))
    for at in range(0, len(stored.ids), FARMS_IN_A_SECTION):
        for saved, array in zip(unseal(fleet_id, next(sections, None), list[_Array]), (*arrays, levels), strict=True):
            saved.copy_into(array[at:])
    if stored.steps != rules.steps:
        arrays.origins[:] = 0.0  # Their places in the ring have changed.
    portfolio_ids = {*stored.portfolios, *stored.former_portfolios}
    refiner = Refiner(rules, arrays, stored.ids, levels, portfolio_ids, stored.newest, stored.rounds)
    portfolios = {
        name: _restore_portfolio(name, each, rules, stored.newest) for name, each in stored.portfolios.items()
    }
    members = {
        name: Member(period, power, capacity, np.pad(medians, (0, rules.steps), "edge")[: rules.steps])
        for name, (period, power, capacity, medians) in stored.members.items()
    }
    observed = {name: (stored.observed_in.get(name, stored.newest), power) for name, power in stored.observed.items()}
    return Fleet(rules, refiner, portfolios, members, observed)


def _restore_portfolio(name: str, stored: _Portfolio, rules: Rules, newest: int) -> Portfolio:
    base = restore_learner(name, rules, stored.learner)
    if not stored.origin:
        base.end = newest + 1  # A period that is in the learner already cannot be revised, so the farm must refuse it.
    farm = Farm(name, portfolio_rules(rules), base)
    farm.apply([Reading(period, 0, 0, power, math.nan) for period, power in stored.totals], publish=False)
    origin = stored.origin or Origin(newest, last_on_time=newest)
    portfolio = Portfolio(stored.members, farm, origin, stored.periods, stored.capacity)
    kept = {model: Forecasts._make([model, *map(_Array.whole, columns)]) for model, columns in stored.newest.items()}
    portfolio.current = PortfolioCurrent(kept, stored.revisions)
    if day_ahead := stored.day_ahead:
        whole = farm_checkpoint.Checkpoint._make([*day_ahead.sections, dict(day_ahead.runs)])
        its_farm = farm_checkpoint.load(name, day_ahead_rules(rules), whole)
        portfolio.day_ahead = PortfolioDayAhead(its_farm, day_ahead.newest, day_ahead.capacity)
    return portfolio
