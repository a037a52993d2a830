"""What each release offered is still there."""

import json
import os
import subprocess
import sys

import pytest

from tests.commands import ROOT
from tests.release import PACKAGES, release_environment

pytestmark = pytest.mark.parametrize("release", PACKAGES)
INPUTS = ("metering", "balancing", "outlook")


def facts(package, env):
    command = [sys.executable, ROOT / "tests/upgrade/surface.py", package]
    return set(json.loads(subprocess.check_output(command, env={**os.environ, **env})))


def test_every_command_option_and_setting_of_the_release_exists(release):
    released = facts(PACKAGES[release], release_environment(release))
    assert "galecast replay --order hindsight" in released and "setting steps = 12" in released
    assert released - facts("galecast", {}) == set()


def test_every_message_field_of_the_release_exists_and_inputs_need_no_more(release):
    paths = subprocess.check_output(["git", "ls-tree", "--name-only", release, "docs/schemas/"], cwd=ROOT, text=True)
    assert "forecast.schema.json" in paths
    for path in (path for path in paths.split() if path.endswith(".schema.json")):
        released = json.loads(subprocess.check_output(["git", "show", f"{release}:{path}"], cwd=ROOT))["$defs"]
        current = json.loads((ROOT / path).read_text())["$defs"]  # Another test holds these files to the code.
        for kind, old in released.items():
            new = current[kind]
            for field, rules in old["properties"].items():
                # The day-ahead model shares the forecast's schema, and has more steps than the released models.
                free = {"description": ""} | ({"maximum": 0} if (kind, field) == ("Step", "step") else {})
                assert new["properties"][field] | free == rules | free, (kind, field)
            if any(name in path for name in INPUTS):
                assert set(new["required"]) <= set(old["required"])
            else:
                assert set(new["required"]) >= set(old["required"])
