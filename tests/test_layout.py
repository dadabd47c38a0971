"""The rules of docs/architecture.md: where modules live, and what they may import."""

import ast
import re
import tomllib
from collections import Counter

import pytest

from tests.support.shared import ROOT

MAY_IMPORT = {
    "models": set(),
    "runtime": set(),
    "systemd": {"runtime"},
    "services": {"systemd", "runtime"},
    "protocol": {"models", "runtime"},
    "fleet": {"protocol", "models", "runtime"},
    "client": {"fleet", "protocol", "models", "runtime"},
    "agent": {"fleet", "protocol", "models", "runtime"},
    "collector": {"fleet", "protocol", "models", "runtime"},
    "cli": {"agent", "collector", "client", "services", "systemd", "fleet", "protocol", "models", "runtime"},
}
SUBPACKAGES = {
    "models": ["baselines", "sekma", "brevik", "load", "auto", "auto/survival", "auto/load", "auto/plans"],
    "agent": ["sensors", "sensors/linux", "sensors/macos", "sensors/windows", "storage", "guest_job"],
    "collector": [
        "storage",
        "broker",
        "web",
        "replay",
        "replay/queue",
        "replay/workload",
        "traces",
        "traces/tables",
        "traces/formats",
        "traces/formats/system_logs",
    ],
    "client": ["slurm"],
    "fleet": ["scheduling"],
    "runtime": ["windows"],
    "services": ["windows"],
    "cli": ["commands", "commands/analysis", "importing"],
}
IMPURE = {"time", "datetime", "os", "pathlib", "socket", "sqlite3", "subprocess", "pickle", "ctypes", "gc", "paho"}
SOURCES = sorted(path for package in MAY_IMPORT for path in (ROOT / package).rglob("*.py"))
FOLDERS = sorted({path.parent.relative_to(ROOT) for path in SOURCES})


def nodes_of(path):
    return ast.walk(ast.parse(path.read_text()))


def imports_of(path):
    """Each as the parts of its dotted name."""
    for node in nodes_of(path):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def imports_in(package):
    return [name for path in (ROOT / package).rglob("*.py") for name in imports_of(path)]


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    ours = {name[1] for name in imports_in(package) if name[0] == "idlecast"}
    assert ours - {package} <= MAY_IMPORT[package]


@pytest.mark.parametrize("package", ["models", "fleet"])
def test_pure_packages_touch_no_clock_file_socket_or_allocator(package):
    assert not IMPURE & {name[0] for name in imports_in(package)}


def test_no_package_imports_the_private_modules_or_names_of_another():
    trespasses = []
    for path in SOURCES:
        for name in imports_of(path):
            private = [depth for depth, part in enumerate(name) if re.match("_[^_]", part)]
            if name[0] == "idlecast" and private and path.parent != ROOT.joinpath(*name[1 : private[0]]):
                trespasses.append((path.relative_to(ROOT), ".".join(name)))
    assert trespasses == []


def test_the_folders_are_the_documented_ones_and_all_are_installed():
    documented = {*MAY_IMPORT, *(f"{package}/{name}" for package, names in SUBPACKAGES.items() for name in names)}
    assert {folder.as_posix() for folder in FOLDERS} == documented
    installed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert sorted(installed) == sorted(".".join(["idlecast", *folder.parts]) for folder in FOLDERS)


def test_the_tests_mirror_the_source():
    tested = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    across_packages = {".", "whole", "compatibility", "packaging"}
    assert {folder.as_posix() for folder in tested - set(FOLDERS)} <= across_packages
    assert set(MAY_IMPORT) <= {folder.parts[0] for folder in tested if folder.parts}


def test_one_name_is_for_one_class():
    names = Counter(node.name for path in SOURCES for node in nodes_of(path) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
