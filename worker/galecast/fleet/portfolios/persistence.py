"""The baseline `persistence` of a portfolio, which its intraday skill is measured against."""

from dataclasses import dataclass, field

import numpy as np

from galecast.farm.rules import Rules
from galecast.fleet.portfolios.members import Members
from galecast_models.base import Floats, NewReadings, Series, State
from galecast_models.paper.persistence import PERSISTENCE


@dataclass
class Persistence:
    """The model's state for a portfolio's total, and the last few totals that every member had a reading in."""

    state: State
    totals: list[tuple[int, float]] = field(default_factory=list)  # Each is a period, and a share of capacity.

    def forecast(self, members: Members, rules: Rules) -> Floats:
        """Learn the total at an origin, and forecast from it, as shares of capacity.

        A silent member counts with its last reading, and then nothing is learned.
        """
        known = [(each, mw) for each, mw in zip(members.forecasts, members.megawatts.tolist(), strict=True) if each]
        share = sum(each.reading * mw for each, mw in known) / (sum(mw for _, mw in known) or 1.0)
        totals = [*(each for each in self.totals if each[0] < members.origin), (members.origin, share)]
        periods, shares = map(np.array, zip(*totals, strict=True))
        series = Series(periods, shares, np.ones(len(totals)), float(rules.periods_per_day))
        is_whole = all(each and each.period == members.origin for each in members.forecasts)
        if is_whole and len(totals) > len(self.totals):
            PERSISTENCE.update(self.state, NewReadings(series, len(totals) - 1))
            self.totals = totals[-rules.steps :]
        return PERSISTENCE.predict(self.state, series, rules.z)
