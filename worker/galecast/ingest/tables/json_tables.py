"""JSON to a table. The rows may lie in an envelope, under each of several places or runs, or in an array a column."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.options import Unrecognised
from galecast.ingest.tables import date_text
from galecast.ingest.tables.table import LINE, HeaderScore, Table, refuse_too_many_columns

DEEPEST = 4  # Rows and fields are looked for within this many objects.
# An outage notice has a row for each item of these, and keeps all its own fields. The last three are Nord Pool's.
SPAN_LISTS = "outageProfile", "spans", "productionUnits", "generationUnits", "timePeriods"
JsonObject = dict[str, Any]


def json_table(name: str, text: str, score: HeaderScore) -> Table:
    """The table in a file of JSON or of JSON Lines."""
    try:
        whole = _parse(text)
    except (ValueError, RecursionError) as error:
        lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
        records = [(number, _parse_line(line)) for number, line in lines]
        if lines[0][1].lstrip().startswith("[") or not any(isinstance(r, dict) and "data" not in r for _, r in records):
            raise GalecastError(f"it is not valid JSON ({error}). Mend that place, or export it again.") from None
        rows = [row for _, record in records for row in _rows_of(record, score)]
        if len(rows) == len(records):
            return _table(name, zip((number for number, _ in records), rows, strict=True), "line")
        return _table(name, enumerate(rows, 1), "record")
    if isinstance(whole, dict):
        whole = _unwrapped(whole, score)
    items = whole if isinstance(whole, list) else [whole]
    return _table(name, enumerate((row for item in items for row in _rows_of(item, score)), 1), "record")


def _parse(text: str) -> Any:
    """Parse JSON, leaving numbers as text, so that every format's values go through one parser."""
    return json.loads(text, parse_float=str, parse_int=str, parse_constant=str)


def _parse_line(line: str) -> Any:
    try:
        return _parse(line)
    except (ValueError, RecursionError):
        return None


def _unwrapped(whole: JsonObject, score: HeaderScore) -> list[Any]:
    """The records in a file's one object: the longest list of them that has times, or else the longest of all."""
    if ("errors" in whole and "data" not in whole) or whole.get("error") is True:
        raise Unrecognised("it holds an error reply from an API, not data. Download it again.")
    if isinstance(data := whole.get("data"), list):
        if isinstance(whole.get("columns"), list):  # As pandas writes it.
            return _with_names(whole["columns"], data, whole.get("index"))
        return _with_fields(
            {k: v for k, v in _fields_for_rows(whole, score).items() if date_text.is_time(str(v))}, data
        )
    if any(key in whole for key in SPAN_LISTS):
        return [whole]
    if is_timed := bool(score(list(whole))):
        lists = [rows for rows in _lists_within(whole, score) if score(list(rows[0]))]
    else:
        lists = list(_lists_within(whole, score))
    if not lists or (is_timed and max(map(len, lists)) == 1):
        return [whole]
    return max(lists, key=lambda rows: (score(list(rows[0])) > 0, len(rows)))


def _fields_for_rows(envelope: JsonObject, score: HeaderScore) -> JsonObject:
    """An object's plain fields, such as a forecast's time of issue, less any that would pass for its rows' own time."""
    return {key: value for key, value in envelope.items() if not (isinstance(value, list | dict) or score([key]))}


def _rows_of(item: Any, score: HeaderScore) -> list[Any]:
    """An item as rows. One that has no time of its own, as a place or a run has not, stands for the rows within it."""
    if not isinstance(item, dict) or not any(isinstance(value, list | dict) for value in item.values()):
        return [item]
    if keys := [key for key in SPAN_LISTS if isinstance(item.get(key), list)]:
        own = {name: value for name, value in item.items() if name not in keys}
        parts = _with_fields(own, [part for key in keys for part in item[key]] or [{}])
        return [row for part in parts for row in _rows_of(part, score)]
    if not score(list(item)):
        timed = [rows for rows in _lists_within(item, score) if score(list(rows[0]))]
        return [_flat(row, DEEPEST) for row in max(timed, key=len, default=[item])]
    return [_flat(item, DEEPEST)]


def _lists_within(record: JsonObject, score: HeaderScore, depth: int = DEEPEST) -> Iterator[list[Any]]:
    """Each list of records within an object, with the plain fields of the objects around it added to each record."""
    around = _fields_for_rows(record, score)
    arrays = {key: value for key, value in record.items() if isinstance(value, list) and value}
    columns = {key: array for key, array in arrays.items() if not isinstance(array[0], list | dict)}
    if len(columns) > 1 and len(set(map(len, columns.values()))) == 1:
        yield _with_fields(
            around, [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        )
    yield from (_with_fields(around, array) for array in arrays.values() if isinstance(array[0], dict))
    for key, value in record.items() if depth else ():
        if isinstance(value, dict):
            for rows in _lists_within(_with_units(value, record.get(f"{key}_units")), score, depth - 1):
                yield _with_fields(around, rows)


def _with_units(arrays: JsonObject, units: Any) -> JsonObject:
    """Arrays with the units that Open-Meteo states beside them put into their names, as its CSV has them."""
    if not isinstance(units, dict):
        return arrays
    return {f"{key} ({units[key]})" if key in units and key != "time" else key: each for key, each in arrays.items()}


def _with_fields(fields: JsonObject, rows: list[Any]) -> list[Any]:
    return [fields | row if isinstance(row, dict) else row for row in rows] if fields else rows


def _flat(record: Any, depth: int) -> Any:
    """A record whose inner objects' fields are its own, under names such as `wind.speed`."""
    if not (isinstance(record, dict) and depth):
        return record
    flat: JsonObject = {}
    for key, value in record.items():
        inner = _flat(value, depth - 1) if isinstance(value, dict) else None
        flat |= {f"{key}.{name}": each for name, each in inner.items()} if inner else {key: value}
    return flat


def _with_names(columns: list[Any], rows: list[Any], index: Any) -> list[Any]:
    names = list(map(str, columns))
    fits = [isinstance(row, list) and len(row) == len(names) for row in rows]
    records = [dict(zip(names, row, strict=True)) if fit else row for row, fit in zip(rows, fits, strict=True)]
    if isinstance(index, list) and index and date_text.parse([str(index[0])], "dmy"):
        return [{"timestamp": at, **r} if isinstance(r, dict) else r for at, r in zip(index, records, strict=False)]
    return records


def _table(name: str, records: Iterable[tuple[int, Any]], row_word: str) -> Table:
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
