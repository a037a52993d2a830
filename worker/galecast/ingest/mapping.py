"""Sums metered units, turbines and meters into farms."""

import logging
from collections.abc import Iterable
from pathlib import Path

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.contents import (
    OUTLOOKS,
    PART_MARK,
    READINGS,
    deliverable,
    has_available,
    has_lower_bound,
    is_declaration,
    shown,
)
from galecast.ingest.layouts import headers, parts
from galecast.ingest.tables import cells
from galecast.ingest.tables.lists import read_list

UNIT_HEADERS = "unit", "unit_id", "bm_unit"
FARM_HEADERS = tuple(name for name in headers.LISTED_FARMS if name not in UNIT_HEADERS)
RULES = {
    "gap": "They are left as gaps. If such a part was stopped, give --missing zero; if it ran, --missing scale.",
    "zero": "Each such part counts as zero.",
    "scale": "Each such part counts as the mean of the others.",
}

log = logging.getLogger(__name__)


def read_mapping(path: Path, encoding: str | None, aliases: dict[str, str]) -> dict[str, str]:
    advice = "a mapping needs the columns unit and farm_id, with one row for each unit"
    table, (unit, farm) = read_list(path, encoding, advice, UNIT_HEADERS, FARM_HEADERS)
    mapping: dict[str, str] = {}
    for unit_id, farm_id in zip(cells.ids(table, unit), cells.ids(table, farm), strict=True):
        if not (unit_id and farm_id) or mapping.setdefault(aliases.get(unit_id, unit_id), farm_id) != farm_id:
            raise GalecastError(f"{path}: the row {unit_id!r}, {farm_id!r} is incomplete or repeats a unit; {advice}.")
    return mapping


def warn_of_other_case(mapping: dict[str, str], ids: Iterable[str]) -> None:
    """Warn of ids that a mapping would sum, if only it spelt them as the files do."""
    units = {unit.casefold(): unit for unit in mapping}
    if missed := sorted(name for name in ids if name not in mapping and name.casefold() in units):
        log.warning(
            "%r in the files and %r in --mapping differ only in case, so %d id(s) are not summed. Spell them one way.",
            *(missed[0], units[missed[0].casefold()], len(missed)),
        )


def _members(mapping: dict[str, str]) -> pl.DataFrame:
    return pl.DataFrame(list(mapping.items()), {"farm_id": pl.String, "farm": pl.String}, orient="row")


def sum_outlooks(points: pl.DataFrame, mapping: dict[str, str], missing: str) -> pl.DataFrame:
    """Sum units' power into their farms', point by point within each run. Their wind speeds are averaged."""
    members = _members(mapping).with_columns(units=pl.len().over("farm"))
    whole, is_power = pl.len() == pl.first("units"), pl.first("is_power")
    total = pl.sum("value") * (pl.first("units") / pl.len() if missing == "scale" else 1.0)
    sums = (
        points.join(members, "farm_id", maintain_order="left")
        .group_by("farm", "source", "available_at", "time", "are_starts")
        .agg(
            is_power,
            pl.first("direction"),
            value=pl.when(is_power).then(total).otherwise(pl.mean("value")).round(9),
            whole=whole | ~is_power,
        )
    )
    if len(short := sums.filter(~pl.col("whole")).sort("farm", "source")):
        log.warning(
            "%d outlook points lack one of their farm's parts, first in %r for %r. %s",
            *(len(short), short["source"][0], short["farm"][0], RULES[missing]),
        )
    farms = sums.filter(pl.col("whole") | (missing != "gap")).rename({"farm": "farm_id"}).select(OUTLOOKS.names())
    return pl.concat([points.filter(~pl.col("farm_id").is_in(list(mapping))), farms])


def sum_readings(readings: pl.DataFrame, mapping: dict[str, str], missing: str) -> pl.DataFrame:
    """Sum units' readings into their farms'. They must be in time order, with one for each period.

    `missing` is the rule for a unit that has none.
    """
    if readings.is_empty():
        return readings
    members = _members(mapping)
    capacity, whole = pl.col("capacity_mw"), pl.len() == pl.first("units")
    factor = pl.first("units") / pl.len() if missing == "scale" else pl.lit(1.0)
    rows = readings.join(members.with_columns(units=pl.len().over("farm")), "farm_id", maintain_order="left")
    # A unit's capacity holds from its last declaration, and is unknown if that was to learn it.
    rows = rows.with_columns(declarations=is_declaration().cum_sum().over("farm_id"))
    sums = (
        rows.with_columns(capacity.first().over("farm_id", "declarations"))
        .group_by("farm", "start")
        .agg(
            (pl.sum("power_mw") * factor).round(9),
            pl.sum("revision"),  # Rises whenever any unit's does.
            pl.when(whole & (capacity.null_count() == 0)).then(capacity.sum()),
            pl.col("learn_capacity").any(),
            available_mw=pl.when(has_available()).then((deliverable().sum() * factor).round(9)),
            curtailed=has_lower_bound(),
            whole=whole,
            factor=factor,
        )
    )
    _warn_of_missing(members, rows, sums, missing)
    sums = sums.join(parts.summed(rows), ["farm", "start"], "left")
    sums = sums.with_columns((pl.col("parts_mw") * pl.col("factor")).list.eval(pl.element().round(9)))
    farms = sums.filter(pl.col("whole") | (missing != "gap")).rename({"farm": "farm_id"}).select(READINGS.names())
    return pl.concat([readings.filter(~pl.col("farm_id").is_in(list(mapping))), farms]).sort("start", "farm_id")


def _warn_of_missing(members: pl.DataFrame, rows: pl.DataFrame, sums: pl.DataFrame, missing: str) -> None:
    have, need = rows.group_by("farm_id").len("have"), sums.group_by("farm").len("need")
    units = members.join(have, "farm_id", "left").join(need, "farm", "left").fill_null(0)
    short = units.filter((pl.col("have") < pl.col("need")) | (pl.col("have") == 0)).sort("have", "farm_id")
    if len(short):
        worst = ", ".join(f"{shown(unit)} has {has:,} of {of:,}" for unit, _, has, of in short.head(5).iter_rows())
        count = len(sums.filter(~pl.col("whole")))
        log.warning("%d farm periods lack a reading of one of their parts (%s). %s", count, worst, RULES[missing])


def move_actions(actions: pl.DataFrame, mapping: dict[str, str]) -> pl.DataFrame:
    """Give units' actions to their farms. The unit goes into the action's id, so that two units' add up."""
    unit, action = pl.col("farm_id"), pl.col("action_id")
    mapped = unit.is_in(list(mapping))
    return actions.with_columns(
        unit.replace(mapping),
        action_id=pl.when(mapped).then(unit.str.split(PART_MARK).list.last() + "/" + action).otherwise(action),
    )


def move_outages(spans: pl.DataFrame, mapping: dict[str, str]) -> pl.DataFrame:
    """Give units' outages to their farms. The unit goes into the outage's id, so that two units' add up."""
    unit, outage = pl.col("farm_id"), pl.col("outage_id")
    mapped = unit.is_in(list(mapping))
    return spans.with_columns(
        unit.replace(mapping), outage_id=pl.when(mapped).then(unit + "/" + outage).otherwise(outage)
    )
