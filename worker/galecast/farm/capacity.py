"""A farm's capacity, as declared or as learned from its past, and the readings that are too large to believe."""

import math

import numpy as np
from numpy.typing import NDArray

from galecast_models.base import Floats, Record, floats_in
from galecast_models.compiler import inline, kernel

WEEKS = 52
MARGIN = 0.01  # Peaks are the least of three readings in a row, which falls a little short of the true ceiling.
SPIKE = 1.5  # A reading this many times a mature farm's capacity is suspect,
CONFIRM_DAYS = 0.25  # until such readings have gone on for this long.
NEGATIVE_SPIKE = -10.0
YOUTH_DAYS = 2.0  # A new farm has not shown its capacity yet. The allowances for that fade with this time constant,
MATURE_DAYS = 3 * YOUTH_DAYS  # and then end.
YOUNG_SPIKE = 10.0  # What a brand-new farm adds to SPIKE.

Tracker = np.dtype(
    [
        ("declared", "f8"),  # NaN if it never was.
        ("age_days", "f8"),  # Producing time only, so that an outage forgets nothing.
        ("last", "f8"),  # The newest reading that was believed.
        ("before_last", "f8"),
        ("suspects", "f8"),  # Suspect readings in a row.
        ("settled", "f8"),  # The peak that the weeks before this one support.
        ("peaks", "f8", WEEKS),  # A ring.
    ],
    align=True,
)


def start(declared: float = math.nan) -> Floats:
    state = np.zeros(floats_in(Tracker))
    state.view(Tracker)["declared"] = declared
    return state


def declared(state: Floats) -> float:
    return float(state.view(Tracker)[0]["declared"])


@inline
def _week(tracker: Record) -> int:
    return int(tracker.age_days / 7)


@inline
def _second_highest(peaks: Floats) -> float:
    second, highest = 0.0, 0.0
    for peak in peaks:
        second = max(second, min(peak, highest))
        highest = max(peak, highest)
    return second


@inline
def _note_peak(tracker: Record, sustained: float, periods_per_day: float) -> None:
    week = _week(tracker)
    tracker.age_days += 1 / periods_per_day
    if _week(tracker) > week:
        # The second-highest week, so that one freak week is soon forgotten; and the last, for a farm that grows.
        tracker.settled = max(tracker.peaks[week % WEEKS], _second_highest(tracker.peaks))
        week += 1
        tracker.peaks[week % WEEKS] = 0.0
    tracker.peaks[week % WEEKS] = max(tracker.peaks[week % WEEKS], sustained)


@inline
def _capacity(tracker: Record, youth: float) -> float:
    if not math.isnan(tracker.declared):
        return float(tracker.declared)
    peak = max(tracker.settled, tracker.peaks[_week(tracker) % WEEKS])
    return float(max(peak * (1 + MARGIN + youth), tracker.last * (1 + youth)))


@kernel
def track(
    state: Floats, power: Floats, declared: Floats, periods_per_day: float
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """For each reading: the capacity, the power to forecast from, and whether models may learn from it."""
    tracker = state.view(Tracker)[0]
    capacity, believed, usable = np.empty(len(power)), np.empty(len(power)), np.empty(len(power), np.bool_)
    for i in range(len(power)):
        if not math.isnan(declared[i]):
            tracker.declared = declared[i]
        youth = math.exp(-tracker.age_days / YOUTH_DAYS) if tracker.age_days < MATURE_DAYS else 0.0
        before = _capacity(tracker, youth)
        plausible = NEGATIVE_SPIKE * before <= power[i] <= (SPIKE + YOUNG_SPIKE * youth) * before
        suspect = before > 0 and not plausible
        tracker.suspects = tracker.suspects + 1 if suspect else 0
        spike = suspect and tracker.suspects <= (1 if youth else CONFIRM_DAYS * periods_per_day)
        if not spike:
            sustained = min(power[i], tracker.last, tracker.before_last)
            if sustained > 0:
                _note_peak(tracker, sustained, periods_per_day)
            tracker.before_last = tracker.last
            tracker.last = max(power[i], 0.0)
        capacity[i] = np.rint(_capacity(tracker, youth) * 1000) / 1000
        believed[i] = tracker.last
        usable[i] = capacity[i] > 0 and not spike
    return capacity, believed, usable
