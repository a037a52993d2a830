"""Imports point down only, and lead somewhere."""

import ast
import pkgutil

from tests.commands import ROOT

LAYERS = [
    {"__main__", "__init__"},
    {"cli", "api"},
    {"report", "study", "local"},
    {"jobs", "desk"},
    {"services"},
    {"ingest"},
    {"store", "stream"},
    {"wire"},
    {"fleet"},
    {"farm", "scoring"},
    {"settings", "durations", "whole_files"},
    {"errors", "waiting"},
]
DATABASE, KAFKA = {"sqlalchemy", "psycopg"}, {"confluent_kafka"}
FORBIDDEN = {
    "ingest": KAFKA | {"galecast.stream"},
    "store": KAFKA,
    "stream": DATABASE,
    "wire": DATABASE | KAFKA,
    "farm": DATABASE | KAFKA | {"time", "os", "pathlib"},
    "fleet": DATABASE | KAFKA | {"time", "os", "pathlib"},
    "scoring": DATABASE | KAFKA | {"time", "os", "pathlib"},
}


def imports(root):
    """Each file's package, with each thing that it imports, inside functions too."""
    for path in root.rglob("*.py"):
        package = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path, package, (prefix + alias.name).split(".")) for alias in node.names)


def test_each_package_uses_only_those_below_it():
    layer_of = {package: depth for depth, packages in enumerate(LAYERS) for package in packages}
    found = list(imports(ROOT / "worker/galecast"))
    assert {package for _, package, _ in found} == set(layer_of)
    for path, package, name in found:
        assert not {name[0], ".".join(name[:2])} & FORBIDDEN.get(package, set()), (path, name)
        if name[0] == "galecast" and name[1] != package:
            assert layer_of[name[1]] > layer_of[package], (path, name)


def test_the_mathematics_imports_nothing_from_the_worker_and_its_two_families_stand_apart():
    found = list(imports(ROOT / "models/galecast_models"))
    assert found
    for path, package, name in found:
        assert name[0] != "galecast", path
        if name[0] == "galecast_models" and name[1] in ("paper", "quantile"):
            assert package in (name[1], "registry"), (path, name)


def test_what_the_benchmarks_import_exists():
    """No test runs them, so a name that is changed would otherwise show only at the next release."""
    ours = [name for _, _, name in imports(ROOT / "tests/benchmarks") if name[0].startswith(("galecast", "tests"))]
    assert ours
    for name in ours:
        pkgutil.resolve_name(".".join(name))
