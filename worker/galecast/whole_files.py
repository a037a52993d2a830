"""Writing a file so that nobody who reads it meanwhile sees only a part."""

from pathlib import Path


def save_whole(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial_file = path.with_name(f".{path.name}.part")
    partial_file.write_bytes(data)
    partial_file.replace(path)
