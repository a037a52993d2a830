"""Runs a `galecast` command in a process of its own.

Imports are most of a short command's time, so it is forked from a process that has made them. Services, the demo's
children and the README's commands start from a new interpreter, as users' do.
"""

import contextlib
import multiprocessing
import multiprocessing.forkserver
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from galecast.cli import main

ROOT = Path(__file__).parents[1]


def galecast(*arguments, env=None, ok=True, timeout=200):
    arguments, env = [str(argument) for argument in arguments], env or {}
    # Any other variable may be one that Python or a library reads only as it starts.
    run = _forked if all(name.startswith("GALECAST_") for name in env) else _fresh
    done = run(arguments, {**os.environ, **env}, timeout)
    assert (done.returncode == 0) == ok, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def _fresh(arguments, env, timeout):
    command = [sys.executable, "-m", "galecast", *arguments]
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=timeout)


def _forked(arguments, env, timeout):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.preloaded"])
    with contextlib.chdir(ROOT):  # Where it looks for that module.
        multiprocessing.forkserver.ensure_running()
    with tempfile.NamedTemporaryFile("r") as stdout, tempfile.NamedTemporaryFile("r") as stderr:
        process = context.Process(target=_command, args=(arguments, env, stdout.name, stderr.name))
        process.start()
        try:
            process.join(timeout)
            if process.exitcode is None:
                raise subprocess.TimeoutExpired(arguments, timeout, stdout.read(), stderr.read())
        finally:
            process.kill()
        return subprocess.CompletedProcess(arguments, process.exitcode, stdout.read(), stderr.read())


def _command(arguments, env, stdout, stderr):
    os.environ.clear()
    os.environ.update(env)
    for stream, path in ((sys.stdout, stdout), (sys.stderr, stderr)):
        os.dup2(os.open(path, os.O_WRONLY), stream.fileno())
    sys.argv = ["galecast", *arguments]
    main()
