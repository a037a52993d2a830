"""The one reader behind `ingest`, `fetch`, `backtest` and `study`: files and folders to readings and actions."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest import acceptances, elexon, owner_exports
from galecast.ingest.contents import READINGS, SEGMENTS, Contents
from galecast.ingest.files import SUFFIXES, read_tables
from galecast.ingest.mapping import move_actions, read_mapping, sum_readings
from galecast.ingest.options import ReadOptions, Unrecognised
from galecast.ingest.table import Table

SHOWN = 20  # Rows set aside, for each file. GALECAST_LOG_LEVEL=DEBUG shows the rest.

log = logging.getLogger(__name__)


@dataclass
class Dataset:
    """Each identity's winning revision, in time order."""

    readings: pl.DataFrame
    actions: pl.DataFrame
    farms: set[str]  # Includes those that have no usable reading.


def read(paths: Sequence[Path], options: ReadOptions, period_seconds: int, may_be_empty: bool = False) -> Dataset:
    parts: list[Contents] = []
    for path, in_folder in _files([*paths, *filter(None, [options.register])], options):
        try:
            tables = read_tables(path, options.encoding, partial(owner_exports.header_score, options=options))
            parts += [_recognise(table, options, period_seconds) for table in tables]
        except GalecastError as error:
            if not (in_folder and isinstance(error, Unrecognised)) or path.stem.lower() in ("metering", "balancing"):
                raise GalecastError(f"{path}: {error}") from None
            log.warning("%s is passed over: %s", path, error)

    aliases = {grid: unit for part in parts for grid, unit in part.aliases.items()}
    readings = _latest_revisions([READINGS.to_frame(), *(part.readings for part in parts)], aliases, "readings")
    segments = pl.concat([SEGMENTS.to_frame(), *(part.segments for part in parts)])
    derived = acceptances.derive(segments.with_columns(pl.col("farm_id").replace(aliases)))
    actions = _latest_revisions([derived, *(part.actions for part in parts)], aliases, "actions")
    actions = acceptances.without_replaced(actions)
    farms = {aliases.get(farm, farm) for part in parts for farm in part.farms}
    if options.mapping:
        mapping = read_mapping(options.mapping, options.encoding, aliases)
        readings = sum_readings(readings, mapping).sort("start", "farm_id")
        actions = move_actions(actions, mapping)
        farms = {mapping.get(farm, farm) for farm in farms}
    if readings.is_empty() and actions.is_empty() and not may_be_empty:
        raise GalecastError(
            f"found no readings or actions in {', '.join(map(str, paths))}. See docs/input.md for the formats."
        )
    if unmatched := sorted(set(actions["farm_id"].unique()) - farms):
        log.warning(
            "ACTIONS MATCH NO METERED FARM in these files for %d ids: %s. They correct nothing unless metering with "
            "the same ids is sent. If they are National Grid ids, give Elexon's unit register with --register.",
            *(len(unmatched), ", ".join(unmatched[:SHOWN]) + (", ..." if len(unmatched) > SHOWN else "")),
        )
    return Dataset(readings, actions, farms)


def _files(paths: Sequence[Path], options: ReadOptions) -> Iterator[tuple[Path, bool]]:
    seen = {options.mapping.resolve()} if options.mapping else set()
    for path in paths:
        inside = sorted(file for file in path.rglob("*") if _is_data(file, path)) if path.is_dir() else None
        for file in [path] if inside is None else inside:
            if file.resolve() not in seen:
                seen.add(file.resolve())
                yield file, inside is not None


def _is_data(file: Path, folder: Path) -> bool:
    hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in file.relative_to(folder).parts)
    return file.is_file() and file.suffix.lower() in SUFFIXES and not hidden


def _recognise(table: Table, options: ReadOptions, period_seconds: int) -> Contents:
    if table.headers:
        result = elexon.recognise(table, options, period_seconds) or owner_exports.recognise(
            table, options, period_seconds
        )
    else:
        result = Contents("an empty list")
    cells = f", and {len(table.cells_set_aside):,} cells" if table.cells_set_aside else ""
    taken, aside = table.rows - len(table.set_aside), len(table.set_aside)
    log.info("%s: %s; took %s rows, set aside %s%s.", table.name, result.kind, f"{taken:,}", f"{aside:,}", cells)
    problems = sorted(table.set_aside + table.cells_set_aside)
    for index, (line, why) in enumerate(problems):
        log.log(
            logging.WARNING if index < SHOWN else logging.DEBUG, "%s %s %d: %s.", table.name, table.row_word, line, why
        )
    if len(problems) > SHOWN:
        log.warning(
            "%s: %d more were set aside. GALECAST_LOG_LEVEL=DEBUG lists them.", table.name, len(problems) - SHOWN
        )
    return result


def _latest_revisions(frames: list[pl.DataFrame], aliases: dict[str, str], noun: str) -> pl.DataFrame:
    """The highest revision wins, then the later row: the stream's own rule."""
    rows = pl.concat(frames)
    if aliases:
        rows = rows.with_columns(pl.col("farm_id").replace(aliases))
    identity = [name for name in ("start", "farm_id", "side", "action_id", "derived") if name in rows.columns]
    rows = rows.sort(*identity, "revision", maintain_order=True)

    def as_next(*names: str) -> pl.Expr:
        return pl.all_horizontal(pl.col(name).eq_missing(pl.col(name).shift(-1)) for name in names)

    if clashes := rows.select((as_next(*identity, "revision") & ~as_next(*rows.columns)).sum()).item():
        log.warning(
            "%d %s are given twice with different values and one revision. The later row is used.", clashes, noun
        )
    return rows.filter(~as_next(*identity))
