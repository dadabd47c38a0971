"""Where the embedded broker keeps retained and queued messages: in the data folder, or elsewhere while that is full.

NATS delivers nothing that it cannot first write. Hosts can fill the store again, so losing it loses no record.
"""

import logging
import os
import shutil
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from idlecast.runtime.folders import ROOM_BYTES, why_unwritable

log = logging.getLogger(__name__)

STORE_FOLDER = "broker-store"
_MEMORY_FOLDER = "/dev/shm"
_ROOM_TO_RETURN_BYTES = 4 * ROOM_BYTES


def size_bytes(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):  # the running broker may have removed it
                total += Path(parent, name).stat().st_size
    return total


def _move(source: Path, target: Path) -> bool:
    try:
        shutil.copytree(source, target)
    except OSError:
        shutil.rmtree(target, ignore_errors=True)
        return False
    shutil.rmtree(source, ignore_errors=True)
    return True


class MessageStore:
    """Only `can_return` may be called while the broker runs."""

    def __init__(self, folder: Path) -> None:
        self._home = folder.resolve() / STORE_FOLDER
        self.path = self._home

    def place(self) -> None:
        """Moves the store to where it can be written."""
        if self.can_return():
            self._return_home()
        elif self.path == self._home and (problem := why_unwritable(self._home.parent)):
            self._move_away(problem)

    def can_return(self) -> bool:
        if self.path == self._home or why_unwritable(self._home.parent):
            return False
        return shutil.disk_usage(self._home.parent).free > size_bytes(self.path) + _ROOM_TO_RETURN_BYTES

    def set_aside(self) -> None:
        aside = self.path.with_name(f"{STORE_FOLDER}.corrupt-{time.time_ns()}")
        with suppress(OSError):
            self.path.rename(aside)
            log.error("restarts do not help the embedded broker; its store is kept as %s and a new one begins", aside)

    def close(self) -> None:
        if self.can_return():
            self._return_home()
        if self.path != self._home:
            shutil.rmtree(self.path.parent, ignore_errors=True)

    def _move_away(self, problem: str) -> None:
        for parent in (_MEMORY_FOLDER, None):  # None is the system's folder for temporary files
            with suppress(OSError):
                spare = Path(tempfile.mkdtemp(prefix="idlecast-", dir=parent))
                if why_unwritable(spare):
                    spare.rmdir()
                    continue
                self.path = spare / STORE_FOLDER
                if not _move(self._home, self.path):
                    shutil.rmtree(self._home, ignore_errors=True)  # later on, its messages would pass for current
                log.warning("%s. Meanwhile the broker keeps its messages in %s", problem, spare)
                return

    def _return_home(self) -> None:
        shutil.rmtree(self._home, ignore_errors=True)
        if _move(self.path, self._home):
            shutil.rmtree(self.path.parent, ignore_errors=True)
            self.path = self._home
            log.info("there is room again, and the broker's messages are back in %s", self._home)
