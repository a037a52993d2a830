"""Finds the files, sheets and archive members, has each read, and says what came of it."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path, PurePath
from typing import NamedTuple

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.contents import Contents
from galecast.ingest.elexon import formats as elexon
from galecast.ingest.layouts import headers, kinds
from galecast.ingest.options import Kind, ReadOptions, Unrecognised
from galecast.ingest.tables import archives, cells
from galecast.ingest.tables.files import SUFFIXES, is_hidden, tables_in
from galecast.ingest.tables.table import NoSuchColumn, Table, words

SHOWN = 20  # Rows set aside, for each file. GALECAST_LOG_LEVEL=DEBUG shows the rest.
SLOW_BYTES = 5 * 10**6  # A larger file can take seconds to read, so the log names it first.
# A data folder's files are named after their topics. They are never passed over.
KINDS: dict[str, Kind] = {"metering": "metering", "balancing": "actions", "outlooks": "outlooks", "outages": "outages"}
FETCHED_FOLDERS = {"b1610", "boav", "instructions", "outlooks", "remit"}  # `galecast fetch` makes these.
READ_SUFFIXES = *SUFFIXES, *archives.SUFFIXES

log = logging.getLogger(__name__)


class _File(NamedTuple):
    """A file to read, on disk or in an archive."""

    name: str
    inner: PurePath  # Its own name, which in an archive is not that of the file on disk.
    read: Callable[[], bytes]
    is_named: bool  # By the user, and not just found in a folder or an archive.

    @property
    def kind(self) -> Kind | None:
        """What the file holds, if its name says so, or if it lies in a data folder's folder `outlooks`."""
        is_fetched = not self.is_named and self.inner.parent.name == "outlooks"
        return KINDS.get(self.inner.stem.lower(), "outlooks" if is_fetched else None)


def read_files(
    inputs: Sequence[Path | Table], options: ReadOptions, period_seconds: int
) -> Iterator[tuple[str, Contents]]:
    """Each table's name and contents."""
    paths = [given for given in inputs if isinstance(given, Path)]
    for table in (given for given in inputs if isinstance(given, Table)):
        try:
            yield from _read_tables([table], options, period_seconds, is_only_file=len(inputs) == 1)
        except GalecastError as error:
            raise GalecastError(f"{table.name}: {error}") from None
    for file in _files([*paths, *filter(None, [options.register])], options):
        try:
            score = partial(headers.score, options=options)
            tables = tables_in(file.name, file.inner.suffix, file.read, options.encoding, score, options.sheet)
            for table in tables:
                table.kind = file.kind
            yield from _read_tables(tables, options, period_seconds, is_only_file=file.is_named and len(inputs) == 1)
        except GalecastError as error:
            if file.is_named or file.kind or not isinstance(error, Unrecognised | NoSuchColumn):
                raise GalecastError(f"{file.name}: {error}") from None
            log.warning("%s is passed over: %s", file.name, error)


def _files(paths: Sequence[Path], options: ReadOptions) -> Iterator[_File]:
    seen = {options.mapping.resolve()} if options.mapping else set()
    for path in paths:
        if not path.exists():
            raise GalecastError(f"{path}: there is no such file. Check the path.")
        inside = sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]
        _warn_of_subfolders(path, inside)
        for file in inside:
            if file.resolve() in seen or (file != path and not _is_wanted(path, file.relative_to(path), in_zip=False)):
                continue
            seen.add(file.resolve())
            if (size := file.stat().st_size) > SLOW_BYTES:
                log.info("Reading %s, which has %d MB.", file, size // 10**6)
            if file.suffix.lower() in archives.SUFFIXES:
                yield from _unpacked(file, file == path, options)
            else:
                yield _File(str(file), file, file.read_bytes, file == path)


def _warn_of_subfolders(folder: Path, files: list[Path]) -> None:
    """Warn of subfolders that lie beside a folder's own tables, or that are named as if they were set aside."""
    paths = [file.relative_to(folder) for file in files if file != folder and file.suffix.lower() in READ_SUFFIXES]
    paths = [path for path in paths if not is_hidden(path)]
    has_own = any(len(path.parts) == 1 for path in paths)
    names = {path.parts[0] for path in paths if len(path.parts) > 1} - FETCHED_FOLDERS
    if found := sorted(name for name in names if has_own or re.search(r"\b(old|backup|bak|archive|test)", words(name))):
        log.warning(
            "%s: its subfolders are read too: %s. Move any that should not be, or name the files.",
            *(folder, ", ".join(found[:SHOWN])),
        )


def _unpacked(file: Path, is_named: bool, options: ReadOptions) -> Iterator[_File]:
    try:
        for name, data in archives.members(file, options.max_unpacked_mb, partial(_is_wanted, file, in_zip=True)):
            alone = file.suffix.lower() == ".gz"
            yield _File(
                str(file) if alone else f"{file}/{name}", PurePath(name), partial(bytes, data), is_named and alone
            )
    except GalecastError as error:
        raise GalecastError(f"{file}: {error}") from None


def _is_wanted(within: Path, path: PurePath, in_zip: bool) -> bool:
    if is_hidden(path):
        return False
    suffix = path.suffix.lower()
    is_archive = suffix == ".zip" or (suffix == ".gz" and path.with_suffix("").suffix.lower() in SUFFIXES)
    if suffix in SUFFIXES or (is_archive and not in_zip):
        return True
    if is_archive:
        log.warning("%s/%s is passed over, as an archive within an archive. Unpack the outer one.", within, path)
    else:
        log.info("%s/%s is passed over, by its suffix.", within, path)
    return False


def _read_tables(
    tables: list[Table], options: ReadOptions, period_seconds: int, is_only_file: bool
) -> list[tuple[str, Contents]]:
    """Read a file's tables. Those that are not data are passed over, as a workbook may have sheets of notes."""
    found, refusals = [], []
    for table in tables:
        try:
            found.append((table.name, _read_table(table, options, period_seconds, is_only_file)))
        except (Unrecognised, NoSuchColumn) as error:
            refusals.append((len(table.frame), table.name, error))
        except GalecastError as error:
            if len(tables) == 1:
                raise
            raise GalecastError(f"sheet {table.sheet!r}: {error} To take one sheet alone, give --sheet.") from None
    if not found:
        raise max(refusals)[-1]
    for _, name, refusal in refusals:
        log.warning("%s is passed over: %s", name, refusal)
    return found


def _read_table(table: Table, options: ReadOptions, period_seconds: int, is_only_file: bool) -> Contents:
    if options.kind and is_only_file:
        table.kind = None
    elif table.kind and table.kind != (options.kind or table.kind):
        options = _without_columns(options)
    result = elexon.recognise(table, options, period_seconds) if table.headers else Contents("an empty list")
    if not result:
        left_out = _choose_rows(table, options.where or [])
        result = kinds.read(table, options, period_seconds, is_only_file)
        result.description += f"; {left_out:,} rows left out by --where" * (left_out > 0)
    result.is_said_to_be_outlooks = (table.kind or options.kind) == "outlooks"
    _report(table, result.description)
    return result


def _without_columns(options: ReadOptions) -> ReadOptions:
    """The options for a data folder's file, when those that describe a table are meant for files of another kind."""
    return ReadOptions(timezone=options.timezone, encoding=options.encoding, farm_id=options.farm_id)


def _choose_rows(table: Table, conditions: list[str]) -> int:
    before = len(table.frame)
    for condition in conditions:
        name, equals, wanted = condition.partition("=")
        if not equals or not (header := table.named(name.strip(), "--where")):
            raise GalecastError(f"--where {condition!r} is not COLUMN=VALUE. Write it as --where Channel=AE.")
        values = cells.each_distinct(table.frame[header], cells.reference, pl.String())
        if not (chosen := values.str.to_lowercase() == cells.reference(wanted).lower()).any():
            known = sorted(values.drop_nulls().unique())[:SHOWN]
            raise GalecastError(f"no row has {wanted!r} in {header!r} (--where). That column holds {known}.")
        table.frame = table.frame.filter(chosen)
    table.rows -= before - len(table.frame)
    return before - len(table.frame)


def _report(table: Table, description: str) -> None:
    and_cells = f", and {len(table.cells_set_aside):,} cells" if table.cells_set_aside else ""
    taken, aside = table.rows - len(table.set_aside), len(table.set_aside)
    log.info("%s: %s; took %s rows, set aside %s%s.", table.name, description, f"{taken:,}", f"{aside:,}", and_cells)
    problems = sorted(table.set_aside + table.cells_set_aside)
    for index, (line, why) in enumerate(problems):
        level = logging.WARNING if index < SHOWN else logging.DEBUG
        log.log(level, "%s %s %d: %s.", table.name, table.row_word, line, why)
    if len(problems) > SHOWN:
        log.warning(
            "%s: %d more were set aside. GALECAST_LOG_LEVEL=DEBUG lists them.", table.name, len(problems) - SHOWN
        )
