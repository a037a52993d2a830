"""A real PostgreSQL standby, on loopback."""

import os
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg

from galecast.local.postgres import NOBODY, LocalPostgres, run_as


@contextmanager
def primary_and_standby():
    """Two servers of their own, since a test that promotes the standby has no further use for the primary."""
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        (folder := Path(name)).chmod(0o711)
        primary, standby = LocalPostgres(folder / "primary"), LocalPostgres(folder / "standby")
        try:
            primary.start()
            standby.folder.mkdir(0o700)
            if run_as():
                os.chown(standby.folder, NOBODY, NOBODY)
            backup = [primary._home / "bin/pg_basebackup", "-d", primary.url, "-D", standby.folder / "data"]
            standby.prepare([*backup, "--write-recovery-conf", "--checkpoint=fast", "--no-sync"])
            standby.url, standby._home = primary.url.replace(str(primary.port) + "/", f"{standby.port}/"), primary._home
            standby.start()
            yield primary, standby
        finally:
            standby.stop()
            primary.stop()


def set_synchronous_standby(server, name):
    with psycopg.connect(server.url, autocommit=True) as connection:
        connection.execute(f"ALTER SYSTEM SET synchronous_standby_names = '{name}'")
        connection.execute("SELECT pg_reload_conf()")
