"""Imports point down only."""

import ast

from tests.commands import ROOT

FLOORS = [
    {"__main__", "__init__"},
    {"cli", "api"},
    {"report", "study", "local"},
    {"jobs"},
    {"services"},
    {"ingest"},
    {"store", "stream"},
    {"wire"},
    {"fleet"},
    {"farm", "scoring"},
    {"settings"},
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


def imports(package):
    """Each file's room, with each thing that it imports, inside functions too."""
    for path in package.rglob("*.py"):
        room = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path, room, (prefix + alias.name).split(".")) for alias in node.names)


def test_each_room_uses_only_those_below_it():
    floor_of = {room: depth for depth, rooms in enumerate(FLOORS) for room in rooms}
    found = list(imports(ROOT / "worker/galecast"))
    assert {room for _, room, _ in found} == set(floor_of)
    for path, room, name in found:
        assert not {name[0], ".".join(name[:2])} & FORBIDDEN.get(room, set()), (path, name)
        if name[0] == "galecast" and name[1] != room:
            assert floor_of[name[1]] > floor_of[room], (path, name)


def test_the_mathematics_imports_nothing_from_the_worker_and_its_two_families_stand_apart():
    found = list(imports(ROOT / "models/galecast_models"))
    assert found
    for path, room, name in found:
        assert name[0] != "galecast", path
        if name[0] == "galecast_models" and name[1] in ("paper", "quantile"):
            assert room in (name[1], "registry"), (path, name)
