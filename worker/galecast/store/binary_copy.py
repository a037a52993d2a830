"""PostgreSQL's binary COPY and array formats, to and from numpy.

A reading makes some 300 numbers of scores. Passing each through Python would cost more than computing them.
"""

import struct
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from galecast.store.database import cursor

_TYPE_IDS = {"f4": 700, "f8": 701, "i4": 23, "i8": 20}
_EPOCH = 946_684_800  # PostgreSQL counts microseconds from 2000.
Cell = str | bytes | NDArray[Any]


def timestamps(seconds: NDArray[np.int64]) -> NDArray[np.int64]:
    return (seconds - _EPOCH) * 1_000_000


def _elements(kind: str) -> np.dtype[Any]:
    return np.dtype([("size", ">i4"), ("value", ">" + kind)])


@lru_cache(maxsize=256)
def _layout(
    columns: tuple[int | tuple[str, tuple[int, ...]], ...],
) -> tuple[NDArray[np.uint8], np.dtype[Any], list[str]]:
    """A row with every length and header filled in, and a record type that reaches its values."""
    row, formats, offsets = bytearray(struct.pack(">h", len(columns))), [], []
    for column in columns:
        if isinstance(column, int):
            header, body, kind = b"", bytes(column), np.dtype(f"V{column}")
        elif not column[1]:
            kind = np.dtype(">" + column[0])
            header, body = b"", bytes(kind.itemsize)
        else:
            name, shape = column
            cells = np.zeros(shape, _elements(name))
            cells["size"] = int(name[1])
            header = struct.pack(
                f">{3 + 2 * len(shape)}i", len(shape), 0, _TYPE_IDS[name], *(v for n in shape for v in (n, 1))
            )
            body, kind = cells.tobytes(), np.dtype((cells.dtype, shape))
        row += struct.pack(">i", len(header) + len(body)) + header
        formats.append(kind)
        offsets.append(len(row))
        row += body
    names = [f"c{i}" for i in range(len(columns))]
    record = np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": len(row)})
    return np.frombuffer(bytes(row), np.uint8), record, names


def rows(count: int, *cells: Cell) -> bytes:
    """COPY data for `count` rows. Text is the same in each; an array has one entry a row."""
    values = [cell.encode() if isinstance(cell, str) else cell for cell in cells]
    blank, record, names = _layout(
        tuple(len(v) if isinstance(v, bytes) else (v.dtype.str[1:], v.shape[1:]) for v in values)
    )
    data = np.empty((count, len(blank)), np.uint8)
    data[:] = blank
    view = data.view(record)[:, 0]
    for name, value in zip(names, values, strict=True):
        if isinstance(value, bytes) or value.ndim == 1:
            view[name] = value
        else:
            view[name]["value"] = value
    return data.tobytes()


def row(*cells: bytes) -> bytes:
    """COPY data for one row of cells that are already in binary form."""
    return b"".join([struct.pack(">h", len(cells)), *(part for c in cells for part in (len(c).to_bytes(4), c))])


def timestamp(seconds: int) -> bytes:
    return struct.pack(">q", (seconds - _EPOCH) * 1_000_000)


def copy(connection: Connection, table: str, chunks: list[bytes]) -> None:
    if chunks:
        with cursor(connection).copy(f"COPY galecast.{table} FROM STDIN (FORMAT BINARY)") as stream:
            stream.write(b"".join([b"PGCOPY\n\xff\r\n\0", bytes(8), *chunks, b"\xff\xff"]))


def arrays(data: bytes, kind: str, shape: tuple[int, ...]) -> NDArray[Any]:
    """Read arrays of one shape that `array_send` wrote end to end."""
    record = np.dtype([("header", f"V{12 + 8 * len(shape)}"), ("cells", _elements(kind), shape)])
    return np.frombuffer(data, record)["cells"]["value"]
