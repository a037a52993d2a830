"""One fleet. It takes its farms' reports a period at a time, and forecasts for them and for its portfolios."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from galecast.farm.flags import OUTAGE
from galecast.farm.rules import Rules
from galecast.fleet.events import (
    MISLEADING,
    BaseForecast,
    FarmReport,
    FleetOutput,
    Issue,
    MemberForecast,
    Observed,
    at_knots,
)
from galecast.fleet.portfolios.portfolios import Portfolios
from galecast.fleet.refiner import OwnForecasts, Refiner
from galecast_models.names import FLEET
from galecast_models.quantile.knots import KNOTS

LARGEST_MW = 1e15  # Anything larger is treated as if it were not finite, so that no sum can overflow.


@dataclass
class Fleet:
    """Farms that learn from each other, and the portfolios that are made of them."""

    rules: Rules
    refiner: Refiner
    portfolios: Portfolios
    observed: dict[str, tuple[int, float]] = field(default_factory=dict)  # Each farm's newest period, and its power.

    @classmethod
    def new(cls, rules: Rules) -> "Fleet":
        return cls(rules, Refiner.new(rules), Portfolios.new(rules))

    def apply(self, period: int, reports: Sequence[FarmReport], output: FleetOutput) -> None:
        """Take one round's reports, in the order that each farm made them. A round may come again, with late ones."""
        reports = [report for report in reports if report.farm_id not in self.portfolios.by_id]
        if of_members := [each for each in reports if isinstance(each, MemberForecast) and each.capacity < LARGEST_MW]:
            self.portfolios.take_forecasts(of_members, output)
        observations = [each for each in reports if isinstance(each, Observed) and _is_finite(each)]
        for each in observations:
            if period > self.observed.get(each.farm_id, (0, 0.0))[0]:
                self.observed[each.farm_id] = period, each.corrected
        for number, forecasts in enumerate(_in_turns([each for each in reports if isinstance(each, BaseForecast)])):
            if number == 0:
                self.refiner.begin_round(period, len(forecasts))
            self._forecast_farms(period, forecasts, output)
            if number == 0:
                self.portfolios.forecast_intraday(forecasts, output)
        self.portfolios.observe(observations, output)

    def learn_as(self, rebuilt: "Fleet") -> None:
        """Take what a rebuild has learned, and keep what says which messages have gone out."""
        self.refiner = rebuilt.refiner
        self.portfolios.learn_as(rebuilt.portfolios)

    def _forecast_farms(self, period: int, forecasts: list[BaseForecast], output: FleetOutput) -> None:
        """Refine these farms' forecasts. One that is flagged, or behind most of the fleet, gets its own back."""
        steps = b"".join(each.quantiles_for(self.rules.steps) for each in forecasts)
        quantiles = np.frombuffer(steps, "<f4").reshape(len(forecasts), -1, KNOTS)
        capacity = np.array([each.capacity for each in forecasts])
        is_finite = (abs(quantiles) < LARGEST_MW).all(axis=(1, 2)) & (abs(capacity) < LARGEST_MW)
        if not is_finite.all():
            forecasts = [each for each, keep in zip(forecasts, is_finite, strict=True) if keep]
            quantiles, capacity = quantiles[is_finite], capacity[is_finite]
        if not forecasts:
            return
        ids = [each.farm_id for each in forecasts]
        rows = np.array([(each.revision, each.issued_at, each.warming_up, each.flags) for each in forecasts])
        revision, issued_at, warming_up, flags = rows.T
        observed_in, power = np.array([self.observed.get(farm_id, (0, 0.0)) for farm_id in ids]).T
        believed = (flags & MISLEADING == 0) & (observed_in == period)
        # An outage is no weather, so it must teach neither the farm nor its neighbours.
        usable = believed & (flags & OUTAGE == 0) & (capacity > 0) & (not self.refiner.has_passed(period))
        values = self.refiner.refine(period, OwnForecasts(ids, power, capacity, quantiles, usable))
        if of_believed := [each for each, keep in zip(forecasts, believed.tolist(), strict=True) if keep]:
            refined = at_knots(values[believed], self.rules.levels).astype(float)
            self.portfolios.learn_round(of_believed, power[believed], refined)
        latest = np.full(len(ids), issued_at.max())
        output.issues.append(Issue(FLEET, period, ids, revision, latest, capacity, warming_up != 0, flags, values))


def _is_finite(observed: Observed) -> bool:
    return (
        abs(observed.metered) < LARGEST_MW
        and abs(observed.corrected) < LARGEST_MW
        and not observed.capacity > LARGEST_MW
    )


def _in_turns(forecasts: list[BaseForecast]) -> list[list[BaseForecast]]:
    """Every farm's first forecast, then every farm's second, and so on. Each list is in order of farm."""
    by_farm = defaultdict(list)
    for each in forecasts:
        by_farm[each.farm_id].append(each)
    in_order = [by_farm[farm_id] for farm_id in sorted(by_farm)]
    count = max(map(len, in_order), default=0)
    return [[of_farm[turn] for of_farm in in_order if turn < len(of_farm)] for turn in range(count)]
