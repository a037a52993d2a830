"""One farm's day-ahead model: what it learns from each reading, and its forecast for a run of an outlook."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from galecast.farm.events import NEVER, Forecasts, OutageNotice
from galecast.farm.farm_model import NumericalFailure, to_megawatts
from galecast.farm.flags import OUTLOOK_MISMATCH, OUTLOOK_STALE
from galecast.farm.outages import Outages
from galecast.farm.outlooks import Outlooks, Source, day_ahead_origin, latest_issue_time
from galecast.farm.rules import Rules
from galecast.farm.sources import RETIRED_DAYS, Sources
from galecast_models.base import P_ZERO, VALUE, Floats, Ints, Series
from galecast_models.compiler import kernel
from galecast_models.names import CLIMATOLOGY, DAY_AHEAD
from galecast_models.quantile import source as source_model
from galecast_models.quantile.day_ahead import features, model
from galecast_models.quantile.day_ahead.model import LEANING, NEW_SOURCE, Cases
from galecast_models.quantile.source import CHANNELS, PRIORS, SNAPSHOT, Snapshot, Status

GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # Its multiples spread evenly between 0 and 1.


@dataclass
class DayAhead:
    """What the day-ahead model has learned of one farm."""

    recent: Floats
    state: Floats = field(default_factory=model.start)
    leanings: dict[Source, Floats] = field(default_factory=dict)

    @classmethod
    def new(cls, rules: Rules) -> "DayAhead":
        return cls(model.start_recent(rules.periods_per_day))

    @property
    def days_learned(self) -> float:
        return float(self.state.view(model.State)[0]["days_learned"])

    def copy(self) -> "DayAhead":
        return replace(self, recent=self.recent.copy(), state=self.state.copy(), leanings=dict(self.leanings))

    def update(self, rules: Rules, readings: Series, outlooks: Outlooks, statuses: dict[Source, Floats]) -> None:
        """Learn from the readings that came while a source was in use. `statuses` has each source's at each reading."""
        in_use = np.any([status.view(Status)["cases"][:, 0] > 0 for status in statuses.values()], axis=0)
        in_use &= ~np.isnan(readings.power)
        readings = Series(
            readings.period[in_use], readings.power[in_use], readings.capacity[in_use], readings.periods_per_day
        )
        sources, cases = _cases(rules, readings, outlooks, {source: each[in_use] for source, each in statuses.items()})
        leanings = self._leanings_of(sources)
        model.update(self.state, leanings, self.recent, readings, cases)
        self.leanings |= {source: row for source, row in zip(sources, leanings, strict=True) if row[LEANING].any()}
        if not math.isfinite(self.state.sum() + leanings.sum()):
            raise NumericalFailure(DAY_AHEAD)

    def _leanings_of(self, sources: list[Source]) -> Floats:
        return np.array([self.leanings.get(source, NEW_SOURCE) for source in sources]).reshape(-1, *NEW_SOURCE.shape)

    def inputs(
        self, rules: Rules, origin: int, outlooks: Outlooks, sources: Sources, capacity: float
    ) -> tuple[Floats, int]:
        """The network's inputs for each step from an origin, and the flags of the sources behind them."""
        per_day, around = float(rules.periods_per_day), model.case_span(rules.periods_per_day)[1]
        firsts, width = np.array([origin - around]), rules.day_ahead_steps + 1 + 2 * around
        seen = outlooks.known_at_issue(np.array([origin]), firsts, width, rules.period_seconds, rules.steps)
        seen = [each for each in seen if not np.isnan(each.points[0, :, VALUE]).all()]
        levels, snapshots = np.empty((len(seen), width, CHANNELS)), np.empty((len(seen), SNAPSHOT))
        for at, (name, is_power, points) in enumerate(seen):
            state = sources.states.get((name, is_power), PRIORS[is_power])
            snapshots[at] = source_model.snapshot_for(state, is_power, points[0, around:], capacity)
            [levels[at]] = source_model.levels(
                snapshots[at : at + 1], is_power, points, firsts, np.array([capacity]), per_day
            )
        known = features.Known(
            levels=levels,
            errors=snapshots.view(Snapshot)["squared_error"][:, 0].copy(),
            leanings=self._leanings_of([each[:2] for each in seen])[:, LEANING].copy(),
            readings=model.readings_known(
                self.recent, origin - around, width, origin if rules.day_ahead_is_metered else NEVER
            ),
            first=origin - around,
            origin=around,
            per_hour=per_day / 24,
            days_learned=self.days_learned,
        )
        reaching = {each[:2] for each in seen if not np.isnan(each.points[0, around + 1 :, VALUE]).all()}
        flags = _flags(rules, origin, outlooks, sources, reaching)
        flags |= OUTLOOK_MISMATCH * bool(snapshots.view(Snapshot)["is_set_aside"].any())
        return features.describe(known, around + 1, rules.day_ahead_steps)[0], flags

    def predict(
        self, rules: Rules, origin: int, outlooks: Outlooks, sources: Sources, capacity: float
    ) -> list[Forecasts]:
        """The day-ahead forecast from an origin, and climatology's. This changes nothing."""
        inputs, flags = self.inputs(rules, origin, outlooks, sources, capacity or 1.0)
        ours, usual = model.predict(self.state, inputs, rules.z)
        values, sizes = np.stack((ours, np.broadcast_to(usual, ours.shape))), np.array([capacity, capacity])
        if not capacity:
            values[:], values[..., P_ZERO] = 0.0, 1.0
        if not to_megawatts(values, sizes):
            raise NumericalFailure(DAY_AHEAD)
        origins, warming_up = np.array([origin]), self.days_learned < rules.training_days
        day_ahead = Forecasts.unissued(DAY_AHEAD, origins, sizes[:1], warming_up, values[:1])
        climatology = Forecasts.unissued(CLIMATOLOGY, origins, sizes[:1], warming_up, values[1:])
        return [day_ahead._replace(flags=np.array([flags])), climatology]


def calls_for_day_ahead(rules: Rules, origin: int, outlooks: Outlooks, outages: Outages, event: OutageNotice) -> bool:
    """Whether a notice touches the horizon from an origin, and the outlooks reach far enough for a forecast."""
    start, end = ((origin + steps) * rules.period_seconds for steps in (1, 1 + rules.day_ahead_steps))
    issued_by = latest_issue_time(origin, rules.period_seconds)
    reach = max((outlooks.last_end(source, issued_by) for source in outlooks.runs), default=0)
    return bool(rules.is_for_day_ahead(reach - 1 - origin)) and outages.touches(
        event.outage_id, event.notice, start, end
    )


def _flags(rules: Rules, origin: int, outlooks: Outlooks, sources: Sources, reaching: set[Source]) -> int:
    """The flags of the sources that are in use. `reaching` are those that have a value for a step from this origin."""
    flags = 0
    for source, state in sources.states.items():
        record = state.view(source_model.Source)[0]
        if source in reaching:
            flags |= int(record["flags"]) & OUTLOOK_MISMATCH
        elif record["curve"]["cases"]:
            # With a late meter, the runs that are held say how long ago a source ran out.
            last_end = outlooks.last_end(source, latest_issue_time(origin, rules.period_seconds))
            ended = max(record["curve"]["seen_at"], last_end)
            flags |= OUTLOOK_STALE * bool(origin - ended <= RETIRED_DAYS * rules.periods_per_day)
    return flags


def _cases(
    rules: Rules, readings: Series, outlooks: Outlooks, statuses: dict[Source, Floats]
) -> tuple[list[Source], Cases]:
    """For one reading an hour, one of the day-ahead forecasts that had it as a target; and the sources of those."""
    seconds, (before, after) = rules.period_seconds, model.case_span(rules.periods_per_day)
    [rows] = (readings.period % max(3600 // seconds, 1) == 0).nonzero()
    origins = np.zeros(0, np.int64)
    if len(rows):
        targets = readings.period[rows]
        oldest = (int(targets[0]) - rules.day_ahead_steps) * seconds
        available_at, ends = outlooks.spans(oldest, (int(targets[-1]) + 1) * seconds).T
        all_origins = day_ahead_origin(available_at, seconds)
        was_issued = rules.is_for_day_ahead(ends - 1 - all_origins)
        chosen = _choose_origins(targets, all_origins[was_issued], ends[was_issued], rules.day_ahead_steps)
        rows, origins = rows[chosen >= 0], chosen[chosen >= 0]
    firsts, width = readings.period[rows] - before, before + 1 + after
    seen = outlooks.known_at_issue(origins, firsts, width, seconds, rules.steps)
    levels, errors = np.empty((len(rows), len(seen), width, CHANNELS)), np.empty((len(rows), len(seen)))
    for at, (name, is_power, points) in enumerate(seen):
        if (name, is_power) in statuses:
            snapshots = statuses[name, is_power][rows, :SNAPSHOT].copy()
        else:  # No reading has had a value of this source.
            snapshots = np.tile(
                source_model.snapshot_for(PRIORS[is_power], is_power, points[0, :0], 1.0), (len(rows), 1)
            )
        levels[:, at] = source_model.levels(
            snapshots, is_power, points, firsts, readings.capacity[rows], readings.periods_per_day
        )
        errors[:, at] = snapshots.view(Snapshot)["squared_error"][:, 0]
    # Half of the cases are learned as if the meter were late, so that both kinds of forecast are calibrated.
    hours = readings.period[rows] * seconds // 3600
    newest = np.where(rules.day_ahead_is_metered & ((hours + hours // 24) % 2 == 0), origins, NEVER)
    return [each[:2] for each in seen], Cases(rows, origins, newest, levels, errors)


@kernel
def _choose_origins(targets: Ints, origins: Ints, ends: Ints, steps: int) -> Ints:
    """For each target, the origin of one of the runs that reach it, or -1. All lead times get their turn."""
    chosen, reaching, oldest = np.full(len(targets), -1), np.empty(len(origins), np.int64), 0
    for row, target in enumerate(targets):
        while oldest < len(origins) and origins[oldest] < target - steps:
            oldest += 1
        count, run = 0, oldest
        while run < len(origins) and origins[run] < target:
            if ends[run] > target:
                reaching[count], count = origins[run], count + 1
            run += 1
        if count:
            chosen[row] = reaching[int(target * GOLDEN_RATIO % 1 * count)]
    return chosen
