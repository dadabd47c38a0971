"""The data folder: making it, locking it, and writing private files in it."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from idlecast.runtime.database_errors import explain_error
from idlecast.runtime.errors import Failure, InputError

ROOM_BYTES = 256 * 1024
_NO_FOLLOW = getattr(os, "O_NOFOLLOW", 0)


class Locked(Failure):
    pass


def prepare_folder(folder: Path) -> Path:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK | os.X_OK):
            raise PermissionError(13, "Permission denied")
    except OSError as error:
        raise InputError(f"cannot write to {folder} ({error.strerror}); choose another with --data-dir") from None
    return folder


def hand_to_folder_owner(path: Path) -> None:
    """What root writes into a service's folder must stay readable by the service."""
    if sys.platform != "win32" and os.geteuid() == 0:
        folder = path.parent.stat()
        os.chown(path, folder.st_uid, folder.st_gid, follow_symlinks=False)


def write_private(path: Path, content: bytes, *, durable: bool = True, group_readable: bool = False) -> None:
    """Replaces the file in one step, with mode 0600 or 0640."""
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    draft = Path(name)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(descriptor)
        if group_readable:
            draft.chmod(0o640)
        hand_to_folder_owner(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def overwrite(path: Path, content: bytes) -> None:
    """For JSON. Spaces fill the rest of the file, so that it keeps its blocks for the next time."""
    with os.fdopen(os.open(path, os.O_WRONLY | _NO_FOLLOW), "wb") as file:
        file.write(content.ljust(os.fstat(file.fileno()).st_size))


def why_unwritable(folder: Path) -> str | None:
    """Found by a real write, which also meets quotas, a lack of inodes and a read-only file system."""
    try:
        with tempfile.TemporaryFile(dir=folder) as trial:
            trial.write(bytes(ROOM_BYTES))
            trial.flush()
    except OSError as error:
        return write_problem(folder, error)
    return None


def write_problem(folder: Path, error: OSError) -> str:
    return f"cannot write in {folder} {explain_error(error)}"


@contextmanager
def exclusive(folder: Path, role: str, *, wait: bool = False) -> Iterator[None]:
    """Holds the folder for one process of this role. The system releases the lock however the process ends."""
    path = folder / f"{role}.lock"
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | _NO_FOLLOW, 0o600)
    try:
        hand_to_folder_owner(path)
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(descriptor, msvcrt.LK_LOCK if wait else msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError:
            raise Locked(f"another {role} is using {folder}; stop it, or choose another --data-dir") from None
        yield
    finally:
        os.close(descriptor)
