"""Farms' checkpoints."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import msgspec
from sqlalchemy import Connection, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from galecast.farm import checkpoint
from galecast.farm.checkpoint import Checkpoint
from galecast.farm.events import NEVER
from galecast.farm.farm import Farm
from galecast.farm.findings import findings, outlook_sources
from galecast.farm.recording.outages import Outages
from galecast.farm.rules import Rules
from galecast.store import held_runs
from galecast.store.database import as_json, cursor
from galecast.store.tables import LIVE, checkpoints
from galecast.wire.forecast_messages import ForecastMessages
from galecast.wire.records import key_hash
from galecast_models.registry import MODELS


class AlreadyLearned(msgspec.Struct):
    """What a rebuild has already learned of a farm: its records below these offsets, for periods before `before`."""

    offsets: dict[str, int]
    before: int


class StoredFarm(NamedTuple):
    """A farm's checkpoint, as it was read from the database."""

    farm_id: str
    checkpoint: Checkpoint
    rebuilt: AlreadyLearned | None


class Row(NamedTuple):
    """A farm's row, as it is about to be saved."""

    farm_id: str
    key_hash: int
    newest: datetime | None
    capacity_mw: float
    models: str
    findings: str | None
    outlook_sources: str | None
    forecast: str | None  # None keeps what is stored, here and below.
    flags: int | None  # The forecast's.
    recent: bytes
    learned: bytes | None
    actions: bytes | None
    outlooks: bytes | None
    outages: bytes | None
    runs: held_runs.Sections


def row_of(farm: Farm, published: ForecastMessages | None = None) -> Row:
    sections = checkpoint.dump(farm)
    return Row(
        farm_id=farm.farm_id,
        key_hash=key_hash(farm.farm_id.encode()),
        newest=farm.rules.start_of(farm.newest) if len(farm.window.rows) else None,
        capacity_mw=farm.head.capacity,
        models=as_json(_describe_models(farm)),
        findings=as_json(found) if (found := findings(farm)) else None,
        outlook_sources=as_json(sources) if (sources := outlook_sources(farm)) else None,
        forecast=published.newest().decode() if published else None,
        flags=int(published.forecasts.flags[-1]) if published else None,
        recent=sections.recent,
        learned=sections.learned,
        actions=sections.actions,
        outlooks=sections.outlooks,
        outages=sections.outages,
        runs=sections.runs,
    )


def _describe_models(farm: Farm) -> list[dict[str, object]]:
    """Each model's state, as the views farm_state and failures show it."""
    models: list[dict[str, object]] = []
    for name in farm.rules.models:
        describe = MODELS[name].describe
        now, before = farm.head.models.get(name), farm.base.models.get(name)
        if now:
            nu = describe(before.state).get("nu") if before and before.fitted else None
            state = {"model": name, "warming_up": not now.fitted, "nu_before": nu, "parameters": describe(now.state)}
            models.append(state | ({"failure": now.failure} if now.failure else {}))
        elif len(farm.window.rows):  # It has had no capacity yet, so there is nothing to learn from.
            models.append({"model": name, "warming_up": True, "parameters": {}})
    return models


def load(connection: Connection, run: str, farm_ids: Collection[str]) -> Iterator[StoredFarm]:
    runs = held_runs.load(connection, run, farm_ids)
    rows = cursor(connection).execute(
        "SELECT farm_id, recent, learned, actions, outlooks, outages, rebuilt FROM galecast.checkpoints "
        "WHERE run = %s AND farm_id = ANY(%s) AND (recent IS NOT NULL OR learned IS NOT NULL)",
        (run, list(farm_ids)),
    )
    for farm_id, recent, learned, actions, outlooks, outages, rebuilt in rows:
        sections = Checkpoint(recent, learned, actions, outlooks, outages, runs[farm_id])
        yield StoredFarm(farm_id, sections, msgspec.convert(rebuilt, AlreadyLearned | None))


def outages(connection: Connection, run: str, farm_id: str) -> tuple[Outages, float]:
    """The notices that a farm holds, and its capacity. A portfolio has none, and neither has a corrupt checkpoint."""
    query = select(checkpoints.c.outages, checkpoints.c.capacity_mw)
    row = connection.execute(query.where(checkpoints.c.run == run, checkpoints.c.farm_id == farm_id)).first()
    try:
        return (checkpoint.load_outages(farm_id, row.outages), row.capacity_mw or 0.0) if row else (Outages(), 0.0)
    except checkpoint.CorruptCheckpoint:
        return Outages(), 0.0


def save(connection: Connection, run: str, rows: list[Row]) -> None:
    if not rows:
        return
    held_runs.remove(connection, run, [row.farm_id for row in rows if row.outlooks])
    held_runs.save(connection, run, {row.farm_id: row.runs for row in rows})
    *columns, _ = map(list, zip(*rows, strict=True))
    cursor(connection).execute(
        """
        INSERT INTO galecast.checkpoints AS old
            (run, farm_id, key_hash, newest, capacity_mw, models, findings, outlook_sources, forecast, flags,
             recent, learned, actions, outlooks, outages)
        SELECT %s, * FROM unnest(%b::text[], %b::integer[], %b::timestamptz[], %b::float8[], %b::text[],
                                 %b::text[]::jsonb[], %b::text[]::jsonb[], %b::text[], %b::integer[],
                                 %b::bytea[], %b::bytea[], %b::bytea[], %b::bytea[], %b::bytea[])
        ON CONFLICT (run, farm_id) DO UPDATE SET
            newest = excluded.newest, capacity_mw = excluded.capacity_mw, models = excluded.models,
            findings = excluded.findings, outlook_sources = excluded.outlook_sources, recent = excluded.recent,
            forecast = coalesce(excluded.forecast, old.forecast),
            flags = coalesce(excluded.flags, old.flags),
            learned = coalesce(excluded.learned, old.learned),
            actions = coalesce(excluded.actions, old.actions),
            outlooks = coalesce(excluded.outlooks, old.outlooks),
            outages = coalesce(excluded.outages, old.outages)
        """,
        (run, *columns),
    )


def note(connection: Connection, run: str, farm_id: str, **values: object) -> None:
    """Set a farm's `fault` or `rebuilt`."""
    new = insert(checkpoints).values(run=run, farm_id=farm_id, key_hash=key_hash(farm_id.encode()), **values)
    connection.execute(new.on_conflict_do_update(checkpoints.primary_key, set_=values))


def note_off_grid(connection: Connection, starts: dict[str, datetime]) -> None:
    cursor(connection).execute(
        """
        UPDATE galecast.checkpoints SET off_grid = greatest(off_grid, start)
        FROM unnest(%b::text[], %b::timestamptz[]) AS given (farm, start) WHERE run = %s AND farm_id = farm
        """,
        (list(starts), list(starts.values()), LIVE),
    )


def forget_rebuilds(connection: Connection) -> None:
    """Forget what rebuilds have learned ahead of the worker, because offsets have changed their meaning."""
    connection.execute(update(checkpoints).where(checkpoints.c.rebuilt.is_not(None)).values(rebuilt=None))


@dataclass(slots=True)
class FarmSummary:
    """What a worker knows of a live farm without opening its checkpoint. Times are periods."""

    newest: int = NEVER
    flags: int = 0
    retired: int | None = None  # Its newest reading when it was retired. A later one brings it back.

    @property
    def is_retired(self) -> bool:
        return self.retired is not None and self.newest <= self.retired


def summaries(connection: Connection, rules: Rules, partition: int, partitions: int) -> dict[str, FarmSummary]:
    def period(start: datetime) -> int:
        return int(start.timestamp()) // rules.period_seconds

    query = select(checkpoints.c.farm_id, checkpoints.c.newest, checkpoints.c.flags, checkpoints.c.retired)
    rows = connection.execute(query.where(checkpoints.c.run == LIVE, checkpoints.c.key_hash % partitions == partition))
    return {
        farm_id: FarmSummary(period(newest) if newest else NEVER, flags or 0, period(retired) if retired else None)
        for farm_id, newest, flags, retired in rows
    }


def names(connection: Connection) -> list[str]:
    return list(connection.scalars(select(checkpoints.c.farm_id).where(checkpoints.c.run == LIVE)))


def retire(connection: Connection, farm_id: str) -> bool:
    statement = update(checkpoints).where(checkpoints.c.run == LIVE, checkpoints.c.farm_id == farm_id)
    as_of = func.coalesce(checkpoints.c.newest, func.to_timestamp(0))
    return connection.execute(statement.values(retired=as_of)).rowcount > 0


def remove(connection: Connection, farm_id: str) -> bool:
    held_runs.remove(connection, LIVE, [farm_id])
    statement = delete(checkpoints).where(checkpoints.c.run == LIVE, checkpoints.c.farm_id == farm_id)
    return connection.execute(statement).rowcount > 0
