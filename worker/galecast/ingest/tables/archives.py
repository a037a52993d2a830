"""The files inside a .gz or a .zip. Nothing is written to disk."""

import gzip
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

from galecast.errors import GalecastError

SUFFIXES = (".gz", ".zip")
CHUNK_BYTES = 1 << 20


def members(path: Path, limit_mb: int, wanted: Callable[[PurePosixPath], bool]) -> Iterator[tuple[str, bytes]]:
    """The name and bytes of each file in an archive. The limit is on their total size, whatever the archive claims."""
    room = limit_mb << 20

    def unpacked(read: Callable[[int], bytes]) -> bytes:
        nonlocal room
        chunks = []
        while chunk := read(CHUNK_BYTES):
            if (room := room - len(chunk)) < 0:
                raise GalecastError(f"it unpacks to over {limit_mb:,} MB. Split it, or raise --max-unpacked-mb.")
            chunks.append(chunk)
        return b"".join(chunks)

    try:
        if path.suffix.lower() == ".gz":
            with gzip.open(path) as file:
                yield path.stem, unpacked(file.read)
            return
        with zipfile.ZipFile(path) as archive:
            for name in sorted(name for name in archive.namelist() if not name.endswith("/")):
                if wanted(PurePosixPath(name)):
                    with archive.open(name) as member:
                        yield name, unpacked(member.read)
    # zipfile raises RuntimeError for a password, and its subclass for a method that it lacks.
    except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise GalecastError(f"it cannot be unpacked ({error}). Download it again, or unpack it by hand.") from None
