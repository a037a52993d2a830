"""A released version, installed from the repository's history. It borrows this environment's dependencies."""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.commands import ROOT

RELEASE = "415ffa7"
PACKAGE = "worker"  # What that release called its top-level package.


def release_environment():
    """The variables under which `python -m worker` is the release. It is kept, so that its kernels compile once."""
    folder = ROOT / ".venv-releases" / RELEASE
    if not folder.is_dir():
        folder.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as name:
            archive, target = Path(name, "source.tar.gz"), Path(name, "installed")
            export = subprocess.run(["git", "archive", "--prefix=source/", "-o", archive, RELEASE], cwd=ROOT)
            assert export.returncode == 0, f"this clone lacks the release {RELEASE}. Run `git fetch --unshallow`."
            install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", target, archive]
            subprocess.run(install, check=True)
            with contextlib.suppress(OSError):  # Another test process was quicker.
                target.rename(folder)
    return {"PYTHONPATH": f"{folder}:{ROOT}"}
