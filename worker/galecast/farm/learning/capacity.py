"""A farm's capacity: as learned from its past, or as declared, for as long as the readings bear that out."""

import math

import numpy as np

from galecast_models.base import Fields, Floats
from galecast_models.compiler import inline

LEARN = -1.0  # In place of a declared capacity: go back to the learned one.

WEEKS = 52
OVER_PEAK = 0.01  # Peaks are the least of three readings in a row, which falls a little short of the true ceiling.
# A new farm has not shown its capacity yet. The allowances for that fade with the time constant YOUTH_DAYS, and end
# once the farm is MATURE_DAYS old.
YOUTH_DAYS = 2.0
MATURE_DAYS = 3 * YOUTH_DAYS
ESTABLISHED_MW = 1.0  # A smaller peak may be a meter's noise, from before the farm was built.
LARGEST_FARM_MW = 10_000.0
# The highest weekly peak may be a freak, but only if other weeks have had a strong wind too. That is assumed once
# two of them have peaked within the ratio SAME_CEILING of each other, or once PROVING_WEEKS have passed.
SAME_CEILING, PROVING_WEEKS = 0.985, 8
# A reading contradicts a declaration if it is above this many times it, plus this share of what the farm has shown.
OVER_DECLARED, OVER_SHOWN = 1.1, 0.05
# A declaration is put aside after CONTRADICTIONS in a row, until there has been none for DISTRUST_DAYS.
CONTRADICTIONS, DISTRUST_DAYS = 3, 2.0
TOO_LARGE, FAR_TOO_LARGE = 8.0, 300.0  # Times the learned capacity: for an established farm, and for any other.
LAPSE_DAYS = 7.0  # A declaration that is put aside for this long, and is not repeated, is forgotten.

# Actions may overstate what a farm can do. So they lift its capacity only once corrected readings have been above
# OVERCORRECTED times it for OVERCORRECTED_DAYS longer than the meter has been above NEAR_CAPACITY times it.
OVERCORRECTED, NEAR_CAPACITY, OVERCORRECTED_DAYS = 1.05, 0.9, 4.0
GROWTH, GROWING_DAYS = 1.05, 14.0  # They lift it at once on a farm whose meter has lately set a record by this much.

Capacity = np.dtype(
    [
        ("declared", "f8"),  # NaN if it never was.
        ("age_days", "f8"),  # Producing time only, so that an outage forgets nothing.
        ("last", "f8"),  # The newest reading that was believed.
        ("before_last", "f8"),
        ("suspects", "f8"),  # Suspect readings in a row.
        ("settled", "f8"),  # The peak that the weeks before this one support.
        ("peaks", "f8", WEEKS),  # A ring.
        ("earlier", "f8"),  # The declaration that was followed before this one, or zero.
        ("contradictions", "f8"),  # In a row.
        ("distrust_days", "f8"),  # Still to run.
        ("days_put_aside", "f8"),  # Since the declaration was last made.
        ("overcorrected_days", "f8"),
        ("grown_to", "f8"),  # The metered reading that last showed growth.
        ("grown_at_days", "f8"),  # The farm's age at that reading.
    ],
    align=True,
)


@inline
def youth(capacity: Fields) -> float:
    """How new a farm is: 1 at first, falling to 0."""
    return math.exp(-capacity.age_days / YOUTH_DAYS) if capacity.age_days < MATURE_DAYS else 0.0


@inline
def _week(capacity: Fields) -> int:
    return int(capacity.age_days / 7)


@inline
def _supported(peaks: Floats, weeks: int) -> float:
    """The peak that so many past weeks support: the second highest, once the highest can be taken for a freak."""
    third, second, highest = 0.0, 0.0, 0.0
    for peak in peaks:
        third = max(third, min(peak, second))
        second = max(second, min(peak, highest))
        highest = max(peak, highest)
    return second if weeks >= PROVING_WEEKS or third > SAME_CEILING * second else highest


@inline
def may_not_have_shown(capacity: Fields) -> bool:
    """Whether a farm has declared nothing, and is too new to be sure that it has had a strong wind."""
    return bool(math.isnan(capacity.declared) and _week(capacity) < PROVING_WEEKS)


@inline
def _peak(capacity: Fields) -> float:
    return float(max(capacity.settled, capacity.peaks[_week(capacity) % WEEKS]))


@inline
def believe(capacity: Fields, power: float, periods_per_day: float) -> None:
    sustained = min(power, capacity.last, capacity.before_last)
    capacity.before_last = capacity.last
    capacity.last = max(power, 0.0)
    if sustained <= 0:
        return
    week = _week(capacity)
    capacity.age_days += 1 / periods_per_day
    if _week(capacity) > week:
        # The last week always counts, since the farm may be growing.
        capacity.settled = max(capacity.peaks[week % WEEKS], _supported(capacity.peaks, week + 1))
        week += 1
        capacity.peaks[week % WEEKS] = 0.0
    capacity.peaks[week % WEEKS] = max(capacity.peaks[week % WEEKS], sustained)


@inline
def learned(capacity: Fields, young: float) -> float:
    return float(max(_peak(capacity) * (1 + OVER_PEAK + young), capacity.last * (1 + young)))


@inline
def _shown(capacity: Fields) -> float:
    """What the farm is known to be able to do, leaving the present declaration aside."""
    return float(max(capacity.earlier, _peak(capacity)))


@inline
def _too_large(capacity: Fields) -> bool:
    peak = max(_peak(capacity), capacity.last)
    if capacity.settled >= ESTABLISHED_MW:
        return bool(capacity.declared > TOO_LARGE * peak)
    return bool(peak > 0 and capacity.declared > max(FAR_TOO_LARGE * peak, LARGEST_FARM_MW))


@inline
def is_put_aside(capacity: Fields) -> bool:
    """Whether there is a declaration, and it is not being followed."""
    expected = capacity.contradictions > 0 and _shown(capacity) > OVER_DECLARED * capacity.declared
    return bool(expected or capacity.distrust_days > 0 or _too_large(capacity))


@inline
def in_force(capacity: Fields, young: float) -> float:
    if math.isnan(capacity.declared):
        return learned(capacity, young)
    if not is_put_aside(capacity):
        return float(capacity.declared)
    reached = max(_peak(capacity), capacity.last)
    earlier_holds = reached / OVER_DECLARED <= capacity.earlier <= TOO_LARGE * reached
    return float(capacity.earlier) if earlier_holds else learned(capacity, young)


@inline
def _replace_declaration(capacity: Fields, declared: float, earlier: float) -> None:
    capacity.declared, capacity.earlier = declared, earlier
    capacity.contradictions = capacity.distrust_days = capacity.days_put_aside = 0.0


@inline
def declare(capacity: Fields, declared: float) -> None:
    if declared == LEARN:
        _replace_declaration(capacity, math.nan, 0.0)
    elif declared != capacity.declared:
        followed = capacity.declared > 0 and not is_put_aside(capacity)
        _replace_declaration(capacity, declared, capacity.declared if followed else capacity.earlier)
    capacity.days_put_aside = 0.0


@inline
def weigh_declaration(capacity: Fields, metered: float, periods_per_day: float) -> None:
    """Hold the declaration against a reading that is believed."""
    if math.isnan(capacity.declared):
        return
    if metered > OVER_DECLARED * capacity.declared + OVER_SHOWN * _shown(capacity):
        capacity.contradictions += 1
        if capacity.contradictions >= CONTRADICTIONS or capacity.distrust_days > 0:
            capacity.distrust_days = DISTRUST_DAYS
    else:
        capacity.contradictions = 0.0
        capacity.distrust_days = max(capacity.distrust_days - 1 / periods_per_day, 0.0)
    if is_put_aside(capacity):
        capacity.days_put_aside += 1 / periods_per_day
    if capacity.days_put_aside > LAPSE_DAYS:
        _replace_declaration(capacity, capacity.earlier if capacity.earlier > 0 else math.nan, 0.0)


@inline
def limit_correction(capacity: Fields, corrected: float, metered: float, periods_per_day: float) -> float:
    """A corrected reading, limited to what the farm can do.

    Accepted volumes rest on a notified level, which can be more.
    """
    is_declared = not math.isnan(capacity.declared) and not is_put_aside(capacity)
    ceiling = capacity.declared if is_declared else _peak(capacity)
    # A farm that is always curtailed in a strong wind shows its size only through its actions.
    days = capacity.overcorrected_days
    if corrected > max(metered, OVERCORRECTED * ceiling):
        capacity.overcorrected_days = min(days + 1 / periods_per_day, 2 * OVERCORRECTED_DAYS)
    elif metered > NEAR_CAPACITY * ceiling:
        capacity.overcorrected_days = max(days - 1 / periods_per_day, 0.0)
    if metered > GROWTH * (capacity.grown_to or capacity.settled):  # A state from an earlier release has no record yet.
        capacity.grown_to, capacity.grown_at_days = metered, capacity.age_days
    has_grown = capacity.grown_at_days > max(MATURE_DAYS, capacity.age_days - GROWING_DAYS)
    growing = has_grown or capacity.age_days < MATURE_DAYS
    if not is_declared and (growing or days > OVERCORRECTED_DAYS):
        return corrected
    return float(min(corrected, max(metered, ceiling)))
