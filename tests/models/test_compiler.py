import os
import subprocess
import sys

import pytest

PROGRAM = "from package.kernels import scaled; print(scaled(1.0), sum(scaled.stats.cache_hits.values()))"
IS_FINITE = "from galecast.farm.learning.farm_model import _is_finite, np; _is_finite(np.ones(1), np.ones(1))"
# Permissions would not stop root, so each write fails as it would on a read-only file system.
READ_ONLY = """
import errno, os, sys
def refuse_writes(event, arguments):
    if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        raise OSError(errno.EROFS, "Read-only file system")
sys.addaudithook(refuse_writes)
"""
SOURCES = {
    "__init__.py": "",
    "constants.py": "FACTOR = 2.0\n",
    "pieces.py": (
        "from galecast_models.compiler import inline\nfrom package.constants import FACTOR\n"
        "@inline\ndef piece(x):\n    return FACTOR * x\n"
    ),
    "kernels.py": (
        "from galecast_models.compiler import kernel\nfrom package import pieces\n"
        "@kernel\ndef scaled(x):\n    return pieces.piece(x)\n"
    ),
}


@pytest.fixture
def package(tmp_path):
    (folder := tmp_path / "package").mkdir()
    for name, text in SOURCES.items():
        (folder / name).write_text(text)
    return folder


def result_and_cache_hits(program=PROGRAM, **env):
    return subprocess.check_output([sys.executable, "-Bc", program], env={**os.environ, **env}, text=True).split()


def test_editing_what_a_kernel_uses_from_another_file_compiles_it_again(package):
    assert result_and_cache_hits() == ["2.0", "0"]
    (package / "unrelated.py").write_text("OTHER = 1\n")
    assert result_and_cache_hits() == ["2.0", "1"]
    (package / "constants.py").write_text("FACTOR = 3.0\n")
    assert result_and_cache_hits() == ["3.0", "0"]


def test_the_log_says_when_kernels_are_compiled_and_not_when_they_are_loaded():
    command = [sys.executable, "-c", "import logging; logging.basicConfig(level='INFO'); " + IS_FINITE]
    env = {**os.environ, "NUMBA_CACHE_DIR": "cache"}
    logs = [subprocess.run(command, env=env, capture_output=True, text=True, check=True).stderr for _ in range(2)]
    assert [log.count("Compiling for this machine") for log in logs] == [1, 0]


def test_a_kernel_runs_where_no_cache_can_be_written(package):
    """A file in each folder's place stops root too, as permissions would not."""
    (blocked := package / "__pycache__").touch()
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert result_and_cache_hits(**places) == result_and_cache_hits(**places) == ["2.0", "0"]


def test_a_read_only_cache_is_used_and_what_it_lacks_is_compiled(package):
    assert result_and_cache_hits(NUMBA_CACHE_DIR="image") == ["2.0", "0"]
    os.utime(package / "kernels.py", (0, 0))
    assert result_and_cache_hits(READ_ONLY + PROGRAM, NUMBA_CACHE_DIR="image") == ["2.0", "1"]
    assert result_and_cache_hits(READ_ONLY + PROGRAM.replace("1.0", "1"), NUMBA_CACHE_DIR="image") == ["2.0", "0"]
