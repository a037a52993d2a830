"""Sums metered units into farms."""

import logging
from pathlib import Path

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest import cells
from galecast.ingest.contents import READINGS, deliverable
from galecast.ingest.files import read_tables
from galecast.ingest.table import bare_name

UNIT_HEADERS, FARM_HEADERS = ("unit", "unitid", "bmunit"), ("farmid", "farm")

log = logging.getLogger(__name__)


def read_mapping(path: Path, encoding: str | None, aliases: dict[str, str]) -> dict[str, str]:
    advice = "a mapping needs the columns unit and farm_id, with one row for each unit"
    try:
        [table, *_] = read_tables(
            path, encoding, lambda row: sum(bare_name(cell) in UNIT_HEADERS + FARM_HEADERS for cell in row)
        )
    except GalecastError as error:
        raise GalecastError(f"{path}: {advice if 'header' in str(error) else str(error).rstrip('.')}.") from None
    unit, farm = table.find(*UNIT_HEADERS), table.find(*FARM_HEADERS)
    if not (unit and farm) or table.set_aside:
        raise GalecastError(f"{path}: {advice}.")
    mapping: dict[str, str] = {}
    for unit_id, farm_id in zip(cells.ids(table, unit), cells.ids(table, farm), strict=True):
        if not (unit_id and farm_id) or mapping.setdefault(aliases.get(unit_id, unit_id), farm_id) != farm_id:
            raise GalecastError(f"{path}: the row {unit_id!r}, {farm_id!r} is incomplete or repeats a unit; {advice}.")
    return mapping


def sum_readings(readings: pl.DataFrame, mapping: dict[str, str]) -> pl.DataFrame:
    """A farm has a reading only where all its units do. The readings must be in time order, one for each period."""
    members = pl.DataFrame(
        {"farm_id": list(mapping), "farm": list(mapping.values())}, {"farm_id": pl.String, "farm": pl.String}
    )
    if absent := sorted(set(mapping) - set(readings["farm_id"].unique())):
        log.warning("These mapped units have no readings, so their farms have none: %s.", ", ".join(absent))
    capacity = pl.col("capacity_mw")
    rows = readings.join(members.with_columns(units=pl.len().over("farm")), "farm_id", maintain_order="left")
    sums = (
        rows.with_columns(capacity.forward_fill().over("farm_id"))
        .group_by("farm", "start")
        .agg(
            pl.sum("power_mw").round(9),
            pl.sum("revision"),  # Rises whenever any unit's does.
            pl.when(capacity.null_count() == 0).then(capacity.sum()),
            available_mw=pl.when(pl.col("available_mw").count() > 0).then(deliverable().sum().round(9)),
            whole=pl.len() == pl.first("units"),
        )
    )
    if partial := len(sums.filter(~pl.col("whole"))):
        log.warning("%d farm periods are left as gaps, because one of the farm's units has no reading.", partial)
    farms = sums.filter("whole").rename({"farm": "farm_id"}).select(READINGS.names())
    return pl.concat([readings.filter(~pl.col("farm_id").is_in(list(mapping))), farms])


def move_actions(actions: pl.DataFrame, mapping: dict[str, str]) -> pl.DataFrame:
    """The unit goes into the action's id, so that two units' actions add up."""
    unit, action = pl.col("farm_id"), pl.col("action_id")
    mapped = unit.is_in(list(mapping))
    return actions.with_columns(
        unit.replace(mapping), action_id=pl.when(mapped).then(unit + "/" + action).otherwise(action)
    )
