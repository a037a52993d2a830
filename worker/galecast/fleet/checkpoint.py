"""A fleet as stored bytes. It has sections, as a farm's checkpoint does, since a large one is 0.25 GB or more.

After the first section come the model `fleet`, each model's past errors, the held forecasts, and the portfolios.
"""

from collections.abc import Iterator
from itertools import chain

import msgspec
import numpy as np
from numpy.typing import NDArray

from galecast.farm.checkpoint import CorruptCheckpoint, refuse_newer, seal, unseal
from galecast.farm.forecasting.issuing import Revisions
from galecast.farm.rules import Rules
from galecast.fleet.earlier_portfolios import EarlierPortfolios, drop_rows
from galecast.fleet.events import MemberForecast
from galecast.fleet.fleet import Fleet
from galecast.fleet.membership import Shares
from galecast.fleet.neighbours import HISTORY_PERIODS
from galecast.fleet.portfolios.members import HeldForecasts
from galecast.fleet.portfolios.observations import COLUMNS, MemberObservations
from galecast.fleet.portfolios.past_errors import PastErrors, Sample
from galecast.fleet.portfolios.portfolio import DailyFits, IntradayOrigin, MemberHistory, Portfolio
from galecast.fleet.portfolios.portfolios import Portfolios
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

    def copy_into(self, array: NDArray[np.generic]) -> None:
        """Copy as much of a stored array as fits, so that a change of GALECAST_STEPS keeps what was learned."""
        both = tuple(slice(min(sizes)) for sizes in zip(self.shape, array.shape, strict=True))
        array[both] = np.frombuffer(self.data, self.kind).reshape(self.shape)[both]


class _Portfolio(msgspec.Struct):
    shares: Shares
    start: int
    observations: dict[int, bytes]
    observation_revisions: dict[int, int]
    persistence: _Array
    totals: list[tuple[int, float]]
    intraday: IntradayOrigin
    revisions: Revisions
    fits: dict[str, DailyFits]
    capacity: float


class _Contents(msgspec.Struct):
    """What the sections after those of the model `fleet` hold."""

    past_errors: dict[str, list[str]]  # Each model's farms.
    held: int  # How many lists of forecasts.
    portfolio_ids: list[str]


class _Fleet(msgspec.Struct):
    ids: list[str]
    steps: int
    observed: dict[str, float]
    newest: int
    rounds: int
    version: int = 1  # Of the arrays.
    observed_in: dict[str, int] = {}  # The period of each of `observed`, if that is not `newest`.
    contents: _Contents | None = None  # Up to release 0.2.0, this section also held EarlierPortfolios.


def _in_sections(count: int) -> Iterator[slice]:
    return (slice(at, at + FARMS_IN_A_SECTION) for at in range(0, count, FARMS_IN_A_SECTION))


def dump(fleet: Fleet) -> Iterator[bytes]:
    refiner, history, portfolios = fleet.refiner, fleet.portfolios.history, fleet.portfolios.by_id
    held = list(history.held.by_key.values())
    yield seal(
        _Fleet(
            ids=refiner.ids,
            steps=fleet.rules.steps,
            observed={name: power for name, (_, power) in fleet.observed.items()},
            newest=refiner.newest,
            rounds=refiner.rounds,
            version=state.VERSION,
            observed_in={name: period for name, (period, _) in fleet.observed.items() if period != refiner.newest},
            contents=_Contents(
                {model: each.ids for model, each in history.past_errors.items()}, len(held), [*portfolios]
            ),
        )
    )
    for rows in _in_sections(len(refiner.ids)):
        yield seal([_Array.of(array[rows]) for array in (*refiner.arrays, refiner.levels)])
    for past_errors in history.past_errors.values():
        yield from (seal(past_errors.samples[rows].tobytes()) for rows in _in_sections(len(past_errors.ids)))
    yield from (seal(held[rows]) for rows in _in_sections(len(held)))
    yield from map(seal, map(_stored_portfolio, portfolios.values()))


def _stored_portfolio(portfolio: Portfolio) -> _Portfolio:
    observations = portfolio.observations
    return _Portfolio(
        shares=observations.shares,
        start=observations.start,
        observations={period: members.astype("<f8").tobytes() for period, members in observations.by_period.items()},
        observation_revisions=observations.revisions,
        persistence=_Array.of(portfolio.persistence.state.by_step),
        totals=portfolio.persistence.totals,
        intraday=portfolio.intraday,
        revisions=portfolio.revisions,
        fits=portfolio.fits,
        capacity=portfolio.capacity,
    )


def load(fleet_id: str, rules: Rules, sections: Iterator[bytes]) -> Fleet:
    if (first := next(sections, None)) is None:
        return Fleet.new(rules)
    stored = unseal(fleet_id, first, _Fleet)
    refiner = _load_refiner(fleet_id, rules, stored, sections)
    if stored.contents:
        portfolios = _load_portfolios(fleet_id, rules, stored.contents, sections)
    else:
        earlier = unseal(fleet_id, first, EarlierPortfolios)
        portfolios, refiner = earlier.upgraded(rules), drop_rows(refiner, earlier.ids_in_use)
    observed = {name: (stored.observed_in.get(name, stored.newest), power) for name, power in stored.observed.items()}
    return Fleet(rules, refiner, portfolios, observed)


def _load_refiner(fleet_id: str, rules: Rules, stored: _Fleet, sections: Iterator[bytes]) -> Refiner:
    refuse_newer(f"model state of the fleet {fleet_id!r}", stored.version, state.VERSION)
    if stored.version < state.VERSION:
        raise CorruptCheckpoint(f"its model has version {stored.version}, and this release's has {state.VERSION}")
    arrays, levels = state.start(stored.ids, rules.steps), np.empty((len(stored.ids), HISTORY_PERIODS))
    for rows in _in_sections(len(stored.ids)):
        for saved, array in zip(unseal(fleet_id, next(sections, None), list[_Array]), (*arrays, levels), strict=True):
            saved.copy_into(array[rows])
    if stored.steps != rules.steps:
        arrays.origins[:] = 0.0  # Their places in the ring have changed.
    return Refiner(rules, arrays, stored.ids, levels, stored.newest, stored.rounds)


def _load_portfolios(fleet_id: str, rules: Rules, contents: _Contents, sections: Iterator[bytes]) -> Portfolios:
    history = MemberHistory(HeldForecasts(), {})
    for model, farm_ids in contents.past_errors.items():
        past_errors = history.past_errors[model] = PastErrors(model, rules)
        past_errors.add_farms(farm_ids)
        for samples in (past_errors.samples[rows] for rows in _in_sections(len(farm_ids))):
            samples[:] = np.frombuffer(unseal(fleet_id, next(sections, None), bytes), Sample).reshape(samples.shape)
    for _ in _in_sections(contents.held):
        for forecast in chain(*unseal(fleet_id, next(sections, None), list[list[MemberForecast]])):
            history.held.put(forecast)
    stored = {name: unseal(fleet_id, next(sections, None), _Portfolio) for name in contents.portfolio_ids}
    return Portfolios(rules, history, {name: _restored_portfolio(name, rules, each) for name, each in stored.items()})


def _restored_portfolio(name: str, rules: Rules, stored: _Portfolio) -> Portfolio:
    by_period = {}
    for period, data in stored.observations.items():
        members = np.frombuffer(data, "<f8").reshape(len(stored.shares), -1)
        by_period[period] = np.pad(members, ((0, 0), (0, COLUMNS - members.shape[1])))  # Format 3 had fewer.
    observations = MemberObservations(name, stored.shares, stored.start, by_period, stored.observation_revisions)
    persistence = Portfolio.new(name, stored.shares, rules).persistence
    stored.persistence.copy_into(persistence.state.by_step)
    persistence.totals = stored.totals
    return Portfolio(rules, observations, persistence, stored.intraday, stored.revisions, stored.fits, stored.capacity)
