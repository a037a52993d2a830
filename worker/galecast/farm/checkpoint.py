"""A farm as stored bytes. It has four sections and one for each run, so that a save writes only what changed.

Each section is a format byte, a CRC-32 and MessagePack; arrays are little-endian bytes. A field that an earlier format
lacks has a default, so one reader serves them all.
"""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeVar

import msgspec
import numpy as np

from galecast.errors import GalecastError
from galecast.farm.events import NEVER, Refinement
from galecast.farm.farm import Farm
from galecast.farm.forecasting.issuing import Revisions
from galecast.farm.learning import feed
from galecast.farm.learning.availability import Availability
from galecast.farm.learning.farm_model import FarmModel
from galecast.farm.learning.learner import Learner
from galecast.farm.learning.sources import Sources
from galecast.farm.recording import readings
from galecast.farm.recording.actions import Actions, Lateness
from galecast.farm.recording.outages import Outages
from galecast.farm.recording.outlooks import Outlooks, Run
from galecast.farm.recording.parts import Gatherer
from galecast.farm.recording.window import RevisionWindow
from galecast.farm.rules import Rules
from galecast_models.base import Floats, Source, State
from galecast_models.quantile import earlier_sources
from galecast_models.quantile.day_ahead.model import DAY_AHEAD
from galecast_models.registry import MODELS

FORMAT = 4
CURVE = "curve "  # In format 2, this began the name of each source's array in the state of online-quantile.
T = TypeVar("T")
Arrays = dict[str, tuple[list[int], bytes]]  # Each is stored as its shape and its numbers.


class CorruptCheckpoint(Exception):
    """A stored section is missing, or fails its checksum."""


class Checkpoint(NamedTuple):
    """A farm's sections. In one that is about to be saved, None is a section that has not changed."""

    recent: bytes
    learned: bytes | None
    actions: bytes | None
    # Format 2 kept all the runs here. Now it holds none, and is written only when `runs` replaces all that is stored.
    outlooks: bytes | None = None
    outages: bytes | None = None
    # Each run of an outlook, by its source's name and its time. None is a run to delete.
    runs: Mapping[tuple[str, int], bytes | None] = {}


class _StoredModel(msgspec.Struct):
    version: int
    since: int
    retry_at: int
    fitted: bool
    outgrown_at: float
    steps: int
    shared: bytes
    by_step: bytes
    by_name: Arrays = msgspec.field(name="aided", default_factory=dict)
    failure: str | None = None


class _StoredDayAhead(msgspec.Struct):
    version: int
    state: bytes
    by_name: Arrays = {}
    # Version 1 had these two in place of `by_name`.
    recent: bytes = b""
    leanings: list[tuple[Source, bytes]] = []


class StoredLearner(msgspec.Struct):
    """A Learner as it is stored. Some fields keep the stored name that an earlier release gave them."""

    period_seconds: int
    end: int
    feed: bytes = msgspec.field(name="capacity")
    period: bytes
    power: bytes
    models: dict[str, _StoredModel] = msgspec.field(name="members")
    sources: list[tuple[Source, bytes]] = msgspec.field(name="checked_sources", default_factory=list)
    earlier_sources: list[tuple[Source, bytes]] = msgspec.field(name="sources", default_factory=list)  # In format 3.
    day_ahead: _StoredDayAhead | None = None
    availability: tuple[bytes, int] | None = None
    span_of_outage: tuple[int, bytes] | None = None


class _Recent(msgspec.Struct):
    rows: bytes = msgspec.field(name="log")
    forecast_revision: int
    columns: int = 6
    lateness: Lateness = msgspec.field(default_factory=Lateness)
    gatherer: Gatherer = msgspec.field(default_factory=Gatherer)
    newest_arrival: int = 0
    day_ahead_revisions: dict[int, int] = {}
    current_revision: int = 0
    current_issued_at: int = 0
    refinement: Refinement | None = None
    awaited_origins: list[int] = []


def seal(value: object) -> bytes:
    """A value as one section: the format, a checksum and MessagePack."""
    body = msgspec.msgpack.encode(value)
    return bytes([FORMAT]) + zlib.crc32(body, FORMAT).to_bytes(4) + body


def unseal(farm_id: str, data: bytes | None, kind: type[T]) -> T:
    """The value in a section, once its checksum and format have been checked."""
    if not data:
        raise CorruptCheckpoint("its checkpoint is corrupt")
    version, checksum, body = data[0], data[1:5], memoryview(data)[5:]
    if zlib.crc32(body, version).to_bytes(4) != checksum:
        raise CorruptCheckpoint("its checkpoint is corrupt")
    refuse_newer(f"checkpoint of {farm_id!r}", version, FORMAT)
    return msgspec.msgpack.decode(body, type=kind)


def refuse_newer(what: str, stored: int, known: int) -> None:
    if stored > known:
        raise GalecastError(
            f"the {what} has format {stored}, and this release reads up to {known}. "
            "Upgrade Galecast, or restore a backup from before the newer release ran."
        )


def _pack(array: Floats) -> bytes:
    return array.astype("<f8", copy=False).tobytes()


def _unpack(data: bytes) -> Floats:
    return np.frombuffer(data, "<f8").astype(np.float64)


def _pack_each(arrays: dict[str, Floats]) -> Arrays:
    return {name: (list(array.shape), _pack(array)) for name, array in sorted(arrays.items())}


def _unpack_each(stored: Arrays) -> dict[str, Floats]:
    return {name: _unpack(numbers).reshape(shape) for name, (shape, numbers) in stored.items()}


def _stored_model(model: FarmModel) -> _StoredModel:
    state = model.state
    return _StoredModel(
        version=model.version,
        since=model.since,
        retry_at=model.retry_at,
        fitted=model.fitted,
        outgrown_at=model.outgrown_at,
        steps=state.steps,
        shared=_pack(state.shared),
        by_step=_pack(state.by_step),
        by_name=_pack_each(state.by_name),
        failure=model.failure,
    )


def _restored_model(name: str, stored: _StoredModel) -> FarmModel:
    by_step, by_name = _unpack(stored.by_step), _unpack_each(stored.by_name)
    state = State(_unpack(stored.shared), by_step.reshape(stored.steps, len(by_step) // stored.steps), by_name)
    return FarmModel(
        name, state, stored.version, stored.since, stored.retry_at, stored.fitted, stored.outgrown_at, stored.failure
    )


def _stored_day_ahead(state: State) -> _StoredDayAhead:
    return _StoredDayAhead(DAY_AHEAD.version, _pack(state.shared), _pack_each(state.by_name))


def _restored_day_ahead(farm_id: str, stored: _StoredDayAhead) -> State:
    refuse_newer(f"day-ahead state of farm {farm_id!r}", stored.version, DAY_AHEAD.version)
    if stored.version > 1:
        return State(_unpack(stored.state), np.zeros((0, 0)), _unpack_each(stored.by_name))
    leanings = {source: _unpack(rows).reshape(2, -1) for source, rows in stored.leanings}
    return DAY_AHEAD.from_version_1(_unpack(stored.state), _unpack(stored.recent).reshape(-1, 2), leanings)


def _restored_sources(rules: Rules, stored: StoredLearner) -> Sources:
    earlier = (*stored.earlier_sources, *_take_curves(stored.models))
    states = {source: earlier_sources.restore(_unpack(state), is_power=source[1]) for source, state in earlier}
    states |= {source: _unpack(state) for source, state in stored.sources}
    # A source that was in use before its trial would otherwise seem to have run out.
    return Sources({source: state for source, state in states.items() if source[0] not in rules.trial_sources})


def _restored_availability(stored: StoredLearner) -> Availability | None:
    if not stored.availability:
        return None
    restored = Availability(_unpack(stored.availability[0]), stored.availability[1])
    if stored.span_of_outage:
        restored.span, restored.chances = stored.span_of_outage[0], _unpack(stored.span_of_outage[1])
    return restored


def stored_learner(learner: Learner, rules: Rules) -> StoredLearner:
    known = learner.availability if learner.availability and learner.availability.newest != NEVER else None
    return StoredLearner(
        period_seconds=rules.period_seconds,
        end=learner.end,
        feed=_pack(learner.feed),
        period=learner.period.astype("<i8").tobytes(),
        power=_pack(learner.power),
        models={name: _stored_model(model) for name, model in learner.models.items()},
        sources=[(source, _pack(state)) for source, state in sorted(learner.sources.states.items())],
        day_ahead=_stored_day_ahead(learner.day_ahead) if learner.day_ahead else None,
        availability=(_pack(known.belief), known.newest) if known else None,
        span_of_outage=(known.span, _pack(known.chances)) if known else None,
    )


def restore_learner(farm_id: str, rules: Rules, stored: StoredLearner) -> Learner:
    if stored.period_seconds != rules.period_seconds:
        raise GalecastError(
            f"farm {farm_id!r} was learned on {stored.period_seconds // 60}-minute periods. Set "
            "GALECAST_PERIOD_MINUTES to that, or use a new database and topic prefix for the new length."
        )
    for name, model in stored.models.items():
        if name in MODELS:
            refuse_newer(f"{name} state of farm {farm_id!r}", model.version, MODELS[name].version)
    sources = _restored_sources(rules, stored)  # This comes first, since it takes the curves out of the models.
    return Learner(
        feed=feed.restore(_unpack(stored.feed)),
        end=stored.end,
        period=np.frombuffer(stored.period, "<i8").astype(np.int64),
        power=_unpack(stored.power),
        models={name: _restored_model(name, model) for name, model in stored.models.items()},
        sources=sources,
        day_ahead=_restored_day_ahead(farm_id, stored.day_ahead) if stored.day_ahead else None,
        availability=_restored_availability(stored),
    )


def _take_curves(models: dict[str, _StoredModel]) -> Iterator[tuple[Source, bytes]]:
    """Take the sources' power curves out of the models' states, where format 2 kept them."""
    for model in models.values():
        for key in [key for key in model.by_name if key.startswith(CURVE)]:
            kind, _, name = key.removeprefix(CURVE).partition(" ")
            yield (name, kind == "power"), model.by_name.pop(key)[1]


def dump(farm: Farm) -> Checkpoint:
    """The sections that have changed since the farm was loaded or last dumped."""
    window = farm.window
    recent = _Recent(
        rows=_pack(window.rows),
        forecast_revision=farm.revisions.intraday,
        columns=readings.COLUMNS,
        lateness=window.lateness,
        gatherer=window.gatherer,
        newest_arrival=window.newest_arrival,
        day_ahead_revisions=farm.revisions.day_ahead,
        current_revision=farm.revisions.current,
        current_issued_at=farm.revisions.current_issued_at,
        refinement=window.refinement,
        awaited_origins=window.awaited_origins,
    )
    runs = window.outlooks.changes | window.on_trial.changes
    if not farm.has_stored_runs:
        by_source = (window.outlooks.runs | window.on_trial.runs).items()
        runs = {(name, run.available_at): (is_power, run) for (name, is_power), held in by_source for run in held}
    changed = Checkpoint(
        recent=seal(recent),
        learned=seal(stored_learner(farm.base, farm.rules)) if farm.base_changed else None,
        actions=seal(window.actions) if window.actions_changed else None,
        outlooks=None if farm.has_stored_runs else seal([]),
        outages=seal(window.outages) if window.outages_changed else None,
        runs={key: run and seal(run) for key, run in runs.items()},
    )
    _mark_saved(farm)
    return changed


def load_recent(farm_id: str, rules: Rules, stored: Checkpoint) -> tuple[RevisionWindow, Revisions]:
    """What the section `recent` holds: a window without actions or outlooks, and the forecasts' revisions."""
    recent = unseal(farm_id, stored.recent, _Recent)
    window = RevisionWindow(
        farm_id,
        rules,
        rows=readings.from_stored(_unpack(recent.rows), recent.columns),
        gatherer=recent.gatherer,
        lateness=recent.lateness,
        newest_arrival=recent.newest_arrival,
        refinement=recent.refinement,
        awaited_origins=recent.awaited_origins,
    )
    current = recent.current_revision, recent.current_issued_at
    return window, Revisions(recent.forecast_revision, recent.day_ahead_revisions, *current)


def load(farm_id: str, rules: Rules, stored: Checkpoint) -> Farm:
    base = restore_learner(farm_id, rules, unseal(farm_id, stored.learned, StoredLearner))
    window, revisions = load_recent(farm_id, rules, stored)
    actions = unseal(farm_id, stored.actions, Actions)
    together = [] if stored.outlooks is None else unseal(farm_id, stored.outlooks, list[tuple[Source, list[Run]]])
    runs = dict(together)
    for source, run in load_runs(farm_id, stored.runs):
        runs.setdefault(source, []).append(run)
    outages = load_outages(farm_id, stored.outages)
    window = replace(window, start=base.end, actions=actions, outlooks=Outlooks(runs), outages=outages)
    farm = Farm(farm_id, rules, base, window)
    farm.revisions = revisions
    _mark_saved(farm)
    farm.has_stored_runs = not together
    return farm


def load_runs(farm_id: str, sections: Mapping[tuple[str, int], bytes | None]) -> Iterator[tuple[Source, Run]]:
    """The runs in these sections, in order of source and time."""
    for (name, _), section in sorted(sections.items()):
        is_power, run = unseal(farm_id, section, tuple[bool, Run])
        yield (name, is_power), run


def load_outages(farm_id: str, section: bytes | None) -> Outages:
    """The notices in a section. A checkpoint of format 2 has no such section."""
    return Outages() if section is None else unseal(farm_id, section, Outages)


def _mark_saved(farm: Farm) -> None:
    farm.base_changed, farm.window.actions_changed, farm.has_stored_runs = False, False, True
    farm.window.outlooks.changes, farm.window.on_trial.changes, farm.window.outages_changed = {}, {}, False
