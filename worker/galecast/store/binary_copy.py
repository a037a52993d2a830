"""PostgreSQL's binary COPY and array formats, to and from numpy.

A reading makes some 300 numbers of scores, and the driver needs a Python object for each. With its own COPY and
arrays in place of these, the scorer loses much of its rate (`make bench PARTS=codecs`).
"""

import struct
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from galecast.store.database import cursor

Column = str | NDArray[Any]

_TYPE_IDS = {"f4": 700, "f8": 701, "i4": 23, "i8": 20}
_EPOCH = 946_684_800  # PostgreSQL counts microseconds from 2000.
_FILE_HEADER, _FILE_TRAILER = b"PGCOPY\n\xff\r\n\0" + bytes(8), b"\xff\xff"


def timestamps(seconds: NDArray[np.int64]) -> NDArray[np.int64]:
    """A timestamptz column, from seconds since 1970."""
    return (seconds - _EPOCH) * 1_000_000


def encode_rows(count: int, *columns: Column) -> bytes:
    """COPY data for `count` rows. Text is the same in each; an array has one entry a row, or one for them all."""
    values = [column.encode() if isinstance(column, str) else column for column in columns]
    kinds = tuple((f"V{len(v)}", ()) if isinstance(v, bytes) else (v.dtype.str[1:], v.shape[1:]) for v in values)
    layout = _layout(kinds)
    data = np.empty((count, len(layout.blank)), np.uint8)
    data[:] = layout.blank
    rows = data.view(layout.fields)[:, 0]
    for name, value in zip(layout.names, values, strict=True):
        if isinstance(value, bytes) or value.ndim == 1:
            rows[name] = value
        else:
            rows[name]["value"] = value
    return data.tobytes()


def copy(connection: Connection, target: str, encoded_rows: list[bytes]) -> None:
    """Send rows to PostgreSQL by binary COPY. `target` is a table and its columns."""
    with cursor(connection).copy(f"COPY galecast.{target} FROM STDIN (FORMAT BINARY)") as stream:
        stream.write(b"".join([_FILE_HEADER, *encoded_rows, _FILE_TRAILER]))


def decode_arrays(data: bytes, kind: str, shape: tuple[int, ...]) -> NDArray[Any]:
    """Read arrays of one shape that `array_send` wrote end to end."""
    array = np.dtype([("header", f"V{len(_array_header(kind, shape))}"), ("elements", _element(kind), shape)])
    return np.frombuffer(data, array)["elements"]["value"]


def _element(kind: str) -> np.dtype[Any]:
    return np.dtype([("size", ">i4"), ("value", ">" + kind)])


@lru_cache(maxsize=256)
def _array_header(kind: str, shape: tuple[int, ...]) -> bytes:
    has_nulls, lower_bound = 0, 1
    dimensions = b"".join(struct.pack(">ii", length, lower_bound) for length in shape)
    return struct.pack(">iii", len(shape), has_nulls, _TYPE_IDS[kind]) + dimensions


class _Layout(NamedTuple):
    blank: NDArray[np.uint8]  # A row with every length and header filled in.
    fields: np.dtype[Any]  # A record type that reaches its values.
    names: list[str]


@lru_cache(maxsize=256)
def _layout(columns: tuple[tuple[str, tuple[int, ...]], ...]) -> _Layout:
    """The record type of one row of COPY data.

    Each column is a numpy type, and a shape that is empty unless it holds arrays.
    """
    row = bytearray(struct.pack(">h", len(columns)))
    formats, offsets = [], []
    for kind, shape in columns:
        if shape:
            elements = np.zeros(shape, _element(kind))
            elements["size"] = np.dtype(kind).itemsize
            header, body, field = _array_header(kind, shape), elements.tobytes(), np.dtype((elements.dtype, shape))
        else:
            field = np.dtype(">" + kind)
            header, body = b"", bytes(field.itemsize)
        row += struct.pack(">i", len(header) + len(body)) + header
        formats.append(field)
        offsets.append(len(row))
        row += body
    names = [f"column{i}" for i in range(len(columns))]
    fields = np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": len(row)})
    return _Layout(np.frombuffer(bytes(row), np.uint8), fields, names)
