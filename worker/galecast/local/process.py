"""A server process that this process owns."""

import contextlib
import ctypes
import secrets
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from galecast.errors import GalecastError

START_SECONDS = 120


def free_ports(count: int) -> list[int]:
    """Ports that are not in use.

    They are below the range that the system hands out, where any new connection could take one before its server.
    """
    ports: list[int] = []
    for port in secrets.SystemRandom().sample(range(12_000, 32_000), 1000):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            ports.append(port)
        if len(ports) == count:
            return ports
    raise GalecastError("no port on 127.0.0.1 is free. Check that the loopback interface is up.")


class Server:
    """A server's process, which this one starts and stops."""

    def __init__(self, name: str, folder: Path, stop_signal: signal.Signals, **run_as: Any) -> None:
        self.name, self.folder, self._stop_signal, self._run_as = name, folder, stop_signal, run_as
        self._log = folder.with_suffix(".log")
        self.process: subprocess.Popen[bytes] | None = None

    def _spawn(self, command: list[str]) -> subprocess.Popen[bytes]:
        prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
        with self._log.open("ab") as log:
            return subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.folder.parent,
                # Out of reach of Ctrl-C, so that we stop things in order; and, on Linux, stopped even if we are killed.
                start_new_session=True,
                preexec_fn=(lambda: prctl(1, int(self._stop_signal))) if prctl else None,
                **self._run_as,
            )

    def _failure(self) -> GalecastError:
        tail = "\n".join(self._log.read_text(errors="replace").splitlines()[-15:])
        return GalecastError(f"{self.name} did not start. Its log ends:\n{tail}")

    def prepare(self, command: list[str]) -> None:
        if self._spawn(command).wait():
            raise self._failure()

    def launch(self, command: list[str]) -> None:
        self.process = self._spawn(command)

    def await_ready(self, ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not ready():
            if not self.running or time.monotonic() > deadline:
                raise self._failure()
            time.sleep(0.1)

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def stop(self) -> None:
        if self.process:
            self.process.send_signal(self._stop_signal)
            try:
                self.process.wait(20)
            except subprocess.TimeoutExpired:
                self.process.kill()
                self.process.wait()
