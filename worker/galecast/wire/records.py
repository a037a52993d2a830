"""Kafka records, and the partition that a key belongs on."""

import zlib
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple, Protocol

# The header of a record that was loaded from files, and its two values. The first says that the readings up to a run's
# or a notice's time are still to be sent. The second says that the sender knows the record to be too old for its farm.
HISTORY_HEADER, READINGS_FOLLOW, FOR_REBUILD = "galecast-history", "readings-follow", "for-rebuild"


class Record(NamedTuple):
    """A record that was read from a topic."""

    timestamp: int
    topic: str
    partition: int
    offset: int
    key: bytes | None
    value: bytes | None
    stamped_by_sender: bool = False  # Whether the timestamp is the sender's, and not the broker's.
    schema_id_header: str | None = None  # The name of the header that holds its value's schema id, if one does.
    history: str | None = None  # The value of its HISTORY_HEADER.


class LastRead(NamedTuple):
    """Enough of the last record read from a partition to know it again."""

    offset: int
    timestamp: int
    stamped_by_sender: bool
    checksum: int
    next_offset: int  # Reading had got this far, past any transaction markers.

    @classmethod
    def of(cls, record: Record, next_offset: int) -> "LastRead":
        checksum = zlib.crc32(record.value or b"", zlib.crc32(record.key or b""))
        return cls(record.offset, record.timestamp, record.stamped_by_sender, checksum, next_offset)


class Values(Protocol):
    """Records' values, which may be rendered only as they are sent."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[bytes | None]: ...


class Outgoing(NamedTuple):
    """Records with one key for one topic."""

    topic: str
    key: bytes | None
    values: Values
    headers: dict[str, str] | None = None
    partition: int | None = None  # None is the partition number that their input came from.
    packed: bytes | None = None  # What a checkpoint stores in place of `values`: see `ForecastMessages.pack`.


Offsets = dict[str, int]  # For one partition number: each topic's next offset.


def partition_of(key: str, partitions: int) -> int:
    """The partition that a farm's, a portfolio's or a fleet's records belong on."""
    return key_hash(key.encode()) % partitions


@lru_cache(maxsize=1 << 17)
def key_hash(key: bytes) -> int:
    """MurmurHash2 as Java's Kafka clients apply it to a key: the partition is this modulo the partition count."""
    factor, mask, whole = 0x5BD1E995, 0xFFFFFFFF, len(key) & ~3
    state = 0x9747B28C ^ len(key)
    for at in range(0, whole, 4):
        word = int.from_bytes(key[at : at + 4], "little") * factor & mask
        word = (word ^ word >> 24) * factor
        state = (state * factor ^ word) & mask
    if whole < len(key):
        state = (state ^ int.from_bytes(key[whole:], "little")) * factor & mask
    state = (state ^ state >> 13) * factor & mask
    return (state ^ state >> 15) & 0x7FFFFFFF
