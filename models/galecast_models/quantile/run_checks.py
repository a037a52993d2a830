"""What a source's runs show by themselves: which unit they are in, and whether they hold any forecast at all.

Weather builds up and passes. A change of unit comes between two runs, moves every point, and stays. So each unit has a
chance, which a run changes by two medians: that of its level, and that of its ratio to the run before. A storm moves
neither far. The meter has its say too, in `agreement.py`, but nothing here waits for it.
"""

import math

import numpy as np

from galecast_models.base import Fields, Floats, Runs, Singles
from galecast_models.compiler import inline, kernel

# What a source's values may have to be divided by: for km/h, knots and miles an hour, or for kW and W. There is one row
# for wind and one for power. The fractions are for a source that began in such a unit.
FACTORS = np.array([[1, 3.6, 1 / 3.6, 1.944, 1 / 1.944, 2.237, 1 / 2.237], [1, 1e3, 1e-3, 1e6, 1e-6, 1, 1]])
DAILY_CHANCES = np.array([[1e-2, 3e-3, 1e-4, 8e-3, 1e-4, 2e-3, 1e-5], [1e-2, 1e-3, 1e-8, 1e-4, 1e-12, 0, 0]])
UNITS = FACTORS.shape[1]
# A source is reported while the chance of its unit is below SURE, and is set aside below UNLIKELY. It is converted to
# another unit only below RULED_OUT, since a windy fortnight looks much like knots, and converting that costs dearly.
SURE, UNLIKELY, RULED_OUT = 0.8, 0.02, 1e-4

FASTEST_WIND, MOST_CAPACITIES = 59.0, 20.0  # No value above these can be right.
LARGEST_NEW_FARM_MW = 2000.0  # A new farm may not have shown a twentieth of its capacity, so this much is possible.
YOUNG_HOURS, PRIOR_HOURS, MEMORY_HOURS = 168.0, 72.0, 2880.0
STILL_AIR = 0.05  # In m/s. No weather model gives less than this for hours on end.
ZERO_WIND_HOURS, ZERO_POWER_HOURS = 3.0, 36.0  # So many hours of zeros are taken for a fault.

# A run's level is the log of its median speed, or of its highest share of capacity.
USUAL_SPEED, SPEED_SPREAD, USUAL_PEAK, PEAK_SPREAD = 6.0, 0.4, 0.5, 1.2
LEAST_LEVEL_VARIANCE, LEVEL_SCALE = 0.02, 0.9  # LEVEL_SCALE turns a standard deviation into Student's scale.
WINDY_SPELL = 0.65  # Such spells last, so each day's evidence for a new unit is multiplied by this.
# Its jump is the log of its ratio to the run before. That is less certain in a light wind, and for power.
START_JUMP, LEAST_JUMP, LIGHT_WIND, POWER_JUMP = 0.05, 0.01, 12.0, 1.0
P_ANY_JUMP = 0.001  # A jump of any size has this density at least, relative to none, as when a front is mistimed.
# Two runs are compared if the gap between their points is under SEAM_HOURS, and they came within APART_HOURS.
SEAM_HOURS, APART_HOURS = 3.0, 48.0

RunChecks = np.dtype(
    [
        ("checked_until", "f8"),  # The time of the newest run that was checked, in seconds.
        ("hours_seen", "f8"),
        ("usual_level", "f8"),  # These three are moving averages, and are of wind alone.
        ("level_variance", "f8"),
        ("usual_jump", "f8"),
        ("zero_hours", "f8"),  # How long the runs have given nothing but zeros.
        ("chances", "f8", UNITS),
        ("unit", "f8"),  # The one in use, as a column of FACTORS.
        ("confirmed_unit", "f8"),  # The last that the meter bore out.
        ("factor", "f8"),  # What to divide values by, from the period `changed_at` on. NaN while the runs are broken.
        ("earlier_factor", "f8"),
        ("changed_at", "f8"),
    ],
    align=True,
)


def start(checks: Fields, is_power: bool, unit: int = 0) -> None:
    """Fill the record of a source that has had no run, and is taken to be in this unit."""
    checks["usual_level"], checks["usual_jump"] = math.log(USUAL_SPEED), START_JUMP
    checks["level_variance"], checks["chances"] = SPEED_SPREAD**2, np.arange(UNITS) == unit
    checks["unit"] = checks["confirmed_unit"] = unit
    checks["factor"] = checks["earlier_factor"] = FACTORS[int(is_power), unit]


@inline
def highest_possible(checks: Fields, is_power: bool, capacity: float) -> float:
    """The highest value that can be right, in m/s or MW."""
    if not is_power:
        return FASTEST_WIND
    return max(MOST_CAPACITIES * capacity, LARGEST_NEW_FARM_MW if checks.hours_seen < YOUNG_HOURS else 0.0)


@inline
def has_given_zeros(checks: Fields, is_power: bool) -> bool:
    return bool(checks.zero_hours >= (ZERO_POWER_HOURS if is_power else ZERO_WIND_HOURS))


@inline
def share_ruled_out(checks: Fields) -> float:
    """How far the unit in use has come toward being ruled out, from 0 to 1."""
    return math.log(max(checks.chances[int(checks.unit)], RULED_OUT)) / math.log(RULED_OUT)


@inline
def density(deviation: float) -> float:
    """Student's density with five degrees of freedom, relative to its peak. Its tails forgive a freak."""
    return 1 / (1 + deviation * deviation / 5) ** 3


@inline
def _set_factor(checks: Fields, factor: float, period: int) -> None:
    if factor != checks.factor and not (math.isnan(factor) and math.isnan(checks.factor)):
        checks.earlier_factor, checks.factor, checks.changed_at = checks.factor, factor, period


@inline
def choose_unit(checks: Fields, is_power: bool, period: int) -> None:
    """Scale the chances to a sum of 1, and take the unit that they call for from this period on."""
    total, best = 0.0, 0
    for unit in range(UNITS):
        total += checks.chances[unit]
        best = unit if checks.chances[unit] > checks.chances[best] else best
    for unit in range(UNITS):
        checks.chances[unit] /= total
    if checks.chances[int(checks.unit)] < RULED_OUT or best == checks.confirmed_unit:
        checks.unit = best
    _set_factor(checks, FACTORS[int(is_power), int(checks.unit)], period)


@inline
def _values(runs: Runs, run: int) -> Singles:
    return runs.values[runs.bounds[run] : runs.bounds[run + 1], 0]


@inline
def _median(values: Floats) -> float:
    """The median of some values, which are put in order. There are few, and Numba's own takes seconds to compile."""
    for at in range(1, len(values)):
        while at and values[at] < values[at - 1]:
            values[at - 1], values[at] = values[at], values[at - 1]
            at -= 1
    return float(values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2


@inline
def _compare(runs: Runs, run: int, stride: int, per_hour: float, scratch: Floats) -> tuple[float, float]:
    """A run's jump, and its first value that was compared. Both are NaN if it does not meet the run before."""
    if not run or runs.available_at[run] - runs.available_at[run - 1] > 3600 * APART_HOURS:
        return math.nan, math.nan
    new, old, offset = _values(runs, run), _values(runs, run - 1), runs.first[run] - runs.first[run - 1]
    if not len(old) or offset < 0 or offset - len(old) >= SEAM_HOURS * per_hour:
        return math.nan, math.nan
    count, total = 0, 0.0
    for at in range(0, min(max(len(old) - offset, 1), len(new)), stride):
        before = old[min(offset + at, len(old) - 1)]
        if new[at] > 0 and before > 0:
            scratch[count], count, total = new[at] / before, count + 1, total + new[at]
    return (math.log(_median(scratch[:count])), total / count) if count else (math.nan, math.nan)


@inline
def _level_density(deviation: float, spread: float, is_power: bool) -> float:
    """How usual a level is. Wind is about symmetric in its root, so a very high level is rarer than a very low one."""
    if is_power:
        return density(deviation / spread)
    root = math.exp(deviation / 2)
    return root * density(2 * (root - 1) / spread)


@inline
def _weigh_units(
    checks: Fields, is_power: bool, deviation: float, level_days: float, jump: float, spread: float, days: float
) -> None:
    """Change each unit's chance by one run. `deviation` is its level less the usual one, before any conversion."""
    factors, present = FACTORS[int(is_power)], int(checks.unit)
    p_present, youth = checks.chances[present], PRIOR_HOURS / (PRIOR_HOURS + checks.hours_seen)
    level_spread = PEAK_SPREAD if is_power else LEVEL_SCALE * math.sqrt(checks.level_variance) * (1 + youth)
    for unit in range(UNITS):
        stays, changes = checks.chances[unit], p_present * days * DAILY_CHANCES[int(is_power), unit] * (unit != present)
        if not math.isnan(jump):
            stays *= density(jump / spread) + P_ANY_JUMP
            changes *= density((jump - math.log(factors[unit] / factors[present])) / spread) + P_ANY_JUMP / 10
        level_fit = _level_density(deviation - math.log(factors[unit]), level_spread, is_power)
        level_fit *= 1.0 if unit == checks.confirmed_unit else WINDY_SPELL
        checks.chances[unit] = (stays + changes) * level_fit**level_days


@inline
def _rule_out_units(checks: Fields, is_power: bool, typical: float, highest: float) -> bool:
    """Give no chance to a unit in which a run's typical value is impossible. Returns whether any unit is left."""
    left = 0.0
    for unit in range(UNITS):
        left += checks.chances[unit] * (typical / FACTORS[int(is_power), unit] <= highest)
    for unit in range(UNITS):
        checks.chances[unit] *= not left or typical / FACTORS[int(is_power), unit] <= highest
    return left > 0


@inline
def _learn_usual(checks: Fields, speed: float, jump_size: float, hours: float) -> None:
    rate = hours / min(PRIOR_HOURS + checks.hours_seen + hours, MEMORY_HOURS)
    root = math.sqrt(speed / math.exp(checks.usual_level))
    checks.usual_level += rate * 2 * (root - 1)
    checks.level_variance += rate * (max(4 * (root - 1) ** 2, LEAST_LEVEL_VARIANCE) - checks.level_variance)
    if not math.isnan(jump_size):
        checks.usual_jump += rate * (min(jump_size, 4 * checks.usual_jump + LEAST_JUMP) - checks.usual_jump)


@kernel
def check(checks: Fields, is_power: bool, runs: Runs, run: int, capacity: float, per_day: float) -> None:
    """Check the run at one place, unless it has been checked."""
    if runs.available_at[run] <= checks.checked_until:
        return
    values, first, per_hour = _values(runs, run), runs.first[run], per_day / 24
    stride = max(int(per_hour), 1)  # One point an hour says as much as all of them.
    scratch, count = np.empty(len(values)), 0
    for value in values[::stride]:
        if not math.isnan(value):
            scratch[count], count = value, count + 1
    if not count:
        return
    median, peak = _median(scratch[:count]), scratch[count - 1]
    # Runs that overlap repeat one another, so each counts for the time since the last, and at most for a day.
    hours = min((runs.available_at[run] - checks.checked_until) / 3600, 24.0)
    length, checks.checked_until = len(values) / per_hour, runs.available_at[run]
    if peak <= (0.0 if is_power else STILL_AIR):
        checks.zero_hours += min(hours, length) if is_power else length
        if not is_power and has_given_zeros(checks, is_power):
            _set_factor(checks, math.nan, first)
        return
    typical, checks.zero_hours = peak if is_power else max(median, STILL_AIR), 0.0
    jump, compared = _compare(runs, run, stride, per_hour, scratch)
    lightness = 1 + LIGHT_WIND * FACTORS[0, int(checks.unit)] / compared
    spread = POWER_JUMP if is_power else lightness * (checks.usual_jump + LEAST_JUMP)
    deviation = math.log(typical) - (math.log(USUAL_PEAK * capacity) if is_power else checks.usual_level)
    _weigh_units(checks, is_power, deviation, min(hours, length) / 24, jump, spread, hours / 24)
    is_possible = _rule_out_units(checks, is_power, typical, highest_possible(checks, is_power, capacity))
    if not is_possible:
        _set_factor(checks, math.nan, first)
        return
    choose_unit(checks, is_power, first)
    if not is_power and checks.chances[int(checks.unit)] >= SURE:
        _learn_usual(checks, typical / checks.factor, abs(jump) / lightness, hours)
    checks.hours_seen += hours
