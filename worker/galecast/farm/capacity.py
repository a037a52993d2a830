"""A farm's capacity, as declared or as learned from its past, and the readings that are too large to believe."""

import math

import numpy as np
from numpy.typing import NDArray

from galecast_models.base import Floats, inline, kernel

DECLARED, AGE_DAYS, LAST, BEFORE_LAST, SUSPECTS, SETTLED, PEAKS = range(7)
WEEKS = 52
MARGIN = 0.01  # Peaks are the least of three readings in a row, which falls a little short of the true ceiling.
SPIKE = 1.5  # A reading this many times a mature farm's capacity is suspect,
CONFIRM_DAYS = 0.25  # until such readings have gone on for this long.
YOUTH_DAYS = 2.0  # A new farm has not shown its capacity yet. The allowances for that fade with this time constant.


def start() -> Floats:
    state = np.zeros(PEAKS + WEEKS)
    state[DECLARED] = np.nan
    return state


@inline
def _note_peak(state: Floats, sustained: float, periods_per_day: float) -> None:
    """Age counts producing time only, so that an outage forgets nothing."""
    week = int(state[AGE_DAYS] / 7)
    state[AGE_DAYS] += 1 / periods_per_day
    if int(state[AGE_DAYS] / 7) > week:
        # The second-highest week, so that one freak week is soon forgotten; and the last, for a farm that grows.
        state[SETTLED], highest = state[PEAKS + week % WEEKS], 0.0
        for peak in state[PEAKS:]:
            state[SETTLED], highest = max(state[SETTLED], min(peak, highest)), max(peak, highest)
        week += 1
        state[PEAKS + week % WEEKS] = 0.0
    state[PEAKS + week % WEEKS] = max(state[PEAKS + week % WEEKS], sustained)


@inline
def _capacity(state: Floats, youth: float) -> float:
    if not math.isnan(state[DECLARED]):
        return float(state[DECLARED])
    peak = max(state[SETTLED], state[PEAKS + int(state[AGE_DAYS] / 7) % WEEKS])
    return float(max(peak * (1 + MARGIN + youth), state[LAST] * (1 + youth)))


@kernel
def track(
    state: Floats, power: Floats, declared: Floats, periods_per_day: float
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """For each reading: the capacity, the power to forecast from, and whether models may learn from it."""
    capacity, believed, usable = np.empty(len(power)), np.empty(len(power)), np.empty(len(power), np.bool_)
    for i in range(len(power)):
        if not math.isnan(declared[i]):
            state[DECLARED] = declared[i]
        youth = math.exp(-state[AGE_DAYS] / YOUTH_DAYS) if state[AGE_DAYS] < 3 * YOUTH_DAYS else 0.0
        before = _capacity(state, youth)
        suspect = before > 0 and not -10 * before <= power[i] <= (SPIKE + 10 * youth) * before
        state[SUSPECTS] = state[SUSPECTS] + 1 if suspect else 0
        spike = suspect and state[SUSPECTS] <= (1 if youth else CONFIRM_DAYS * periods_per_day)
        if not spike:
            sustained = min(power[i], state[LAST], state[BEFORE_LAST])
            if sustained > 0:
                _note_peak(state, sustained, periods_per_day)
            state[LAST], state[BEFORE_LAST] = max(power[i], 0.0), state[LAST]
        capacity[i] = np.rint(_capacity(state, youth) * 1000) / 1000
        believed[i] = state[LAST]
        usable[i] = capacity[i] > 0 and not spike
    return capacity, believed, usable
