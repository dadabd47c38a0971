"""The steps of installing or removing a service on any system. They can be shown, staged or carried out."""

import shlex
import shutil
import subprocess
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from idlecast.runtime.errors import Failure
from idlecast.runtime.folders import write_with_access

ROLE_FILES = {
    "agent": ("agent.*", "database.lock", "identity.json*", "pause.json", "places.json", "status.json"),
    "collector": ("collector*", "database.lock", "broker*", "http-token*", "authority.lock", "enrolment.lock"),
}
"""Each role's files in a data folder, as glob patterns. A user's agent and collector share one folder."""


class Folder(NamedTuple):
    path: Path
    mode: int


class Write(NamedTuple):
    path: Path
    content: bytes
    secret: bool = False


class Edit(NamedTuple):
    """Changes a file where it is, so that it keeps its owner, its mode and any link to it."""

    path: Path
    content: bytes


class Remove(NamedTuple):
    path: Path


class RemoveGenerated(NamedTuple):
    """Removes a file only if it holds the `mark`, and so spares one that the administrator made."""

    path: Path
    mark: str


class Notice(NamedTuple):
    """Only tells the user something."""

    text: str


class RunCommand(NamedTuple):
    command: tuple[str, ...]
    may_fail: bool = False


Step = Folder | Write | Edit | Remove | RemoveGenerated | Notice | RunCommand


def under(root: Path | None, path: Path) -> Path:
    return root / path.relative_to(path.anchor) if root else path


def describe(step: Step, root: Path | None) -> str:
    if isinstance(step, RunCommand):
        return f"{'on the target, run' if root else 'run'} {shlex.join(step.command)}"
    if isinstance(step, Notice):
        return step.text
    if isinstance(step, RemoveGenerated):
        return f"remove {under(root, step.path)}, if an earlier `idlecast install` wrote it"
    verb = {Folder: "make", Write: "write", Edit: "edit", Remove: "remove"}[type(step)]
    return f"{verb} {under(root, step.path)}"


def make_parents(path: Path) -> None:
    for parent in reversed(path.parents):
        if not parent.exists():
            parent.mkdir()
            parent.chmod(0o755)  # whatever the umask, the service must get through


def carry_out(steps: Iterable[Step], root: Path | None) -> None:
    """With a `root`, files go under it and no command is run."""
    for step in steps:
        if isinstance(step, RunCommand):
            if root is None:
                _run(step)
            continue
        if isinstance(step, Notice):
            continue
        path = under(root, step.path)
        if isinstance(step, RemoveGenerated):
            if path.is_file() and step.mark.encode() in path.read_bytes():
                path.unlink()
            continue
        if isinstance(step, Remove):
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
            continue
        make_parents(path)
        if isinstance(step, Folder):
            path.mkdir(exist_ok=True)
            path.chmod(step.mode)
        elif isinstance(step, Edit):
            with path.open("r+b") as file:  # not emptied first, in case the disk is full
                file.write(step.content)
                file.truncate()
        else:
            write_with_access(path, step.content, 0o600 if step.secret else 0o644)


def _run(step: RunCommand) -> None:
    done = subprocess.run(step.command, capture_output=True, text=True, check=False)
    if done.returncode and not step.may_fail:
        raise Failure(f"`{shlex.join(step.command)}` failed: {' '.join(done.stderr.split())}")
