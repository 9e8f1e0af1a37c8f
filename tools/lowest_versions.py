"""Print the lowest allowed version of each dependency, as requirements: python tools/lowest_versions.py [EXTRA ...]"""

from __future__ import annotations

import re
import sys
import tomllib
from pathlib import Path


def lowest_versions(extras: list[str]) -> list[str]:
    """Pin the build's, the package's and these extras' requirements. Further extras of theirs are left out."""
    settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
    project = settings["project"]
    requirements = settings["build-system"]["requires"] + project["dependencies"]
    for extra in extras:
        requirements += project["optional-dependencies"][extra]
    pins = set()
    for requirement in requirements:
        found = re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)
        if found is None:
            sys.exit(f"{requirement} has no lowest version; give it one with >=")
        pins.add(f"{found[1]}=={found[2]}")
    return sorted(pins)


if __name__ == "__main__":
    print("\n".join(lowest_versions(sys.argv[1:])))
