"""What a farm learns of one source of outlooks: its power curve, and whether it still agrees with the meter."""

import math

import numpy as np

from galecast_models.base import EARLIER, MARGIN, VALUE, Floats, Ints, Record, Series, clip, floats_in
from galecast_models.compiler import inline, kernel
from galecast_models.quantile import agreement, curve
from galecast_models.quantile.agreement import RELEARN_HOURS, UNITS, Agreement
from galecast_models.quantile.curve import Curve

FORGOTTEN_DAYS = 90  # A source that has been silent for this long starts afresh.
PREFERENCE = 4  # Sources are averaged with weights of their squared error to minus this power.
LEAST_ERROR = 1e-4
ERROR_PER_HOUR = 0.005  # What a source's squared error gains for each hour that its last value is carried on.

# New fields go at the end, and start at zero: a shorter state, from an earlier release, is padded.
Source = np.dtype([("curve", Curve), ("agreement", Agreement), ("flags", "f8")], align=True)
# All that it takes to turn a source's values into power, as it stood at some time.
Snapshot = np.dtype(
    [
        ("weights", "f8", curve.WEIGHTS),
        ("unit", "f8"),
        ("squared_error", "f8"),
        ("is_set_aside", "f8"),
    ],
    align=True,
)
# What is known of a source at one origin.
Status = np.dtype(
    [
        ("before", Snapshot),  # From before the origin's reading was learned.
        ("cases", "f8"),
        ("squared_error", "f8"),
        ("is_mismatched", "f8"),
        ("silent_days", "f8"),  # NaN if it has a value for a coming period, or has never been in use.
    ],
    align=True,
)
SNAPSHOT, STATUS = floats_in(Snapshot), floats_in(Status)
# A point means a share of capacity. So would a little less wind, a little more, and the run before. The last two are
# the sine and the cosine of its direction, or zeros.
LEVEL, LOWER, HIGHER, BEFORE, EAST, NORTH = range(6)
CHANNELS, NUDGE = 6, 0.05  # The second is in position on the curve, and is about a fifth of the speed.


def restore(stored: Floats) -> Floats:
    return np.pad(stored, (0, floats_in(Source) - len(stored)))


PRIORS = {is_power: restore(curve.prior(is_power)) for is_power in (False, True)}


@inline
def _scale(unit: float, is_power: bool, capacity: float) -> float:
    """What to divide a source's values by, to have m/s or a share of capacity."""
    return agreement.unit_factor(unit, is_power) * (capacity if is_power else 1.0)


@inline
def _last_known(values: Floats) -> int:
    """The place of the last value that is not NaN, or -1."""
    at = len(values) - 1
    while at >= 0 and math.isnan(values[at]):
        at -= 1
    return at


@kernel
def _learn(source: Record, prior: Record, is_power: bool, points: Floats, readings: Series, row: int) -> None:
    """Learn from a reading that the source has a value for. `points` are that period's, and its two neighbours'."""
    size, per_day, state = readings.capacity[row], readings.periods_per_day, source.agreement
    x, hours = clip(readings.power[row] / size, 0, 1), 24 / per_day
    scale = _scale(state.unit, is_power, size)
    positions, effects = curve.describe(points, is_power, scale, readings.period[row] - 1, per_day)
    agreement.compare(
        state, points[1, VALUE] / scale, curve.power_at(source.curve.weights, positions[1], effects[1]), x, hours
    )
    if agreement.is_learning(state):
        curve.learn(source.curve, prior.curve, positions[1], effects[1], x, per_day)
    if state.is_set_aside:
        expected, hours_before = np.empty(UNITS), state.hours_set_aside
        for unit in range(UNITS):
            position = curve.position_of(points[1, VALUE], is_power, _scale(unit, is_power, size))
            expected[unit] = curve.power_at(source.curve.weights, position, effects[1])
        agreement.try_units(state, expected, x, hours)
        if hours_before < RELEARN_HOURS <= state.hours_set_aside:
            for i in range(curve.WEIGHTS):
                for j in range(curve.WEIGHTS):
                    source.curve.covariance[i, j] = prior.curve.covariance[i, j]


@kernel
def expect(state: Floats, is_power: bool, points: Floats, first: int, capacity: float, per_day: float) -> Floats:
    """The share of capacity that each of a source's points means. It is all NaN while the source is set aside."""
    source, expected = state.view(Source)[0], np.full(len(points), np.nan)
    if not source.agreement.is_set_aside:
        scale = _scale(source.agreement.unit, is_power, capacity)
        positions, effects = curve.describe(points, is_power, scale, first, per_day)
        for at in range(len(points)):
            expected[at] = curve.power_at(source.curve.weights, positions[at], effects[at])
    return expected


@inline
def _take_snapshot(source: Record, snapshot: Record) -> None:
    for i in range(curve.WEIGHTS):
        snapshot.weights[i] = source.curve.weights[i]
    snapshot.unit, snapshot.is_set_aside = source.agreement.unit, source.agreement.is_set_aside
    snapshot.squared_error = source.curve.squared_error


@kernel
def snapshot_for(state: Floats, is_power: bool, points: Floats, capacity: float) -> Floats:
    """A Snapshot of a source as it is now. It is set aside if these points hold a value that cannot be right."""
    source, numbers = state.view(Source)[0], np.empty(SNAPSHOT)
    snapshot, scale = numbers.view(Snapshot)[0], _scale(source.agreement.unit, is_power, capacity)
    _take_snapshot(source, snapshot)
    for value in points[:, VALUE]:
        if agreement.is_impossible(source.agreement, value / scale, is_power):
            snapshot.is_set_aside = 1.0
    return numbers


@kernel
def levels(
    snapshots: Floats, is_power: bool, outlook: Floats, firsts: Ints, capacity: Floats, per_day: float
) -> Floats:
    """The CHANNELS of each point of an outlook, whose rows each have a Snapshot, a first period and a capacity."""
    out = np.full((outlook.shape[0], outlook.shape[1], CHANNELS), np.nan)
    for row in range(len(snapshots)):
        snapshot = snapshots[row].view(Snapshot)[0]
        if snapshot.is_set_aside:
            continue
        scale = _scale(snapshot.unit, is_power, capacity[row])
        positions, effects = curve.describe(outlook[row], is_power, scale, firsts[row], per_day)
        for at, position in enumerate(positions):
            level = out[row, at, LEVEL] = curve.power_at(snapshot.weights, position, effects[at])
            if math.isnan(level):
                continue
            direction = effects[at].view(curve.Effects)[0].direction
            out[row, at, EAST], out[row, at, NORTH] = direction[0], direction[1]
            earlier = curve.position_of(outlook[row, at, EARLIER], is_power, scale)
            out[row, at, BEFORE] = curve.power_at(snapshot.weights, earlier, effects[at])
            if is_power:  # The wind behind a power outlook is not known, so a usual power curve stands in.
                change = 2 * NUDGE * math.sqrt(level * (1 - level)) + 8 * NUDGE * level * (1 - level)
                out[row, at, LOWER], out[row, at, HIGHER] = max(level - change, 0.0), min(level + change, 1.0)
            else:
                out[row, at, LOWER] = curve.power_at(snapshot.weights, position - NUDGE, effects[at])
                out[row, at, HIGHER] = curve.power_at(snapshot.weights, position + NUDGE, effects[at])
    return out


@kernel
def update(state: Floats, prior: Floats, is_power: bool, readings: Series, outlook: Floats) -> tuple[Floats, Floats]:
    """Learn these readings. Returns the power that the source expects around each one, and its Status then.

    `outlook` is an Outlook's `points`, and the first result has the same rows and columns. A reading whose power is NaN
    teaches nothing.
    """
    source, per_day = state.view(Source)[0], readings.periods_per_day
    expected, statuses = np.empty(outlook.shape[:2]), np.empty((len(outlook), STATUS))
    for row, period in enumerate(readings.period):
        points, size = outlook[row], readings.capacity[row]
        if period - source.curve.seen_at > FORGOTTEN_DAYS * per_day:
            for i in range(len(state)):
                state[i] = prior[i]
        status, last = statuses[row].view(Status)[0], _last_known(points[:, VALUE])
        _take_snapshot(source, status.before)
        if last >= 0:
            source.curve.seen_at = period
        agreement.check_runs(
            source.agreement, points, is_power, _scale(source.agreement.unit, is_power, size), 24 / per_day
        )
        if not math.isnan(points[MARGIN, VALUE] + readings.power[row]):
            _learn(source, prior.view(Source)[0], is_power, points[MARGIN - 1 : MARGIN + 2], readings, row)
        for at, share in enumerate(expect(state, is_power, points, period - MARGIN, size, per_day)):
            expected[row, at] = share
        status.cases, has_run_out = source.curve.cases, last <= MARGIN and source.curve.cases > 0
        status.squared_error, status.is_mismatched = (
            source.curve.squared_error,
            agreement.is_mismatched(source.agreement),
        )
        status.silent_days = (period - source.curve.seen_at) / per_day if has_run_out else math.nan
    return expected, statuses


@inline
def weight_of(squared_error: float) -> float:
    return float(max(squared_error, LEAST_ERROR) ** -PREFERENCE)


@inline
def blend(values: Floats, weights: Floats) -> float:
    """The weighted mean of what the sources say of one period. It is NaN if none of them has a value."""
    total, weight = 0.0, 0.0
    for i in range(len(values)):
        if not math.isnan(values[i]):
            total, weight = total + weights[i] * values[i], weight + weights[i]
    return total / weight if weight else math.nan


@kernel
def combine(expected: Floats, errors: Floats, hours: float) -> tuple[Floats, Ints]:
    """The sources' weighted mean by origin and period, and the last step that any of them reaches from each origin.

    `expected` is indexed by source, origin and period, and `errors` by the first two. Beyond its end, a source goes on
    from its last value and follows the changes of the sources that do reach there, with a weight that fades.
    """
    sources, rows, columns = expected.shape
    mean, reach = np.full((rows, columns), np.nan), np.zeros(rows, np.int64)
    ends, latest, changes = np.empty(sources, np.int64), np.empty(sources), np.empty(sources)
    weights, faded = np.empty(sources), np.empty(sources)
    for row in range(rows):
        for i in range(sources):
            ends[i], weights[i] = _last_known(expected[i, row]), weight_of(errors[i, row])
            reach[row] = max(reach[row], ends[i] - MARGIN)
        for at in range(columns):
            for i in range(sources):
                changes[i] = expected[i, row, at] - expected[i, row, at - 1] if at else math.nan
            change = blend(changes, weights)
            for i in range(sources):
                if MARGIN <= ends[i] < at:
                    latest[i] = clip(latest[i] + (0.0 if math.isnan(change) else change), 0, 1)
                else:
                    latest[i] = expected[i, row, at]
                faded[i] = weight_of(errors[i, row] + ERROR_PER_HOUR * hours * max(at - ends[i], 0))
            mean[row, at] = blend(latest, faded)
    return mean, reach
