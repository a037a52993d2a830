"""What a farm learns of one source of outlooks: its power curve, its cut-out speed, and how far to trust it."""

import math

import numpy as np

from galecast_models.base import EPSILON, PADDING, VALUE, Fields, Floats, Runs, Series, clip, floats_in
from galecast_models.compiler import inline, kernel
from galecast_models.quantile import agreement, curve, run_checks, storm
from galecast_models.quantile.agreement import RELEARN_HOURS, Agreement
from galecast_models.quantile.combine import last_known
from galecast_models.quantile.curve import Curve
from galecast_models.quantile.run_checks import FACTORS, SURE, UNITS, UNLIKELY, RunChecks
from galecast_models.quantile.snapshot import SNAPSHOT, Snapshot, converted, write_chances
from galecast_models.quantile.storm import CutOut

FORGOTTEN_DAYS = 90  # A source that has been silent for this long starts afresh.
# A reading checks only the runs of the day before it, since a farm may have dropped older ones after a gap.
CHECKED_SECONDS = 86_400
UNIT_EVIDENCE_HOURS = 8.0  # Readings this far apart count as separate evidence of a unit.
CONFIRMING_HOURS = 24.0  # A new unit is reported until the meter has borne it out for this long.
SETTLED_HOURS = 72.0  # A curve has found its place after this many hours of readings.
LEAST_TRUST_BY_RUNS = 0.5  # Odd runs may be right: zeros may be an outage that only the vendor knows of.

SourceState = np.dtype(
    [
        ("curve", Curve),
        ("agreement", Agreement),
        ("runs", RunChecks),
        ("cut_out", CutOut),
        ("hours_confirming", "f8"),
        ("flags", "f8"),  # At the newest reading.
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
        ("is_shut_down", "f8"),  # Whether the farm had stopped in a wind that may well have stopped it.
        ("silent_days", "f8"),  # NaN if it has a value for a coming period, or has never been in use.
    ],
    align=True,
)
STATUS = floats_in(Status)
# The two results of `update` for each point.
POWER, SHUTDOWN = range(2)


def _prior(is_power: bool) -> Floats:
    state = np.zeros(floats_in(SourceState))
    state[: floats_in(Curve)], source = curve.prior(is_power), state.view(SourceState)[0]
    agreement.start(source["agreement"])
    run_checks.start(source["runs"], is_power)
    source["cut_out"]["variance"] = storm.PRIOR_VARIANCE
    return state


PRIORS = {is_power: _prior(is_power) for is_power in (False, True)}


@kernel
def _take_snapshot(source: Fields, is_power: bool, capacity: float, snapshot: Fields) -> None:
    runs = source.runs
    for i in range(curve.WEIGHTS):
        snapshot.weights[i] = source.curve.weights[i]
    p_unit, has_given_zeros = runs.chances[int(runs.unit)], run_checks.has_given_zeros(runs, is_power)
    by_runs = 1 - (1 - LEAST_TRUST_BY_RUNS) * (1.0 if has_given_zeros else run_checks.share_ruled_out(runs))
    snapshot.trust = agreement.trust(source.agreement) * by_runs
    snapshot.squared_error = source.curve.squared_error / math.sqrt(snapshot.trust)
    is_broken = math.isnan(runs.factor) or has_given_zeros or p_unit < UNLIKELY
    snapshot.is_set_aside = is_broken or agreement.is_mismatched(source.agreement)
    snapshot.is_mismatched = snapshot.is_set_aside or p_unit < SURE or runs.unit != runs.confirmed_unit
    snapshot.factor, snapshot.earlier_factor, snapshot.changed_at = runs.factor, runs.earlier_factor, runs.changed_at
    snapshot.highest_possible = run_checks.highest_possible(runs, is_power, capacity)
    is_settled = source.agreement.hours_seen >= SETTLED_HOURS and not snapshot.is_mismatched
    usual_speed = math.exp(runs.usual_level)
    snapshot.usual_speed = usual_speed if is_settled else math.nan
    snapshot.cut_out_speed = storm.speed_of(source.cut_out, curve.midpoint(source.curve.weights), usual_speed)
    snapshot.cut_out_scale = storm.scale_of(source.cut_out)
    snapshot.p_shows_storms = p_unit * agreement.usefulness(source.agreement)


@kernel
def snapshot_after(state: Floats, is_power: bool, runs: Runs, capacity: float, per_day: float) -> Floats:
    """A Snapshot of a source, once it has checked any of these runs that came after its newest reading.

    The state, which should be a copy, is changed by those checks.
    """
    source, numbers = state.view(SourceState)[0], np.empty(SNAPSHOT)
    for run in range(len(runs.first)):
        run_checks.check(source.runs, is_power, runs, run, capacity, per_day)
    _take_snapshot(source, is_power, capacity, numbers.view(Snapshot)[0])
    return numbers


@inline
def _weigh_units(source: Fields, is_power: bool, value: float, effects: Floats, x: float, hours: float) -> None:
    """Change each unit's chance by how well it explains a reading. `value` is in the unit that is in use."""
    runs = source.runs
    for unit in range(UNITS):
        position = curve.position_of(value * runs.factor / FACTORS[int(is_power), unit], is_power)
        surprise = agreement.surprise(source.agreement, curve.power_at(source.curve.weights, position, effects), x)
        runs.chances[unit] *= math.exp(-surprise * hours / UNIT_EVIDENCE_HOURS)


@inline
def _learn_unit(
    source: Fields, is_power: bool, value: float, effects: Floats, period: int, x: float, hours: float
) -> bool:
    """Let a reading have its say on the unit. Returns whether the unit that was in use is still nearly sure."""
    runs, unit = source.runs, source.runs.unit
    if period < runs.changed_at:  # The value is from a run before the change.
        return True
    if source.agreement.cusum > agreement.SLIGHT or runs.chances[int(unit)] < 0.99 or source.hours_confirming:
        _weigh_units(source, is_power, value, effects, x, hours)
        run_checks.choose_unit(runs, is_power, period)
    if runs.unit != unit:  # The evidence against the source was gathered in the wrong unit.
        source.agreement.cusum = source.agreement.hours_reported = 0.0
    is_sure = runs.unit == unit and runs.chances[int(unit)] >= SURE
    is_new = runs.unit != runs.confirmed_unit
    source.hours_confirming = source.hours_confirming + hours if is_sure and is_new else 0.0
    if source.hours_confirming >= CONFIRMING_HOURS:
        runs.confirmed_unit = runs.unit
    return bool(is_sure)


@kernel
def _learn(source: Fields, prior: Fields, is_power: bool, points: Floats, readings: Series, row: int) -> None:
    """Learn from a reading that the source has a value for. `points` are that period's, and its two neighbours'."""
    period, per_day, hours = readings.period[row], readings.periods_per_day, 24 / readings.periods_per_day
    x, value = clip(readings.power[row] / readings.capacity[row], 0, 1), points[1, VALUE]
    positions, effects = curve.describe(points, is_power, period - 1, per_day)
    expected = curve.power_at(source.curve.weights, positions[1], effects[1])
    if is_power and value <= 0 and x <= EPSILON:
        source.runs.zero_hours = 0.0
    if value <= 0 and run_checks.has_given_zeros(source.runs, is_power):
        return
    if not agreement.has_stopped(expected, x):
        hours_before = source.agreement.hours_reported
        agreement.compare(source.agreement, expected, x, hours)
        if hours_before < RELEARN_HOURS <= source.agreement.hours_reported:
            curve.reopen(source.curve, prior.curve)
        if not _learn_unit(source, is_power, value, effects[1], period, x, hours):
            return
    if agreement.is_learning(source.agreement):
        curve.learn(source.curve, prior.curve, positions[1], effects[1], x, per_day)


@inline
def _learn_storm(source: Fields, snapshot: Fields, speeds: Floats, x: float, hours: float) -> bool:
    """Learn the cut-out speed from a reading, by the speeds up to its period. Returns whether the farm shut down."""
    chances = np.empty(len(speeds))
    write_chances(snapshot, False, speeds, chances)
    is_stopped = x < curve.top(source.curve.weights) / 2
    if chances[-1] > 0 and not snapshot.is_mismatched:
        storm.learn(source.cut_out, chances[-1], is_stopped, hours)
    return bool(is_stopped and chances[-1] >= storm.AT_RISK)


@inline
def _expect(snapshot: Fields, is_power: bool, points: Floats, first: int, per_day: float, out: Floats) -> None:
    """Write the share of capacity that each converted point means, and the chance of a shutdown."""
    positions, effects = curve.describe(points, is_power, first, per_day)
    for at in range(len(points)):
        out[POWER, at] = curve.power_at(snapshot.weights, positions[at], effects[at])
    write_chances(snapshot, is_power, points[:, VALUE], out[SHUTDOWN])


@inline
def _check_runs(source: Fields, is_power: bool, runs: Runs, run: int, end: int, capacity: float, per_day: float) -> int:
    """Check the runs from a place on that had come by the end of a period. Returns the place of the next."""
    while run < len(runs.first) and runs.available_at[run] <= end:
        if runs.available_at[run] > end - CHECKED_SECONDS:
            run_checks.check(source.runs, is_power, runs, run, capacity, per_day)
        run += 1
    return run


@kernel
def update(
    state: Floats, prior: Floats, is_power: bool, readings: Series, outlook: Floats, runs: Runs
) -> tuple[Floats, Floats]:
    """Learn these readings. Returns what the source expects around each one, and its Status then.

    `outlook` is an Outlook's `points`, and `runs` are those that it was laid out from. The first result is by POWER or
    SHUTDOWN, reading and point. It is NaN while the source is set aside. A reading of NaN teaches nothing.
    """
    source, per_day, numbers = state.view(SourceState)[0], readings.periods_per_day, np.empty(SNAPSHOT)
    expected, statuses = np.full((2, len(outlook), outlook.shape[1]), np.nan), np.zeros((len(outlook), STATUS))
    known = 0
    for row, period in enumerate(readings.period):
        size, first, status = readings.capacity[row], period - PADDING, statuses[row].view(Status)[0]
        if period - source.curve.seen_at > FORGOTTEN_DAYS * per_day:
            for i in range(len(state)):
                state[i] = prior[i]
        last = last_known(outlook[row, :, VALUE])
        if last >= 0:
            source.curve.seen_at = period
        known = _check_runs(source, is_power, runs, known, (period + 1) * int(86_400 / per_day), size, per_day)
        _take_snapshot(source, is_power, size, status.before)
        points = converted(status.before, is_power, outlook[row], first, size)
        if not math.isnan(points[PADDING, VALUE] + readings.power[row]):
            x, speeds = readings.power[row] / size, points[: PADDING + 1, VALUE]
            if not is_power:
                status.is_shut_down = _learn_storm(source, status.before, speeds, x, 24 / per_day)
            if not status.is_shut_down:
                _learn(source, prior.view(SourceState)[0], is_power, points[PADDING - 1 : PADDING + 2], readings, row)
        after = numbers.view(Snapshot)[0]
        _take_snapshot(source, is_power, size, after)
        if not after.is_set_aside:
            points = converted(after, is_power, outlook[row], first, size)
            _expect(after, is_power, points, first, per_day, expected[:, row])
        status.cases, has_run_out = source.curve.cases, last <= PADDING and source.curve.cases > 0
        status.squared_error, status.is_mismatched = after.squared_error, after.is_mismatched
        status.silent_days = (period - source.curve.seen_at) / per_day if has_run_out else math.nan
    return expected, statuses
