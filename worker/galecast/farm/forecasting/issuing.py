"""What a farm publishes for each change to its window. Nothing else decides when a forecast goes out."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from galecast.farm.events import Forecasts, Output
from galecast.farm.flags import IMPLAUSIBLE
from galecast.farm.forecasting import day_ahead, intraday
from galecast.farm.learning import shadow
from galecast.farm.learning.learner import Learned
from galecast.farm.recording import readings
from galecast.farm.recording.readings import PERIOD
from galecast.farm.recording.window import Cause, Change
from galecast.farm.rules import DAY_MS, Rules
from galecast_models.base import Ints

if TYPE_CHECKING:
    from galecast.farm.farm import Farm

COUNTED_ORIGINS = 100  # A day-ahead forecast from an origin before the newest so many starts again at revision 0.


@dataclass
class Revisions:
    """The revisions that a farm's newest forecasts went out with."""

    intraday: int = 0
    day_ahead: dict[int, int] = field(default_factory=dict)  # By origin.

    def number_day_ahead(self, forecasts: list[Forecasts], issued_at: Ints) -> list[Forecasts]:
        """A day-ahead forecast as its origin's next revision. Only the first has its baseline, which no run changes."""
        origin = int(forecasts[0].origin[0])
        revision = self.day_ahead[origin] = self.day_ahead.get(origin, -1) + 1
        if len(self.day_ahead) > COUNTED_ORIGINS:
            del self.day_ahead[min(self.day_ahead)]
        kept = forecasts[:1] if revision else forecasts
        return [each._replace(revision=np.array([revision]), issued_at=issued_at) for each in kept]


def issue(farm: "Farm", change: Change, learned: Learned | None) -> Output:
    """What a change makes due, once the farm has learned from it."""
    output = Output([], [], [])
    if (origin := change.day_ahead_origin) is not None and (made := day_ahead.with_baseline(farm, origin)):
        output.forecasts.extend(farm.revisions.number_day_ahead(made, change.arrivals))
    if learned and farm.rules.models:
        if len(change.rows):
            capacity = learned.capacity[learned.period.searchsorted(change.rows[:, PERIOD])]
            output.observations.append(readings.observations(change.rows, capacity, change.outlooks))
        output.forecasts.extend(_intraday(farm, change, learned))
    return output


def _intraday(farm: "Farm", change: Change, learned: Learned) -> list[Forecasts]:
    """Each new reading gets a forecast. Any other change gets the newest forecast again, as its next revision."""
    rules = farm.rules
    if change.cause is Cause.NEW_READINGS:
        due = intraday.with_outages(learned.forecasts, rules, learned.outages)
    else:
        due = intraday.from_newest(farm.head, rules)
    if change.curtailed is not None and farm.window.awaits_actions(change.curtailed):
        due = intraday.with_late_actions(farm, due, change.curtailed)
    issued = _stamped(due, rules, farm.revisions.intraday, change.arrivals)
    # A reading from the future must not cost the present period its forecast.
    if change.cause is Cause.LATE_READING and _is_present(farm, change.period, int(change.arrivals[0])):
        issued += _stamped(
            intraday.from_newest(farm.learner_before(change.period + 1), rules), rules, 0, change.arrivals
        )
    return issued


def _is_present(farm: "Farm", period: int, arrival: int) -> bool:
    """Whether a period is the newest that can be real, since the next reading's had not ended on its arrival."""
    period_ms = farm.rules.period_seconds * 1000
    following = readings.between(farm.window.rows, period + 1)[0, PERIOD]
    return bool(period * period_ms <= arrival < (following + 1) * period_ms)


def _stamped(forecasts: list[Forecasts], rules: Rules, revision: int, issued_at: Ints) -> list[Forecasts]:
    """Forecasts from the same origins, with their revision and times of issue."""
    # A reading from before its period began has a wrong time, as when summer time is labelled UTC.
    ahead = forecasts[0].origin * (rules.period_seconds * 1000) - issued_at
    early, revisions = IMPLAUSIBLE * ((ahead > 0) & (ahead < DAY_MS)), np.full(len(ahead), revision)
    stamped = [each._replace(revision=revisions, issued_at=issued_at, flags=each.flags | early) for each in forecasts]
    return shadow.without_withheld(stamped)
