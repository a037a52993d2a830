"""A real PgBouncer in transaction mode. Without one on the PATH, Debian's package is unpacked, not installed."""

import shutil
import signal
import socket
import subprocess
from contextlib import contextmanager
from urllib.parse import urlsplit

from galecast.local.postgres import run_as
from galecast.local.process import Server, free_ports

PACKAGES = "pgbouncer", "libevent-2.1-7*", "libc-ares2"


def command(folder):
    if installed := shutil.which("pgbouncer"):
        return [installed]
    download = ["apt-get", "download", "-qq", *PACKAGES]
    if subprocess.run(download, cwd=folder, capture_output=True).returncode:
        subprocess.run(["apt-get", "update", "-qq"], check=True)
        subprocess.run(download, cwd=folder, check=True)
    for package in folder.glob("*.deb"):
        subprocess.run(["dpkg", "-x", package, folder / "root"], check=True)
    libraries = ":".join(map(str, folder.glob("root/usr/lib/*-linux-gnu")))
    return ["env", f"LD_LIBRARY_PATH={libraries}", str(folder / "root/usr/sbin/pgbouncer")]


@contextmanager
def pgbouncer(postgres):
    """Yields a function that turns a URL of that server into one through the pooler."""
    [port] = free_ports(1)
    (folder := postgres.folder.with_name(f"pgbouncer-{port}")).mkdir()
    (folder / "users").write_text(f'"postgres" "{urlsplit(postgres.url).password}"\n')
    settings = f"""
        [databases]
        * = host=127.0.0.1 port={postgres.port}
        [pgbouncer]
        listen_addr = 127.0.0.1
        listen_port = {port}
        unix_socket_dir =
        auth_type = scram-sha-256
        auth_file = {folder / "users"}
        pool_mode = transaction
        default_pool_size = 3
        server_round_robin = 1
    """
    (folder / "pgbouncer.ini").write_text("".join(f"{line.strip()}\n" for line in settings.splitlines()))
    server = Server("PgBouncer", folder, signal.SIGQUIT, **run_as())

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        server.launch([*command(folder), str(folder / "pgbouncer.ini")])
        server.await_ready(listens)
        yield lambda url: url.replace(f":{postgres.port}/", f":{port}/")
    finally:
        server.stop()
