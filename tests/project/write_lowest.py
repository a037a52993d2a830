"""Prints constraints that hold each dependency in `pyproject.toml` to the lowest version that it allows."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    for requirements in (project["dependencies"], *project["optional-dependencies"].values()):
        for requirement in requirements:
            if found := re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement):
                print(f"{found[1]}=={found[2]}")
