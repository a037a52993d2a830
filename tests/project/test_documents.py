"""The tutorial's examples run, and whatever the docs and deploy/ name exists."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from datetime import datetime, timedelta
from itertools import takewhile
from pathlib import Path
from zoneinfo import ZoneInfo

import jsonschema
import polars as pl
import psycopg
import pytest
import typer
import yaml
from dotenv import dotenv_values
from prometheus_client import REGISTRY

from galecast.cli import app
from galecast.local.jars import KAFKA_VERSION
from galecast.local.postgres import installation
from galecast.services import health
from galecast.settings import Settings
from galecast.wire import schemas
from tests.commands import ROOT, galecast
from tests.data import action, fleet
from tests.project import write_commands
from tests.site import wait_until

DEPLOY = ROOT / "deploy"
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
TEXTS = {
    path: path.read_text() for path in [*PAGES, *DEPLOY.rglob("*"), *ROOT.glob("worker/**/*.py")] if path.is_file()
}
COMMANDS = typer.main.get_command(app).commands
DASHBOARD = json.loads((DEPLOY / "grafana/galecast.json").read_text())
needs_promtool = pytest.mark.skipif(
    not shutil.which("promtool") and not os.environ.get("CI"), reason="promtool is not installed"
)


@pytest.mark.server
def test_the_tutorial_followed_literally_in_two_shells(tmp_path):
    tutorial = TEXTS[ROOT / "docs/tutorial.md"]
    blocks = re.findall(r"```sh\n(.*?)```", tutorial, re.DOTALL)
    servers = blocks.pop(blocks.index("galecast local\n"))
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    options = {"env": env, "stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    with ExitStack() as cleanup:

        def terminal(script):
            shell = cleanup.enter_context(subprocess.Popen(["bash", "-ec", script], **options))
            cleanup.callback(os.killpg, shell.pid, signal.SIGTERM)
            return shell.stdout

        assert any("Next: galecast init" in line for line in terminal(servers))
        script = f"trap 'echo ended' EXIT\n{''.join(blocks)}"
        said = "".join(takewhile(lambda line: line != "ended\n", terminal(script)))
        tomorrow = datetime.now(ZoneInfo("Europe/London")).date() + timedelta(1)
        assert len(re.findall(r"(?m)^\S+Z: [\d.]+ MW, and 80% sure", said)) == 12 and "Wrote report.html" in said, said
        assert "day's MAE MWh" in said and Path("backtest/forecasts.parquet").exists()
        bid = pl.read_csv("bid.csv")
        assert len(bid) in (46, 48, 50) and bid["period_start"][0].startswith(f"{tomorrow}T00:00")
        assert bid.select(((pl.col("p10_mw") <= pl.col("p90_mw")) & pl.col("mean_mw").is_between(0, 60)).all()).item()
        with psycopg.connect(dotenv_values(".env")["GALECAST_DATABASE_URL"], autocommit=True) as connection:
            [query] = re.findall(r"```sql\n(.*?)```", tutorial, re.DOTALL)
            rows = wait_until(lambda: connection.execute(query).fetchall())
            assert len(rows) >= 95 and all(low <= median <= high for _, low, median, high in rows)
            for page in PAGES:
                for query in re.findall(r"```sql\n(SELECT.*?)```", TEXTS[page], re.DOTALL):
                    assert connection.execute(query).description


def test_the_guides_model_of_your_own_is_scored_beside_ours(site):
    [program] = re.findall(r"```python\n(.*?)```", TEXTS[ROOT / "docs/backtesting.md"], re.DOTALL)
    Path("mine.py").write_text(program.replace('"wind.', f'"{site.name}.'))
    site.process(fleet(2, 20))
    ours = len(site.records(site.topics.shadow))
    site.spawn(module="mine")
    site.await_records(site.topics.shadow, ours + 40)
    site.score()
    assert re.search(r"1 +mine +2 +38 +[\d.]+ +-?[\d.]+", site.cli("scores").stdout) and not site.dead_letters()


def test_the_schemas_are_current_and_describe_real_messages(site):
    assert {path.name: path.read_text() for path in ROOT.glob("docs/schemas/*")} == schemas.documents(), (
        "run `make schemas`"
    )
    site.process([action("F0", 0, -1.0), *fleet(1, 2)])
    for name, topic in zip(("balancing", "metering", "forecast", "forecast", "observation"), site.topics, strict=False):
        schema, message = json.loads(schemas.documents()[f"{name}.schema.json"]), site.read(topic)[0]
        jsonschema.validate(message, schema)
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate({**message, "farm_id": ""}, schema)


def test_every_setting_that_is_named_exists_and_every_one_is_documented():
    known = {f"GALECAST_{name.upper()}" for name in Settings.model_fields}
    named = {name for text in TEXTS.values() for name in re.findall(r"GALECAST_[A-Z_]*[A-Z]", text)}
    assert {
        name for name in named - known if not name.startswith(("GALECAST_KAFKA", "GALECAST_SCHEMA_REGISTRY"))
    } == set()
    assert [
        name for name in known if f"`{name.removeprefix('GALECAST_')}`" not in TEXTS[ROOT / "docs/settings.md"]
    ] == []


def test_every_command_and_option_that_is_named_exists():
    used = set()
    for path, text in TEXTS.items():
        for name, rest in re.findall(r"(?:`|^)galecast ([a-z][a-z-]+)([^`\n#]*)", text, re.MULTILINE):
            used.add(name)
            command = COMMANDS[name]
            command = command.commands.get([*rest.split(), ""][0], command) if hasattr(command, "commands") else command
            assert set(re.findall(r"--[a-z-]+", rest)) <= {"--help", *(o for p in command.params for o in p.opts)}, (
                path,
                name,
            )
    assert used == set(COMMANDS)


def test_the_reference_of_commands_is_current():
    assert write_commands.PATH.read_text() == write_commands.source(), "run `make schemas`"


def test_the_readme_links_to_every_page_and_only_the_upgrade_steps_name_commits():
    for page in PAGES[1:]:
        assert f"(docs/{page.name})" in TEXTS[PAGES[0]], page
    assert [page.name for page in PAGES if re.search(r"\b(?=\d*[a-f])[0-9a-f]{7}\b", TEXTS[page])] == ["upgrading.md"]


def test_every_metric_that_is_named_exists_and_every_one_is_documented():
    known = {family.name for family in REGISTRY.collect() if family.name.startswith("galecast_")}
    for path, text in TEXTS.items():
        named = {re.sub("_(total|bucket)$", "", name) for name in re.findall(r"\bgalecast_[a-z_]+", text)} - {
            "galecast_analyst",
            "galecast_models",
        }
        assert named == known if path.name == "operations.md" else named <= known, path


def anchors(text):
    """The headings' anchors, as GitHub makes them."""
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)$", text)}


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXTS[page]):
            assert (path := page.parent / target if target else page).exists(), (page, target)
            assert not anchor or anchor in anchors(path.read_text()), (page, anchor)


def test_compose_is_closed_to_other_hosts_and_has_no_default_password():
    compose = yaml.safe_load(TEXTS[DEPLOY / "compose.yaml"])
    services = compose["services"]
    assert services["kafka"]["image"] == f"apache/kafka:{KAFKA_VERSION}"
    assert set(services) == {"kafka", "postgres", "migrate", "worker", "scorer", "fleet", "prometheus", "grafana"}
    for service in services.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert all(
            ":?" in value for name, value in service.get("environment", {}).items() if re.search("PASSWORD|URL", name)
        )
        for mount in service.get("volumes", []):
            source = mount["source"].strip("}").split(":-")[1] if isinstance(mount, dict) else mount.split(":")[0]
            assert (DEPLOY / source).exists() or source in compose["volumes"]
        if "build" in service:
            assert service["command"][0] in COMMANDS
            assert service["env_file"][0]["path"] in TEXTS[ROOT / "docs/deploying.md"]
    dockerfile = TEXTS[DEPLOY / "Dockerfile"]
    assert dockerfile.index("USER 10001") < dockerfile.index("RUN python -m galecast.services.warm")
    assert all(
        (ROOT / name).exists() for line in re.findall(r"COPY (?!--)(.*) \S+", dockerfile) for name in line.split()
    )


def test_the_command_the_image_and_the_manifests_have_one_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert galecast("--version").stdout.strip() == version
    assert re.findall(r"(?:galecast:|version=)(\d\S+)", TEXTS[DEPLOY / "Dockerfile"]) == [version] * 2
    assert yaml.safe_load(TEXTS[DEPLOY / "kubernetes/kustomization.yaml"])["images"][0]["newTag"] == version
    assert version in TEXTS[ROOT / "docs/upgrading.md"]


def test_kubernetes_manifests():
    found = {path.name: yaml.safe_load(text) for path, text in TEXTS.items() if path.suffix in (".yaml", ".yml")}
    for name in found["kustomization.yaml"]["resources"]:
        pod = found[name]["spec"]["template"]["spec"]
        [container] = pod["containers"]
        assert (
            pod["securityContext"]["runAsNonRoot"]
            and container["resources"]["limits"]
            and container["args"][0] in COMMANDS
        )
        if found[name]["kind"] == "Deployment":
            assert container["ports"][0]["containerPort"] == health.DEFAULT_PORTS[container["args"][0]]
            assert [container[f"{kind}Probe"]["httpGet"]["path"] for kind in ("liveness", "readiness")] == [
                "/healthz",
                "/readyz",
            ]


@needs_promtool
def test_promtool_passes_the_rules_and_the_dashboards_expressions(tmp_path):
    expressions = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"] if "expr" in target]
    rules = {
        "groups": [{"name": "panels", "rules": [{"record": f"p{i}", "expr": e} for i, e in enumerate(expressions)]}]
    }
    (tmp_path / "panels.yml").write_text(yaml.safe_dump(rules))
    for arguments in (
        ["check", "config", "prometheus.yml"],
        ["test", "rules", "alerts_test.yml"],
        ["check", "rules", tmp_path / "panels.yml"],
    ):
        subprocess.run(["promtool", *arguments], cwd=DEPLOY / "prometheus", check=True)


def test_every_dashboard_query_runs_as_grafanas_login(site):
    site.process(fleet(1, 60))
    site.sql("UPDATE galecast.checkpoints SET fault = 'so that the attention panel has a row'")
    script = [installation() / "bin/psql", "-v", "ON_ERROR_STOP=1", "-f", DEPLOY / "analyst.sql", site.url]
    subprocess.run(script, env={**os.environ, "ANALYST_PASSWORD": "it's secret"}, check=True)
    queries = [variable["query"] for variable in DASHBOARD["templating"]["list"]]
    queries += [target["rawSql"] for panel in DASHBOARD["panels"] for target in panel["targets"] if "rawSql" in target]
    values = {
        "${run:sqlstring}": "'live'",
        "${farm:sqlstring}": "'F0'",
        "$step": "1",
        "$__timeFilter(period_start)": "true",
    }
    with psycopg.connect(site.url, user="grafana", password="it's secret") as connection:
        assert connection.execute("SHOW jit").fetchone() == ("off",)
        for query in queries:
            row = connection.execute(re.sub("|".join(map(re.escape, values)), lambda m: values[m[0]], query)).fetchone()
            assert row and (None not in row or "farm_attention" in query), query
