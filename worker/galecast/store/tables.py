"""The tables as the code expects them. A test holds the migrations to this. The views are the public part."""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    DateTime,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    func,
)
from sqlalchemy.dialects.postgresql import ARRAY, JSONB, REAL

LIVE = "live"
metadata = MetaData(schema="galecast")
Time, Name = DateTime(timezone=True), Text(collation="C")


def _key(name: str, kind: Any) -> Column[Any]:
    return Column(name, kind, primary_key=True)


def _required(**columns: Any) -> list[Column[Any]]:
    return [Column(name, kind, nullable=False) for name, kind in columns.items()]


def _optional(**columns: Any) -> list[Column[Any]]:
    return [Column(name, kind) for name, kind in columns.items()]


def _by_farm(name: str, *columns: Column[Any]) -> Table:
    return Table(name, metadata, _key("run", Name), _key("farm_id", Name), *columns)


deployment = Table(
    "deployment",
    metadata,
    Column("only_row", Boolean, primary_key=True, server_default="true"),
    *_required(topic_prefix=Text, group_prefix=Text, widest_window=Integer, history_lost=Boolean),
    *_optional(stale_minutes=Integer),
)
layouts = Table(
    "layouts",
    metadata,
    _key("topic_prefix", Text),
    _key("partitions", Integer),
    *_required(period_seconds=Integer, topic_ids=JSONB, starts=JSONB),
)
progress = Table(
    "progress",
    metadata,
    _key("topic_prefix", Text),
    _key("service", Text),
    _key("partition", Integer),
    *_required(epoch=BigInteger, offsets=JSONB),
    *_optional(owner=Text, outgoing=LargeBinary, last_read=JSONB),
)
replays = Table(
    "replays",
    metadata,
    _key("run", Text),
    *_required(options=JSONB, segments=JSONB, position=JSONB),
    Column("started_at", Time, nullable=False, server_default=func.now()),
    *_optional(finished_at=Time),
)
checkpoints = _by_farm(
    "checkpoints",
    *_required(key_hash=Integer),
    *_optional(newest=Time, capacity_mw=Double, models=Text, forecast=Text, fault=Text, rebuilt=JSONB(True)),
    *_optional(recent=LargeBinary, learned=LargeBinary, actions=LargeBinary),
    *_optional(flags=Integer, off_grid=Time, retired=Time, outlooks=LargeBinary, findings=JSONB),
    *_optional(outlook_sources=JSONB, outages=LargeBinary),
)
held_runs = _by_farm(
    "held_runs", _key("source", Name), _key("available_at", BigInteger), *_required(section=LargeBinary)
)
outlook_values = _by_farm(
    "outlook_values",
    _key("period_start", Time),
    _key("source", Name),
    *_required(period_seconds=Integer, available_at=ARRAY(BigInteger), power_mw=ARRAY(Double)),
)
archive = _by_farm(
    "archive",
    _key("issued_at", Time),
    _key("revision", Integer),
    *_required(origin=Time, period_seconds=Integer, capacity_mw=Double, warming_up=Boolean, levels=ARRAY(Double)),
    *_required(first_steps=ARRAY(Integer), labels=JSONB, mean_mw=ARRAY(Double), rises=LargeBinary, large_rises=JSONB),
    Column("outlook_due_at", BigInteger, nullable=False, server_default="0"),
)
portfolio_ids = Table("portfolio_ids", metadata, _key("run", Name), _key("portfolio_id", Name))
memberships = Table(
    "memberships",
    metadata,
    _key("run", Name),
    _key("portfolio_id", Name),
    _key("farm_id", Name),
    *_required(share=Double),
)
scored_farms = _by_farm("scored_farms", *_required(newest=Time, period_seconds=Integer), *_optional(previous_day=Time))
outcomes = _by_farm(
    "outcomes",
    _key("period_start", Time),
    *_required(revision=Integer, observed_mw=Double),
    Column("curtailed", Boolean, nullable=False, server_default="false"),
    *_optional(metered_mw=Double, capacity_mw=Double),
)
forecast_blocks = Table(
    "forecast_blocks",
    metadata,
    *_required(run=Name, farm_id=Name, first_target=Time, last_target=Time, block=LargeBinary),
    Index("forecast_blocks_by_target", "run", "farm_id", "last_target"),
)
period_scores = _by_farm(
    "period_scores",
    _key("period_start", Time),
    _key("model", Name),
    *_required(observed_mw=Double),
    *_optional(marks=ARRAY(REAL), issued_ms=ARRAY(BigInteger), issued_from=BigInteger, period_seconds=Integer),
    *_optional(numbers=ARRAY(REAL), issued_after=ARRAY(Integer), revisions=ARRAY(Integer)),
)
day_scores = _by_farm(
    "day_scores",
    _key("day_start", Time),
    _key("model", Name),
    *_required(counts=ARRAY(Integer), sums=ARRAY(Double), levels=ARRAY(Double), below=ARRAY(REAL)),
)


def _by_fleet(name: str, *columns: Column[Any]) -> Table:
    return Table(name, metadata, _key("run", Name), _key("fleet_id", Name), *columns)


fleets = _by_fleet("fleets", *_required(progress=LargeBinary), *_optional(fault=Text, failed_at=Time))
fleet_bases = _by_fleet("fleet_bases", _key("number", Integer), *_required(piece=LargeBinary))
fleet_reports = _by_fleet(
    "fleet_reports",
    _key("is_applied", Boolean),
    _key("period", BigInteger),
    _key("serial", BigInteger),
    *_required(size=Integer, reports=LargeBinary),
)
fleet_neighbours = _by_fleet(
    "fleet_neighbours", _key("farm_id", Name), _key("neighbour_id", Name), *_required(share=Double)
)
