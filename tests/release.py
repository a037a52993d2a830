"""A released version, installed from the repository's history. It borrows this environment's dependencies."""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.commands import ROOT

# Each release, with the name of its top-level package.
PACKAGES = {"415ffa7": "worker", "d140d51": "galecast", "01055c6": "galecast"}


def release_environment(release):
    """The variables under which Python imports that release. It is kept, so that its kernels compile once."""
    folder = ROOT / ".venv-releases" / release
    if not folder.is_dir():
        folder.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as name:
            archive, target = Path(name, "source.tar.gz"), Path(name, "installed")
            export = subprocess.run(["git", "archive", "--prefix=source/", "-o", archive, release], cwd=ROOT)
            assert export.returncode == 0, f"this clone lacks the release {release}. Run `git fetch --unshallow`."
            install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", target, archive]
            subprocess.run(install, check=True)
            with contextlib.suppress(OSError):  # Another test process was quicker.
                target.rename(folder)
    return {"PYTHONPATH": f"{folder}:{ROOT}"}


def run_release(release, site, *arguments, module="galecast", status=0):
    process = site.spawn(*arguments, module=module, env=release_environment(release))
    assert process.wait(400) == status, process.log()
