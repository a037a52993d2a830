"""How far to believe that an announced outage is real, and what it does to a forecast.

A notice may be false. If it is true, it either caps export, as a cable fault does, or scales it, as stopped turbines
do. The readings weigh those three cases. Everything here is a share of capacity, and `unavailable` is the
share that is announced to be out.
"""

import math

import numpy as np

from galecast_models.base import GOLDEN_RATIO, Fields, Floats, Ints, clip, floats_in
from galecast_models.compiler import inline, kernel

FALSE, CAPS, SCALES = range(3)
CASES = 3
Belief = np.dtype(
    [
        ("present", "f8", CASES),  # The chance of each case, for the present outage.
        ("usual", "f8", CASES),  # The same over the farm's past outages. A new outage starts from this.
        ("unavailable", "f8"),  # At the newest reading.
    ],
    align=True,
)
PRIOR = np.array([0.05, 0.45, 0.5])
LEAST_CHANCE = 0.005  # So that an outage which begins late is believed again.
LEAST_OUT = 0.05  # A smaller outage is lost among the other errors, so readings say nothing of it.
NEW_OUTAGE = 0.1  # If the share that is out rises by this much, another outage has begun.
METER_SPREAD, OUTLOOK_SPREAD, OUTLOOK_ERROR_HOURS = 0.02, 0.15, 4.0
PRESENT_HOURS, USUAL_HOURS = 48.0, 240.0  # How long `present` and `usual` remember a reading.
BLIND_BELOW = 0.3  # With less than this available, the readings say less and less of the wind.
BISECTIONS = 20
# A reading is always learned from if the share that it may be scaled wrongly by is below this, and never at twice this.
LEARNED_IN_FULL = 0.1


def start() -> Floats:
    numbers = np.zeros(floats_in(Belief))
    numbers.view(Belief)["present"] = numbers.view(Belief)["usual"] = PRIOR
    return numbers


@inline
def delivered(case: int, whole: float, unavailable: float) -> float:
    """What a farm delivers in one case, when the whole of it would have given `whole`."""
    return whole if case == FALSE else min(whole, 1 - unavailable) if case == CAPS else whole * (1 - unavailable)


@inline
def _weigh(belief: Fields, x: float, unavailable: float, expected: float, hours: float) -> None:
    """Weigh the cases by one reading. `expected` is what the outlooks said of the whole farm, or NaN."""
    excess, total = max(x - (1 - unavailable), 0.0) / METER_SPREAD, 0.0
    for case in range(CASES):
        misfit = 0.0 if case == FALSE else min(excess**2, 30.0)
        if not math.isnan(expected):
            misfit += ((x - delivered(case, expected, unavailable)) / OUTLOOK_SPREAD) ** 2 * hours / OUTLOOK_ERROR_HOURS
        belief.present[case] *= math.exp(-misfit / 2)
        total += belief.present[case]
    for case in range(CASES):
        chance = belief.present[case] / total * (1 - CASES * LEAST_CHANCE) + LEAST_CHANCE
        belief.present[case] = chance + min(hours / PRESENT_HOURS, 1.0) * (belief.usual[case] - chance)
        # Without outlooks a reading can refute a notice but never confirm it, which would teach only distrust.
        if not math.isnan(expected):
            belief.usual[case] += min(hours / USUAL_HOURS, 1.0) * unavailable * (chance - belief.usual[case])


@inline
def is_new(belief: Fields, unavailable: float) -> bool:
    """Whether what is out at a reading is no outage, or another one than at the reading before."""
    return bool(unavailable < LEAST_OUT or unavailable > belief["unavailable"] + NEW_OUTAGE)


@kernel
def update(numbers: Floats, x: Floats, unavailable: Floats, expected: Floats, hours: float) -> Floats:
    """Learn from readings that each last so many hours. Returns the chance of each case after each."""
    belief, chances = numbers.view(Belief)[0], np.empty((len(x), CASES))
    for row in range(len(x)):
        if is_new(belief, unavailable[row]):
            for case in range(CASES):
                belief.present[case] = belief.usual[case]
        if unavailable[row] >= LEAST_OUT:
            _weigh(belief, x[row], unavailable[row], expected[row], hours)
        belief.unavailable = unavailable[row]
        for case in range(CASES):
            chances[row, case] = belief.present[case]
    return chances


@inline
def _whole(case: int, x: float, unavailable: float, unknown: float) -> float:
    """What the whole farm would give, if it delivers `x`. `unknown` stands in where the outage hides that."""
    available = max(1 - unavailable, 1e-9)
    # Under a cap, the nearer a reading is to it, the likelier it is that the wind would give more.
    hidden = clip(10 * (x / available - 0.9), 0, 1) if case == CAPS else 0.0
    seen = x + hidden * unavailable * unknown if case == CAPS else min(x / available, 1.0)
    trust = min(available / BLIND_BELOW, 1.0)
    return trust * seen + (1 - trust) * unknown


@kernel
def of_whole_farm(chances: Floats, period: Ints, x: Floats, unavailable: Floats) -> Floats:
    """What the whole farm would have given, by the chance of each case. It is NaN for a reading that is left out.

    The less sure the scaling is, the more readings are left out. That never depends on their values, which would bias
    what is learned. A cap leaves it unsure, since it hides the strong winds.
    """
    whole = np.full(len(x), np.nan)
    for row, out in enumerate(unavailable):
        is_blind = 1 - out < BLIND_BELOW
        unsure = out * (1 - max(chances[FALSE], 0.0 if is_blind else chances[SCALES]))
        if period[row] * GOLDEN_RATIO % 1 < 2 - unsure / LEARNED_IN_FULL:
            whole[row] = chances[FALSE] * x[row]
            for case in (CAPS, SCALES):
                whole[row] += chances[case] * _whole(case, x[row], out, 0.5)
    return whole


@inline
def _chance_below(quantiles: Floats, levels: Floats, value: float) -> float:
    """The distribution function of quantiles that are joined by straight lines, with flat tails."""
    above = 0
    while above < len(levels) and quantiles[above] <= value:
        above += 1
    if above == 0 or above == len(levels):
        return 1.0 if above else 0.0
    beyond = (value - quantiles[above - 1]) / (quantiles[above] - quantiles[above - 1])
    return float(levels[above - 1] + beyond * (levels[above] - levels[above - 1]))


@kernel
def apply(quantiles: Floats, levels: Floats, before: Floats, after: Floats, chances: Floats, unknown: Floats) -> None:
    """Change forecasts that took `before` to be out, since `after` is announced. Each argument has a row for each.

    The result, in place, is the mixture of the three cases. In the false one nothing changes.
    """
    by_case = np.empty((CASES, len(levels)))
    for row in range(len(quantiles)):
        for k in range(len(levels)):
            x = by_case[FALSE, k] = quantiles[row, k]
            for case in (CAPS, SCALES):
                if after[row] < before[row]:
                    moved = delivered(case, _whole(case, x, before[row], unknown[row, k]), after[row])
                else:
                    scale = (1 - after[row]) / max(1 - before[row], 1e-9) if case == SCALES else 1.0
                    moved = min(x * scale, 1 - after[row])
                by_case[case, k] = max(moved, by_case[case, k - 1]) if k else moved
        for k in range(len(levels)):
            low = min(by_case[FALSE, k], by_case[CAPS, k], by_case[SCALES, k])
            high = max(by_case[FALSE, k], by_case[CAPS, k], by_case[SCALES, k])
            for _ in range(BISECTIONS if low < high else 0):
                middle, below = (low + high) / 2, 0.0
                for case in range(CASES):
                    below += chances[row, case] * _chance_below(by_case[case], levels, middle)
                low, high = (middle, high) if below < levels[k] else (low, middle)
            quantiles[row, k] = max(high, quantiles[row, k - 1]) if k else high
