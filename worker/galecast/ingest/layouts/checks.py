"""Checks on what has been read, whatever its format."""

import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import combinations

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.contents import PART_MARK, Contents, shown
from galecast.ingest.layouts import quantities
from galecast.ingest.options import ReadOptions

_NINES = (999.0, 999.9, 999.99, 9999.0, 9999.9, 9999.99, 99999.0, 999999.0, 9999999.0)
PLACEHOLDERS = (*_NINES, *(-nines for nines in _NINES), -99.0, -99.9, -999.25, -32767.0, -32768.0, 32767.0, 65535.0)
APART = 2.0  # Such a value is a real reading unless it is this many times further out than any other of its farm.
NEGATIVE_SHARE, NEGATIVE_SIZE = 0.5, 5.0  # Of a farm's readings, and of its lowest against its highest.

log = logging.getLogger(__name__)


def is_placeholder(frame: pl.DataFrame, value: pl.Expr, farm: pl.Expr) -> pl.Expr:
    suspect = value.is_in(PLACEHOLDERS)
    if not frame.select(suspect.any()).item():
        return pl.lit(False)
    others = value.filter(~suspect)
    lowest, highest = others.min().over(farm), others.max().over(farm)
    low = value < APART * lowest.fill_null(0).clip(upper_bound=0)
    return suspect & (low | (value > APART * pl.max_horizontal(highest, -lowest)))


def warn_of_negative_farms(readings: pl.DataFrame) -> None:
    power = pl.col("power_mw")
    farms = readings.group_by("farm_id").agg(
        negative=((power < 0).mean() > NEGATIVE_SHARE) & (-power.min() > NEGATIVE_SIZE * power.max()) & (pl.len() > 2)
    )
    if found := sorted(farms.filter("negative")["farm_id"]):
        log.warning(
            "The power of %s is mostly negative. Idle turbines draw a little; but if export is written below zero, "
            "give --flip-sign.",
            ", ".join(map(shown, found[:10])),
        )


def check_ids(ids: Iterable[str], noun: str = "farm") -> None:
    """Warn of farms whose ids look alike. Such turbines or meters stop the read, as they would spoil a sum."""
    alike = defaultdict(list)
    for name in sorted(ids):
        plain = unicodedata.normalize("NFKC", name).casefold()
        alike[re.sub(rf"(?<!\d)[^\w{PART_MARK}]|[^\w{PART_MARK}](?!\d)|_", "", plain)].append(name)
        if PART_MARK in name and re.match(r"(total|sum|summe|gesamt)\b", plain.partition(PART_MARK)[2]):
            raise GalecastError(
                f"{shown(name)} looks like a total, and would be counted twice. Take it alone, with --value-column "
                "or --where in place of --sum; or leave it out of the file."
            )
        if (part := name.partition(PART_MARK)[2]) and (quantities.is_possible(part) or quantities.is_price(part)):
            raise GalecastError(
                f"{shown(name)} is no turbine or meter. Pick the metered power with --where, not --sum."
            )
    for names in (names for names in alike.values() if len(names) > 1):
        listed = " and ".join(ascii(name.replace(PART_MARK, " ")) for name in names)
        if PART_MARK in names[0]:
            raise GalecastError(f"the parts {listed} look alike. Spell them one way, or make them differ more.")
        log.warning(
            "The ids %s look alike, and each is taken as a %s. If they are one, spell them one way.", listed, noun
        )


def check_overlaps(files: Sequence[tuple[str, Contents]], options: ReadOptions) -> None:
    """Object to two exports that disagree on the same farm and times, which are most likely two turbines."""
    exports = [(name, found.readings) for name, found in files if found.is_export and len(found.readings)]
    if len(exports) < 2:
        return
    if options.sum in ("files", "sheets"):
        return _check_parts(exports)
    identity = ["farm_id", "start", "revision"]
    rows = pl.concat(rows.select(*identity, "power_mw", file=pl.lit(at)) for at, (_, rows) in enumerate(exports))
    rows = rows.sort(identity, maintain_order=True).with_columns(earlier=pl.col("file").shift())
    same = pl.all_horizontal(pl.col(name) == pl.col(name).shift() for name in identity)
    clashes = rows.filter(same, pl.col("power_mw").diff() != 0, pl.col("file") != pl.col("earlier"))
    if options.repeats or clashes.is_empty():
        return
    file, earlier, count = clashes.group_by("file", "earlier").len().sort("len", "file").row(-1)
    said = (
        f"{exports[earlier][0]} and {exports[file][0]} give different power for {count:,} of the same periods of one "
        "farm. If each file or sheet is a turbine or a meter, give --sum files; if each is a farm, load them one by "
        "one, with --sheet for a workbook; if the later corrects the earlier, give --repeats last."
    )
    if options.farm_id and count > min(len(exports[at][1]) for at in (file, earlier)) / 2:
        raise GalecastError(said)
    log.warning("%s", said)


def _check_parts(exports: list[tuple[str, pl.DataFrame]]) -> None:
    """Check that files which are summed are side by side in time, and are not copies."""
    farm = pl.col("farm_id").str.split(PART_MARK).list.first()
    power, start = pl.col("power_mw"), pl.col("start")
    facts = {"first": start.min(), "last": start.max(), "total": power.sum().round(6), "distinct": power.n_unique()}
    by_farm = defaultdict(list)
    for name, rows in exports:
        for found in rows.group_by(farm).agg(**facts).iter_rows(named=True):
            by_farm[found["farm_id"]].append((name, found))
    for (name, a), (other, b) in (pair for parts in by_farm.values() for pair in combinations(parts, 2)):
        if a["last"] < b["first"] or b["last"] < a["first"]:
            raise GalecastError(
                f"{name} and {other} have no times in common, so they are not two parts to sum. Load the files of "
                "each span of time in a call of its own."
            )
        if a == b and a["distinct"] > 2:
            log.warning("%s and %s hold the same readings, and are both summed. Leave out any copy.", name, other)
