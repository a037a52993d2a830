"""A farm as stored bytes. Four parts, so that a checkpoint writes only those that changed.

Each part is a format byte, a CRC-32 and MessagePack; arrays are little-endian bytes. A field that an earlier format
lacks has a default, so one reader serves them all.
"""

import zlib
from typing import NamedTuple, TypeVar

import msgspec
import numpy as np

from galecast.errors import GalecastError
from galecast.farm import feed, log
from galecast.farm.actions import Actions, Lateness
from galecast.farm.farm import Farm
from galecast.farm.learner import FarmModel, Learner
from galecast.farm.outlooks import Outlooks, Run, Source
from galecast.farm.parts import Gatherer
from galecast.farm.rules import Rules
from galecast_models.base import Floats, State
from galecast_models.registry import MODELS

FORMAT = 2
T = TypeVar("T")


class CorruptCheckpoint(Exception):
    pass


class Parts(NamedTuple):
    """None is a part that has not changed."""

    recent: bytes
    learned: bytes | None
    actions: bytes | None
    outlooks: bytes | None = None  # Format 1 has none.


class _StoredModel(msgspec.Struct):
    version: int
    since: int
    retry_at: int
    fitted: bool
    outgrown_at: float
    steps: int
    shared: bytes
    by_step: bytes
    aided: dict[str, tuple[list[int], bytes]] = {}  # Each array's shape and numbers.


class StoredLearner(msgspec.Struct):
    period_seconds: int
    end: int
    feed: bytes = msgspec.field(name="capacity")
    period: bytes
    power: bytes
    members: dict[str, _StoredModel]


class _Recent(msgspec.Struct):
    log: bytes
    forecast_revision: int
    columns: int = 6
    lateness: Lateness = msgspec.field(default_factory=Lateness)
    gatherer: Gatherer = msgspec.field(default_factory=Gatherer)
    newest_arrival: int = 0


def seal(value: object) -> bytes:
    body = msgspec.msgpack.encode(value)
    return bytes([FORMAT]) + zlib.crc32(body, FORMAT).to_bytes(4) + body


def unseal(farm_id: str, data: bytes | None, kind: type[T]) -> T:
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


def _stored_model(model: FarmModel) -> _StoredModel:
    shared, by_step = model.state
    training = model.since, model.retry_at, model.fitted, model.outgrown_at
    aided = {name: (list(array.shape), _pack(array)) for name, array in sorted(model.aided.items())}
    return _StoredModel(model.version, *training, len(by_step), _pack(shared), _pack(by_step), aided)


def stored_learner(learner: Learner, rules: Rules, end: int) -> StoredLearner:
    return StoredLearner(
        period_seconds=rules.period_seconds,
        end=end,
        feed=_pack(learner.feed),
        period=learner.period.astype("<i8").tobytes(),
        power=_pack(learner.power),
        members={name: _stored_model(member) for name, member in learner.members.items()},
    )


def dump(farm: Farm) -> Parts:
    """The parts that changed since the farm was loaded or last dumped."""
    learned = actions = None
    if farm.base_changed:
        learned = seal(stored_learner(farm.base, farm.rules, farm.base_end))
    if farm.actions_changed:
        actions = seal(farm.actions)
    outlooks = seal(sorted(farm.outlooks.runs.items())) if farm.outlooks_changed else None
    farm.base_changed = farm.actions_changed = farm.outlooks_changed = False
    recent = _Recent(
        _pack(farm.log), farm.forecast_revision, log.COLUMNS, farm.lateness, farm.gatherer, farm.newest_arrival
    )
    return Parts(seal(recent), learned, actions, outlooks)


def _rows(recent: _Recent) -> Floats:
    return log.restore(_unpack(recent.log), recent.columns)


def load_recent(farm_id: str, parts: Parts) -> tuple[Floats, int, Lateness]:
    """The farm's log, its forecast's revision, and how late its actions come."""
    recent = unseal(farm_id, parts.recent, _Recent)
    return _rows(recent), recent.forecast_revision, recent.lateness


def restore_learner(farm_id: str, rules: Rules, learned: StoredLearner) -> Learner:
    if learned.period_seconds != rules.period_seconds:
        raise GalecastError(
            f"farm {farm_id!r} was learned on {learned.period_seconds // 60}-minute periods. Set "
            "GALECAST_PERIOD_MINUTES to that, or use a new database and topic prefix for the new length."
        )
    members = {}
    for name, m in learned.members.items():
        if name in MODELS:
            refuse_newer(f"{name} state of farm {farm_id!r}", m.version, MODELS[name].version)
        by_step = _unpack(m.by_step)
        state = State(_unpack(m.shared), by_step.reshape(m.steps, len(by_step) // m.steps))
        aided = {key: _unpack(numbers).reshape(shape) for key, (shape, numbers) in m.aided.items()}
        members[name] = FarmModel(state, m.version, m.since, m.retry_at, m.fitted, m.outgrown_at, aided)
    period = np.frombuffer(learned.period, "<i8").astype(np.int64)
    return Learner(feed.restore(_unpack(learned.feed)), period, _unpack(learned.power), members)


def load(farm_id: str, rules: Rules, parts: Parts) -> Farm:
    learned = unseal(farm_id, parts.learned, StoredLearner)
    base = restore_learner(farm_id, rules, learned)
    recent, actions = unseal(farm_id, parts.recent, _Recent), unseal(farm_id, parts.actions, Actions)
    runs = {} if parts.outlooks is None else dict(unseal(farm_id, parts.outlooks, list[tuple[Source, list[Run]]]))
    kept = _rows(recent), actions, recent.forecast_revision, recent.lateness, recent.gatherer, Outlooks(runs)
    farm = Farm(farm_id, rules, base, learned.end, *kept, recent.newest_arrival)
    farm.base_changed = farm.actions_changed = farm.outlooks_changed = False
    return farm
