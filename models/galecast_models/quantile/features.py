"""What `online-quantile` knows of a farm's recent past. Memory is in periods, and levels are held in MW."""

import math

import numpy as np

from galecast_models.base import EPSILON, MAX_LAGS, Floats, Ints, clip, has_lags, inline, kernel

SEEN, PLATEAU, IDLE, MEANS, CEILINGS, ROUGHNESS, SIZE = 0, 1, 2, 3, 6, 8, 12
MEAN_RATES = (0.2, 0.03, 0.003)
CEILING_RATES = (0.03, 0.002)
ROUGHNESS_RATES = (0.4, 0.1, 0.02, 0.002)
INPUTS = 26
REGRESSORS = 8


def start() -> Floats:
    memory = np.zeros(SIZE)
    memory[ROUGHNESS:] = 0.1
    return memory


@inline
def room_at(x: float) -> float:
    """Changes are smaller near the bounds, roughly in proportion to this."""
    return math.sqrt((x + 0.01) * (1.01 - x))


@inline
def _squash(value: float) -> float:
    return math.copysign(math.log(1 + abs(value)), value)


@inline
def _remember(memory: Floats, x: float, capacity: float, change: float, adjacent: bool) -> None:
    memory[SEEN] += 1
    power = x * capacity
    for i in range(len(MEAN_RATES)):
        memory[MEANS + i] += max(MEAN_RATES[i], 1 / memory[SEEN]) * (power - memory[MEANS + i])
    for i in range(len(CEILING_RATES)):
        memory[CEILINGS + i] = max(power, memory[CEILINGS + i] - CEILING_RATES[i] * (memory[CEILINGS + i] - power))
    memory[IDLE] = memory[IDLE] + 1 if x <= EPSILON else 0
    if adjacent and memory[IDLE] < 2:
        roughness = abs(change) / room_at(clip(x - change / 2, 0, 1))
        # The slow averages describe the site, and a long run at capacity must not wipe them out.
        for i in range(2 if min(x, x - change) >= 1 - EPSILON else len(ROUGHNESS_RATES)):
            rate = max(ROUGHNESS_RATES[i], 1 / (memory[SEEN] + 10))
            memory[ROUGHNESS + i] += rate * (roughness - memory[ROUGHNESS + i])
    # With turbines out, full output is a plateau below capacity: where output was last both high and flat.
    if adjacent and abs(change) < 0.01 * x and power > 0.8 * memory[CEILINGS + 1]:
        memory[PLATEAU] += 0.3 * (power - memory[PLATEAU])
    memory[PLATEAU] = max(memory[PLATEAU], 0.5 * (memory[PLATEAU] + power))


@kernel
def observe(
    memory: Floats,
    period: Ints,
    power: Floats,
    capacity: float,
    periods_per_day: float,
    row: int,
    inputs: Floats,
    regressors: Floats,
) -> float:
    """Take in one reading and return it as a fraction of capacity.

    Fills the network's inputs, and the regressors of the farm's own corrections.
    """
    x = newer = clip(power[row] / capacity, 0, 1)
    room, last_change = room_at(x), 0.0
    for lag in range(1, MAX_LAGS + 1):
        older = clip(power[row - lag] / capacity, 0, 1) if has_lags(period, row, lag) else newer
        inputs[lag - 1] = _squash(10 * (newer - older) / room)
        if lag == 1:
            last_change = newer - older
        newer = older
    adjacent = has_lags(period, row, 1)
    _remember(memory, x, capacity, last_change, adjacent)

    inputs[6] = 4 * x - 2
    inputs[7] = 0.5 * math.log(x + 0.003) + 1
    inputs[8] = 0.5 * math.log(1.003 - x) + 1
    inputs[9] = 0.5 * math.log(1 + min(memory[IDLE], 200))
    inputs[10] = math.log(abs(last_change) / room + 0.005 if adjacent else 0.1) + 3
    inputs[11] = 5 * last_change
    for i in range(len(ROUGHNESS_RATES)):
        inputs[12 + i] = math.log(memory[ROUGHNESS + i] + 0.005) + 2.3
    for i in range(len(MEAN_RATES)):
        inputs[16 + i] = _squash(5 * (x - min(memory[MEANS + i] / capacity, 1.0)) / room)
    for i in range(len(CEILING_RATES)):
        ceiling = clip(memory[CEILINGS + i] / capacity, x, 1)
        inputs[19 + i] = 0.5 * math.log(ceiling - x + 0.003) + 1
        inputs[21 + i] = 4 * ceiling - 3
    plateau = min(memory[PLATEAU] / capacity, 1.0)
    inputs[23] = 0.5 * _squash(100 * (plateau - x)) - 1
    inputs[24] = 4 * plateau - 3
    inputs[25] = 4 * x / max(plateau, x, 0.01) - 2

    # The daily cycle depends on the site and its longitude, so only the farm's own corrections see it.
    angle = 2 * math.pi * (period[row] % periods_per_day) / periods_per_day
    regressors[0], regressors[1], regressors[2], regressors[3] = 1.0, 2 * x - 1, math.sin(angle), math.cos(angle)
    regressors[4], regressors[5], regressors[6] = inputs[0], inputs[1], inputs[17]
    regressors[7] = 0.5 * (inputs[12] - inputs[15])
    return x
