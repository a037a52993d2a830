"""What `online-quantile` knows of a farm's recent past. Memory is in periods, and levels are held in MW.

x is the newest reading as a fraction of capacity.
"""

import math

import numpy as np

from galecast_models.base import EPSILON, MAX_LAGS, Fields, Floats, Series, clip, floats_in, has_lags
from galecast_models.compiler import inline, kernel

# The rates of the moving averages, quickest first.
MEAN_RATES = (0.2, 0.03, 0.003)
CEILING_RATES = (0.03, 0.002)
ROUGHNESS_RATES = (0.4, 0.1, 0.02, 0.002)
QUICK_ROUGHNESSES = 2
START_ROUGHNESS, START_ROUGHNESS_WEIGHT = 0.1, 10  # A new farm's, and how many readings that guess is worth.
# Output is on a plateau when it moves by less than this share of itself, above this share of the slow ceiling.
PLATEAU_FLATNESS, PLATEAU_HEIGHT = 0.01, 0.8
PLATEAU_RATE, PLATEAU_RISE_RATE = 0.3, 0.5
LONGEST_IDLE = 200
ROOM_AT_BOUND, LEAST_DISTANCE, LEAST_ROUGHNESS = 0.01, 0.003, 0.005  # These keep roots and logarithms away from zero.

Memory = np.dtype(
    [
        ("seen", "f8"),
        ("plateau", "f8"),  # With turbines out, full output is below capacity: where it was last both high and flat.
        ("idle", "f8"),  # Readings in a row at zero.
        ("means", "f8", len(MEAN_RATES)),
        ("ceilings", "f8", len(CEILING_RATES)),  # Recent peaks, which sink toward the readings.
        ("roughness", "f8", len(ROUGHNESS_RATES)),  # The mean size of a change, allowing for the room at its level.
    ],
    align=True,
)
# The network's inputs, in the order that it was fitted on.
Features = np.dtype(
    [
        ("changes", "f8", MAX_LAGS),  # Newest first.
        ("level", "f8"),
        ("above_zero", "f8"),
        ("below_capacity", "f8"),
        ("idle", "f8"),
        ("last_change_size", "f8"),
        ("last_change", "f8"),
        ("roughness", "f8", len(ROUGHNESS_RATES)),
        ("above_means", "f8", len(MEAN_RATES)),
        ("below_ceilings", "f8", len(CEILING_RATES)),
        ("ceilings", "f8", len(CEILING_RATES)),
        ("below_plateau", "f8"),
        ("plateau", "f8"),
        ("share_of_plateau", "f8"),
    ],
    align=True,
)
# What the farm's own corrections are linear in.
Regressors = np.dtype(
    [
        ("constant", "f8"),
        ("level", "f8"),
        ("day_sine", "f8"),
        ("day_cosine", "f8"),
        ("last_change", "f8"),
        ("change_before", "f8"),
        ("above_mean", "f8"),
        ("rougher_than_usual", "f8"),
    ],
    align=True,
)
INPUTS, REGRESSORS = floats_in(Features), floats_in(Regressors)


def start() -> Floats:
    shared = np.zeros(floats_in(Memory))
    shared.view(Memory)["roughness"] = START_ROUGHNESS
    return shared


@inline
def room_at(x: float) -> float:
    """How much room power has to move at this level. Changes near the bounds are smaller, roughly in proportion."""
    return math.sqrt((x + ROOM_AT_BOUND) * (1 + ROOM_AT_BOUND - x))


@inline
def squash(value: float) -> float:
    return math.copysign(math.log(1 + abs(value)), value)


@inline
def _log_distance(distance: float) -> float:
    return 0.5 * math.log(distance) + 1


@inline
def _remember(memory: Fields, x: float, capacity: float, change: float, adjacent: bool) -> None:
    memory.seen += 1
    power = x * capacity
    for i in range(len(MEAN_RATES)):
        rate = max(MEAN_RATES[i], 1 / memory.seen)
        memory.means[i] += rate * (power - memory.means[i])
    for i in range(len(CEILING_RATES)):
        sunk = memory.ceilings[i] - CEILING_RATES[i] * (memory.ceilings[i] - power)
        memory.ceilings[i] = max(power, sunk)
    memory.idle = memory.idle + 1 if x <= EPSILON else 0
    if adjacent and memory.idle < 2:
        roughness = abs(change) / room_at(clip(x - change / 2, 0, 1))
        # The slow averages describe the site, and a long run at capacity must not wipe them out.
        at_capacity = min(x, x - change) >= 1 - EPSILON
        for i in range(QUICK_ROUGHNESSES if at_capacity else len(ROUGHNESS_RATES)):
            rate = max(ROUGHNESS_RATES[i], 1 / (memory.seen + START_ROUGHNESS_WEIGHT))
            memory.roughness[i] += rate * (roughness - memory.roughness[i])
    if adjacent and abs(change) < PLATEAU_FLATNESS * x and power > PLATEAU_HEIGHT * memory.ceilings[-1]:
        memory.plateau += PLATEAU_RATE * (power - memory.plateau)
    memory.plateau = max(memory.plateau, PLATEAU_RISE_RATE * power + (1 - PLATEAU_RISE_RATE) * memory.plateau)


@inline
def _describe_past(memory: Fields, x: float, capacity: float, inputs: Fields) -> None:
    room = room_at(x)
    inputs.idle = 0.5 * math.log(1 + min(memory.idle, LONGEST_IDLE))
    for i in range(len(ROUGHNESS_RATES)):
        inputs.roughness[i] = math.log(memory.roughness[i] + LEAST_ROUGHNESS) + 2.3
    for i in range(len(MEAN_RATES)):
        mean = min(memory.means[i] / capacity, 1.0)
        inputs.above_means[i] = squash(5 * (x - mean) / room)
    for i in range(len(CEILING_RATES)):
        ceiling = clip(memory.ceilings[i] / capacity, x, 1)
        inputs.below_ceilings[i] = _log_distance(ceiling - x + LEAST_DISTANCE)
        inputs.ceilings[i] = 4 * ceiling - 3
    plateau = min(memory.plateau / capacity, 1.0)
    inputs.below_plateau = 0.5 * squash(100 * (plateau - x)) - 1
    inputs.plateau = 4 * plateau - 3
    inputs.share_of_plateau = 4 * x / max(plateau, x, 0.01) - 2


@kernel
def observe(memory: Fields, series: Series, row: int, network_inputs: Floats, regressors: Fields) -> float:
    """Take in one reading and return x. Fills the network's inputs, and the regressors of the farm's corrections.

    The bare factors and offsets are not tuned: they bring each input to about 0 ± 1. Changing one needs a new fit.
    """
    period, power, capacity = series.period, series.power, series.capacity[row]
    inputs = network_inputs.view(Features)[0]
    x = newer = clip(power[row] / capacity, 0, 1)
    room, last_change = room_at(x), 0.0
    for lag in range(1, MAX_LAGS + 1):
        older = clip(power[row - lag] / capacity, 0, 1) if has_lags(period, row, lag) else newer
        inputs.changes[lag - 1] = squash(10 * (newer - older) / room)
        if lag == 1:
            last_change = newer - older
        newer = older
    adjacent = has_lags(period, row, 1)
    _remember(memory, x, capacity, last_change, adjacent)

    inputs.level = 4 * x - 2
    inputs.above_zero = _log_distance(x + LEAST_DISTANCE)
    inputs.below_capacity = _log_distance(1 + LEAST_DISTANCE - x)
    size = abs(last_change) / room + LEAST_ROUGHNESS if adjacent else START_ROUGHNESS
    inputs.last_change_size = math.log(size) + 3
    inputs.last_change = 5 * last_change
    _describe_past(memory, x, capacity, inputs)

    # The daily cycle depends on the site and its longitude, so only the farm's own corrections see it.
    angle = 2 * math.pi * (period[row] % series.periods_per_day) / series.periods_per_day
    regressors.constant = 1.0
    regressors.level = 2 * x - 1
    regressors.day_sine = math.sin(angle)
    regressors.day_cosine = math.cos(angle)
    regressors.last_change = inputs.changes[0]
    regressors.change_before = inputs.changes[1]
    regressors.above_mean = inputs.above_means[1]
    regressors.rougher_than_usual = 0.5 * (inputs.roughness[0] - inputs.roughness[-1])
    return x
