"""The manual's commands work, and it leaves none out.

`sh` blocks are run, beside a running `idlecast up`. `console` blocks need a server, root or a user's own files, so
they are only parsed.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import click
import pytest

from idlecast.cli.main import COMMANDS, cli
from idlecast.cli.settings import KEYS, agent_settings
from tests.support.processes import Process, environment
from tests.support.shared import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def command(name):
    return cli.get_command(click.Context(cli), name)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_and_flag_is_documented(name):
    assert f"idlecast {name}" in MANUAL and command(name).help
    flags = [param.opts[-1] for param in command(name).params if isinstance(param, click.Option)]
    named = [flag for flag in flags if re.search(rf"{flag}\b", MANUAL) or flag[2:].replace("-", "_") in KEYS]
    assert named == flags


def test_every_setting_is_documented_and_the_samples_load(tmp_path):
    tables = (ROOT / "docs/settings.md").read_text() + (ROOT / "docs/idle-rule.md").read_text()
    assert [key for key in KEYS if f"`{key}`" not in tables] == []
    for sample in blocks(MANUAL, "toml"):
        (tmp_path / "sample.toml").write_text(sample)
        agent_settings(tmp_path / "sample.toml")


def test_commands_that_cannot_be_run_here_at_least_parse():
    shown = "\n".join(blocks(MANUAL, "console")).replace("\\\n", " ")
    lines = re.findall(r"(?:\$|&&|\|) (?:sudo )?(?:\S*/)?idlecast ([^|&<>#\n]+)", shown)
    assert len(lines) > 10
    for name, *words in map(shlex.split, lines):
        command(name).make_context(name, words)
    for module in re.findall(r"-m (benchmarks(?:\.\w+)+)", MANUAL):
        path = ROOT / module.replace(".", "/")
        assert path.with_suffix(".py").exists() or (path / "__main__.py").exists(), module


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], anchor


def test_the_documented_commands_run(tmp_path):
    with Process("up", "--mqtt-port", 0, "--http-port", 0, data_dir=tmp_path / "data", script={}) as up:
        up.reports(lambda report: report.connection.acknowledged_at and report.state == "idle")
        env = environment(data_dir=up.data_dir)
        env["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"
        for page in PAGES:
            (folder := tmp_path / page.stem).mkdir()
            for script in blocks(page.read_text(), "sh"):
                shell = ["bash", "-eo", "pipefail", "-c", script]
                done = subprocess.run(shell, cwd=folder, env=env, capture_output=True, text=True)
                assert done.returncode == 0, f"{page.name}:\n{script}\n{done.stdout}{done.stderr}"
