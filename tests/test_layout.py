"""Imports run one way."""

import ast

import pytest

from tests.support.shared import ROOT

BASE = {"protocol", "models", "runtime"}
MAY_IMPORT = {
    "models": set(),
    "runtime": set(),
    "systemd": {"runtime"},
    "protocol": BASE,
    "client": BASE,
    "agent": BASE,
    "collector": BASE | {"client"},
}
IMPURE = {"time", "datetime", "os", "pathlib", "socket", "sqlite3", "subprocess", "pickle"}


def imports_of(package):
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_from_below(package):
    ours = {name[1] for name in imports_of(package) if name[0] == "idlecast"}
    assert ours - {package} <= MAY_IMPORT[package]


def test_models_touch_no_clock_file_or_socket():
    assert not IMPURE & {name[0] for name in imports_of("models")}
