"""The model `fleet` for a fleet's farms: their rows of state, their neighbours and their rounds."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.farm.learning.farm_model import to_megawatts
from galecast.farm.rules import Rules
from galecast.fleet import neighbours
from galecast.fleet.neighbours import CHOOSE_EVERY, HISTORY_PERIODS
from galecast_models.base import MASSES, Floats, Ints, Singles
from galecast_models.quantile import knots
from galecast_models.quantile.fleet import model, ridge, state
from galecast_models.quantile.refine import MIDDLE

log = logging.getLogger(__name__)


class OwnForecasts(NamedTuple):
    """The forecasts to refine, from one origin, with a row for each farm."""

    ids: list[str]
    power: Floats  # At the origin, in MW.
    capacity: Floats
    quantiles: Singles  # In MW, by step and knot.
    usable: NDArray[np.bool_]  # The others are passed on as they are, teach nothing, and are hidden from neighbours.


@dataclass
class Refiner:
    """The model `fleet`: it refines each farm's own forecast with what its neighbours have just read."""

    rules: Rules
    arrays: state.Arrays
    ids: list[str] = field(default_factory=list)  # The farm in each row of the arrays.
    # Each row's recent levels, in a ring by period. Neighbours are chosen by these.
    levels: Floats = field(default_factory=lambda: np.zeros((0, HISTORY_PERIODS)))
    newest: int = 0  # The period of the newest round.
    rounds: int = 0

    @classmethod
    def new(cls, rules: Rules) -> "Refiner":
        return cls(rules, state.start([], rules.steps))

    def __post_init__(self) -> None:
        self._index()

    def _index(self) -> None:
        self._rows = {name: row for row, name in enumerate(self.ids)}

    def _start_afresh(self, row: int) -> None:
        for array, fresh in zip(self.arrays, state.start([self.ids[row]], self.rules.steps), strict=True):
            array[row] = fresh[0]
        neighbours.fill(self.arrays)

    def _rows_of(self, names: Sequence[str]) -> Ints:
        """The rows of these farms. One that is new gets a row."""
        if new := [name for name in names if name not in self._rows]:
            self.ids += new
            more = state.start(new, self.rules.steps)
            self.arrays = state.Arrays._make(map(np.concatenate, zip(self.arrays, more, strict=True)))
            self.levels = np.concatenate((self.levels, np.full((len(new), HISTORY_PERIODS), np.nan)))
            self._index()
            neighbours.fill(self.arrays)
        return np.array([self._rows[name] for name in names], np.int64)

    @property
    def _tracks(self) -> NDArray[np.void]:
        return self.arrays.tracks.view(state.Track)[:, 0]

    def has_passed(self, period: int) -> bool:
        """Whether most of the farms have had a later period, so that their readings for this one are gone."""
        return bool(2 * np.count_nonzero(self._tracks["period"] > period) > len(self.ids))

    def begin_round(self, period: int, farms: int) -> None:
        """Move on to a new period, from which this many farms have a forecast. Now and then, choose neighbours."""
        # One farm that leaps days ahead of the rest would wipe the ring, and stop the rounds until they caught up.
        leaps_alone = farms == 1 < len(self.ids) and period > self.newest + 2 * self.rules.periods_per_day
        if period <= self.newest or leaps_alone:
            return
        skipped = np.arange(max(self.newest + 1, period - HISTORY_PERIODS + 1), period + 1)
        self.levels[:, skipped % HISTORY_PERIODS] = np.nan
        self.newest, self.rounds = period, self.rounds + 1
        if self.rounds % CHOOSE_EVERY == 0:
            in_order = np.roll(self.levels, -(period + 1), axis=1)
            neighbours.choose(self.arrays, in_order, self.rules.periods_per_day)

    def refine(self, period: int, own: OwnForecasts) -> Floats:
        """Learn from these readings, and return the values to publish for each, in MW.

        A row that reaches a number that is not finite starts afresh, and gets its own forecast back.
        """
        rows, refined = self._rows_of(own.ids), own.usable.copy()
        shares = (own.quantiles / np.maximum(own.capacity, 1e-9)[:, None, None]).clip(0, 1)
        values = np.empty((len(rows), self.rules.steps, len(self.rules.levels) + MASSES))
        if own.usable.any():
            # Neighbours see a farm only through its track, so a broken track must be gone before they look.
            self._discard_broken(np.flatnonzero(~np.isfinite(self.arrays.tracks).all(axis=1)))
            values[own.usable] = self._run_model(period, rows, shares, own)
            refined[own.usable] = np.isfinite(values[own.usable].sum(axis=(1, 2)))
            self._discard_broken(rows[own.usable & ~refined])
        if not refined.all():
            unrefined = values[~refined]
            knots.write_all(shares[~refined], self.rules.z, unrefined)
            values[~refined] = unrefined
        to_megawatts(values, own.capacity)
        return values

    def _run_model(self, period: int, rows: Ints, shares: Floats, own: OwnForecasts) -> Floats:
        """The refined forecasts of the usable rows, as shares of capacity."""
        rules, tracks, usable = self.rules, self.arrays.tracks, own.usable
        rows, power, capacity, shares = rows[usable], own.power[usable], own.capacity[usable], shares[usable]
        ridge.follow(tracks, rows, period, power / capacity, shares[:, :, MIDDLE].copy())
        if self.newest - HISTORY_PERIODS < period <= self.newest:
            self.levels[rows, period % HISTORY_PERIODS] = self._tracks["level"][rows]
        current = tracks[self._tracks["period"] == period]
        mean = current.sum(axis=0) / max(len(current), 1)
        given = rows, power, capacity, shares
        model.update(self.arrays[:], mean, period, float(rules.periods_per_day), given)
        return model.predict(self.arrays[:], rows, period, rules.z)

    def _discard_broken(self, rows: Ints) -> None:
        for row in rows.tolist():
            log.error("The fleet's model of %r reached a number that is not finite, and starts afresh.", self.ids[row])
            self._start_afresh(row)

    def reliance(self) -> list[tuple[str, str, float]]:
        """Rows for the view `neighbours`: a farm, one of its neighbours, and that neighbour's share."""
        return [
            (name, self.ids[neighbour], share)
            for row, name in enumerate(self.ids)
            for neighbour, share in zip(
                self.arrays.neighbours[row], state.reliance(self.arrays, row).tolist(), strict=True
            )
            if share > 0
        ]
