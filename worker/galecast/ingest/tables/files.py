"""Bytes to tables: encodings, separators, title rows and sheets."""

import codecs
import contextlib
import csv
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import PurePath

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.options import Unrecognised
from galecast.ingest.tables import date_text
from galecast.ingest.tables.arrow import read_parquet
from galecast.ingest.tables.json_tables import json_table
from galecast.ingest.tables.table import LINE, MAX_COLUMNS, HeaderScore, Table, refuse_too_many_columns

EXCEL = (".xlsx", ".xlsm", ".xls", ".ods")
GRIDS = {
    "NetCDF": ((".nc", ".nc4"), (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")),
    "GRIB": ((".grib", ".grib2", ".grb", ".grb2"), (b"GRIB\x00",)),
}
SUFFIXES: tuple[str, ...] = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson", ".parquet", *EXCEL)
SUFFIXES += tuple(suffix for suffixes, _ in GRIDS.values() for suffix in suffixes)  # So that a warning names them.
OFFSET_FIELD = "utc_offset_seconds"
HEADER_SEARCH_ROWS, HEADER_SEARCH_CHARACTERS = 50, 200_000
HEADER_CELL_CHARACTERS = 500  # Only so much of a cell is looked at, to tell whether its row is the header.
MAX_CELL_LINES = 10
CHUNK_ROWS = 5000
_BYTE_ORDER_MARKS = (
    *((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32")),
    *((codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"), (codecs.BOM_UTF8, "utf-8-sig")),
)
UNDECODED = "\ufffd"

log = logging.getLogger(__name__)

Rows = Iterator[tuple[int, list[str]]]


def is_hidden(path: PurePath) -> bool:
    return any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts)


def tables_in(
    name: str, suffix: str, read: Callable[[], bytes], encoding: str | None, score: HeaderScore, sheet: str | None
) -> list[Table]:
    """The tables in a file: one, unless it is a workbook."""
    _refuse_grids(suffix := suffix.lower(), b"")
    _refuse_grids(suffix, data := read())
    if data.startswith(b"PAR1") or suffix == ".parquet":
        return [Table(name, read_parquet(data).with_row_index(LINE, 1), "row")]
    if suffix in EXCEL:
        return _sheets(name, data, score, sheet)
    text = _decode(data, encoding)
    del data
    # Copied from a chat or a README. The line ends stay, so that line numbers do too.
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", text)
    if not text.strip():
        raise Unrecognised("the file is empty. Export it again.")
    is_json = suffix in (".json", ".jsonl", ".ndjson") or re.match(r"\s*(\{|\[\s*[{\]])", text)
    return [_with_stated_offset(json_table(name, text, score) if is_json else _csv(name, text, score))]


def _refuse_grids(suffix: str, data: bytes) -> None:
    """Refuse the formats that weather models are published in, by a file's suffix or its first bytes."""
    for name, (suffixes, marks) in GRIDS.items():
        if suffix in suffixes or data.startswith(marks):
            raise Unrecognised(
                f"it is {name}, which is not read. Pick out each farm's grid point and convert that to CSV or Parquet, "
                "for example with xarray's `sel` and `to_dataframe`."
            )


def _with_stated_offset(table: Table) -> Table:
    """The table, with the offset that Open-Meteo states beside its local times written into each of them."""
    if not ((time := table.find("time")) and (stated := table.find(OFFSET_FIELD))):
        return table
    seconds, text = pl.col(stated).cast(pl.Int64, strict=False), pl.col(time)
    hours, minutes = (part.cast(pl.String).str.zfill(2) for part in (seconds.abs() // 3600, seconds.abs() // 60 % 60))
    offset = pl.when(seconds < 0).then(pl.lit("-")).otherwise(pl.lit("+")) + hours + ":" + minutes
    is_local = text.str.contains(r"T\d\d:\d\d$") & seconds.is_not_null()
    table.frame = table.frame.with_columns(pl.when(is_local).then(text + offset).otherwise(text).alias(time))
    return table


def _decode(data: bytes, encoding: str | None) -> str:
    """Bytes as text. Those that are not UTF-8 become UNDECODED, which stops the read only if they are used."""
    if not encoding:
        encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
        sample = data[:200]
        if encoding == "utf-8" and sample.count(0) > len(sample) // 3:  # UTF-16 with no mark: every other byte is zero.
            encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding, errors="replace")
    except LookupError:
        raise GalecastError(f"there is no encoding {encoding!r}. Give --encoding a name such as cp1252.") from None
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _rows(separator: str, text: str) -> Rows:
    """The rows of delimited text.

    A quoted cell may hold line breaks, but an unclosed quote spoils only its own line.
    """
    lines, at = text.split("\n"), 0
    while at < len(lines):
        cells, used = lines[at].split(separator), 1
        if '"' in lines[at]:
            for strict, count in ((True, MAX_CELL_LINES), (False, 1)):
                source = (line + "\n" for line in lines[at : at + count])
                reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict)
                with contextlib.suppress(csv.Error):
                    cells, used = next(reader), reader.line_num
                    break
        yield at + 1, cells
        at += used


def _csv(name: str, text: str, score: HeaderScore) -> Table:
    def best(separator: str) -> int:
        return max(
            (
                score(cells)
                for _, cells in islice(_rows(separator, text[:HEADER_SEARCH_CHARACTERS]), HEADER_SEARCH_ROWS)
                if len(cells) > 1
            ),
            default=0,
        )

    separator = max(",;\t|", key=best)
    table = _table_from_rows(name, _rows(separator, text), score, "line")
    table.separator = separator
    return table


def _sheets(name: str, data: bytes, score: HeaderScore, only: str | None) -> list[Table]:
    import fastexcel

    tables, refusals = [], {}
    try:
        book = fastexcel.read_excel(data)
        chosen = [sheet for sheet in book.sheet_names if not only or sheet.casefold() == only.casefold()]
        if only and not chosen:
            raise GalecastError(f"it has no sheet {only!r} (--sheet). Its sheets are {book.sheet_names}.")
        for sheet in chosen:
            cells = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes="string").to_polars().fill_null("")
            try:
                table = _table_from_rows(f"{name} [{sheet}]", enumerate(map(list, cells.iter_rows()), 1), score, "row")
            except Unrecognised as error:
                refusals[sheet] = error
            else:
                table.sheet = sheet
                tables.append(table)
    except fastexcel.FastExcelError as error:
        raise GalecastError(
            f"it is not a workbook that can be read ({str(error).splitlines()[0]}). Save it as CSV."
        ) from None
    if not tables:
        raise next(iter(refusals.values()), Unrecognised("the workbook is empty."))
    for sheet in refusals:
        log.info("%s [%s] is passed over: it has no header with a time column.", name, sheet)
    return tables


def _table_from_rows(name: str, rows: Rows, score: HeaderScore, row_word: str) -> Table:
    top = list(islice(rows, HEADER_SEARCH_ROWS))
    scores = [score([cell[:HEADER_CELL_CHARACTERS] for cell in cells[:MAX_COLUMNS]]) for _, cells in top]
    at = max(range(len(top)), key=scores.__getitem__, default=0)
    if not any(scores):
        first = next((", ".join(cells).strip()[:120] for _, cells in top if "".join(cells).strip()), "")
        if any(date_text.is_time(cell) for cell in re.split("[,;\t|]", first)):
            raise Unrecognised(f"it has no header row (it begins {first!r}). Add one, which names each column.")
        raise Unrecognised(
            f"no header with a time column was found (the first row is {first!r}). "
            "Name the columns with --time-column, --farm-column and --value-column."
        )
    header = [cell.strip() for cell in top[at][1]]
    named = [i for i, cell in enumerate(header) if cell]
    refuse_too_many_columns(len(named))
    if repeated := [cell for cell, count in Counter(header).items() if cell and count > 1]:
        raise GalecastError(f"two columns are named {repeated[0]!r}. Rename or remove one.")
    schema = {LINE: pl.Int64(), **{header[i]: pl.String() for i in named}}
    blanks, unnamed = [i for i in range(named[-1]) if not header[i]], set[int]()
    frames, bad = [pl.DataFrame(schema=schema)], []
    for chunk in _chunks(top[at + 1 :], rows):
        kept = []
        for number, raw in chunk:
            cells = [cell.strip() for cell in raw]
            if not any(cells) or cells == header:
                continue
            # An unquoted decimal comma shifts every later cell, so a row that is too long cannot be trusted.
            if any(cells[named[-1] + 1 :]):
                bad.append((number, f"it has {len(cells)} cells, and the header has {named[-1] + 1}"))
                continue
            cells += [""] * (len(header) - len(cells))
            if blanks:
                unnamed.update(i for i in blanks if cells[i])
            kept.append((number, *[cells[i] or None for i in named]))
        frames.append(pl.DataFrame(kept, schema, orient="row"))
    for i in sorted(unnamed):
        log.warning("%s: column %d has no header, and is not used.", name, i + 1)
    frame = _with_offset_above(pl.concat(frames, rechunk=True), [cells for _, cells in top[:at]])
    return Table(name, frame, row_word, set_aside=bad)


def _with_offset_above(frame: pl.DataFrame, above: list[list[str]]) -> pl.DataFrame:
    """The rows, with the offset from UTC that Open-Meteo's block above the header gives for each one's place."""
    if not above or OFFSET_FIELD not in above[0] or OFFSET_FIELD in frame.columns:
        return frame
    places = [dict(zip(above[0], cells, strict=True)) for cells in above[1:] if len(cells) == len(above[0])]
    offsets = {place.get("location_id"): place[OFFSET_FIELD] for place in places}
    if "location_id" in frame.columns and None not in offsets:
        return frame.with_columns(pl.col("location_id").replace_strict(offsets, default=None).alias(OFFSET_FIELD))
    return frame.with_columns(pl.lit(offsets.get(None), pl.String).alias(OFFSET_FIELD))


def _chunks(first: list[tuple[int, list[str]]], rest: Rows) -> Iterator[list[tuple[int, list[str]]]]:
    yield first
    while chunk := list(islice(rest, CHUNK_ROWS)):
        yield chunk
