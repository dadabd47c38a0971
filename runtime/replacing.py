"""Moves a set of files into a folder, keeping those that they replace."""

import filecmp
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from idlecast.runtime.database import DATABASE_SUFFIXES
from idlecast.runtime.folders import write_private


def sync_folder(folder: Path) -> None:
    """Makes renames in it survive a power cut."""
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _sync(file: Path) -> None:
    with file.open("r+b") as opened:
        os.fsync(opened.fileno())


def replace_files(files: Sequence[Path], folder: Path, kept_suffix: str) -> list[Path]:
    """The files lie in one subfolder of `folder`. Returns what they replaced, renamed with `kept_suffix`.

    An error undoes every step. After a crash, each old file is either in its place or kept.
    """
    for file in files:
        _sync(file)
    kept = []
    with ExitStack() as undo:
        for file in files:
            target = folder / file.name
            aside = folder / f"{file.name}{kept_suffix}"
            if file.suffix == ".db":
                # An old journal must never meet the new database.
                for suffix in DATABASE_SUFFIXES:
                    if (part := Path(f"{target}{suffix}")).exists():
                        moved = part.rename(f"{aside}{suffix}")
                        undo.callback(moved.rename, part)
            elif target.exists():
                if filecmp.cmp(file, target, shallow=False):
                    continue
                # Copied and not moved, so that the logins and tombstones are never missing.
                undo.callback(aside.unlink, missing_ok=True)
                write_private(aside, target.read_bytes())
            is_new = not target.exists()
            file.replace(target)
            if is_new:
                undo.callback(target.unlink)
            else:
                undo.callback(aside.replace, target)
            if aside.exists():
                kept.append(aside)
        sync_folder(folder)
        undo.pop_all()
    return kept
