"""The one reader behind `ingest`, `fetch`, `backtest` and `study`: files and folders to each kind of input."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest import notices, runs
from galecast.ingest.contents import PART_MARK, READINGS, SEGMENTS, Contents, is_as_next
from galecast.ingest.elexon import acceptances, notifications
from galecast.ingest.layouts import checks
from galecast.ingest.mapping import (
    move_actions,
    move_outages,
    read_mapping,
    sum_outlooks,
    sum_readings,
    warn_of_other_case,
)
from galecast.ingest.options import ReadOptions
from galecast.ingest.paths import SHOWN, read_files
from galecast.ingest.tables.table import Table
from galecast.wire.messages import MAX_REVISION

log = logging.getLogger(__name__)


@dataclass
class Dataset:
    """What some files hold: the winning revision of each reading, action and outlook, in time order."""

    readings: pl.DataFrame
    actions: pl.DataFrame
    farms: set[str]  # Includes those that have no usable reading.
    outlooks: pl.DataFrame
    outages: pl.DataFrame

    def count(self) -> tuple[int, int, int, int]:
        """How many readings, actions, runs and outage notices there are."""
        announced = self.outlooks.n_unique(runs.IDENTITY), self.outages.n_unique(notices.IDENTITY)
        return len(self.readings), len(self.actions), *announced


def read(
    paths: Sequence[Path | Table], options: ReadOptions, period_seconds: int, may_be_empty: bool = False
) -> Dataset:
    files = list(read_files(paths, options, period_seconds))
    checks.check_overlaps(files, options)
    tables = [found for _, found in files]
    aliases = {grid: unit for table in tables for grid, unit in table.aliases.items()}
    readings = _latest_revisions([READINGS.to_frame(), *(table.readings for table in tables)], aliases, "readings")
    segments = pl.concat([SEGMENTS.to_frame(), *(table.segments for table in tables)])
    derived = acceptances.derive(segments.with_columns(pl.col("farm_id").replace(aliases)))
    actions = _latest_revisions([derived, *(table.actions for table in tables)], aliases, "actions")
    actions = acceptances.without_replaced(actions)
    farms = {aliases.get(farm, farm) for table in tables for farm in table.farms}
    with_outages = (name for table in tables for name in table.outages["farm_id"].unique())
    checks.check_ids({*farms, *actions["farm_id"].unique(), *with_outages})
    mapping = read_mapping(options.mapping, options.encoding, aliases) if options.mapping else {}
    if options.sum:
        readings = sum_readings(readings, _farms_of_parts(farms), options.missing)
        actions = move_actions(actions, _farms_of_parts(actions["farm_id"].unique()))
        farms = {farm.partition(PART_MARK)[0] for farm in farms}
    if mapping:
        warn_of_other_case(mapping, {*farms, *actions["farm_id"].unique()})
        readings, actions = sum_readings(readings, mapping, options.missing), move_actions(actions, mapping)
        farms = {mapping.get(farm, farm) for farm in farms}
    # The revisions of finer readings and of units are summed, which can give more than a message may hold.
    readings = readings.with_columns(pl.col("revision").clip(upper_bound=MAX_REVISION))
    checks.warn_of_negative_farms(readings)
    points, spans = _outlooks(tables, aliases, mapping, options), _outages(tables, aliases, mapping)
    for noun, frame in (("Outlooks", points), ("Outages", spans)):
        if farms and (strays := sorted(set(frame["farm_id"].unique()) - farms)):
            log.warning("%s match no metered farm in these files: %s.", noun, ", ".join(strays[:SHOWN]))
    if not (may_be_empty or any(map(len, (readings, actions, points, spans)))):
        names = ", ".join(path.name if isinstance(path, Table) else str(path) for path in paths)
        raise GalecastError(f"found no readings, actions, outlooks or outages in {names}. See docs/input.md.")
    if unmatched := sorted(set(actions["farm_id"].unique()) - farms):
        log.warning(
            "ACTIONS MATCH NO METERED FARM in these files for %d ids: %s. They correct nothing unless metering with "
            "the same ids is sent. If they are National Grid ids, give Elexon's unit register with --register.",
            *(len(unmatched), ", ".join(unmatched[:SHOWN]) + (", ..." if len(unmatched) > SHOWN else "")),
        )
    return Dataset(readings, actions, farms, points, spans)


def _outlooks(
    tables: list[Contents], aliases: dict[str, str], mapping: dict[str, str], options: ReadOptions
) -> pl.DataFrame:
    """The points of every run, summed into farms as the readings are."""
    # Beside acceptances, notifications may be there only to derive volumes, for the few units that had instructions.
    has_acceptances = any(table.segments["acceptance"].count() for table in tables)
    notified = [table.segments for table in tables if table.is_said_to_be_outlooks or not has_acceptances]
    segments = pl.concat([SEGMENTS.to_frame(), *notified]).with_columns(pl.col("farm_id").replace(aliases))
    points = pl.concat([notifications.as_outlooks(segments), *(table.outlooks for table in tables)])
    points = runs.in_order(points.with_columns(pl.col("farm_id").replace(aliases)) if aliases else points)
    checks.check_ids(points["source"].unique(), "source")
    checks.check_ids(points["farm_id"].unique())
    if options.sum:
        points = runs.in_order(sum_outlooks(points, _farms_of_parts(points["farm_id"].unique()), options.missing))
    if mapping:
        warn_of_other_case(mapping, points["farm_id"].unique())
        points = runs.in_order(sum_outlooks(points, mapping, options.missing))
    return runs.within_limit(points)


def _outages(tables: list[Contents], aliases: dict[str, str], mapping: dict[str, str]) -> pl.DataFrame:
    """The spans of every notice, with units' given to their farms."""
    spans = notices.in_order(
        [table.outages.with_columns(pl.col("farm_id", "unit").replace(aliases)) for table in tables]
    )
    return notices.in_order([move_outages(spans, mapping)]) if mapping else spans


def _farms_of_parts(names: Iterable[str]) -> dict[str, str]:
    return {name: name.partition(PART_MARK)[0] for name in names if PART_MARK in name}


def _latest_revisions(frames: list[pl.DataFrame], aliases: dict[str, str], noun: str) -> pl.DataFrame:
    """The winning revision of each row. The highest wins, and then the later row, as on the topics."""
    rows = pl.concat(frames)
    if aliases:
        rows = rows.with_columns(pl.col("farm_id").replace(aliases))
    identity = [name for name in ("start", "farm_id", "side", "action_id", "derived") if name in rows.columns]
    rows = rows.sort(*identity, "revision", maintain_order=True)
    is_same = is_as_next(*(name for name in rows.columns if name != "parts_mw"))
    if clashes := rows.select((is_as_next(*identity, "revision") & ~is_same).sum()).item():
        log.warning(
            "%d %s are given twice with different values and one revision. The later row is used.", clashes, noun
        )
    return rows.filter(~is_as_next(*identity))
