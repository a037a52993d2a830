"""Wrong settings, absent servers, the local stack and the installed package."""

import os
import re
import signal
import socket
import subprocess
import sys
import sysconfig

import psutil
import psycopg
import pytest

from galecast.errors import GalecastError
from galecast.settings import load_settings
from tests.commands import ROOT, galecast
from tests.site import wait_until


@pytest.mark.parametrize(
    ("name", "value", "advice"),
    [
        ("MODEL", "magic", "choose from persistence"),
        ("SHADOW_MODELS", "rls,magic", "no model 'magic'"),
        ("STEPS", "many", "valid integer"),
        ("PERIOD_MINUTES", "7", "whole number of periods"),
        ("LEVELS", "0.9,0.1", "must rise"),
        ("SCORE_RETENTION_DAYS", "5", "31 or more"),
        ("TOPIC_PREFIX", "a b", "pattern"),
    ],
)
def test_a_wrong_setting_is_named(monkeypatch, name, value, advice):
    monkeypatch.setenv(f"GALECAST_{name}", value)
    with pytest.raises(GalecastError, match=f"GALECAST_{name} is wrong.*{advice}"):
        load_settings()


def test_lists_kafka_properties_and_typos_in_a_dotenv(tmp_path, caplog):
    lines = ['SHADOW_MODELS=["rls"]', "LEVELS=0.1, 0.9", "KAFKA_SSL_CA_LOCATION=/ca.pem", "STEP=3", "HORIZON=6"]
    (tmp_path / ".env").write_text("".join(f"GALECAST_{line}\n" for line in lines))
    settings = load_settings()
    assert (settings.models, settings.levels) == (("online-quantile", "rls"), (0.1, 0.9))
    assert settings.kafka_properties == {"ssl.ca.location": "/ca.pem"} and "Did you mean GALECAST_STEPS" in caplog.text
    assert "GALECAST_HORIZON is not a setting" in caplog.text


@pytest.fixture
def closed_port():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.mark.parametrize(
    ("name", "value", "advice"),
    [
        ("KAFKA_BOOTSTRAP_SERVERS", "{closed}", "cannot reach Kafka"),
        ("KAFKA_BOOTSTRAP_SERVERS", "", "is not set"),
        ("KAFKA_NO_SUCH_THING", "1", "no.such.thing"),
        ("KAFKA_ISOLATION_LEVEL", "read_uncommitted", "sets the Kafka property isolation.level itself"),
        ("DATABASE_URL", "postgresql://u:hunter2@{closed}/d", "cannot use PostgreSQL"),
        ("DATABASE_URL", "postgresql://u:a@hunter2@{closed}/d", "percent-encoded"),
        ("DATABASE_URL", "hunter2", "must look like"),
        ("TOPIC_PREFIX", "absent", "galecast init"),
        ("METERING_TOPIC", "absent", "the topic absent does not exist"),
        ("KAFKA_OAUTH_CALLBACK", "absent:token", "no module absent"),
        ("METRICS_PORT", "{port}", "cannot serve metrics"),
    ],
)
def test_a_bad_start_gives_one_plain_line(site, closed_port, name, value, advice):
    value = value.format(closed=closed_port, port=site.stack.kafka.port)
    done = site.cli("run", env={f"GALECAST_{name}": value, "GALECAST_TIMEOUT_SECONDS": "2"}, ok=False, timeout=40)
    assert advice in done.stderr and done.stderr.count("\n") == 1 and "hunter2" not in done.stderr


@pytest.mark.server
def test_local_listens_on_loopback_and_stops_cleanly(tmp_path):
    (file := tmp_path / "settings").write_text("MINE=1\n")
    with subprocess.Popen([sys.executable, "-m", "galecast", "local", "--env-file", file]) as process:
        try:
            wait_until(lambda: "GALECAST" in file.read_text(), 150)
            env, children = (
                dict(line.split("=", 1) for line in file.read_text().splitlines()),
                psutil.Process(process.pid).children(),
            )
            galecast("init", env=env)
            file.write_text(file.read_text() + "LATER=2\n")
            with psycopg.connect(env["GALECAST_DATABASE_URL"]) as connection:
                folder = connection.execute("SHOW data_directory").fetchone()[0]
            listening = [c.laddr.ip for child in children for c in child.net_connections() if c.status == "LISTEN"]
        finally:
            process.send_signal(signal.SIGINT)
    assert process.returncode == 0 and listening == ["127.0.0.1"] * 3 and env["MINE"] == "1"
    assert not any(child.is_running() for child in children) and not os.access(folder, os.F_OK)
    assert file.read_text() == "MINE=1\nLATER=2\n"


def test_without_the_jars_it_says_why_and_how_to_use_another_broker(tmp_path):
    (maven := tmp_path / "mvn").write_text("#!/bin/sh\necho '[ERROR] the repository is unreachable'\nexit 1\n")
    maven.chmod(0o755)
    done = galecast(
        "local", env={"XDG_CACHE_HOME": str(tmp_path), "PATH": f"{tmp_path}:{os.environ['PATH']}"}, ok=False
    )
    assert "repository is unreachable" in done.stderr and "GALECAST_KAFKA_BOOTSTRAP_SERVERS" in done.stderr


def built_wheel(folder):
    """By way of the source distribution."""
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True, capture_output=True)
    return next(folder.glob("*.whl"))


def git_url(_):
    """It installs what is committed."""
    return f"git+{ROOT.as_uri()}"


@pytest.mark.server
def test_the_demo_shows_late_actions_a_flagged_farm_outlooks_and_a_portfolio():
    said = galecast("demo").stdout
    for expected in (
        "SIM-MOOR +awaiting_actions",
        "SIM-FIRTH +frozen",
        "history-only",
        r"portfolios\n(.*\n){2} SIM-BOOK +1 +fleet ",
    ):
        assert re.search(expected, said), said


@pytest.mark.long  # A new installation compiles every kernel again.
@pytest.mark.parametrize("source", [built_wheel, git_url])
def test_the_installed_demo_runs_beside_a_users_own_models_and_worker(tmp_path, source):
    """Only the dependencies are borrowed from this environment."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"], check=True)
    python, packages = tmp_path / "env/bin/python", next(tmp_path.glob("env/lib/*/site-packages"))
    install = [sys.executable, "-m", "pip", "--python", python, "install", "--quiet", "--no-deps"]
    subprocess.run([*install, source(tmp_path / "dist")], check=True)
    assert {path.name for path in packages.iterdir() if path.suffix != ".dist-info"} == {"galecast", "galecast_models"}
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    (tmp_path / "models").mkdir()
    for name in ("models/__init__.py", "worker.py"):
        (tmp_path / name).write_text("raise ImportError('this file is the user\\'s')\n")

    env = {**os.environ, "PYTHONPATH": "."}
    done = subprocess.run([tmp_path / "env/bin/galecast", "demo"], env=env, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    for expected in ("Newest forecast for SIM-MOOR", "skill %", "online-quantile", "Dead letters: 1 malformed"):
        assert expected in done.stdout
    assert "The data is simulated" in (tmp_path / "galecast-demo/report.html").read_text()
