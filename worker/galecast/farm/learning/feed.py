"""What to make of each reading: whether to believe it, the capacity that it stands under, and its flags."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.farm.flags import CAPACITY_MISMATCH, CURTAILED, FROZEN, IMPLAUSIBLE
from galecast.farm.learning import capacity as capacities
from galecast.farm.learning.capacity import ESTABLISHED_MW, LARGEST_FARM_MW, Capacity
from galecast.farm.recording.readings import Columns
from galecast.farm.rules import Rules
from galecast_models.base import Fields, Floats, Ints, Series, floats_in
from galecast_models.compiler import inline, kernel

# A reading above SPIKE times a mature farm's capacity is suspect, until such readings have gone on for CONFIRM_DAYS.
SPIKE, CONFIRM_DAYS = 1.5, 0.25
YOUNG_SPIKE = 10.0  # What a brand-new farm adds to SPIKE.
LEAP, LEAP_CONFIRM_DAYS = 10.0, 2.0  # A reading of this many times an established size takes longer to be believed.
WRONG_UNIT = 100.0  # A reading of this many times an established size is never believed.
# Idle turbines draw a few per cent of capacity. More is suspect, and the bar is lower while the last reading was.
IDLE_DRAW, IDLE_DRAW_IF_SUSPECT = 0.1, 0.035
USUAL_IDLE_DRAW_MW, LARGEST_IDLE_DRAW_MW = 5.0, 25.0  # For a farm whose size is not known yet.
FLIPPED_AFTER = 3  # After this many different readings far below zero, the sign is taken to be flipped.

# How long a reading may repeat exactly. A real plateau is the top of the farm's recent output; a frozen meter sticks
# anywhere. Nothing under CALM of capacity is frozen.
CALM, FULL = 0.02, 0.9
LEAST_REPEATS, UNDER_HIGH = 3, 0.98
HIGH_MEMORY_HOURS = 6.0, 72.0
PATIENCE_HOURS = 2.0, 6.0, 24.0  # For a reading that is as high as none, one or both of the recent highs.
MAX_PART_LOAD_PATIENCE_HOURS, FULL_PATIENCE_HOURS = 48.0, 96.0
# A coarse meter or a small farm repeats often, and gets more patience: twice as much if 1% of its readings do.
HABIT_RATE, HABIT_WEIGHT = 0.001, 100.0

Meter = np.dtype(
    [
        ("last", "f8"),
        ("repeats", "f8"),  # Of `last`, in a row.
        ("highs", "f8", len(HIGH_MEMORY_HOURS)),  # They sink toward the readings, and stand still while they repeat.
        ("habit", "f8"),  # The share of part-load readings that repeat.
        ("negative", "f8"),  # Readings in a row that were too far below zero, up to FLIPPED_AFTER.
        ("unbelieved", "f8"),  # Readings in a row.
    ],
    align=True,
)
# New fields go at the end, and start at zero: a shorter state, from an earlier release, is padded.
Feed = np.dtype([("capacity", Capacity), ("meter", Meter)], align=True)


class Assessed(NamedTuple):
    """What the checks made of each of some readings."""

    period: Ints
    capacity: Floats
    power: Floats  # To forecast from: the newest reading that was believed.
    usable: NDArray[np.bool_]  # Whether models may learn from it.
    flags: Ints
    blind_hours: Floats  # Since the last reading that was believed.

    def rows(self, start: int, end: int) -> "Assessed":
        return Assessed._make([column[start:end] for column in self])

    def series(self, rules: Rules) -> Series:
        return Series(self.period, self.power, self.capacity, float(rules.periods_per_day))

    def last_row(self) -> "Assessed":
        """A copy of the last row, which does not keep the others in memory."""
        return Assessed._make([column[-1:].copy() for column in self])


def start(declared: float = math.nan) -> Floats:
    state = np.zeros(floats_in(Feed))
    state.view(Feed)["capacity"]["declared"] = declared
    return state


def restore(stored: Floats) -> Floats:
    return np.pad(stored, (0, floats_in(Feed) - len(stored)))


def declared(state: Floats) -> float:
    return float(state.view(Feed)[0]["capacity"]["declared"])


def capacity_in_force(state: Floats) -> float:
    """The capacity after the newest reading that was checked, to the kW."""
    return round(_in_force(state), 3)


@kernel
def may_not_have_shown_capacity(state: Floats) -> bool:
    return capacities.may_not_have_shown(state.view(Feed)[0].capacity)


@kernel
def _in_force(state: Floats) -> float:
    capacity = state.view(Feed)[0].capacity
    return capacities.in_force(capacity, capacities.youth(capacity))


def assess(state: Floats, columns: Columns, periods_per_day: int) -> Assessed:
    """Check each reading in turn, changing the state in place."""
    given = columns.corrected, columns.metered, columns.declared, columns.is_lower_bound
    return Assessed(columns.period, *_assess(state, *given, float(periods_per_day)))


@inline
def _too_low(feed: Fields, corrected: float, metered: float, size: float) -> bool:
    """Whether a reading comes from a flipped sign, or is a placeholder such as -999. Neither is ever believed."""
    meter = feed.meter
    draw = size * (IDLE_DRAW_IF_SUSPECT if meter.negative else IDLE_DRAW)
    sure_sign_below, mended_above = -IDLE_DRAW * size, CALM * size
    if feed.capacity.settled < ESTABLISHED_MW:
        draw, sure_sign_below = max(draw, LARGEST_IDLE_DRAW_MW), min(sure_sign_below, -2 * LARGEST_IDLE_DRAW_MW)
        mended_above = max(mended_above, USUAL_IDLE_DRAW_MW)
    if metered < -draw:
        # A placeholder repeats itself, and a flipped sign does not.
        is_evidence = metered < sure_sign_below and metered != meter.last
        meter.negative = min(max(meter.negative + is_evidence, 1), FLIPPED_AFTER)
    # Under a flipped sign a light wind looks like idle turbines, and idle turbines look like a light wind.
    elif meter.negative < FLIPPED_AFTER or metered > mended_above:
        meter.negative = 0.0
    return bool(meter.negative or corrected < -max(size, draw))


@inline
def _too_high(feed: Fields, corrected: float, metered: float, size: float, periods_per_day: float) -> bool:
    capacity, young = feed.capacity, capacities.youth(feed.capacity)
    if size <= 0 or corrected <= (SPIKE + YOUNG_SPIKE * young) * size:
        capacity.suspects = 0.0
        return False
    # Against past weeks, since the start of the same fault may have lifted this week's peak.
    established = capacity.settled >= ESTABLISHED_MW
    leap = corrected / capacity.settled if established else corrected / size if corrected > LARGEST_FARM_MW else 1.0
    if leap > WRONG_UNIT or (leap > LEAP and metered == feed.meter.last):  # The second is a placeholder, such as 9999.
        capacity.suspects = 0.0
        return True
    capacity.suspects += 1
    days = LEAP_CONFIRM_DAYS if leap > LEAP else 0.0 if young else CONFIRM_DAYS
    return bool(capacity.suspects <= max(days * periods_per_day, 1))


@inline
def _frozen(meter: Fields, is_held_back: bool, metered: float, size: float, hours: float) -> bool:
    """Whether the meter is stuck.

    `size` is the most that the farm is known to reach, and `hours` is a period's length.
    """
    free_running = not is_held_back and CALM * size < metered <= SPIKE * size
    meter.repeats = meter.repeats + 1 if free_running and metered == meter.last else 0.0
    meter.last = metered
    if free_running and metered < FULL * size and meter.repeats <= LEAST_REPEATS:
        meter.habit += HABIT_RATE * (min(meter.repeats, 1) - meter.habit)
    if not meter.repeats:
        power = min(max(metered, 0.0), size)
        for i, memory in enumerate(HIGH_MEMORY_HOURS):
            meter.highs[i] = power + max(meter.highs[i] - power, 0.0) * max(1 - hours / memory, 0.0)
    if meter.repeats < LEAST_REPEATS:
        return False
    if metered >= FULL * size:
        return bool(meter.repeats * hours >= FULL_PATIENCE_HOURS)
    highs_reached = int(metered >= UNDER_HIGH * meter.highs[0]) + int(metered >= UNDER_HIGH * meter.highs[1])
    patience = PATIENCE_HOURS[highs_reached] * (1 + HABIT_WEIGHT * meter.habit)
    return bool(meter.repeats * hours >= min(patience, MAX_PART_LOAD_PATIENCE_HOURS))


@kernel
def _assess(
    state: Floats,
    corrected: Floats,
    metered: Floats,
    declared: Floats,
    is_lower_bound: NDArray[np.bool_],
    periods_per_day: float,
) -> tuple[Floats, Floats, NDArray[np.bool_], Ints, Floats]:
    feed, count, hours = state.view(Feed)[0], len(corrected), 24 / periods_per_day
    capacity, meter = feed.capacity, feed.meter
    sizes, believed, blind_hours = np.empty(count), np.empty(count), np.empty(count)
    usable, flags = np.empty(count, np.bool_), np.zeros(count, np.int64)
    for i in range(count):
        if not math.isnan(declared[i]):
            capacities.declare(capacity, declared[i])
        young = capacities.youth(capacity)
        in_force = capacities.in_force(capacity, young)
        # A reading is plausible if the farm's past bears it out, or a declaration that is at least in the right unit.
        size = max(in_force, capacities.learned(capacity, young))
        if size < capacity.declared <= WRONG_UNIT * size:
            size = capacity.declared
        too_low = _too_low(feed, corrected[i], metered[i], size)
        too_high = _too_high(feed, corrected[i], metered[i], size, periods_per_day)
        reached = min(in_force, max(capacities.learned(capacity, 0.0), metered[i]))
        frozen = _frozen(meter, is_lower_bound[i] or corrected[i] != metered[i], metered[i], reached, hours)
        flags[i] = IMPLAUSIBLE if too_low or too_high else FROZEN if frozen else CURTAILED * is_lower_bound[i]
        meter.unbelieved = meter.unbelieved + 1 if flags[i] else 0.0
        # A lower bound above the last reading that was believed shows that the wind has risen at least that far.
        if not flags[i] or (flags[i] == CURTAILED and metered[i] > capacity.last):
            capacities.weigh_declaration(capacity, metered[i], periods_per_day)
            power = capacities.limit_correction(capacity, corrected[i], metered[i], periods_per_day)
            capacities.believe(capacity, power, periods_per_day)
        sizes[i] = np.rint(capacities.in_force(capacity, young) * 1000) / 1000
        believed[i], blind_hours[i] = capacity.last, meter.unbelieved * hours
        usable[i] = sizes[i] > 0 and not flags[i]
        if capacities.is_put_aside(capacity):
            flags[i] |= CAPACITY_MISMATCH
    return sizes, believed, usable, flags, blind_hours
