"""Bytes to tables: encodings, separators, title rows, sheets and JSON envelopes."""

import codecs
import contextlib
import csv
import io
import json
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import PurePath
from typing import Any

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.options import Unrecognised
from galecast.ingest.tables import date_text
from galecast.ingest.tables.table import LINE, MAX_COLUMNS, Table, refuse_too_many_columns

EXCEL = (".xlsx", ".xlsm", ".xls", ".ods")
SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson", ".parquet", *EXCEL)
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

HeaderScore = Callable[[Sequence[str]], int]  # How much a row looks like the header; 0 if not at all.
Rows = Iterator[tuple[int, list[str]]]


def is_hidden(path: PurePath) -> bool:
    return any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts)


def tables_in(
    name: str, suffix: str, read: Callable[[], bytes], encoding: str | None, score: HeaderScore, sheet: str | None
) -> list[Table]:
    data, suffix = read(), suffix.lower()
    if data.startswith(b"PAR1") or suffix == ".parquet":
        try:
            frame = pl.read_parquet(io.BytesIO(data))
        except (pl.exceptions.PolarsError, OSError) as error:
            raise GalecastError(f"it is not valid Parquet ({error}). Export it again.") from None
        return [Table(name, frame.with_row_index(LINE, 1), "row")]
    if suffix in EXCEL:
        return _sheets(name, data, score, sheet)
    text = _decode(data, encoding)
    del data
    # Copied from a chat or a README. The line ends stay, so that line numbers do too.
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", text)
    if not text.strip():
        raise Unrecognised("the file is empty. Export it again.")
    is_json = suffix in (".json", ".jsonl", ".ndjson") or re.match(r"\s*(\{|\[\s*[{\]])", text)
    return [_json(name, text) if is_json else _csv(name, text, score)]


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
    return Table(name, pl.concat(frames, rechunk=True), row_word, set_aside=bad)


def _chunks(first: list[tuple[int, list[str]]], rest: Rows) -> Iterator[list[tuple[int, list[str]]]]:
    yield first
    while chunk := list(islice(rest, CHUNK_ROWS)):
        yield chunk


def _parse_json(text: str) -> Any:
    """Parse JSON, leaving numbers as text, so that every format's values go through one parser."""
    return json.loads(text, parse_float=str, parse_int=str, parse_constant=str)


def _json(name: str, text: str) -> Table:
    try:
        whole = _parse_json(text)
    except (ValueError, RecursionError) as error:
        lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
        records = [(number, _line(line)) for number, line in lines]
        if lines[0][1].lstrip().startswith("[") or not any(isinstance(r, dict) and "data" not in r for _, r in records):
            raise GalecastError(f"it is not valid JSON ({error}). Mend that place, or export it again.") from None
        return _records(name, records, "line")
    if isinstance(whole, dict):
        if "errors" in whole and "data" not in whole:
            raise Unrecognised("it holds an error reply from an API, not data. Download it again.")
        if isinstance(whole.get("columns"), list) and isinstance(whole.get("data"), list):  # As pandas writes it.
            whole["data"] = _with_names(whole["columns"], whole["data"], whole.get("index"))
        whole = whole["data"] if isinstance(whole.get("data"), list) else [whole]
    return _records(name, enumerate(whole if isinstance(whole, list) else [whole], 1), "record")


def _with_names(columns: list[Any], rows: list[Any], index: Any) -> list[Any]:
    names = list(map(str, columns))
    fits = [isinstance(row, list) and len(row) == len(names) for row in rows]
    records = [dict(zip(names, row, strict=True)) if fit else row for row, fit in zip(rows, fits, strict=True)]
    if isinstance(index, list) and index and date_text.parse([str(index[0])], "dmy"):
        return [{"timestamp": at, **r} if isinstance(r, dict) else r for at, r in zip(index, records, strict=False)]
    return records


def _line(line: str) -> Any:
    try:
        return _parse_json(line)
    except (ValueError, RecursionError):
        return None


def _records(name: str, records: Iterable[tuple[int, Any]], row_word: str) -> Table:
    numbered = list(records)
    good = [(number, record) for number, record in numbered if isinstance(record, dict)]
    bad = [(number, "it is not a JSON object") for number, record in numbered if not isinstance(record, dict)]
    columns = [pl.Series(LINE, [number for number, _ in good], pl.Int64)]
    keys = dict.fromkeys(key for _, record in good for key in record)
    refuse_too_many_columns(len(keys))
    for key in keys:
        values = (record.get(key) for _, record in good)
        text = [None if v is None else str(v).encode(errors="replace").decode().strip() or None for v in values]
        columns.append(pl.Series(key.encode(errors="replace").decode(), text, pl.String))
    return Table(name, pl.DataFrame(columns), row_word, set_aside=bad)
