"""One fleet. It takes its farms' reports a period at a time, and forecasts for them and for its portfolios."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from galecast.farm.flags import AWAITING_ACTIONS, FROZEN, IMPLAUSIBLE, MEMBER_MISSING
from galecast.farm.learner import NumericalFailure, to_megawatts
from galecast.farm.rules import Rules
from galecast.fleet import neighbours
from galecast.fleet.events import (
    BASE_MODEL,
    MODEL,
    BaseForecast,
    FleetOutput,
    Issue,
    Observed,
    Report,
    Singles,
    at_knots,
)
from galecast.fleet.neighbours import CHOOSE_EVERY, HISTORY_PERIODS
from galecast.fleet.portfolio import Member, Portfolio
from galecast_models.base import MASSES, Floats, Ints
from galecast_models.quantile import knots
from galecast_models.quantile.fleet import model, ridge, state
from galecast_models.quantile.knots import KNOTS
from galecast_models.quantile.refine import MIDDLE
from galecast_models.registry import BASELINE

MISLEADING = AWAITING_ACTIONS | FROZEN | IMPLAUSIBLE  # Such a reading is not the wind.
_NO_STATE = np.zeros(0), np.zeros((0, 0))


@dataclass
class Fleet:
    rules: Rules
    arrays: state.Arrays
    ids: list[str] = field(default_factory=list)  # Of each row of the arrays.
    levels: Floats = field(default_factory=lambda: np.zeros((0, HISTORY_PERIODS)))  # A ring, by period.
    portfolios: dict[str, Portfolio] = field(default_factory=dict)
    members: dict[str, Member] = field(default_factory=dict)
    observed: dict[str, float] = field(default_factory=dict)  # In the newest period.
    newest: int = 0
    rounds: int = 0

    @classmethod
    def new(cls, rules: Rules) -> "Fleet":
        return cls(rules, state.start([], rules.steps))

    def __post_init__(self) -> None:
        self._rows = {name: row for row, name in enumerate(self.ids)}
        self._index_portfolios()

    def set_portfolios(self, wanted: dict[str, tuple[str, ...]]) -> bool:
        """One whose members have changed is another series, and starts afresh. Returns whether anything changed."""
        before = {name: portfolio.members for name, portfolio in self.portfolios.items()}
        for name, members in wanted.items():
            if before.get(name) != members:
                self.portfolios[name] = Portfolio(name, members)
                self._join([name])
                for array, fresh in zip(self.arrays, state.start([name], self.rules.steps), strict=True):
                    array[self._rows[name]] = fresh[0]
        self.portfolios = {name: self.portfolios[name] for name in sorted(wanted)}
        self._index_portfolios()
        neighbours.fill(self.arrays, self._is_farm)
        return before != wanted

    def _index_portfolios(self) -> None:
        self._is_farm = np.array([name not in self.portfolios for name in self.ids], bool)
        self._holders: dict[str, list[Portfolio]] = {}
        for portfolio in self.portfolios.values():
            for name in portfolio.members:
                self._holders.setdefault(name, []).append(portfolio)

    def _join(self, names: Sequence[str]) -> Ints:
        if new := [name for name in names if name not in self._rows]:
            self._rows |= {name: len(self.ids) + i for i, name in enumerate(new)}
            self.ids += new
            more = state.start(new, self.rules.steps)
            self.arrays = state.Arrays._make(map(np.concatenate, zip(self.arrays, more, strict=True)))
            self.levels = np.concatenate((self.levels, np.full((len(new), HISTORY_PERIODS), np.nan)))
            self._index_portfolios()
            neighbours.fill(self.arrays, self._is_farm)
        return np.array([self._rows[name] for name in names], np.int64)

    def apply(self, period: int, reports: Sequence[Report], output: FleetOutput) -> None:
        """One period's reports, in the order that each farm made them. A period may come again, with late ones."""
        turns: list[dict[str, BaseForecast]] = [{}]
        first_observed: dict[str, float] = {}
        for report in reports:
            if isinstance(report, Observed):
                first_observed.setdefault(report.farm_id, report.corrected)
            elif report.farm_id not in self.portfolios:
                if report.farm_id in turns[-1]:
                    turns.append({})
                next(turn for turn in turns if report.farm_id not in turn)[report.farm_id] = report
        if is_round := period > self.newest and bool(turns[0]):
            self._begin(period)
        if period == self.newest:
            self.observed = first_observed | self.observed
        for number, turn in enumerate(filter(None, turns)):
            forecasts = [turn[name] for name in sorted(turn)]
            output.issues.append(self._forecast(period, forecasts))
            if is_round and number == 0:
                self._forecast_portfolios(period, forecasts, output)
        for report in reports:
            if isinstance(report, Observed) and period >= self.newest - self.rules.window:
                outcomes = (portfolio.observe(report) for portfolio in self._holders.get(report.farm_id, ()))
                output.outcomes.extend(filter(None, outcomes))

    def reliance(self) -> list[tuple[str, str, float]]:
        """Each farm or portfolio, a neighbour, and that one's share."""
        return [
            (name, self.ids[neighbour], share)
            for row, name in enumerate(self.ids)
            for neighbour, share in zip(
                self.arrays.neighbours[row], state.reliance(self.arrays, row).tolist(), strict=True
            )
            if share > 0
        ]

    def _begin(self, period: int) -> None:
        skipped = np.arange(max(self.newest + 1, period - HISTORY_PERIODS + 1), period + 1)
        self.levels[:, skipped % HISTORY_PERIODS] = np.nan
        self.newest, self.rounds, self.observed = period, self.rounds + 1, {}
        if self.rounds % CHOOSE_EVERY == 0:
            in_order = np.roll(self.levels, -(period + 1), axis=1)
            neighbours.choose(self.arrays, self._is_farm, in_order, self.rules.periods_per_day)
        for portfolio in self.portfolios.values():
            portfolio.forget_before(period - self.rules.window)

    def _forecast(self, period: int, forecasts: list[BaseForecast]) -> Issue:
        """A farm that is flagged, or is behind the rest, gets its own forecast back, and teaches nothing."""
        ids = [each.farm_id for each in forecasts]
        facts = np.array([(each.revision, each.issued_at, each.warming_up, each.flags) for each in forecasts])
        revision, issued_at, warming_up, flags = facts.T
        capacity = np.array([each.capacity for each in forecasts])
        power = np.array([self.observed.get(name, np.nan) if period == self.newest else np.nan for name in ids])
        steps = b"".join(each.quantiles_for(self.rules.steps) for each in forecasts)
        quantiles = np.frombuffer(steps, "<f4").reshape(len(ids), -1, KNOTS)
        usable = (flags & MISLEADING == 0) & (capacity > 0) & ~np.isnan(power)
        values, medians = self._refine(ids, power, capacity, quantiles, usable, np.full(quantiles.shape[:2], np.nan))
        for row, name in enumerate(ids) if self._holders else ():
            if usable[row] and name in self._holders:
                self.members[name] = Member(period, float(power[row]), float(capacity[row]), medians[row])
        latest = np.full(len(ids), issued_at.max())
        return Issue(MODEL, period, ids, revision, latest, capacity, warming_up.astype(bool), flags, values)

    def _refine(
        self, ids: list[str], power: Floats, capacity: Floats, quantiles: Singles, usable: Ints, members: Floats
    ) -> tuple[Floats, Floats]:
        """The values to publish, and the medians, in MW."""
        rules, period, rows = self.rules, self.newest, self._join(ids)
        shares = (quantiles / np.maximum(capacity, 1e-9)[:, None, None]).clip(0, 1)
        values = np.empty((len(ids), rules.steps, len(rules.levels) + MASSES))
        if not usable.all():
            knots.write_all(shares, rules.z, values)
        if usable.any():
            rows, size, tracks = rows[usable], capacity[usable], self.arrays.tracks
            ridge.follow(tracks, rows, period, power[usable] / size, shares[usable, :, MIDDLE].copy())
            named = tracks.view(state.Track)[:, 0]
            self.levels[rows, period % HISTORY_PERIODS] = named["level"][rows]
            current = tracks[(named["period"] == period) & self._is_farm]
            mean, refined = current.sum(axis=0) / max(len(current), 1), values[usable]
            given = rows, power[usable], size, shares[usable], members[usable]
            model.run(self.arrays[:], mean, period, float(rules.periods_per_day), given, rules.z, refined)
            values[usable] = refined
        if not to_megawatts(*_NO_STATE, values, capacity):
            raise NumericalFailure(MODEL)
        return values, at_knots(values, rules.levels)[..., MIDDLE].astype(float)

    def _forecast_portfolios(self, period: int, forecasts: list[BaseForecast], output: FleetOutput) -> None:
        results = {name: each.forecast(self.rules, period, self.members) for name, each in self.portfolios.items()}
        if not (found := {name: result for name, result in results.items() if result}):
            return
        ids, (power, medians, issued) = list(found), zip(*found.values(), strict=True)
        values, warming_up, flags = map(np.concatenate, zip(*(each[BASE_MODEL] for each in issued), strict=True))
        capacity = np.array([self.portfolios[name].capacity for name in ids])
        members = (np.array(medians) / np.maximum(capacity, 1e-9)[:, None]).clip(0, 1)
        usable = (flags & MISLEADING == 0) & (capacity > 0)
        quantiles = at_knots(values, self.rules.levels)
        values, _ = self._refine(ids, np.array(power), capacity, quantiles, usable, members)
        # What is doubtful in a member is doubtful in the sum.
        for forecast in (forecast for forecast in forecasts if forecast.flags):
            for portfolio in self._holders.get(forecast.farm_id, ()):
                if portfolio.portfolio_id in found:
                    flags[ids.index(portfolio.portfolio_id)] |= forecast.flags & ~MEMBER_MISSING
        revision, latest = np.zeros(len(ids), np.int64), np.full(len(ids), max(each.issued_at for each in forecasts))
        output.issues.append(Issue(MODEL, period, ids, revision, latest, capacity, warming_up, flags, values))
        baseline, warming_up, _ = map(np.concatenate, zip(*(each[BASELINE] for each in issued), strict=True))
        output.issues.append(Issue(BASELINE, period, ids, revision, latest, capacity, warming_up, flags, baseline))
