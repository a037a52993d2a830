"""Puts the points of outlooks' runs on the grid of periods."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.farm.recording.outlooks import PAIR_BYTES, Run, first_origin, kept_periods
from galecast_models.base import PADDING, Floats, Ints, Singles
from galecast_models.compiler import inline, kernel

LONGEST_GAP_SECONDS = 6 * 3600  # Between two points. A longer one is a hole.
SAMPLES = 6  # A period's mean is taken over this many instants.


class Points(NamedTuple):
    """The points of one or more runs, end to end. Within a run, their times rise."""

    times: Ints
    values: Floats
    directions: Floats  # In degrees, or NaN.


class RunsOfPoints(NamedTuple):
    """Which of some points belong to which run."""

    available_at: Ints
    sizes: Ints
    are_starts: NDArray[np.bool_]  # Each value is the mean from its time to the next. Otherwise it is for an instant.


def on_grid(runs: RunsOfPoints, points: Points, period_seconds: int, steps: int) -> list[Run]:
    """Each run with a value for each period that its points cover, as far as a run is kept."""
    bounds, origins = np.append(0, runs.sizes.cumsum()), first_origin(runs.available_at, period_seconds)
    lowest = np.maximum(origins - PADDING, points.times[bounds[:-1]] // period_seconds - 1)
    latest = (points.times[bounds[1:] - 1] + LONGEST_GAP_SECONDS) // period_seconds
    room = np.maximum(np.minimum(origins + kept_periods(period_seconds, steps), latest) + 1 - lowest, 0)
    grid, places = np.empty((room.sum(), 2), "<f4"), np.append(0, room.cumsum())
    starts, ends = _fill(bounds, runs.are_starts, points, period_seconds, lowest, places, grid)
    # A run with no value in the periods that are kept is placed at their start, so that it reaches nowhere.
    data, firsts = grid.tobytes(), np.where(starts < ends, lowest + starts - places[:-1], origins - PADDING)
    spans = zip((PAIR_BYTES * starts).tolist(), (PAIR_BYTES * ends).tolist(), strict=True)
    return list(map(Run, runs.available_at.tolist(), firsts.tolist(), (data[start:end] for start, end in spans)))


@kernel
def _fill(
    bounds: Ints, are_starts: NDArray[np.bool_], points: Points, seconds: int, lowest: Ints, places: Ints, grid: Singles
) -> tuple[Ints, Ints]:
    """Write each run into its rows of the grid, from the period `lowest` on. Returns the rows that are in use."""
    starts, ends = places[:-1].copy(), places[1:].copy()
    for run in range(len(lowest)):
        own = slice(bounds[run], bounds[run + 1])
        its_points = Points(points.times[own], points.values[own], points.directions[own])
        _fill_run(its_points, are_starts[run], seconds, lowest[run], grid[starts[run] : ends[run]])
        while starts[run] < ends[run] and math.isnan(grid[starts[run], 0]):
            starts[run] += 1
        while starts[run] < ends[run] and math.isnan(grid[ends[run] - 1, 0]):
            ends[run] -= 1
    return starts, ends


@inline
def _fill_run(points: Points, are_starts: bool, seconds: int, first: int, grid: Singles) -> None:
    times, count = points.times, len(points.times)
    lengths, centres = np.empty(count), np.empty(count)
    for i in range(count):
        if i + 1 < count and times[i + 1] - times[i] <= LONGEST_GAP_SECONDS:
            lengths[i] = times[i + 1] - times[i]
        elif not are_starts:
            lengths[i] = seconds / 2
        else:  # The last mean before a hole lasts as long as the one before it.
            lengths[i] = lengths[i - 1] if i and times[i] - times[i - 1] <= LONGEST_GAP_SECONDS else seconds
        centres[i] = times[i] + lengths[i] / 2 * are_starts
    point = 0
    for row in range(len(grid)):
        middle = (first + row + 0.5) * seconds
        while point + 1 < count and times[point] + lengths[point] < middle:
            point += 1
        if not times[point] - seconds / 2 * (not are_starts) <= middle <= times[point] + lengths[point]:
            grid[row, 0] = grid[row, 1] = math.nan
            continue
        # A value that is already a period's mean must not be smoothed again.
        samples, total = 1 if are_starts and lengths[point] >= seconds else SAMPLES, 0.0
        for sample in range(samples):
            before, after, share = _between(centres, point, middle + ((sample + 0.5) / samples - 0.5) * seconds)
            total += points.values[before] + share * (points.values[after] - points.values[before])
        before, after, share = _between(centres, point, middle)
        one, other = math.radians(points.directions[before]), math.radians(points.directions[after])
        east = (1 - share) * math.sin(one) + share * math.sin(other)
        north = (1 - share) * math.cos(one) + share * math.cos(other)
        grid[row, 0], grid[row, 1] = total / samples, math.atan2(east, north)


@inline
def _between(centres: Floats, near: int, time: float) -> tuple[int, int, float]:
    """The points either side of a time, which is close to the point `near`, and how far it lies toward the second."""
    while near and centres[near] > time:
        near -= 1
    while near + 1 < len(centres) and centres[near + 1] <= time:
        near += 1
    if time <= centres[near] or near + 1 == len(centres):
        return near, near, 0.0
    return near, near + 1, (time - centres[near]) / (centres[near + 1] - centres[near])
