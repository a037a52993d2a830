"""The small tables that a user keeps by hand: units' farms, coordinates, fleets and portfolios."""

from pathlib import Path

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.options import Unrecognised
from galecast.ingest.tables.files import UNDECODED, tables_in
from galecast.ingest.tables.table import Table, bare_name


def read_list(path: Path, encoding: str | None, advice: str, *columns: tuple[str, ...]) -> tuple[Table, list[str]]:
    """The table, and its header for each column, which may have any of several names. `advice` says what it needs."""
    names = {bare_name(name) for spellings in columns for name in spellings}
    if not path.is_file():
        raise GalecastError(f"{path}: there is no such file. Check the path.")
    try:
        [table, *_] = tables_in(
            str(path), path.suffix, path.read_bytes, encoding, lambda row: len(names & set(map(bare_name, row))), None
        )
    except GalecastError as error:
        raise GalecastError(f"{path}: {advice}." if isinstance(error, Unrecognised) else f"{path}: {error}") from None
    headers = [header for spellings in columns if (header := table.find(*spellings))]
    if lacking := next((spellings for spellings in columns if not table.find(*spellings)), None):
        raise GalecastError(f"{path}: {advice}. None of its columns, {table.headers}, is known as {lacking[0]}.")
    if any(table.frame[header].cast(pl.String).str.contains(UNDECODED).any() for header in headers):
        raise GalecastError(f"{path}: it is not in {encoding or 'UTF-8'}. Save it as UTF-8.")
    if table.set_aside:
        line, why = table.set_aside[0]
        raise GalecastError(f"{path}: {advice}. Mend {table.row_word} {line}: {why}.")
    return table, headers
