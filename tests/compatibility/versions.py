"""This tree's idlecast and each released one, as programs that run side by side."""

import io
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import tomllib
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import pytest
from packaging.version import parse as parse_version

from tests.support import processes
from tests.support.brokers import program

HERE = Path(__file__).parent
RELEASES = tomllib.loads((HERE / "releases.toml").read_text())
CACHE = Path(sysconfig.get_path("data")) / "releases"


@dataclass(frozen=True)
class Version:
    number: str
    source: Path
    env: dict = field(default_factory=dict)

    def is_at_least(self, number):
        return parse_version(self.number) >= parse_version(number)

    def run(self, *arguments, **options):
        return processes.run(*arguments, env=self.env, **options).stdout

    def json_lines(self, *arguments, **options):
        return [json.loads(line) for line in self.run(*arguments, **options).splitlines()]

    def start(self, *arguments, **options):
        return processes.Process(*arguments, env=self.env | {"TZ": "UTC"}, **options)

    def python(self, script, *arguments, stdin="", launcher=()):
        """Runs a script of this folder on this version's code, and returns the JSON that it prints."""
        command = [*launcher, sys.executable, "-P", HERE / script, *map(str, arguments)]
        env = processes.environment() | self.env
        done = subprocess.run(command, input=stdin, capture_output=True, text=True, env=env, timeout=150)
        assert done.returncode == 0, done.stdout + done.stderr
        return json.loads(done.stdout)


CURRENT = Version(tomllib.loads((processes.ROOT / "pyproject.toml").read_text())["project"]["version"], processes.ROOT)


def _unpack(release, folder):
    command = [program("git"), "archive", "--prefix=idlecast/", release["commit"]]
    archive = subprocess.run(command, cwd=processes.ROOT, capture_output=True)
    if archive.returncode != 0:
        reason = f"commit {release['commit'][:7]} is not here; use a full clone, or `git fetch --unshallow`"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)  # early Python 3.11 has none
        files.extractall(folder)
    (folder / "tests").symlink_to("idlecast/tests")  # the release's own fake sensors
    if release["requires"]:
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder]
        subprocess.run([*install, *release["requires"]], check=True)


@cache
def released(name):
    """The release's own code, unpacked from git's history into the virtual environment on first use."""
    release = RELEASES[name]
    folder = CACHE / "_".join([release["commit"], *release["requires"]])
    if not folder.exists():
        CACHE.mkdir(exist_ok=True)
        draft = Path(tempfile.mkdtemp(dir=CACHE))
        try:
            _unpack(release, draft)
            with suppress(OSError):  # a parallel test was first
                draft.rename(folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    version = Version(name, folder / "idlecast", {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"})
    # Were this tree imported instead, every test would compare it with itself and pass.
    where = [sys.executable, "-c", "import idlecast.client; print(idlecast.client.__file__)"]
    assert subprocess.check_output(where, env=os.environ | version.env, text=True).startswith(str(folder))
    return version
