"""Compiling kernels with Numba, and keeping its cache true to the source.

A kernel holds a copy of every function and constant that it uses, but Numba watches only the kernel's own file. So
our kernels' caches are stamped with all that their module imports from this project.
"""

import ast
import contextlib
import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar, cast

import numba
from numba.core import caching

F = TypeVar("F", bound=Callable[..., object])


def kernel(function: F) -> F:
    """A decorator that compiles a function on first use, and caches the result.

    It does not use fast-math, because a result must not depend on how a series was cut into calls.
    """
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    usual = numba.config.CACHE_LOCATOR_CLASSES
    numba.config.CACHE_LOCATOR_CLASSES = ",".join(f"{__name__}.{place.__name__}" for place in _PLACES)
    try:
        with contextlib.suppress(RuntimeError):  # No place is writable, so each start compiles afresh.
            compiled.enable_caching()
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = usual  # The setting is global, and a user's own kernels are not ours.
    return cast(F, compiled)


def inline(function: F) -> F:
    """A decorator for a small function that is compiled into its callers, since passing arrays would cost more."""
    return cast(F, numba.njit(error_model="numpy", forceinline=True)(function))


def leaf(function: F) -> F:
    """A decorator like `inline`, for a function that makes no array, and so need not count references to any."""
    return cast(F, numba.njit(error_model="numpy", forceinline=True, _nrt=False)(function))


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


@cache
def _source_stamp(module: str) -> bytes:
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
    return digest.digest()


class _StampedWithImports:
    def __init__(self, function: Callable[..., object], file: str) -> None:
        super().__init__(function, file)  # type: ignore[call-arg]
        self._stamp = _source_stamp(function.__module__)

    def get_source_stamp(self) -> bytes:
        return self._stamp


class _InChosenFolder(_StampedWithImports, caching.UserProvidedCacheLocator):  # type: ignore[misc]
    """The cache folder that NUMBA_CACHE_DIR names, if that is set."""


class _BesideTheSource(_StampedWithImports, caching.InTreeCacheLocator):  # type: ignore[misc]
    pass


class _InUsersCache(_StampedWithImports, caching.UserWideCacheLocator):  # type: ignore[misc]
    pass


_PLACES = _InChosenFolder, _BesideTheSource, _InUsersCache
