"""Prints pyproject.toml's lower bounds as exact pins, for everything that users install."""

import re
import sys
import tomllib
from pathlib import Path

DEVELOPMENT_EXTRAS = {"dev", "benchmarks"}
BOUNDED = re.compile(r"(?P<name>[\w.-]+)(\[.*\])? *[>=]= *(?P<version>[\w.]+)[^;]*(?P<marker>;.*)?")


def pin(requirement: str) -> str:
    match = BOUNDED.fullmatch(requirement)
    if match is None:
        sys.exit(f"pyproject.toml: {requirement!r} has no lower bound to test; write it as NAME>=VERSION")
    return f"{match['name']}=={match['version']}{match['marker'] or ''}"


def main() -> None:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    requirements = list(project["dependencies"])
    for extra, listed in project["optional-dependencies"].items():
        if extra not in DEVELOPMENT_EXTRAS:
            requirements += listed
    print(*map(pin, requirements), sep="\n")


if __name__ == "__main__":
    main()
