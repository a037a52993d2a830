"""A portfolio's observations: the sum of its members', once the last of those has come."""

import math
from dataclasses import dataclass, field

import numpy as np

from galecast.fleet.events import Observed, PortfolioObservation
from galecast.fleet.membership import Shares
from galecast_models.base import Floats

METERED, CORRECTED, CAPACITY, IS_LOWER_BOUND = range(4)
COLUMNS = 4


@dataclass
class MemberObservations:
    """The members' observations of the periods that can still be completed or revised."""

    portfolio_id: str
    shares: Shares
    start: int = 0  # The periods before this one are final.
    by_period: dict[int, Floats] = field(default_factory=dict)  # By member and column, and NaN until it has come.
    revisions: dict[int, int] = field(default_factory=dict)  # Those of the periods that have been published.

    def __post_init__(self) -> None:
        self._rows = {farm_id: row for row, farm_id in enumerate(self.shares)}
        self._shares = np.array(list(self.shares.values()))

    def take(self, observed: Observed, usual_capacity: float) -> PortfolioObservation | None:
        """Take a member's observation. Returns the portfolio's, if every member now has one and the sum is new.

        `usual_capacity` is for observations that release 0.2.0 passed on, which have none.
        """
        if (period := observed.period) < self.start:
            return None
        if (members := self.by_period.get(period)) is None:
            members = self.by_period[period] = np.full((len(self.shares), COLUMNS), np.nan)
        own = members[self._rows[observed.farm_id]]
        new = np.array([observed.metered, observed.corrected, observed.capacity, observed.is_lower_bound])
        is_repeat = (own == new)[[METERED, CORRECTED, IS_LOWER_BOUND]].all()
        own[:] = new
        if is_repeat or np.isnan(members[:, METERED]).any():
            return None
        revision = self.revisions[period] = self.revisions.get(period, -1) + 1
        metered, corrected, capacity = map(math.fsum, members.T[[METERED, CORRECTED, CAPACITY]] * self._shares)
        capacity = usual_capacity if math.isnan(capacity) else round(capacity, 3)
        megawatts = round(metered, 9), round(corrected, 9), capacity
        return PortfolioObservation(
            self.portfolio_id, period, revision, *megawatts, bool(members[:, IS_LOWER_BOUND].any())
        )

    def forget_before(self, period: int) -> None:
        if period > self.start:
            self.start = period
            self.by_period = {each: members for each, members in self.by_period.items() if each >= period}
            self.revisions = {each: revision for each, revision in self.revisions.items() if each >= period}
