"""Compiling kernels with Numba, and keeping its cache true to the source.

A kernel holds a copy of every function and constant that it uses, but Numba watches only the kernel's own file. So
each kernel is cached in a folder whose name is a digest of all that its module imports from this project.
"""

import ast
import contextlib
import hashlib
import logging
import os
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar, cast

import numba
from numba.core import caching, event
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., object])
SECONDS_BETWEEN_LOG_LINES = 15

log = logging.getLogger("galecast.compiler")


def kernel(function: F) -> F:
    """A decorator that compiles a function on first use, unless it is in the cache.

    It does not use fast-math, because a result must not depend on how a series was cut into calls.
    """
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    if _cache_folder(function.__module__):
        compiled._cache = _Cache(function)  # Numba's own cache=True passes over a folder that is read-only.
    return cast(F, compiled)


def inline(function: F) -> F:
    """A decorator for a function that is compiled into the kernels that call it. From Python, it runs uncompiled."""
    return cast(F, register_jitable(error_model="numpy", forceinline=True, no_cfunc_wrapper=True)(function))


def template(function: F) -> F:
    """A decorator for a function that takes compiled functions as arguments.

    Its body is copied into each caller before types are inferred, because Numba cannot cache a kernel otherwise.
    """
    return cast(F, numba.njit(error_model="numpy", inline="always")(function))


@cache
def _imports(path: Path) -> list[str]:
    """The dotted names that a file imports at its top level. Some are modules, and some are names within one."""
    names = []
    for statement in ast.parse(path.read_bytes()).body:
        if isinstance(statement, ast.Import):
            names += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom) and statement.module:
            names += [statement.module, *(f"{statement.module}.{alias.name}" for alias in statement.names)]
    return names


def _source_digest(module: str) -> str:
    """A digest of a module, of what it imports from its own package and from this one, and of their JSON files."""
    packages = {module.partition(".")[0], __name__.partition(".")[0]}
    files: dict[str, Path] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        file = getattr(sys.modules.get(name), "__file__", None)
        if file and name not in files and name.partition(".")[0] in packages:
            files[name] = Path(file)
            waiting += _imports(files[name])
    digest = hashlib.sha256()
    for _, path in sorted(files.items()):
        for source in filter(Path.exists, (path, path.with_suffix(".json"))):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


@cache
def _cache_folder(module: str) -> Path | None:
    """The folder for a module's kernels: the first that holds them already, or can be written.

    It is in NUMBA_CACHE_DIR, beside the source, or in the user's cache.
    """
    beside_source = Path(str(sys.modules[module].__file__)).with_name("__pycache__")
    users = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "galecast")  # noqa: PTH111
    for place in filter(None, (numba.config.CACHE_DIR, beside_source, users)):
        with contextlib.suppress(OSError):
            folder = Path(place, _source_digest(module))
            if not any(folder.glob("*.nbi")):
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


class _Locator(caching.InTreeCacheLocator):  # type: ignore[misc]
    """The place of one kernel in the cache."""

    @classmethod
    def from_function(cls, function: Callable[..., object], file: str) -> "_Locator":
        locator = cls(function, file)
        locator._cache_path = str(_cache_folder(function.__module__))
        return locator

    def get_source_stamp(self) -> int:
        """A constant, since the folder's name follows the source. A file's time may change as an image is copied."""
        return 0


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """A kernel's cache, which is still read when it cannot be written."""

    class _impl_class(caching.CompileResultCacheImpl):  # type: ignore[misc]
        _locator_classes = (_Locator,)

    def save_overload(self, signature: object, compiled: object) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)


class _CompilingLog(event.Listener):  # type: ignore[misc]
    """Says in the log that kernels are being compiled, since that is otherwise a long and silent wait."""

    def __init__(self) -> None:
        self._quiet_until = 0.0

    def on_start(self, started: event.Event) -> None:
        is_ours = str(started.data["dispatcher"].py_func.__module__).startswith("galecast")
        if is_ours and time.monotonic() > self._quiet_until:
            self._quiet_until = time.monotonic() + SECONDS_BETWEEN_LOG_LINES
            log.info("Compiling for this machine, which takes a minute or two. Later starts use the cached result.")

    def on_end(self, ended: event.Event) -> None:
        """Do nothing, since the work that follows shows that compiling has ended."""


event.register("numba:compile", _CompilingLog())
