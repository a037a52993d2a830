"""How far a farm believes its announced outages, once its readings have had their say."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.farm.events import NEVER, Forecasts
from galecast.farm.flags import OUTAGE, UNBELIEVED
from galecast.farm.recording.outages import Outages
from galecast.farm.rules import Rules
from galecast_models import outage
from galecast_models.base import PADDING, Floats, Ints, Series
from galecast_models.outage import CAPS, FALSE, SCALES, Belief

# Readings are scaled to the whole farm by what was believed at the start of a span of this length. So the sources can
# learn a span at once, although the belief depends on what they expect.
SPAN_SECONDS = 6 * 3600
FLAGGED_CHANGE, FLAGGED_OUT = 0.15, 0.5  # A forecast has the flag `outage` from these shares of capacity on.


class ExpectedOutages(NamedTuple):
    """The announced outages around each of some readings, less those that the readings have refuted."""

    unavailable: Floats  # Shares of capacity, by reading and by period, from PADDING before each to its last step.
    p_capped: Floats  # The chance that it caps export, and does not scale it.
    expected: Floats  # What the outlooks expect of the whole farm, by step. NaN where they have not said.
    flags: Ints

    @classmethod
    def of(cls, announced: Floats, chances: Floats, expected: Floats) -> "ExpectedOutages":
        """What is announced around each reading, weighed by the chance of each case at that reading."""
        is_refuted, unavailable = _is_refuted(chances), announced.copy()
        unavailable[is_refuted, :PADDING] = 0.0
        unavailable[is_refuted, PADDING:] = _without_present_outage(unavailable[is_refuted, PADDING:])
        return cls(unavailable, _chance_of_cap(chances), expected, _flags(unavailable))

    @classmethod
    def joined(cls, several: list["ExpectedOutages"]) -> "ExpectedOutages":
        return several[0] if len(several) == 1 else cls._make(map(np.concatenate, zip(*several, strict=True)))

    def last_row(self) -> "ExpectedOutages":
        return ExpectedOutages._make(column[-1:].copy() for column in self)

    def limit(self, expected: Floats) -> Floats:
        """What outlooks expect of the farm as it is: with each past period's outage, and then with the newest's."""
        unavailable = self.unavailable[:, np.minimum(np.arange(expected.shape[1]), PADDING)]
        p_capped, available = self.p_capped[:, None], 1 - unavailable
        limited = p_capped * np.minimum(expected, available) + (1 - p_capped) * expected * available
        return np.where(unavailable > 0, limited, expected)


class OutagesAhead(NamedTuple):
    """The announced outages in the steps from one origin, less any that the readings have refuted."""

    unavailable: Floats  # Shares of capacity, by step.
    p_real: float
    p_capped: float
    is_too_large: bool  # Whether a notice was left out, because it cannot be right.


@dataclass
class Availability:
    """What a farm's readings have shown of its announced outages."""

    belief: Floats = field(default_factory=outage.start)
    newest: int = NEVER  # The period of the newest reading in an announced outage.
    span: int = NEVER  # The number of that reading's span.
    chances: Floats = field(default_factory=outage.PRIOR.copy)  # The chance of each case when that span began.

    def copy(self) -> "Availability":
        return replace(self, belief=self.belief.copy())

    def of_whole_farm(self, rules: Rules, readings: Series, unavailable: Floats) -> Series:
        """Some readings of one span as the whole farm would have given them, and NaN for those that say too little."""
        if not unavailable.any():
            return readings
        if (span := int(spans(rules, readings.period)[0])) != self.span:
            belief, first = self.belief.view(Belief)[0], int(unavailable.nonzero()[0][0])
            is_new = first > 0 or outage.is_new(belief, unavailable[first])
            self.span, self.chances = span, belief["usual" if is_new else "present"].copy()
        whole = outage.of_whole_farm(self.chances, readings.period, readings.power / readings.capacity, unavailable)
        return readings._replace(power=np.where(unavailable > 0, whole * readings.capacity, readings.power))

    def update(self, rules: Rules, readings: Series, unavailable: Floats, expected: Floats | None) -> ExpectedOutages:
        """Weigh the notices by some readings. The other arrays begin PADDING periods before each reading."""
        expected = np.full(unavailable.shape, np.nan) if expected is None else expected[:, : unavailable.shape[1]]
        x, hours = readings.power / readings.capacity, rules.period_seconds / 3600
        chances = outage.update(self.belief, x, unavailable[:, PADDING].copy(), expected[:, PADDING].copy(), hours)
        self.newest = int(readings.period[unavailable[:, PADDING] > 0].max(initial=self.newest))
        return ExpectedOutages.of(unavailable, chances, expected[:, PADDING + 1 :].copy())

    def note_no_outage(self) -> None:
        """Learn that nothing is announced for the newest reading, so that no outage is under way."""
        outage.update(self.belief, np.zeros(1), np.zeros(1), np.full(1, np.nan), 0.0)

    def since_last_reading(self, unavailable: Floats) -> ExpectedOutages:
        """The outages around readings that cannot be believed, as changes from the last reading that could be."""
        belief, unavailable = self.belief.view(Belief)[0], unavailable.copy()
        unavailable[:, : PADDING + 1] = belief["unavailable"]
        chances = np.tile(belief["present"], (len(unavailable), 1))
        return ExpectedOutages.of(unavailable, chances, np.full_like(unavailable[:, PADDING + 1 :], np.nan))

    def around(
        self, rules: Rules, outages: Outages, forecast: Forecasts, known_by: int, expected: Floats
    ) -> ExpectedOutages:
        """The outages around a forecast from the newest reading, by the notices known by a time, which may be later.

        `expected` is what the outlooks expect of the whole farm at each of its steps.
        """
        belief, width = self.belief.view(Belief)[0], PADDING + 1 + len(expected)
        times, firsts = np.array([known_by]), forecast.origin - PADDING
        unavailable = outages.announced(times, firsts, width, rules.period_seconds, forecast.capacity).unavailable
        if forecast.flags[0] & UNBELIEVED:  # It starts from the last reading that was believed.
            unavailable[:, : PADDING + 1] = belief["unavailable"]
        return ExpectedOutages.of(unavailable, belief["present"][None], expected[None])

    def ahead(
        self, rules: Rules, outages: Outages, origin: int, steps: int, known_by: int, capacity: float
    ) -> OutagesAhead:
        """The outages in the steps from an origin, by the notices that were known by a time, in seconds."""
        belief = self.belief.view(Belief)[0]
        is_refuted = _is_refuted(belief["present"]) and belief["unavailable"] >= outage.LEAST_OUT
        first = self.newest if is_refuted else origin
        announced = outages.announced(
            np.array([known_by]),
            np.array([first]),
            origin - first + 1 + steps,
            rules.period_seconds,
            np.array([capacity]),
        )
        unavailable = _without_present_outage(announced.unavailable) if is_refuted else announced.unavailable
        p_real, p_capped = 1 - belief["usual"][FALSE], float(_chance_of_cap(belief["present"]))
        return OutagesAhead(unavailable[0, -steps:], p_real, p_capped, bool(announced.is_too_large[0]))


def spans(rules: Rules, periods: Ints) -> Ints:
    return periods * rules.period_seconds // SPAN_SECONDS


def _is_refuted(chances: Floats) -> NDArray[np.bool_]:
    """Whether the readings show that the present outage is probably not real."""
    return chances[..., FALSE] > 0.5


def _chance_of_cap(chances: Floats) -> Floats:
    """The chance that the present outage caps export, if it is real."""
    return chances[..., CAPS] / (chances[..., CAPS] + chances[..., SCALES])


def _without_present_outage(unavailable: Floats) -> Floats:
    """What is announced by row and period, less the outage of the first period for as long as that lasts."""
    return unavailable - np.minimum.accumulate(unavailable, axis=1)


def _flags(unavailable: Floats) -> Ints:
    is_large = (np.ptp(unavailable, axis=1) >= FLAGGED_CHANGE) | (unavailable.max(axis=1) >= FLAGGED_OUT)
    return np.where(is_large, OUTAGE, 0)
