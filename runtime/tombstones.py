"""Records of what was erased or revoked, which let a restore tell what must not come back.

A line holds the SHA-256 of a name and a random mark, which is new at each erasure. A mark that a backup lacks was
therefore made after it. That needs no clock, and the sorted lines reveal no name, time or order.
"""

import hashlib
import logging
import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from idlecast.runtime.folders import exclusive, write_private

log = logging.getLogger(__name__)

_LINE = re.compile(r"[0-9a-f]{64} [0-9a-f]{16}")


def _digest(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()


def locked(path: Path) -> AbstractContextManager[None]:
    return exclusive(path.parent, path.name, wait=True)


class Tombstones:
    def __init__(self, marks: dict[str, str]) -> None:
        self._marks = marks

    @classmethod
    def read(cls, path: Path) -> "Tombstones":
        """Damage costs only the lines that it touches, as it must never stop an erasure."""
        lines = path.read_text("ascii", "replace").splitlines() if path.exists() else []
        whole = [line.split() for line in lines if _LINE.fullmatch(line)]
        if len(whole) < len(lines):
            log.warning("%s is damaged; a restore may bring back what its unreadable lines recorded", path)
        return cls(dict(whole))

    def write(self, path: Path) -> None:
        write_private(path, "".join(f"{digest} {mark}\n" for digest, mark in sorted(self._marks.items())).encode())

    def __contains__(self, name: str) -> bool:
        return _digest(name) in self._marks

    def __or__(self, later: "Tombstones") -> "Tombstones":
        return Tombstones(self._marks | later._marks)

    def since(self, earlier: "Tombstones") -> "Tombstones":
        return Tombstones(dict(self._marks.items() - earlier._marks.items()))


@contextmanager
def recording(path: Path, names: Iterable[str]) -> Iterator[None]:
    """Erase inside this block. A backup waits for its end, so none holds both a new mark and the erased data."""
    marks = {_digest(name): secrets.token_hex(8) for name in names}
    if not marks:
        yield
        return
    with locked(path):
        (Tombstones.read(path) | Tombstones(marks)).write(path)
        yield


def record(path: Path, names: Iterable[str]) -> None:
    """For what has already been erased."""
    with recording(path, names):
        pass


def carry_over(name: str, folder: Path, staging: Path) -> Tombstones:
    """Adds the folder's tombstones to those of the unpacked backup, and returns the ones that the backup lacked."""
    current = Tombstones.read(folder / name)
    backed_up = Tombstones.read(staging / name)
    if (folder / name).exists():
        (backed_up | current).write(staging / name)
    return current.since(backed_up)
