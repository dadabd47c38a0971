"""The data folder: making it, locking it, and writing private files in it."""

import os
import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from idlecast.runtime.database_errors import explain_error
from idlecast.runtime.errors import Failure, InputError
from idlecast.runtime.open_files import retry_while_open

if sys.platform == "win32":
    from idlecast.runtime.windows.acl import protect

ROOM_BYTES = 256 * 1024
_LOCK_RETRY_S = 0.05
_PRIVATE = 0o600
_GROUP_READABLE = 0o640
_NO_FOLLOW = getattr(os, "O_NOFOLLOW", 0)


class Locked(Failure):
    pass


def prepare_folder(folder: Path) -> Path:
    try:
        is_new = not folder.exists()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if sys.platform == "win32" and is_new:
            protect(folder)
        if not os.access(folder, os.W_OK | os.X_OK):
            raise PermissionError(13, "Permission denied")
    except OSError as error:
        raise InputError(f"cannot write to {folder} ({error.strerror}); choose another with --data-dir") from None
    return folder


def _folder_owner(path: Path) -> tuple[int, int]:
    folder = path.parent.stat()
    return folder.st_uid, folder.st_gid


def _open_new(path: Path, flags: int = os.O_WRONLY) -> int:
    """Fails if the name exists, also as a link. So nothing but the new file is ever handed to the folder's owner."""
    descriptor = os.open(path, flags | os.O_CREAT | os.O_EXCL, _PRIVATE)
    try:
        if sys.platform == "win32":
            protect(path)
        elif os.geteuid() == 0:  # what root writes into a service's folder must stay readable by the service
            os.fchown(descriptor, *_folder_owner(path))
    except OSError:
        os.close(descriptor)
        path.unlink()
        raise
    return descriptor


def create_private(path: Path) -> None:
    """A new, empty file that only the folder's owner can read."""
    os.close(_open_new(path))


def hand_to_folder_owner(path: Path) -> None:
    """For a folder, or for what another program has made. On Windows this closes it to other users instead."""
    if sys.platform == "win32":
        protect(path)
    elif os.geteuid() == 0:
        os.chown(path, *_folder_owner(path), follow_symlinks=False)


@contextmanager
def _new_draft(path: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """A private file beside `path`. On Windows, `tempfile` retries for hours in a folder that it may not write."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(6)}")
    descriptor = _open_new(draft)
    try:
        yield draft, os.fdopen(descriptor, "wb")
    finally:
        retry_while_open(lambda: draft.unlink(missing_ok=True))


def write_with_access(
    path: Path, content: bytes, mode: int, owner: tuple[int, int] | None = None, *, durable: bool = True
) -> None:
    """Replaces the file in one step. Only root can give it an `owner`, a user and a group, other than its folder's.

    On Windows it gets an ACL instead, in which mode 0640 lets users read.
    """
    with _new_draft(path) as (draft, file):
        with file:
            if sys.platform == "win32":
                if mode == _GROUP_READABLE:
                    protect(draft, users="read")
            else:
                if owner and os.geteuid() == 0:
                    os.fchown(file.fileno(), *owner)
                if mode != _PRIVATE:
                    os.fchmod(file.fileno(), mode)
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        retry_while_open(lambda: draft.replace(path))


def write_private(path: Path, content: bytes, *, durable: bool = True, group_readable: bool = False) -> None:
    write_with_access(path, content, _GROUP_READABLE if group_readable else _PRIVATE, durable=durable)


def overwrite(path: Path, content: bytes) -> None:
    """For JSON. Spaces fill the rest of the file, so that it keeps its blocks for the next time."""
    with os.fdopen(os.open(path, os.O_WRONLY | _NO_FOLLOW), "wb") as file:
        file.write(content.ljust(os.fstat(file.fileno()).st_size))


def why_unwritable(folder: Path) -> str | None:
    """Found by a real write, which also meets quotas, a lack of inodes and a read-only file system."""
    try:
        with _new_draft(folder / "trial") as (_, trial), trial:
            trial.write(bytes(ROOM_BYTES))
    except OSError as error:
        return write_problem(folder, error)
    return None


def write_problem(folder: Path, error: OSError) -> str:
    return f"cannot write in {folder} {explain_error(error)}"


def _lock(descriptor: int, wait: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        while True:  # not LK_LOCK, which tries once a second and gives up after ten
            try:
                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
                break
            except OSError:
                if not wait:
                    raise
                time.sleep(_LOCK_RETRY_S)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


@contextmanager
def exclusive(folder: Path, role: str, *, wait: bool = False) -> Iterator[None]:
    """Holds the folder for one process of this role. The system releases the lock however the process ends."""
    path = folder / f"{role}.lock"
    try:
        descriptor = _open_new(path, os.O_RDWR)
    except FileExistsError:
        descriptor = os.open(path, os.O_RDWR | _NO_FOLLOW)
    try:
        try:
            _lock(descriptor, wait)
        except OSError:
            raise Locked(f"another {role} is using {folder}; stop it, or choose another --data-dir") from None
        yield
    finally:
        os.close(descriptor)
