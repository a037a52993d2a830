"""A portfolio's day-ahead forecast.

The sum of its members' means is taken as a power outlook for the whole, and the day-ahead model learns how far the sum
of their readings lies from that. So the range is that of the sum, however alike the members' errors are.
"""

import logging
import math
from dataclasses import dataclass, field, replace

import numpy as np

from galecast.farm.events import Event, Forecasts, OutlookRun, Reading
from galecast.farm.farm import Farm
from galecast.farm.flags import MEMBER_MISSING
from galecast.farm.forecasting.day_ahead import with_baseline
from galecast.farm.learning.farm_model import NumericalFailure
from galecast.farm.recording.outlooks import Run
from galecast.farm.rules import Rules
from galecast.fleet.events import DayAheadReport
from galecast_models.base import Floats

SOURCE = "members"

log = logging.getLogger(__name__)


def day_ahead_rules(rules: Rules) -> Rules:
    """The rules of a portfolio's day-ahead model. It needs no recent reading, since its members have used theirs."""
    return replace(rules, models=(), day_ahead_is_metered=False, issues_current=False)


@dataclass
class PortfolioDayAhead:
    """The day-ahead model of one portfolio, and each member's newest forecast."""

    farm: Farm
    newest: dict[str, DayAheadReport] = field(default_factory=dict)
    capacity: float = math.nan

    @classmethod
    def new(cls, portfolio_id: str, rules: Rules) -> "PortfolioDayAhead":
        return cls(Farm(portfolio_id, day_ahead_rules(rules)))

    def observe(self, period: int, revision: int, power: float) -> None:
        """Learn the members' total for a period."""
        self._apply(Reading(period, revision, 0, power, self.capacity))

    def forecast(self, arrived: list[DayAheadReport], capacities: dict[str, float]) -> list[Forecasts]:
        """Take some members' forecasts from one origin, and return the portfolio's, unless they are old or repeats.

        `capacities` has every member, with its capacity as far as its readings show that.
        """
        fresh = [report for report in arrived if self._take(report)]
        if not fresh or not (rules := self.farm.rules).day_ahead_steps:
            return []
        origin = fresh[0].period
        reports = [each for each in self.newest.values() if 0 <= origin - each.period < len(each.means) // 4]
        of_reports = sum(each.capacity for each in reports)
        missing = capacities.keys() - {each.farm_id for each in reports}
        self.capacity = round(of_reports + sum(capacities[farm_id] for farm_id in sorted(missing)), 3)
        # A member that has no forecast is taken to run like the others.
        total = (
            sum(_means_from(each, origin, rules.day_ahead_steps) for each in reports)
            * self.capacity
            / (of_reports or 1)
        )
        values = np.column_stack((total, np.full(rules.day_ahead_steps, np.nan))).astype("<f4").tobytes()
        run = Run((origin + 1) * rules.period_seconds, origin + 1, values)
        if not (
            self._apply(OutlookRun(origin, 0, SOURCE, True, run))
            and (made := with_baseline(self.farm, origin, self.capacity))
        ):
            return []
        flags = np.bitwise_or.reduce(
            [MEMBER_MISSING * bool(missing), *made[0].flags, *(each.flags for each in reports)]
        )
        issued_at = np.array([max(each.issued_at for each in fresh)])
        day_ahead, *baseline = self.farm.revisions.number_day_ahead(made, issued_at)
        is_warming_up = day_ahead.warming_up | any(each.warming_up for each in reports)
        return [day_ahead._replace(flags=np.array([flags]), warming_up=is_warming_up), *baseline]

    def _take(self, report: DayAheadReport) -> bool:
        """Keep a member's forecast if it is its newest. Returns whether it is."""
        old = self.newest.get(report.farm_id)
        if is_newer := not old or (report.period, report.revision) > (old.period, old.revision):
            self.newest = dict(sorted((self.newest | {report.farm_id: report}).items()))
        return is_newer

    def _apply(self, event: Event) -> bool:
        """Give the model an event. Returns whether it was taken."""
        try:
            return not self.farm.apply([event], publish=False).refused
        except NumericalFailure as error:
            log.error("The portfolio %r learns its day-ahead forecast again from now on: %s.", self.farm.farm_id, error)
            self.farm = Farm(self.farm.farm_id, self.farm.rules)
            return False


def _means_from(report: DayAheadReport, origin: int, steps: int) -> Floats:
    """A member's means for the steps from an origin that may be later than its own. Its last stands for any beyond."""
    means = np.frombuffer(report.means, "<f4").astype(float)
    return means[np.minimum(np.arange(steps) + origin - report.period, len(means) - 1)]
