"""Both servers, with their data in a temporary folder that goes when they stop."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from galecast.local.kafka import LocalKafka
from galecast.local.postgres import LocalPostgres


class Stack(NamedTuple):
    """A local Kafka and PostgreSQL, and the settings that reach them."""

    kafka: LocalKafka
    postgres: LocalPostgres

    @property
    def environment(self) -> dict[str, str]:
        return {"GALECAST_KAFKA_BOOTSTRAP_SERVERS": self.kafka.address, "GALECAST_DATABASE_URL": self.postgres.url}


@contextmanager
def unstarted_stack() -> Iterator[Stack]:
    # Under root, PostgreSQL runs as another user, who must be able to reach the folder.
    temporary = Path(tempfile.gettempdir())
    reachable = os.geteuid() != 0 or all(path.stat().st_mode & 0o001 for path in (temporary, *temporary.parents))
    with ExitStack() as cleanup:
        folder = Path(
            cleanup.enter_context(tempfile.TemporaryDirectory("", "galecast-", None if reachable else "/tmp"))
        )
        folder.chmod(0o711)
        stack = Stack(LocalKafka(folder / "kafka"), LocalPostgres(folder / "postgres"))
        for server in stack:
            cleanup.callback(server.stop)
        yield stack


@contextmanager
def local_stack() -> Iterator[Stack]:
    with unstarted_stack() as stack:
        stack.kafka.start()
        stack.postgres.start()
        yield stack


@contextmanager
def env_file(path: Path, values: dict[str, str]) -> Iterator[None]:
    """Put these settings in the file while the stack runs. Only their own lines are touched, then and afterwards."""
    existed = path.exists()
    ours = [f"{name}={value}" for name, value in values.items()]
    lines = _lines(path)
    displaced = [line for line in lines if _name(line) in values]
    _replace(path, [*(line for line in lines if line not in displaced), *ours])
    try:
        yield
    finally:
        kept = [line for line in _lines(path) if line not in ours]
        edited = {_name(line) for line in kept}
        kept += [line for line in displaced if _name(line) not in edited]
        if kept or existed:
            _replace(path, kept)
        else:
            path.unlink(missing_ok=True)


def _lines(path: Path) -> list[str]:
    return path.read_text().splitlines() if path.exists() else []


def _name(line: str) -> str:
    return line.partition("=")[0].strip()


def _replace(path: Path, lines: list[str]) -> None:
    """Write a file in one step, since others wait for it, and for its owner only, since it holds a password."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as file:
        file.writelines(f"{line}\n" for line in lines)
    Path(file.name).replace(path)
