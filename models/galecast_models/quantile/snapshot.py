"""A source as it stood at some time, and what its values meant then: the power, and the chance of a shutdown."""

import math

import numpy as np

from galecast_models.base import DIRECTION, EARLIER, VALUE, Fields, Floats, Ints, floats_in
from galecast_models.compiler import inline, kernel
from galecast_models.quantile import curve, storm

Snapshot = np.dtype(
    [
        ("weights", "f8", curve.WEIGHTS),
        ("squared_error", "f8"),  # Made larger as trust falls, so that the source counts for less among others.
        ("trust", "f8"),  # From 0 to 1.
        ("is_mismatched", "f8"),
        ("is_set_aside", "f8"),  # From the intraday models, which have the meter to fall back on.
        ("factor", "f8"),  # These three are as in RunChecks.
        ("earlier_factor", "f8"),
        ("changed_at", "f8"),
        ("highest_possible", "f8"),
        ("usual_speed", "f8"),  # NaN while the source is new or mismatched.
        ("cut_out_speed", "f8"),
        ("cut_out_scale", "f8"),
        ("p_shows_storms", "f8"),  # The chance that a high value means a strong wind at the farm.
    ],
    align=True,
)
SNAPSHOT = floats_in(Snapshot)

# The channels of a point. The first are the share of capacity that it means if the farm does not shut down, and what a
# little less wind, a little more and the run before would mean. Then come the sine and the cosine of its direction; the
# source's trust; whether it gives power; and that power as it was given. A channel that does not apply is zero.
LEVEL, LOWER, HIGHER, BEFORE, EAST, NORTH, TRUST, IS_POWER, GIVEN = range(9)
# These are NaN for power: the speed as a multiple of the usual one, and the chance of a shutdown.
SPEED, SHUTDOWN = 9, 10
AVERAGED_CHANNELS, CHANNELS = 9, 11
NUDGE = 0.05  # In position on the curve, which is about a fifth of the speed.
MOST_REVISION = 1.6  # Just after a change of unit, a run before that differs by more than this is in the old unit.


@kernel
def converted(snapshot: Fields, is_power: bool, points: Floats, first: int, capacity: float) -> Floats:
    """Points, which begin at the period `first`, in m/s or as shares of capacity. What cannot be right becomes NaN."""
    out, size = np.empty(points.shape), capacity if is_power else 1.0
    has_changed = snapshot.factor != snapshot.earlier_factor and first < snapshot.changed_at + len(points)
    for at in range(len(points)):
        factor = snapshot.factor if first + at >= snapshot.changed_at else snapshot.earlier_factor
        out[at, DIRECTION] = points[at, DIRECTION]
        for column in (VALUE, EARLIER):
            value = points[at, column] / factor
            out[at, column] = value / size if abs(value) <= snapshot.highest_possible else math.nan
        if has_changed and not 1 / MOST_REVISION < out[at, EARLIER] / out[at, VALUE] < MOST_REVISION:
            out[at, EARLIER] = math.nan
    return out


@inline
def write_chances(snapshot: Fields, is_power: bool, speeds: Floats, out: Floats) -> None:
    """Write the chance of a shutdown at each of some converted values. It is NaN for power, and where there is none."""
    before = 0.0
    for at, speed in enumerate(speeds):
        before = storm.chance(speed, snapshot.cut_out_speed, snapshot.cut_out_scale, before)
        out[at] = math.nan if is_power or math.isnan(speed) else snapshot.p_shows_storms * before


@kernel
def levels(
    snapshots: Floats, is_power: bool, outlook: Floats, firsts: Ints, capacity: Floats, per_day: float
) -> Floats:
    """The CHANNELS of each point of an outlook, whose rows each have a Snapshot, a first period and a capacity."""
    out = np.full((outlook.shape[0], outlook.shape[1], CHANNELS), np.nan)
    for row in range(len(snapshots)):
        snapshot = snapshots[row].view(Snapshot)[0]
        points = converted(snapshot, is_power, outlook[row], firsts[row], capacity[row])
        positions, effects = curve.describe(points, is_power, firsts[row], per_day)
        write_chances(snapshot, is_power, points[:, VALUE], out[row, :, SHUTDOWN])
        for at, position in enumerate(positions):
            if math.isnan(position):
                continue
            point, direction = out[row, at], effects[at].view(curve.Effects)[0].direction
            level = point[LEVEL] = curve.power_at(snapshot.weights, position, effects[at])
            point[EAST], point[NORTH] = direction[0], direction[1]
            point[TRUST], point[IS_POWER] = snapshot.trust, is_power
            earlier = curve.position_of(points[at, EARLIER], is_power)
            point[BEFORE] = level if math.isnan(earlier) else curve.power_at(snapshot.weights, earlier, effects[at])
            if is_power:  # The wind behind a power outlook is not known, so a usual power curve stands in.
                change = 2 * NUDGE * math.sqrt(level * (1 - level)) + 8 * NUDGE * level * (1 - level)
                point[LOWER], point[HIGHER] = max(level - change, 0.0), min(level + change, 1.0)
                point[GIVEN] = max(points[at, VALUE], 0.0)
            else:
                point[LOWER] = curve.power_at(snapshot.weights, position - NUDGE, effects[at])
                point[HIGHER] = curve.power_at(snapshot.weights, position + NUDGE, effects[at])
                point[GIVEN], point[SPEED] = 0.0, points[at, VALUE] / snapshot.usual_speed
    return out
